"""What results remember of the caller's data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pyhetint._types import Floats, Ints, Note
from pyhetint.formula.specification import Specification
from pyhetint.sample.frame.labels import Labels
from pyhetint.sample.frame.table import Table


@dataclass(frozen=True, eq=False)
class Source:
    """The names behind a sample, and the columns that ``by=`` and the like may yet ask for.

    Attributes
    ----------
    cluster, treatment, given
        Over all the caller's rows; -1 where missing. ``given`` is the index of a given exposure's
        level, and ``None`` for a counted one.
    cluster_ids
        The id of each of the sample's clusters; the stray rows that follow those have none.
    merged
        The levels that ``merge=`` put into each subset or kind of tie.
    dropped
        The number of rows that are not averaged, by reason.
    advice
        What to do about a reason that cost most rows; empty if none did.
    summaries
        Each neighbour summary's lines, by its key and then by their names in ``add_exposure``.
    """

    specification: Specification
    table: Table
    cluster_name: str
    cluster: Ints
    cluster_ids: pd.Index
    treatment: Ints
    merged: dict[str, list[str]]
    dropped: dict[str, int]
    notes: tuple[Note, ...]
    given: Ints | None = None
    advice: str = ""
    summaries: dict[str, dict[str, Floats]] = field(default_factory=dict)

    @property
    def outcome_name(self) -> str:
        return self.specification.outcome.name

    @property
    def treatment_name(self) -> str:
        return self.specification.treatment.name

    def numbers(self, given: Any, option: str) -> Floats:
        return self.table.read(given, option).numbers()

    def ids(self, given: Any, option: str) -> Labels:
        return self.table.read(given, option).ids()

    def levels(self, given: Any, option: str) -> Labels:
        column = self.table.read(given, option)
        column.labels.check_spelling(column.name, case=True)
        return column.labels
