"""A network's third column: each tie's kind, or its distance cut into rings."""

from __future__ import annotations

import numbers
import re
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.sample.frame.column import Column, where
from pyhetint.sample.frame.labels import Labels, spell
from pyhetint.sample.levels import is_single

MAX_AXES = 20
_DISTANCE = re.compile(r"dist|km|mile|met(er|re)", re.IGNORECASE)


def read_rings(listed: Any) -> Floats | None:
    """The rings' upper edges."""
    if listed is None:
        return None
    edges = list(islice(listed, MAX_AXES + 1)) if pd.api.types.is_list_like(listed) else [listed]
    real = all(isinstance(edge, numbers.Real) and not isinstance(edge, bool) for edge in edges)
    if not (real and 0 < len(edges) <= MAX_AXES and all(a < b for a, b in pairwise([0, *edges]))):
        raise DataError(
            f"rings= must list at most {MAX_AXES} upper edges that rise from above 0, as in "
            "[5, 10]. The first ring starts at 0."
        )
    return np.array(edges, dtype=float)


def read_kinds(column: Column | None, rings: Floats | None, notes: list[Note]) -> Labels | None:
    """Each listed tie's kind or ring, -1 beyond the last; ``None`` where all ties are alike."""
    if column is None:
        if rings is not None:
            raise DataError(
                "rings= cuts the ties' distances, and network= has none. Give it a frame of three "
                "columns (unit, neighbour, distance), such as phi.nearby() returns."
            )
        return None
    if rings is None and column.is_numeric:
        text = (
            f"The ties' column {column.name!r} is not used: every tie counts once. rings= cuts "
            "distances, and text or a Categorical gives kinds of tie."
        )
        notes.append(Note(text, serious=not _DISTANCE.search(column.name)))
        return None
    if column.missing.any():
        raise DataError(
            f"{column.name!r} in network= is missing in {where(column.missing)}. Fill it in, or "
            "drop those ties."
        )
    if rings is not None:
        return _cut(column, rings, notes)
    kinds = column.kinds(~column.missing)
    if len(kinds) > MAX_AXES:
        raise DataError(
            f"{column.name!r} in network= has {len(kinds):,} kinds of tie, and the limit is "
            f"{MAX_AXES}. Group them or, if they are distances, convert them to numbers."
        )
    return kinds


def _cut(column: Column, rings: Floats, notes: list[Note]) -> Labels:
    distance = column.numbers()
    if (distance < 0).any():
        raise DataError(f"The distance {column.name!r} is negative in {where(distance < 0)}.")
    # A distance stored in single precision must still reach the edge that it equals.
    slack = 1e-7 if is_single(column.values.dtype) else 1e-12
    ring = np.searchsorted(rings * (1 + slack), distance)
    *sizes, beyond = np.bincount(ring, minlength=len(rings) + 1).tolist()
    if not any(sizes):
        raise DataError(
            f"No tie lies within rings=, which end at {spell(rings[-1])}: the least "
            f"{column.name!r} is {distance.min():g}. Give the rings in the same units."
        )
    names = [f"{spell(inner)}to{spell(outer)}" for inner, outer in pairwise([0, *rings])]
    if beyond:
        text = f"Left out of the network: {plural(beyond, 'tie')} beyond {spell(rings[-1])}."
        notes.append(Note(text))
    if empty := [name for name, size in zip(names, sizes, strict=True) if not size]:
        notes.append(Note(f"No tie lies in the ring {listing(empty)}.", serious=True))
    return Labels(np.where(ring < len(rings), ring, -1), pd.Index(names))
