"""Joint tests of linear restrictions: Wald with a small-sample F, and Bonferroni."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Bools, Floats
from pyhetint.errors import SupportError
from pyhetint.inference.basis import Basis
from pyhetint.inference.intervals import two_sided
from pyhetint.numerics.cholesky import pivoted

# A restriction is redundant if the others explain all but this share of its variance.
_REDUNDANT = 1e-9
_NOT_POSITIVE = (
    "With the links counted, the covariance was not positive definite. It was raised to at least "
    "that without them."
)
_FLOORED = "The variances allow for up to three more events in cells that have few."


@dataclass(frozen=True)
class JointTest:
    """The result of a joint test. Printing it shows the null hypothesis.

    Attributes
    ----------
    null : str
        The hypothesis, in words or as it was written.
    statistic : float
        The F or chi-squared statistic; under Bonferroni's method, the largest absolute t.
    pvalue : float
    df_num : int
        The number of restrictions that are not redundant; under Bonferroni's method, the number
        of t tests.
    df_denom : float
        The denominator's degrees of freedom, or those of the most significant t.
    distribution : str
        ``"F"``, ``"chi2"`` or ``"t"``.
    method : str
        ``"wald"``, ``"bonferroni"`` or ``"split"``.
    n_restrictions : int
        The number of restrictions before redundant ones were reduced.
    note : str
        What was changed or repaired to run the test; usually nothing.
    """

    null: str
    statistic: float
    pvalue: np.float64
    df_num: int
    df_denom: float
    distribution: str
    method: str
    n_restrictions: int
    note: str = ""

    @property
    def fvalue(self) -> float:
        """The F statistic, as statsmodels names it."""
        if self.distribution != "F":
            raise AttributeError("Only an F test has an fvalue. Use statistic.")
        return self.statistic

    def summary(self) -> str:
        """The null hypothesis and the result, as text."""
        result = {
            "F": f"F({self.df_num}, {self.df_denom:.1f})",
            "chi2": f"chi2({self.df_num})",
            "t": f"largest of {self.df_num} |t|",
        }[self.distribution]
        title = {"wald": "Wald", "bonferroni": "Bonferroni", "split": "Split-sample"}[self.method]
        lines = [
            textwrap.fill(f"{title} test of H0: {self.null}", 88, subsequent_indent="  "),
            f"{result} = {np.squeeze(self.statistic):.3f}, p = {self.pvalue:.4g}",
        ]
        if redundant := self.n_restrictions - self.df_num:
            lines.append(f"Redundant restrictions: {redundant} of {self.n_restrictions}")
        return "\n".join([*lines, *textwrap.wrap(self.note, 88)])

    def __repr__(self) -> str:
        return self.summary()


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Contrasts of a basis, and how far their estimates are from the hypothesised values."""

    null: str
    basis: Basis
    contrasts: Floats
    gaps: Floats

    def wald(self, covariance: Floats | None = None, use_f: bool = True) -> JointTest:
        """The Wald test, on as many restrictions as are not redundant."""
        from scipy.special import chdtrc, fdtrc

        covariance = self.basis.covariance_of(self.contrasts) if covariance is None else covariance
        varies = self._varying(covariance.diagonal())
        spread = np.sqrt(covariance.diagonal()[varies])
        if not varies.all():
            covariance = covariance[np.ix_(varies, varies)]
        correlation, notes = covariance / np.outer(spread, spread), self._notes()
        if self.basis.links is not None and np.linalg.eigvalsh(correlation)[0] < -_REDUNDANT:
            unlinked = self.basis.unlinked(self.contrasts[varies]) / np.outer(spread, spread)
            correlation = _at_least(correlation, unlinked)
            notes.append(_NOT_POSITIVE)
        root, gaps = pivoted(correlation, _REDUNDANT), self.gaps[varies] / spread
        along, rank = root.whiten(gaps[root.kept]), root.rank
        if np.abs(gaps[root.order] - root.factor @ along).max() > 1e-3 + 1e-6 * np.abs(gaps).max():
            raise SupportError(
                "The restrictions contradict each other, or outnumber what the clusters can "
                'support. Test fewer, or use method="bonferroni".'
            )
        statistic, note = float(along @ along), " ".join(notes)
        if not use_f:
            pvalue = chdtrc(rank, statistic)
            return JointTest(
                self.null, statistic, pvalue, rank, rank, "chi2", "wald", len(varies), note
            )

        df = self.basis.fixed_df
        if df is None:
            degrees = self.basis.joint_degrees(self.contrasts[np.flatnonzero(varies)[root.kept]])
            if (df := degrees - rank + 1) < 1:
                what = "clusters" if self.basis.links is None else "units out of each other's reach"
                raise SupportError(
                    f"Too few {what} for {rank} restrictions at once. Test fewer, or use "
                    'method="bonferroni".'
                )
            statistic *= df / degrees
        statistic /= rank
        pvalue = fdtrc(rank, df, statistic)
        return JointTest(self.null, statistic, pvalue, rank, df, "F", "wald", len(varies), note)

    def bonferroni(self) -> JointTest:
        """The smallest p-value of the single restrictions, times their number."""
        variances = self.basis.variances(self.contrasts)
        varies = self._varying(variances)
        statistics = np.abs(self.gaps[varies]) / np.sqrt(variances[varies])
        df = self.basis.degrees(self.contrasts[varies])
        pvalues, count = two_sided(statistics, df), len(df)
        best = pvalues.argmin()
        pvalue = np.minimum(pvalues[best] * count, 1.0)
        statistic, degrees = float(statistics[best]), float(df[best])
        note = " ".join(self._notes())
        return JointTest(
            self.null, statistic, pvalue, count, degrees, "t", "bonferroni", len(varies), note
        )

    def _notes(self) -> list[str]:
        doubts = self.basis.doubts(self.contrasts, ["a restriction"] * len(self.contrasts))
        return [note.text for note in doubts] + [_FLOORED] * self.basis.floored(self.contrasts)

    def _varying(self, variances: Floats) -> Bools:
        varies, basis = variances > 0, self.basis
        scale = np.abs(self.contrasts[~varies]) @ (basis.errors + 1e-6 * np.abs(basis.values))
        if (np.abs(self.gaps[~varies]) > 1e-6 * scale).any():
            raise SupportError("A restriction has no sampling error, and fails exactly.")
        if not varies.any():
            raise SupportError("The model imposes this hypothesis, so there is nothing to test.")
        return varies


def _at_least(covariance: Floats, floor: Floats) -> Floats:
    """A covariance raised to ``floor`` in each direction where it is the smaller."""
    sizes, axes = np.linalg.eigh(floor)
    kept = sizes > _REDUNDANT * sizes.max()
    inverse = axes[:, kept] / np.sqrt(sizes[kept])
    ratios, directions = np.linalg.eigh(inverse.T @ covariance @ inverse)
    root = axes[:, kept] * np.sqrt(sizes[kept]) @ directions
    return root * np.maximum(ratios, 1.0) @ root.T
