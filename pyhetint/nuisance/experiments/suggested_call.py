"""The call that suits a two-stage experiment, for messages."""

from __future__ import annotations

import keyword
from collections.abc import Iterator

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import compress
from pyhetint.sample.source import Source

NOT_AN_ARM = (
    "Give each unit's probability of its cell with KnownPropensity, or draw treatment and exposure "
    "together with CustomDesign, or leave out propensity= to estimate it."
)
_MOST_ARMS = 12
_TRIAL_ROWS = 2_000
# The F statistic from which a column counts as telling the clusters' shares treated apart.
_LEAST_F = 15.0
# A group counts as ineligible if it has no treated unit where so many are expected.
_MANY_EXPECTED = 20.0


def find_arm(source: Source) -> str | None:
    """The column that is constant within clusters and best tells their shares treated apart."""
    rows, cluster, shares = _shares_treated(source)
    n_clusters, best, found = len(shares), _LEAST_F, None
    for name, codes in _coded_columns(source, rows):
        arm = np.empty(n_clusters, dtype=np.intp)
        arm[cluster] = codes
        if codes.min() < 0 or (arm[cluster] != codes).any():
            continue
        arm, n_arms = compress(arm)
        if not 1 < n_arms <= min(_MOST_ARMS, n_clusters // 2):
            continue
        fitted = (np.bincount(arm, shares) / np.bincount(arm))[arm]
        within = max((shares - fitted).var(), 1e-12) / (n_clusters - n_arms)
        f_statistic = fitted.var() / (n_arms - 1) / within
        if f_statistic > best:
            best, found = f_statistic, name
    return found


def _find_eligibility(source: Source) -> str | None:
    """A column with two values, at one of which nobody is treated although many would be."""
    rows, cluster, shares = _shares_treated(source)
    treatment, chance = source.treatment[rows], shares[cluster]
    best, found = _MANY_EXPECTED, None
    for name, codes in _coded_columns(source, rows):
        eligible = codes == codes[treatment.argmax()]
        if codes.min() < 0 or codes.max() > 1 or treatment[~eligible].any():
            continue
        # An offer of the treatment looks the same, but the control clusters have none.
        if (shares == 0).any() and not eligible[chance == 0].any():
            continue
        expected = chance[~eligible].sum()
        if expected > best:
            best, found = expected, name
    return found


def _shares_treated(source: Source) -> tuple[Ints, Ints, Floats]:
    """The rows with a cluster and a treatment, their clusters, and each one's share treated."""
    rows = np.flatnonzero((source.cluster >= 0) & (source.treatment >= 0))
    cluster, _ = compress(source.cluster[rows])
    return rows, cluster, np.bincount(cluster, source.treatment[rows]) / np.bincount(cluster)


def _coded_columns(source: Source, rows: Ints) -> Iterator[tuple[str, Ints]]:
    """The other columns that have few values, each with its codes in these rows."""
    skip = (source.treatment_name, source.outcome_name)
    for name, codes in source.table.discrete_columns(_MOST_ARMS, slice(_TRIAL_ROWS), skip):
        yield name, codes[rows]
    source.table.forget()


def _treatment_as_arm(source: Source) -> str | None:
    """The treatment column, if whole clusters were treated."""
    rows = (source.cluster >= 0) & (source.treatment >= 0)
    treated = np.bincount(source.cluster[rows], source.treatment[rows])
    whole = ((treated == 0) | (treated == np.bincount(source.cluster[rows]))).all()
    return source.treatment_name if whole and source.treatment_name in source.table.names else None


def with_given(source: Source, column: str) -> str:
    """The user's formula with this column as its exposure, and any ineligibles kept apart."""
    counting = ("measure", "bins", "network", "unit", "directed", "rings")
    changes = {**dict.fromkeys(counting), "given": _quoted(column)}
    if source.specification.exposure.subsets is None and (eligible := _find_eligibility(source)):
        changes["subsets"] = _quoted(eligible)
    return source.specification.rewrite(changes, [])


def _quoted(column: str) -> str:
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


def read_call(eligible: str | None, strata: str | None = None) -> str:
    """The design that is read from the data, as the user would write it."""
    options = {"strata": strata, "eligible": eligible}
    return f"phi.TwoStage({', '.join(f'{k}={v!r}' for k, v in options.items() if v)})"


def working_call(source: Source, eligible: str | None, strata: str | None = None) -> str:
    """A sentence with the call that takes the arms from the data."""
    formula, words = source.specification.text, ""
    if "given" not in source.specification.exposure.written:
        arm = find_arm(source) or _treatment_as_arm(source)
        formula = with_given(source, arm or "arm")
        words = "" if arm else ", where arm is the column of each cluster's arm or saturation"
    return (
        "To read the arms and the numbers treated from the data, write "
        f"phi.aipw({formula!r}, data, propensity={read_call(eligible, strata)}){words}."
    )
