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
from pyhetint.errors import DataError, plural
from pyhetint.numerics.grouping import compress, joint_codes

_UNSEEN = re.compile(
    r"[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f"
    r"\u200b-\u200f\u202a-\u202e\u2060-\u206f\u2800\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff9-\ufffb"
    r"\U000e0000-\U000e01ef]"
)
_DASHES = re.compile(r"[\u2010-\u2013\u2212]")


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
        if labels.is_text and "" in labels.seen:
            return labels.among(np.array([*map(bool, labels.seen), False])[labels.codes])
        return labels

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUT"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The values as `spell` writes them."""
        quicker: dict[str, Any] = {"string": str.strip, "integer": str}
        write = quicker.get(self.values.inferred_type, spell)
        return tuple(map(write, self.values.tolist()))

    @cached_property
    def seen(self) -> tuple[str, ...]:
        """The names as the eye takes them."""
        joined = "|".join(self.names)
        if joined.isascii() and joined.isprintable() and "  " not in joined:
            return self.names
        return tuple(map(visible, self.names))

    def among(self, rows: Bools) -> Labels:
        """The labels of some rows only; the other rows count as missing."""
        codes = self.codes if rows.all() else np.where(rows, self.codes, -1)
        used = np.zeros(len(self) + 1, dtype=bool)
        used[codes] = True
        used = used[:-1]
        if used.all():
            return self if codes is self.codes else Labels(codes, self.values)
        return Labels(np.append(used.cumsum() - 1, -1)[codes], self.values[used])

    def check_spelling(self, name: str, case: bool) -> None:
        """Refuse values that look the same or, with ``case``, that differ in any small way."""
        if not self.is_text:
            return
        keys = tuple(map(_folded, self.seen)) if case else self.seen
        if len(set(keys)) < len(keys):
            index = pd.Index(keys, dtype=object)
            alike = np.flatnonzero(index == index[index.duplicated()][0])[:2]
            first, second = self.values[alike].tolist()
            one, other = (self.names[place] for place in alike)
            wide = any(unicodedata.east_asian_width(letter) == "F" for letter in one + other)
            if one != other and visible(one) == visible(other) and not (case and wide):
                count = len(keys) - len(set(keys))
                raise DataError(
                    f"{name!r} has the labels {first!a} and {second!a}, which differ only in "
                    f"spaces or characters that cannot be seen ({plural(count, 'such pair')} in "
                    "all). Make them agree, as with .str.normalize('NFKC') and .str.replace()."
                )
            differences, remedy = "spaces or form", ".str.strip()"
            if case:
                differences, remedy = "case, spaces or form", ".str.strip().str.lower()"
            if wide:
                remedy = ".str.normalize('NFKC')"
            raise DataError(
                f"{name!r} has the labels {first!r} and {second!r}, which differ only in "
                f"{differences}. Make them agree, as with "
                f".astype(str){remedy}, or tell them apart."
            )


def visible(text: str) -> str:
    """Without unseen characters, and with one form of each letter, dash and run of spaces."""
    text = unicodedata.normalize("NFKC", _UNSEEN.sub("", text))
    return " ".join(_DASHES.sub("-", text).split())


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
    """A visible label without its case, spaces and final full stop."""
    return name.casefold().replace(" ", "").rstrip(".")


def _integers(values: Ints) -> Labels:
    # Counting is quicker than hashing, but needs a slot for each number up to the largest.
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
