"""Numbers that ``read_stata`` and ``read_spss`` have turned into something else."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from pyhetint.errors import DataError, listing, plural, warn

# A rating scale has at most this many points, and may well be meant as categories.
_SCALE = 11
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def refuse(name: str, values: pd.Series) -> None:
    """Refuse numbers with labelled codes, where numbers are needed."""
    if text := _describe(name, values):
        raise DataError(f"{text} If it holds categories, write C({name}).")


def warn_of_labels(name: str, values: pd.Series) -> None:
    """Warn of numbers with labelled codes, where they serve as ids or kinds."""
    if text := _describe(name, values):
        warn(f"{text} As it stands, each label is a level like any other.")


def check_levels(name: str, values: pd.Series, n_levels: int = 0) -> None:
    """Object to numbers that would be ranked with their labels, or be ``n_levels`` dummies."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return
    levels = values.dtype.categories
    if levels.dtype.kind == "O" and sum(map(pd.api.types.is_number, levels)) > _SCALE:
        refuse(name, values)
    warn_of_labels(name, values)
    # read_stata orders its Categoricals, and read_spss makes their numbers floats.
    read = levels.dtype.kind == "f" or (levels.dtype.kind in "iu" and values.dtype.ordered)
    if read and n_levels > _SCALE:
        warn(
            f"{name!r} is a Categorical of {n_levels:,} numbers, so it enters as categories. "
            "read_stata and read_spss do this to a number with a labelled code. Convert it with "
            f".astype(float) or, for categories, write C({name})."
        )


def refuse_missing_objects(name: str, values: pd.Series) -> None:
    if values.dtype != object:
        return
    if any(kind.__name__ == "StataMissingValue" for kind in set(map(type, values.to_numpy()))):
        marks = sorted({value.string for value in values if hasattr(value, "string")})
        raise DataError(
            f"{name!r} holds Stata's missing values {listing(map(repr, marks))} as "
            "StataMissingValue objects. Read the file with convert_missing=False, which makes "
            "them NaN."
        )


def _describe(name: str, values: pd.Series) -> str:
    """Words for a Categorical that mixes numbers and labels; empty for any other column."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return ""
    levels, least = values.dtype.categories, 2
    if levels.dtype.kind != "O":
        return ""
    words: list[Any] = [level for level in levels.tolist() if not pd.api.types.is_number(level)]
    if len(words) == len(levels):
        # Saving the frame in another format has made text of the numbers too.
        words = [word for word in words if not _NUMBER.fullmatch(str(word))]
        least = max(_SCALE, len(words)) + 1
    count = len(levels) - len(words)
    if not words or count < least:
        return ""
    return (
        f"{name!r} is a Categorical of {count:,} numbers and {plural(len(words), 'label')}, "
        f"{listing(map(repr, words))}, as read_stata and read_spss make of a number with labelled "
        "codes. Read the file with convert_categoricals=False and recode those, or make them "
        f"missing with pd.to_numeric(df[{name!r}].astype(object), errors='coerce')."
    )
