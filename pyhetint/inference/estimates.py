"""The part of the results that behaves as statsmodels' results do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, SupportError
from pyhetint.inference.analysis import Table
from pyhetint.inference.hypotheses import Hypothesis, read_hypothesis
from pyhetint.inference.intervals import margins, two_sided
from pyhetint.inference.joint import JointTest, Restrictions


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Labelled estimates with their joint covariance. Every attribute hands out a copy."""

    _table: Table

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return self._series(self._table.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._table.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._table.values / self._table.errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t distributions with `df` degrees of freedom."""
        table = self._table
        return self._series(two_sided(table.values / table.errors, table.degrees))

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom."""
        return self._series(self._table.degrees)

    @property
    def use_t(self) -> bool:
        """Always true: inference uses t and F distributions."""
        return True

    def conf_int(self, alpha: float = 0.05, *, joint: bool = False) -> pd.DataFrame:
        """Confidence intervals, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha
            One minus the coverage.
        joint
            Give a simultaneous band, which covers all the effects at once.
        """
        table = self._table
        margin = margins(alpha, table.covariance, table.degrees, joint)
        limits = np.column_stack([table.values - margin, table.values + margin])
        return pd.DataFrame(limits, list(table.labels))

    def adjusted_pvalues(self, method: str = "holm") -> pd.Series:
        """P-values adjusted for multiple testing, by a method of statsmodels' ``multipletests``."""
        from statsmodels.stats.multitest import multipletests

        try:
            with np.errstate(divide="ignore"):
                return self._series(multipletests(self.pvalues.to_numpy(), method=method)[1])
        except (ValueError, AttributeError) as error:
            raise PyhetintError(
                f'method={method!r} is not known. Use, for example, "holm" or "fdr_bh".'
            ) from error

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance matrix of the effects, or of some combinations of them.

        Parameters
        ----------
        r_matrix, other
            Give ``r_matrix @ covariance @ other.T``; ``other`` defaults to ``r_matrix``.
        column
            Give only these effects' block, by position or label.
        scale
            Ignored, as it is by statsmodels under a robust covariance.
        cov_p
            A covariance to use in place of the estimated one.
        """
        labels, covariance = list(self._table.labels), self._covariance(cov_p)
        if r_matrix is not None and column is None:
            left = np.asarray(r_matrix, dtype=float)
            right = left if other is None else np.asarray(other, dtype=float)
            if left.shape[-1:] != (len(labels),) or right.shape[-1:] != (len(labels),):
                raise PyhetintError(
                    f"r_matrix and other need {len(labels)} columns, one per effect."
                )
            return left @ covariance @ right.T
        if r_matrix is not None or other is not None:
            raise PyhetintError("Give column alone, or r_matrix with or without other.")
        frame = pd.DataFrame(covariance, labels, labels, copy=True)
        if column is None:
            return frame
        by_label = np.asarray(column).dtype.kind in "OU"
        block = frame.loc[column, column] if by_label else frame.iloc[column, column]
        return block.to_numpy() if np.ndim(block) else block

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear combinations one by one, as in ``t_test("ADE(1) - ADE(0) = 0")``.

        Parameters
        ----------
        r_matrix
            Equations in the labels, an array, or a pair of an array and the hypothesised values.
        cov_p
            A covariance to use in place of the estimated one.
        use_t
            ``False`` uses the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        hypothesis, restrictions, covariance = self._restrict(r_matrix, cov_p)
        if not (covariance.diagonal() > 0).all():
            raise SupportError(f"Part of {hypothesis.text!r} has no sampling error to test with.")
        single = len(covariance) == 1
        errors = np.sqrt(covariance if single else covariance.diagonal())
        shared = {"effect": hypothesis.matrix @ self._table.values, "sd": errors}
        statistic = restrictions.gaps / errors
        if use_t is False:
            return ContrastResults(statistic=statistic, distribution="norm", **shared)
        df = restrictions.basis.degrees(restrictions.contrasts)
        return ContrastResults(t=statistic, df_denom=float(df[0]) if single else df, **shared)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> JointTest:
        """Test linear restrictions jointly, as in ``wald_test("ADE(0) = ADE(1), ASE0(1) = 0")``.

        Parameters
        ----------
        r_matrix
            Equations in the labels, an array, or a pair of an array and the hypothesised values.
        cov_p, invcov
            A covariance of the effects, or an inverse covariance of the restrictions, to use in
            place of the estimated one.
        use_f
            ``False`` gives the large-sample chi-squared test in place of the small-sample F.
        df_constraints
            If given, it must be the number of restrictions that are not redundant.
        scalar
            ``False`` gives the statistic as a one-by-one array.
        """
        _, restrictions, covariance = self._restrict(r_matrix, cov_p)
        if invcov is not None:
            covariance = np.linalg.pinv(_square(invcov, len(covariance), "invcov"))
        test = restrictions.wald(covariance, use_f is not False)
        if df_constraints not in (None, test.df_num):
            raise PyhetintError(f"The restrictions have rank {test.df_num}: omit df_constraints.")
        return (
            replace(test, statistic=cast(float, np.array([[test.statistic]])))
            if scalar is False
            else test
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> JointTest:
        """`wald_test` with the small-sample F."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def _series(self, values: Floats | Sequence[float]) -> pd.Series:
        return pd.Series(values, list(self._table.labels), copy=True)

    def _covariance(self, given: Any) -> Floats:
        table = self._table
        return table.covariance if given is None else _square(given, len(table.labels), "cov_p")

    def _restrict(self, given: Any, cov_p: Any) -> tuple[Hypothesis, Restrictions, Floats]:
        table = self._table
        skipped = {term.label: reason for term, reason in table.skipped}
        hypothesis = read_hypothesis(given, table.labels, skipped)
        matrix, contrasts = hypothesis.matrix, hypothesis.matrix @ table.contrasts
        gaps = matrix @ table.values - hypothesis.values
        if cov_p is None:
            covariance = table.basis.covariance_of(contrasts)
        else:
            covariance = matrix @ self._covariance(cov_p) @ matrix.T
        return hypothesis, Restrictions(hypothesis.text, table.basis, contrasts, gaps), covariance


def _square(given: Any, size: int, option: str) -> Floats:
    matrix = np.atleast_2d(np.asarray(given, dtype=float))
    if matrix.shape != (size, size):
        raise PyhetintError(f"{option} must be {size} by {size}.")
    return matrix
