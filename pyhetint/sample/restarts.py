"""Cluster ids that start again in each village, and so join strangers."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pyhetint._types import Note
from pyhetint.numerics.grouping import count_distinct, joint_codes
from pyhetint.sample.labels import Labels
from pyhetint.sample.table import Table

_PLACE = re.compile(
    r"(villa?ge?|vill?|community|ea|psu|school|district|site|town)_?(id|no|code|name)?", re.I
)
_ROWS_READ = 5_000


def restart_notes(name: str, cluster: Labels, table: Table) -> list[Note]:
    """A warning if most ids recur in most places, each time in a block of rows of their own."""
    ids = cluster.codes[:_ROWS_READ] + 1
    for place in filter(_PLACE.fullmatch, table.names):
        values = table.column(place).values.iloc[:_ROWS_READ]
        try:
            places = pd.factorize(values)[0] + 1
        except (TypeError, NotImplementedError):
            continue
        pairs, n_pairs = joint_codes([places, ids])
        n_ids, n_places = count_distinct(ids), count_distinct(places)
        crossed = n_pairs >= max(1.8 * n_ids, 1.8 * n_places, 0.5 * n_ids * n_places)
        blocks = 1 + np.count_nonzero(np.diff(pairs))
        if crossed and blocks <= 1.05 * n_pairs and 1.5 * n_pairs <= len(ids):
            text = (
                f"The same ids of {name} recur in most levels of {place}, so each cluster joins "
                f"people from several. If the ids restart in each {place}, write "
                f"exposure({place}:{name})."
            )
            return [Note(text, serious=True)]
    return []
