"""The values of one expression among the covariates. Arrays run over the caller's rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import DataError
from pyhetint.formula.engines import contrast_matrix
from pyhetint.formula.terms import MAX_COLUMNS, too_many_columns
from pyhetint.sample.frame.column import Column
from pyhetint.sample.frame.labels import spell
from pyhetint.sample.memory import SMALLER, spare_memory

# The rows that lack each column which an expression needs of the unit itself.
Lacking = dict[str, Bools]
_MAX_VALUES = 1_000_000_000
# At its peak, a fit holds about this many arrays of the model matrix's size.
_COPIES = 6
_SMALL = 10_000_000


@dataclass(frozen=True, eq=False)
class Numeric:
    """Lines of numbers by name.

    A line is NaN where the row is lacking, and also where it is *undefined*, as a mean over no
    neighbours is. Only the first kind costs the row.
    """

    lines: dict[str, Floats]
    lacking: Lacking

    @property
    def suffixes(self) -> list[str]:
        """The ends of the names that tell the lines apart, such as ``[child]``."""
        names = list(self.lines)
        start = max(commonprefix(names).rfind("["), 0)  # noqa: RUF071
        return [name[start:] if len(names) > 1 else "" for name in names]


@dataclass(frozen=True, eq=False)
class Categorical:
    """Codes into ``levels``, -1 where missing; dummies are made only when asked for."""

    name: str
    codes: Ints
    levels: list[Any]
    contrast: Any
    lacking: Lacking

    @classmethod
    def of(
        cls, column: Column, rows: Bools, lacking: Lacking, contrast: Any = None, order: Any = None
    ) -> Categorical:
        labels = column.labels.among(rows)
        labels.check_spelling(column.name, case=False)
        codes, levels = labels.codes, labels.values.tolist()
        if labels.values.dtype.kind == "f":
            levels = [int(level) if level.is_integer() else level for level in levels]
        if order is not None:
            wanted = list(order) if pd.api.types.is_list_like(order) else []
            if unlisted := [level for level in levels if level not in wanted]:
                raise DataError(f"levels= in {column.name} must list {unlisted[0]!r} too.")
            codes = np.array([*map(wanted.index, levels), -1])[codes]
            levels = wanted
        return cls(column.name, codes, levels, contrast, lacking)

    def width(self, reduced: bool) -> int:
        return max(len(self.levels) - reduced, 0)

    def dummies(self, reduced: bool) -> Iterator[tuple[str, Floats]]:
        """One line per level or, if ``reduced``, per contrast."""
        check_width(self.width(reduced), len(self.codes), self.name)
        absent = np.where(self.codes < 0, np.nan, 0.0)
        if not reduced or self.contrast is None:
            first, prefix = (1, "T.") if reduced else (0, "")
            for code, level in list(enumerate(self.levels))[first:]:
                yield f"{self.name}[{prefix}{spell(level)}]", absent + (self.codes == code)
            return
        try:
            matrix, names = contrast_matrix(self.contrast, self.levels)
            matrix = np.asarray_chkfinite(matrix)
        except Exception as error:
            raise DataError(f"The contrast in {self.name} cannot be used: {error}") from error
        for line, name in zip(matrix.T, names, strict=True):
            yield f"{self.name}[{name}]", absent + line[self.codes]


Factor = Numeric | Categorical


def as_numeric(factor: Factor) -> Numeric:
    if isinstance(factor, Numeric):
        return factor
    return Numeric(dict(factor.dummies(reduced=True)), factor.lacking)


def having(lacking: Lacking, rows: Bools) -> Bools:
    """Those of ``rows`` that lack nothing."""
    for absent in lacking.values():
        rows = rows & ~absent
    return rows


def check_width(n_columns: int, n_rows: int, widest: str = "", held: int = 0) -> None:
    """Refuse a model matrix that is too large, before it is made.

    ``held`` is the number of its lines that were computed already, whose memory is its own.
    """
    blame = widest and f" The widest term is {widest}."
    if n_columns > MAX_COLUMNS:
        raise DataError(too_many_columns(n_columns) + blame)
    if n_columns * n_rows > _MAX_VALUES:
        raise DataError(
            f"{n_columns:,} design columns for {n_rows:,} rows are more than {_MAX_VALUES:,} "
            f"values, which is the limit. {SMALLER}{blame}"
        )
    if n_columns * n_rows <= _SMALL:
        return
    needed, spare = 8 * _COPIES * n_columns * n_rows, spare_memory() + 8 * held * n_rows
    if needed > spare:
        raise DataError(
            f"{n_columns:,} design columns for {n_rows:,} rows need about {needed / 1e9:.1f} GB of "
            f"memory, and the limit here is {max(spare, 0) / 1e9:.1f} GB. {SMALLER}{blame}"
        )
