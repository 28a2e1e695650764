"""Matching a Series to the data's rows, which its index can do in more than one way."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import DataError, warn

_REMEDY = "Make it a column of the data and give its name or, to match by position, .to_numpy()."
# A column with at most this many levels is a mark or a scale, and often recoded under its name.
_FEW = 11


def align_option(
    option: str, given: pd.Series, index: pd.Index, namesake: pd.Series | None, labelled: bool
) -> pd.Series:
    """An option's Series in the data's order.

    ``namesake`` is the data's column of the Series' name, which can prove a match right or wrong.
    Data that is not ``labelled`` has no index of its own.
    """
    in_place = given.index.equals(index) or (not labelled and len(given) == len(index))
    if not (in_place or _by_label(given.index, index)):
        raise DataError(f"{option} is a Series whose index does not match the data's. {_REMEDY}")
    aligned = given.copy() if in_place else given.reindex(index)
    if namesake is not None and _same(aligned, namesake):
        return aligned
    if namesake is not None and _holds_all(given, namesake) and not _recodes(aligned, namesake):
        text = (
            f"{option} is a Series with the values of the column {given.name!r}, but its index "
            "gives them to other rows, as after sorting or filtering and then reset_index(). "
            f"{_REMEDY}"
        )
        # In place, the values may have been shuffled on purpose, as for a placebo. And a longer
        # Series may hold a few levels often enough by chance.
        if not in_place and (len(given) == len(index) or namesake.nunique() > _FEW):
            raise DataError(text)
        warn(text)
    elif not in_place:
        _warn_if_doubtful(option, given, index)
    return aligned


def align_result(name: str, line: Any, index: pd.Index) -> Any:
    """A result can be meant by label or, if it is numbered afresh, by position; not by both."""
    if line.index.equals(index):
        return line
    by_position = line.index.equals(pd.RangeIndex(len(index)))
    if by_position == _by_label(line.index, index):
        raise DataError(
            f"{name!r} gives a Series whose index is not the data's, so its rows cannot be "
            "matched safely. Make it a column of the data, or return .to_numpy()."
        )
    if by_position:
        return line.set_axis(index)
    if len(line) > len(index):
        _warn_if_doubtful(repr(name), line, index)
    return line.reindex(index)


def _by_label(given: pd.Index, index: pd.Index) -> bool:
    if given.nlevels != index.nlevels:
        return False
    return bool(given.is_unique and index.isin(given).all())


def _warn_if_doubtful(subject: str, given: Any, index: pd.Index) -> None:
    """Row numbers, unlike ids, stand for other people once they have been dealt afresh."""
    if index.dtype.kind not in "iu" or index.name is not None:
        return
    if len(given) > len(index):
        doubtful = index.is_unique and index.min() in (0, 1) and np.ptp(index) == len(index) - 1
    else:
        unnamed = getattr(given, "name", None) is None
        doubtful = index.is_monotonic_increasing or (
            unnamed and given.index.is_monotonic_increasing
        )
    if doubtful:
        warn(
            f"{subject} is a Series of {len(given):,} rows, matched by its index to the data's "
            f"{len(index):,}. If either was sorted or filtered and then numbered afresh, as by "
            f"reset_index() or merge(), the rows get other people's values. {_REMEDY}"
        )


def _same(first: pd.Series, second: pd.Series) -> bool:
    with suppress(TypeError, ValueError):
        codes = _codes(first, second)
        return bool(np.array_equal(codes[0], codes[1]))
    return False


def _recodes(values: pd.Series, column: pd.Series) -> bool:
    """Whether each of a column's few levels has one value, as ``z`` has in ``z == 0``."""
    theirs, ours = _codes(values, column)
    n_levels = len(np.unique(ours))
    return n_levels <= _FEW and len(np.unique(theirs * (ours.max() + 1) + ours)) == n_levels


def _holds_all(given: pd.Series, column: pd.Series) -> bool:
    """Whether the column could be a selection of the given values."""
    with suppress(TypeError, ValueError):
        theirs, ours = _codes(given, column)
        size = max(theirs.max(), ours.max()) + 1
        return bool(
            (np.bincount(theirs, minlength=size) >= np.bincount(ours, minlength=size)).all()
        )
    return False


def _codes(first: pd.Series, second: pd.Series) -> list[Any]:
    """Codes that the two share, with 0 for a missing value."""
    plain = [
        each if isinstance(each.dtype, np.dtype) else each.astype(object)
        for each in (first, second)
    ]
    codes = pd.factorize(np.concatenate([each.to_numpy() for each in plain]))[0] + 1
    return np.split(codes, [len(first)])
