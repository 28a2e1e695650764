"""Columns as codes into their distinct values."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._grouping import joint_codes
from pyhetint._types import Bools, Ints
from pyhetint.errors import DataError


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's index into ``values``, or -1 where it is missing or blank.

    The values all occur. They are in a Categorical's own order, or else sorted.
    """

    codes: Ints
    values: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> Labels:
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = cls(column.cat.codes.to_numpy().astype(np.intp), column.cat.categories)
            labels = labels.among(labels.codes >= 0)
        else:
            labels = _sorted(*pd.factorize(column))
        if labels.is_text and (blank := np.append(labels.text == "", False)).any():
            return labels.among(~blank[labels.codes])
        return labels

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUT"

    @cached_property
    def text(self) -> pd.Index:
        """The values as text, without the spaces around them."""
        values = self.values
        return (values if values.inferred_type == "string" else values.map(spell)).str.strip()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(spell(value) for value in self.values.tolist())

    def among(self, rows: Bools) -> Labels:
        """The labels of some rows only; the other rows count as missing."""
        codes = self.codes if rows.all() else np.where(rows, self.codes, -1)
        used = np.bincount(codes + 1, minlength=len(self) + 1)[1:] > 0
        if used.all():
            return self if codes is self.codes else Labels(codes, self.values)
        return Labels(np.append(used.cumsum() - 1, -1)[codes], self.values[used])

    def check_spelling(self, name: str, case: bool) -> None:
        """Refuse values that differ only in spaces or, if ``case`` is set, in case."""
        if not self.is_text or not len(self):
            return
        keys = self.text.str.casefold().str.replace(r"\s+", "", regex=True) if case else self.text
        if keys.has_duplicates:
            first, second = self.values[keys == keys[keys.duplicated()][0]].tolist()[:2]
            raise DataError(
                f"{name!r} has the labels {first!r} and {second!r}, which differ only in "
                f"{'case, ' * case}spaces or type. Make them agree, as with "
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


def _sorted(codes: Ints, values: pd.Index) -> Labels:
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "O":
        values = pd.Index(values.tolist())
    if values.is_monotonic_increasing:
        return Labels(codes, values)
    try:
        order = values.argsort()
    except TypeError:
        order = values.map(spell).argsort()
    rank = np.full(len(values) + 1, -1)
    rank[order] = np.arange(len(values))
    return Labels(rank[codes], values[order])
