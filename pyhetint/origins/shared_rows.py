"""Which rows two frames have in common, if both come from the same data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Ints
from pyhetint.sample.frame.table import Table
from pyhetint.sample.source import Source

# The positions of the same rows in one frame and in the other.
Pairs = tuple[Ints, Ints]


def compared_columns(first: Source, second: Source) -> list[str]:
    """The columns of the outcomes, the treatments and the ids that both frames have."""
    names = _roles(first) | _roles(second)
    return sorted(name for name in names if name in first.table and name in second.table)


def differing_columns(first: Source, second: Source) -> list[str]:
    """Those of them that disagree in rows with the same index; all, if the index cannot tell."""
    names, pairs = compared_columns(first, second), _by_index(first.table, second.table)
    if pairs is None or not len(pairs[0]):
        return names
    return [name for name in names if not _agree(first.table, second.table, name, pairs)]


def shared_rows(first: Source, second: Source) -> Pairs | None:
    """The rows that both frames have; ``None`` if they come from different data.

    Rows are matched by index. After a sort or ``reset_index``, and in a frame without an index,
    they are matched by their values.
    """
    one, two, names = first.table, second.table, compared_columns(first, second)
    if one is two:
        return np.arange(len(one)), np.arange(len(two))
    if not names:
        return None
    # Frames without a row in common must at least look like parts of one.
    parts_of_one = len(names) == len(_roles(first) | _roles(second))
    pairs = _by_index(one, two)
    if (
        pairs is not None
        and (len(pairs[0]) or parts_of_one)
        and all(_agree(one, two, name, pairs) for name in names)
    ):
        return pairs
    rows = [_row_hashes(table, names) for table in (one, two)]
    if len((pairs := _by_value(*rows))[0]) == min(len(one), len(two)):
        return pairs
    if not parts_of_one or _renumbered(first, second):
        return None
    for masks in _overlaps(first, second):
        if masks[0].sum() == masks[1].sum():
            here, there = map(np.flatnonzero, masks)
            left, right = _by_value(rows[0][here], rows[1][there])
            if len(left) == len(here):
                return here[left], there[right]
    return None


def hashed(values: pd.Series) -> np.ndarray:
    """The same for equal numbers of any type, since a filter or a merge may change the type."""
    if pd.api.types.is_numeric_dtype(values := _plain(values)):
        return pd.util.hash_array(values.to_numpy(float, na_value=np.nan) + 0.0)
    return pd.util.hash_array(values.astype(str).to_numpy(object))


def _plain(values: pd.Series) -> pd.Series:
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    return pd.Series(np.asarray(values)) if categorical else values


def _outcomes(source: Source) -> set[str]:
    return set().union(*(outcome.variables for outcome in source.specification.outcomes))


def _roles(source: Source) -> set[str]:
    expressions = [source.specification.treatment, *source.specification.exposure.keys]
    return _outcomes(source).union(*(expression.variables for expression in expressions))


def _renumbered(first: Source, second: Source) -> bool:
    """Whether the frames hold the same units under other ids, which would pass for other units."""
    terms = first.specification.exposure, second.specification.exposure
    ids = set().union(*(key.variables for term in terms for key in (*term.cluster, *term.unit)))
    tables = first.table, second.table
    names = [name for name in first.table.names if name in second.table and name not in ids]
    rows = [_row_hashes(table, names) for table in tables]
    return len(_by_value(*rows)[0]) == min(map(len, tables))


def _by_index(one: Table, two: Table) -> Pairs | None:
    if one.index.equals(two.index):
        return np.arange(len(one)), np.arange(len(two))
    if not (one.index.is_unique and two.index.is_unique):
        return None
    place = two.index.to_flat_index().get_indexer(one.index.to_flat_index())
    return np.flatnonzero(place >= 0), place[place >= 0]


def _agree(one: Table, two: Table, name: str, pairs: Pairs) -> bool:
    """Whether a column is the same wherever both frames know it."""
    left, right = one.column(name).values.iloc[pairs[0]], two.column(name).values.iloc[pairs[1]]
    known = left.notna().to_numpy() & right.notna().to_numpy()
    return np.array_equal(hashed(left)[known], hashed(right)[known])


def _row_hashes(table: Table, names: Sequence[str]) -> np.ndarray:
    columns = pd.DataFrame({name: hashed(table.column(name).values) for name in names})
    return pd.util.hash_pandas_object(columns, index=False).to_numpy()


def _by_value(one: np.ndarray, two: np.ndarray) -> Pairs:
    """Equal rows, each used once."""
    left, right = (
        pd.MultiIndex.from_arrays([rows, pd.Series(rows).groupby(rows).cumcount()])
        for rows in (one, two)
    )
    place = right.get_indexer(left)
    return np.flatnonzero(place >= 0), place[place >= 0]


def _overlaps(first: Source, second: Source) -> Iterator[tuple[Bools, Bools]]:
    """For each column on which both frames may have been filtered, the rows that both would keep.

    Those have the levels that both hold or, for measurements, lie in the range that both span.
    """
    outcomes = _outcomes(first) | _outcomes(second)
    for name in first.table.names:
        if name not in second.table or name in outcomes:
            continue
        one, two = (_plain(source.table.column(name).values) for source in (first, second))
        if all(map(pd.api.types.is_float_dtype, (one, two))):
            left, right = (values.to_numpy(float, na_value=np.nan) for values in (one, two))
            if np.isfinite(left).all() and np.isfinite(right).all():
                low, high = max(left.min(), right.min()), min(left.max(), right.max())
                yield (low <= left) & (left <= high), (low <= right) & (right <= high)
        else:
            left, right = hashed(one), hashed(two)
            yield np.isin(left, right), np.isin(right, left)
