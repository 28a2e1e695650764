"""Linear combinations of estimates, covered and tested as statsmodels' results do it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, SupportError, warn
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.hypotheses import Hypothesis, read_hypothesis
from pyhetint.inference.joint import JointTest, Restrictions


def cov_params(estimates: Estimates, r_matrix: Any, column: Any, cov_p: Any, other: Any) -> Any:
    labels, covariance = list(estimates.labels), _covariance(estimates, cov_p)
    if r_matrix is not None and column is None:
        left = np.asarray(r_matrix, dtype=float)
        right = left if other is None else np.asarray(other, dtype=float)
        if left.shape[-1:] != (len(labels),) or right.shape[-1:] != (len(labels),):
            raise PyhetintError(f"r_matrix and other need {len(labels)} columns, one per effect.")
        return left @ covariance @ right.T
    if r_matrix is not None or other is not None:
        raise PyhetintError("Give column alone, or r_matrix with or without other.")
    frame = pd.DataFrame(covariance, labels, labels, copy=True)
    if column is None:
        return frame
    by_label = np.asarray(column).dtype.kind in "OU"
    block = frame.loc[column, column] if by_label else frame.iloc[column, column]
    return block.to_numpy() if np.ndim(block) else block


def t_test(estimates: Estimates, r_matrix: Any, cov_p: Any, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    hypothesis, restrictions, covariance = _restrict(estimates, r_matrix, cov_p)
    if not (covariance.diagonal() > 0).all():
        raise SupportError(f"Part of {hypothesis.text!r} has no sampling error to test with.")
    names = [hypothesis.text] * len(covariance)
    for note in restrictions.basis.doubts(restrictions.contrasts, names):
        warn(note.text)
    single = len(covariance) == 1
    errors = np.sqrt(covariance if single else covariance.diagonal())
    shared = {"effect": hypothesis.matrix @ estimates.values, "sd": errors}
    statistic = restrictions.gaps / errors
    if use_t is False:
        return ContrastResults(statistic=statistic, distribution="norm", **shared)
    df = restrictions.basis.degrees(restrictions.contrasts)
    return ContrastResults(t=statistic, df_denom=float(df[0]) if single else df, **shared)


def wald_test(
    estimates: Estimates,
    r_matrix: Any,
    cov_p: Any,
    invcov: Any,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool | None,
) -> JointTest:
    _, restrictions, covariance = _restrict(estimates, r_matrix, cov_p)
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


def _covariance(estimates: Estimates, given: Any) -> Floats:
    return estimates.covariance if given is None else _square(given, len(estimates.labels), "cov_p")


def _restrict(
    estimates: Estimates, given: Any, cov_p: Any
) -> tuple[Hypothesis, Restrictions, Floats]:
    skipped = {term.label: reason for term, reason in estimates.skipped}
    hypothesis = read_hypothesis(given, estimates.labels, skipped)
    matrix, contrasts = hypothesis.matrix, hypothesis.matrix @ estimates.contrasts
    gaps = matrix @ estimates.values - hypothesis.values
    if cov_p is None:
        covariance = estimates.basis.covariance_of(contrasts)
    else:
        covariance = matrix @ _covariance(estimates, cov_p) @ matrix.T
    return hypothesis, Restrictions(hypothesis.text, estimates.basis, contrasts, gaps), covariance


def _square(given: Any, size: int, option: str) -> Floats:
    matrix = np.atleast_2d(np.asarray(given, dtype=float))
    if matrix.shape != (size, size):
        raise PyhetintError(f"{option} must be {size} by {size}.")
    return matrix
