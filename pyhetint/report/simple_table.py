"""statsmodels' ``SimpleTable``, with cells that stay text in every format.

It imports statsmodels, which is slow, so import it where it is used.
"""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.table import Cell, SimpleTable

from pyhetint.report.document import latex
from pyhetint.report.spreadsheet import csv_text

_NUMBER = re.compile(r"-?[\d.]+(?:e[-+]\d+)?")
_ESCAPES: dict[str, Callable[[str], str]] = {"html": html.escape, "latex": latex, "ltx": latex}


class _TextCell(Cell):
    def format(self, width: int, output_format: str = "txt", **options: Any) -> str:
        escape = _ESCAPES.get(output_format)
        if escape is None or not isinstance(self.data, str) or _NUMBER.fullmatch(self.data):
            return str(super().format(width, output_format, **options))
        escaped = Cell(escape(self.data), self.datatype, self.row, **self._fmt)
        # Our escapes take the place of the few that statsmodels makes.
        return str(escaped.format(width, output_format, **{**options, "replacements": {}}))


class TextTable(SimpleTable):
    def as_csv(self, **options: Any) -> str:
        rows = [[cell.data for cell in row] for row in self]
        return csv_text([], rows, options.get("colsep", ",")).removesuffix("\n")


def facts_table(facts: Sequence[Sequence[str]]) -> TextTable:
    """Rows of a name and its text."""
    return TextTable([list(fact) for fact in facts], data_aligns="l", celltype=_TextCell)


def figures_table(figures: pd.DataFrame) -> TextTable:
    """Numbers to six digits, under their columns' names and beside their rows' labels."""
    cells = figures.map("{:.6g}".format).to_numpy().tolist()
    return TextTable(cells, list(figures.columns), list(figures.index), celltype=_TextCell)
