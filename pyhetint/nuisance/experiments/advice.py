"""The call that suits a two-stage experiment, for messages."""

from __future__ import annotations

import keyword

import numpy as np

from pyhetint.errors import DataError
from pyhetint.numerics.grouping import compress
from pyhetint.sample.source import Source

NOT_AN_ARM = (
    "Give each unit's probability of its cell with KnownPropensity, or draw treatment and exposure "
    "together with CustomDesign, or leave out propensity= to estimate it."
)
_MOST_ARMS = 12
# A column is tried on so many rows first, which rules most out at little cost.
_FIRST_ROWS = 2_000
# The F statistic from which a column counts as telling the clusters' shares treated apart.
_TELLING = 15.0


def find_arm(source: Source) -> str | None:
    """The column that is constant within clusters and best tells their shares treated apart."""
    rows = np.flatnonzero((source.cluster >= 0) & (source.treatment >= 0))
    cluster, n_clusters = compress(source.cluster[rows])
    shares = np.bincount(cluster, source.treatment[rows]) / np.bincount(cluster)
    best, found = _TELLING, None
    for name in source.table.names:
        if name in (source.treatment_name, source.outcome_name):
            continue
        column = source.table.column(name)
        try:
            if column.values.iloc[:_FIRST_ROWS].nunique() > _MOST_ARMS:
                continue
            codes = column.labels.codes[rows]
        except (DataError, TypeError, NotImplementedError):
            continue
        arm = np.empty(n_clusters, dtype=np.intp)
        arm[cluster] = codes
        if codes.min() < 0 or (arm[cluster] != codes).any():
            continue
        arm, n_arms = compress(arm)
        if not 1 < n_arms <= min(_MOST_ARMS, n_clusters // 2):
            continue
        fitted = (np.bincount(arm, shares) / np.bincount(arm))[arm]
        within = max((shares - fitted).var(), 1e-12) / (n_clusters - n_arms)
        if (statistic := fitted.var() / (n_arms - 1) / within) > best:
            best, found = statistic, name
    source.table.forget()
    return found


def _treatment_as_arm(source: Source) -> str | None:
    """The treatment column, if whole clusters were treated."""
    rows = (source.cluster >= 0) & (source.treatment >= 0)
    treated = np.bincount(source.cluster[rows], source.treatment[rows])
    whole = ((treated == 0) | (treated == np.bincount(source.cluster[rows]))).all()
    return source.treatment_name if whole and source.treatment_name in source.table.names else None


def with_given(source: Source, column: str) -> str:
    """The user's formula with this column as its exposure."""
    plain = column.isidentifier() and not keyword.iskeyword(column)
    counting = ("measure", "bins", "network", "unit", "directed", "rings")
    changes = {**dict.fromkeys(counting), "given": column if plain else f"`{column}`"}
    return source.specification.rewrite(changes, [])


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
