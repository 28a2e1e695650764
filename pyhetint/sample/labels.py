"""Columns as codes into their distinct values."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Ints
from pyhetint.errors import DataError
from pyhetint.numerics.grouping import compress, joint_codes

_UNSEEN = re.compile(r"[\s\x00-\x1f\u00ad\u200b-\u200f\ufeff]")


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's index into ``values``, or -1 where it is missing or blank.

    The values all occur. They are in a Categorical's own order, or else sorted.
    """

    codes: Ints
    values: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> Labels:
        values = column.array
        if isinstance(values, pd.Categorical):
            labels = cls(values.codes.astype(np.intp), values.categories)
            labels = labels.among(labels.codes >= 0)
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            labels = _integers(column.to_numpy(np.int64))
        else:
            labels = _sorted(*pd.factorize(column))
        if labels.is_text and "" in labels.names:
            return labels.among(np.array([*map(bool, labels.names), False])[labels.codes])
        return labels

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUT"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The values as `spell` writes them."""
        kind = self.values.inferred_type
        write: Any = str.strip if kind == "string" else str if kind == "integer" else spell
        return tuple(map(write, self.values.tolist()))

    def among(self, rows: Bools) -> Labels:
        """The labels of some rows only; the other rows count as missing."""
        codes = self.codes if rows.all() else np.where(rows, self.codes, -1)
        used = np.zeros(len(self) + 1, dtype=bool)
        used[codes] = True
        if (used := used[:-1]).all():
            return self if codes is self.codes else Labels(codes, self.values)
        return Labels(np.append(used.cumsum() - 1, -1)[codes], self.values[used])

    def check_spelling(self, name: str, case: bool) -> None:
        """Refuse values that differ only in outer spaces or, with ``case``, in any small way."""
        if not self.is_text:
            return
        keys = tuple(map(_folded, self.names)) if case else self.names
        if len(set(keys)) < len(keys):
            index = pd.Index(keys, dtype=object)
            first, second = self.values[index == index[index.duplicated()][0]].tolist()[:2]
            raise DataError(
                f"{name!r} has the labels {first!r} and {second!r}, which differ only in "
                f"{'case, ' * case}spaces or form. Make them agree, as with "
                f".astype(str).str.strip(){'.str.lower()' * case}, or tell them apart."
            )


def spell(value: Any) -> str:
    """A value as a label shows it, the same whether a whole number is stored as int or float."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return str(int(float(value))) if float(value).is_integer() else str(value)
    return str(value).strip()


def crossed(parts: Sequence[Labels]) -> Labels:
    """The combinations of several labels; missing where any is."""
    if len(parts) == 1:
        return parts[0]
    codes, count = joint_codes([part.codes + 1 for part in parts])
    example = np.empty(count, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    first, *others = (np.array([*part.names, ""], object)[part.codes[example]] for part in parts)
    for other in others:
        first = first + ":" + other
    return Labels(codes, pd.Index(first)).among(np.all([p.codes >= 0 for p in parts], axis=0))


def _folded(name: str) -> str:
    """A label without its case, letter widths, final full stop, spaces and unseen characters."""
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", name).casefold()).rstrip(".")


def _integers(values: Ints) -> Labels:
    if values.min() < 0 or values.max() > 4 * len(values):
        return _sorted(*pd.factorize(pd.Series(values)))
    codes, count = compress(values)
    distinct = np.empty(count, dtype=values.dtype)
    distinct[codes] = values
    return Labels(codes, pd.Index(distinct))


def _sorted(codes: Ints, values: pd.Index) -> Labels:
    if isinstance(values.dtype, pd.ArrowDtype) and values.inferred_type != "string":
        values = pd.Index(values.tolist(), tupleize_cols=False)
    try:
        order = values.argsort(kind="stable")
    except TypeError:
        order = values.map(spell).argsort()
    rank = np.full(len(values) + 1, -1)
    rank[order] = np.arange(len(values))
    return Labels(rank.take(codes), values.take(order))
