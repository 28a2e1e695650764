"""Cluster ids that start again in each village, which would join strangers in one cluster."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from pyhetint._types import Ints, Note
from pyhetint.errors import DataError
from pyhetint.sample.frame.labels import Labels
from pyhetint.sample.frame.table import Table

_PLACE = re.compile(
    r"(id_?)?(villa?ge?|vill?|district|community|commune|school|ward|county|town|city|locality|ea"
    r"|psu|site)[_ .]?(id|no|num|number|code|name)?"
)
_FEWEST_PLACES = 3
_MOST_COLUMNS = 300
# So many rows are enough to rule out most columns.
_GLIMPSE = 200
# The places that have the first id must hold this share of those rows.
_COVERED = 0.7
# With fewer rows than this to an id in a place, the ids number people and not clusters.
_ROWS_PER_CLUSTER = 1.5


def restart_notes(table: Table, name: str, ids: Labels, used: Collection[str]) -> list[Note]:
    """A warning if the ids restart within a column other than those ``used`` in ``exposure()``."""
    codes = ids.codes
    first = np.flatnonzero(codes == 0)
    if len(first) < 2 * _FEWEST_PLACES or first[-1] - first[0] < len(first):
        return []
    glimpse = np.linspace(0, len(codes) - 1, _GLIMPSE).astype(np.intp)
    for other in table.names[:_MOST_COLUMNS]:
        if other in used:
            continue
        try:
            column = table.column(other)
            seen = column.values.iloc[first].dropna().unique()
            if not _FEWEST_PLACES <= len(seen) <= len(first) / 1.5:
                continue
            if column.values.iloc[glimpse].isin(seen).mean() < _COVERED:
                continue
            places = column.labels
        except (DataError, TypeError, NotImplementedError):
            continue
        if _restart(codes, len(ids), places, bool(_PLACE.fullmatch(other.lower()))):
            text = (
                f"The ids in {name} seem to restart in each {other}, so one cluster joins units "
                f"from up to {len(seen):,} of them. If so, write exposure({other}:{name})."
            )
            return [Note(text, serious=True)]
    return []


def _restart(codes: Ints, n_ids: int, places: Labels, named: bool) -> bool:
    """Whether each place counts its ids from the first.

    With the same count in every place the two could as well be crossed, as grades are with
    schools, and only a column that is ``named`` as a place is suspect.
    """
    known = (codes >= 0) & (places.codes >= 0)
    pairs = np.unique(places.codes[known].astype(np.int64) * n_ids + codes[known])
    place, code = np.divmod(pairs, n_ids)
    starts = np.flatnonzero(np.diff(place, prepend=-1))
    counts = np.diff(starts, append=len(pairs))
    if known.sum() < _ROWS_PER_CLUSTER * len(pairs):
        return False
    # Some households may have been left out, but most of each place's run is there.
    filled = counts.sum() / (code[starts + counts - 1] + 1).sum()
    # The fuller the runs, the less the places need fall short of having every id.
    if named:
        return bool(filled > 0.85 or (filled > 0.6 and counts.mean() < 0.8 * filled * n_ids))
    return bool(filled > 0.99 and np.median(counts) < 0.9 * n_ids)
