"""One column, of any dtype, read as numbers, as labels or as yes and no."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import DataError, listing, plural, warn
from pyhetint.sample.frame import labelled
from pyhetint.sample.frame.labels import Labels, spell

# Beyond this, a sum of squares could overflow.
_LARGEST = 1e100
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_NUMBER_TEXT = re.compile(
    r"[-+(<>\u2212]?\s*[$€£¥]?\s*[-+]?[.,]?\d[\d.,'\u2019\s\u00a0\u202f]*"
    r"(?:[eE][-+]?\d+)?\s*[%$€£¥)-]?"
)
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
_MARKERS = (".", "-", "?", "na", "n/a", "nan", "<na>", "nat", "none", "null", *_SPREADSHEET_ERRORS)
_ID_MARKERS = {*_MARKERS, *map(str.upper, _MARKERS), "NaN", "NaT", "None"}
# As a category, "none" is more often meant than not.
_LEVEL_MARKERS = _ID_MARKERS - {"none", "None", "NONE"}
_ANSWERS = {"0": 0, "no": 0, "false": 0, "1": 1, "yes": 1, "true": 1}
# A column with more levels than this that are not plainly categories is taken for a mistake.
_MANY_LEVELS = 50
# Words in under this share of the rows, among levels that are numbers, are taken for slips.
_STRAY = 0.005
# So many of a column's levels are enough to tell what it holds.
_LEVELS_READ = 5_000


@dataclass(frozen=True, eq=False)
class Column:
    """Values with the name that errors give them. They are read by position, and never changed."""

    name: str
    values: pd.Series

    @cached_property
    def is_numeric(self) -> bool:
        dtype = self.values.dtype
        if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype) or dtype.kind != "O":
            return dtype.kind in "biuf"
        if len(self.values) and isinstance(self.values.iloc[0], str):
            return False
        return pd.api.types.infer_dtype(self.values.dropna().astype(object)) in _NUMBERS

    @cached_property
    def labels(self) -> Labels:
        # A nullable float can hold NaN beside NA, and both are missing.
        values = pd.Series(self._floats) if self.values.dtype.kind == "f" else self.values
        labelled.refuse_missing_objects(self.name, self.values)
        try:
            labels = Labels.of(values)
        except (TypeError, NotImplementedError):
            raise DataError(f"{self.name!r} must hold one plain value in each row.") from None
        if self._is_single and len(labels) <= _LEVELS_READ and (labels.values % 1).any():
            # The level that was typed as 0.4, not 0.4000000059604645.
            typed = labels.values.to_numpy(np.float32).astype(str).astype(np.float64)
            return Labels(labels.codes, pd.Index(typed))
        return labels

    @cached_property
    def missing(self) -> Bools:
        return np.isnan(self._floats) if self.is_numeric else self.labels.codes < 0

    @cached_property
    def _floats(self) -> Floats:
        if isinstance(self.values.dtype, np.dtype) and self.values.dtype.kind != "O":
            return self.values.to_numpy(np.float64)
        try:
            return self.values.to_numpy(np.float64, na_value=np.nan)
        except OverflowError:
            raise DataError(f"{self.name!r} has numbers that are too large.") from None

    def numbers(self, rows: Bools | None = None) -> Floats:
        """The values as floats, NaN where missing. They must be finite in the given rows."""
        if self.is_numeric:
            check_finite(self.name, self._floats, rows)
            return self._floats
        labels = self.labels
        distinct = Column(self.name, pd.Series(labels.values.astype(object)))
        if distinct.is_numeric:
            return np.append(distinct.numbers(), np.nan)[labels.codes]
        if (answers := self._answers()) is not None:
            return np.append(answers, np.nan)[labels.codes]
        labelled.refuse(self.name, self.values)
        self.check_categories()
        raise DataError(
            f"{self.name!r} must hold numbers, but it holds {self._shown()}. Recode it as numbers."
        )

    def binary(self, treated: Any = None, remedy: str = "Recode it as 0 and 1.") -> Ints:
        """Ones and zeros, and -1 where missing. ``treated`` names the level that is one."""
        if treated is None and self.is_numeric:
            ones, missing = self._floats == 1, self.missing
            if (ones | missing | (self._floats == 0)).all():
                return ones.astype(np.int8) - missing
        labels = self.labels
        answers = self._answers() if treated is None else self._equals(treated)
        if answers is None:
            labelled.refuse(self.name, self.values)
            if len(labels) > 2:
                remedy = "Recode it as 0 and 1. Rows that you drop no longer count as neighbours."
                counts = np.bincount(labels.codes + 1)[1:]
                if len(labels) == 3 and counts.min() == 1:
                    odd = where(labels.codes == counts.argmin())
                    remedy += f" One is only in {odd}: drop it if it is a row of totals or units."
            raise DataError(
                f"{self.name!r} must be binary: 0 and 1, yes and no, or true and false. It has "
                f"{plural(len(labels), 'level')}: {self._shown()}. {remedy}"
            )
        return np.append(answers, -1).astype(np.int8)[labels.codes]

    def ids(self) -> Labels:
        """The labels of a column of ids, where a slip would split or join clusters."""
        labels = self.labels
        if labels.values.dtype.kind == "f" and np.isinf(labels.values.to_numpy(float)).any():
            raise DataError(f"{self.name!r} has an infinite id. Make it missing, or correct it.")
        labels.check_spelling(self.name, case=False)
        self._check_marks(_ID_MARKERS)
        labelled.warn_of_labels(self.name, self.values)
        return labels

    def kinds(self, rows: Bools) -> Labels:
        """The labels, in some rows, of a column that sorts units into a few kinds."""
        labels = self.labels.among(rows)
        labels.check_spelling(self.name, case=True)
        self._check_marks(_LEVEL_MARKERS)
        labelled.warn_of_labels(self.name, self.values)
        if labels.is_text and not isinstance(self.values.dtype, pd.CategoricalDtype):
            self._warn_of_stray_words(labels)
        return labels

    def check_categories(self) -> None:
        """Refuse to take for categories what is more likely numbers, dates or ids."""
        labels = self.labels
        if labels.values.dtype.kind in "mMc":
            raise DataError(
                f"{self.name!r} holds {labels.values.dtype} values. Convert it to real numbers, or "
                f"write C({self.name}) for categories."
            )
        labelled.check_levels(self.name, self.values, len(labels))
        names = labels.names[:: len(labels) // _LEVELS_READ + 1]
        numeric = list(filter(_NUMBER_TEXT.fullmatch, names))
        n_words = sum(name.lower() not in _MARKERS for name in names) - len(numeric)
        n_odd = sum(not name.isdigit() for name in numeric)
        declared = isinstance(self.values.dtype, pd.CategoricalDtype)
        if declared and not labels.is_text and n_odd > _MANY_LEVELS:
            raise DataError(
                f"{self.name!r} is a Categorical or dictionary of {len(labels):,} numbers. Convert "
                f"it to plain ones, as with .astype(float), or for categories write C({self.name})."
            )
        if len(numeric) > n_words and (not declared or n_odd > _MANY_LEVELS):
            text = pd.Series(names, dtype=object)
            examples = text[pd.to_numeric(text, errors="coerce").isna()].tolist()[:3] or numeric[:3]
            raise DataError(
                f"{self.name!r} holds numbers stored as text, such as "
                f"{listing(map(repr, examples))}. Convert it with pd.to_numeric, or read the file "
                "with decimal=, thousands= or na_values=. "
                f"If it holds categories, write C({self.name})."
            )
        if not declared and len(labels) > max(_MANY_LEVELS, len(labels.codes) / 4):
            raise DataError(
                f"{self.name!r} is text with {len(labels):,} different values in "
                f"{len(labels.codes):,} rows, such as {self._shown()}. Convert it to numbers or, "
                f"for that many dummies, write C({self.name})."
            )
        labels.check_spelling(self.name, case=not declared)
        if not declared:
            self._check_marks(_LEVEL_MARKERS)

    def plain(self) -> Any:
        """A copy for an expression, with the frame's own categories and whole numbers."""
        values, dtype = self.values.array, self.values.dtype
        if not self.is_numeric:
            absent = self.missing
            if not isinstance(values, pd.Categorical) and dtype.kind not in "mMc":
                values = np.asarray(values, dtype=object)
            values = values.copy()
            if absent.any():
                values[absent] = np.nan if dtype.kind not in "mM" else None
            return values
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self.values.to_numpy(copy=True)
        held = pd.api.types.infer_dtype(self.values.dropna()) if dtype.kind == "O" else dtype.kind
        if held in ("b", "boolean"):
            values = pd.arrays.BooleanArray(self._floats > 0, self.missing.copy())
        elif held in ("i", "u", "integer"):
            if np.nanmax(np.abs(self._floats), initial=0) >= 2**63:
                return self.values.to_numpy(object, copy=True, na_value=np.nan)
            whole = self.values.to_numpy(np.int64, copy=True, na_value=0)
            values = pd.arrays.IntegerArray(whole, self.missing.copy())
        else:
            return self._floats.astype(np.float32 if self._is_single else np.float64)
        return values if self.missing.any() else values.to_numpy(values.dtype.numpy_dtype)

    @property
    def _is_single(self) -> bool:
        """Whether the values have single precision, as Stata's floats do."""
        dtype = self.values.dtype
        return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)

    def _check_marks(self, marks: set[str]) -> None:
        labels = self.labels
        if labels.is_text and (found := marks.intersection(labels.names)):
            count = int(np.count_nonzero(labels.codes == labels.names.index(min(found))))
            raise DataError(
                f"{self.name!r} has the label {min(found)!r} in {plural(count, 'row')}, which "
                "looks like a mark for a missing value. Make it missing or, if it is meant, "
                "rename it."
            )

    def _warn_of_stray_words(self, labels: Labels) -> None:
        """One mistyped cell makes a file's whole column text, and that cell a level of its own."""
        words = np.array([not _NUMBER_TEXT.fullmatch(name) for name in labels.names] + [False])
        stray = words[labels.codes]
        if 0 < stray.sum() < _STRAY * np.count_nonzero(labels.codes >= 0):
            warn(
                f"{self.name!r} holds numbers, but {labels.names[np.argmax(words)]!r} or other "
                f"text in {where(stray)}, which counts as a level of its own. If that is a slip, "
                "correct it and convert the column with pd.to_numeric."
            )

    def _answers(self) -> Ints | None:
        if len(self.labels) > _MANY_LEVELS:
            return None
        answers = [_ANSWERS.get(name.lower()) for name in self.labels.names]
        return None if None in answers else np.array(answers, dtype=np.intp)

    def _equals(self, treated: Any) -> Ints | None:
        labels = self.labels
        if len(labels) > 2:
            return None
        matches = [
            name == spell(treated) or (pd.api.types.is_number(treated) and value == treated)
            for name, value in zip(labels.names, labels.values.tolist(), strict=True)
        ]
        if sum(matches) != 1:
            raise DataError(
                f"treated={treated!r} must be one of the levels of {self.name!r}: {self._shown()}."
            )
        self.kinds(labels.codes >= 0)
        return np.array(matches, dtype=np.intp)

    def _shown(self) -> str:
        values = self.labels.values
        shown = ", ".join(map(repr, values[:4].tolist()))
        return f"{shown}, ..." if len(values) > 4 else shown


def check_finite(name: str, values: Floats, rows: Bools | None = None) -> None:
    """Refuse infinite or enormous values, in the given rows; NaN passes."""
    if not (np.fmax.reduce(values) > _LARGEST or np.fmin.reduce(values) < -_LARGEST):
        return
    faulty = (np.abs(values) > _LARGEST) & (True if rows is None else rows)
    if faulty.any():
        what = "infinite" if np.isinf(values[faulty]).any() else f"beyond {_LARGEST:g}"
        raise DataError(
            f"{name!r} is {what} in {where(faulty)}. Correct those values or the transform, or "
            "make them missing."
        )


def where(faulty: Bools) -> str:
    """Words for some of the caller's rows."""
    count, first = np.count_nonzero(faulty), f"row {np.argmax(faulty)} (counting from 0)"
    return first if count == 1 else f"{count:,} rows, first in {first}"
