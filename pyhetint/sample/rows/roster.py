"""Which rows count, and why the others do not."""

from __future__ import annotations

import copy

import numpy as np

from pyhetint._types import Bools, Note
from pyhetint.errors import DataError, check_choice
from pyhetint.sample.frame.column import where


class Roster:
    """Masks over the caller's rows, which narrow as reasons are found.

    Attributes
    ----------
    kept, averaged
        The rows that count as neighbours, and those of them whose outcomes are averaged.
    dropped
        The number of rows that are not averaged, each under the first reason that applied.
    advice
        What to do about a reason that cost most rows, for an error to pass on.
    """

    def __init__(self, n_rows: int, missing: str) -> None:
        check_choice("missing", missing, ("drop", "raise", "adjust"))
        self._strict = missing == "raise"
        self.kept, self.averaged = np.ones((2, n_rows), dtype=bool)
        self.dropped: dict[str, int] = {}
        self.notes: list[Note] = []
        self.advice = ""

    def copy(self) -> Roster:
        """A roster that narrows on its own from here on."""
        other = copy.copy(self)
        other.kept, other.averaged = self.kept.copy(), self.averaged.copy()
        other.dropped, other.notes = dict(self.dropped), list(self.notes)
        return other

    def set_aside(self, rows: Bools, reason: str) -> int:
        """Stop averaging some rows, which stay neighbours. Gives how many were still averaged."""
        if count := int(np.count_nonzero(rows & self.averaged)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self.averaged &= ~rows
        return count

    def remove(self, rows: Bools, reason: str) -> int:
        """Take some rows out altogether."""
        self.kept &= ~rows
        return self.set_aside(rows, reason)

    def lacking(self, rows: Bools, name: str, remove: bool = False) -> None:
        """Set aside, or ``remove``, the rows that lack a value."""
        self.check_present(rows & (self.kept if remove else self.averaged), name)
        (self.remove if remove else self.set_aside)(rows, f"missing {name}")

    def check_present(self, lacking: Bools, name: str) -> None:
        if self._strict and lacking.any():
            raise DataError(
                f'{name!r} is missing in {where(lacking)}. Fill it in, or use missing="drop".'
            )

    def check_left(self) -> None:
        if not self.averaged.any():
            raise DataError(f"No rows are left to average. {self.explanation}")

    @property
    def explanation(self) -> str:
        return f"{explain(self.dropped)} {self.advice}".strip()


def explain(dropped: dict[str, int]) -> str:
    """A sentence on what removed the rows that are not averaged."""
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
    return f"Rows not averaged: {reasons or 'none'}."
