"""Comma-separated text that a spreadsheet opens as it was written."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_SIGNED_FIGURE = re.compile(r"[-+](?:inf|\.?\d[\d.]*(?:e[-+]?\d+)?)\**")


def csv_text(header: Sequence[Any], rows: Iterable[Sequence[Any]], sep: str = ",") -> str:
    """Quoted where need be. Numbers keep every digit, and an empty header is left out."""
    lines = []
    for row in [header, *rows] if len(header) else rows:
        # The writer quotes the characters of its line ending, which by default are both kinds.
        csv.writer(line := io.StringIO(), delimiter=sep).writerow(map(_cell, row))
        lines.append(line.getvalue()[:-2] + "\n")
    return "".join(lines)


def _cell(value: Any) -> str:
    """Text that would start a formula gets an apostrophe, which marks it as text."""
    if not isinstance(value, str):
        return "" if value is None or value != value else str(value)
    return f"'{value}" if _FORMULA.match(value) and not _SIGNED_FIGURE.fullmatch(value) else value
