"""What the estimated models start from, and the fits that are just that or a plain table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pyhetint._types import Floats
from pyhetint.nuisance.propensity.independent import OWN, TINY, TREATED, Cells
from pyhetint.nuisance.protocols import PropensityFit
from pyhetint.sample.strata import Cell, Stratum, by_exposure

# The most probabilities in one batch of cells.
_BATCH = 1 << 23


class Offset(Protocol):
    """Estimated probabilities of any cells, for the units of one stratum."""

    @property
    def stratum(self) -> Stratum: ...

    def cells(self, cells: Cells) -> Floats:
        """Cells by units, in a new array."""

    @property
    def within_cell(self) -> Floats | None:
        """Each unit's probability of its counts given its cell, where exposure is counted."""

    def influence(self, cells: Cells, by_log: Floats) -> Floats:
        """Each cluster's influence on a statistic with these derivatives in log `cells`."""


class CellLines:
    """An offset's cells one at a time. Observed ones come in batches, which share their work.

    A batch has both own treatments at each of its exposures. Where one cannot hold all the cells,
    a caller gets more than the exposure asked for only while it takes them in turn.
    """

    def __init__(self, offset: Offset) -> None:
        self._offset = offset
        self._batch: dict[Cell, Floats] = {}

    def __getitem__(self, cell: Cell) -> Floats:
        batch, stratum = self._batch, self._offset.stratum
        if cell not in stratum.cells:
            return self._offset.cells([cell])[0]
        if cell not in batch:
            size, cells = max(_BATCH // len(stratum), 2), by_exposure(stratum.cells)
            if len(cells) > size:
                place = [each.exposure for each in cells].index(cell.exposure)
                in_turn = not place or any(each in batch for each in cells[:place][-2:])
                cells = cells[place : place + (size if in_turn else 2)]
            batch = self._batch = dict(zip(cells, self._offset.cells(cells), strict=True))
        return batch[cell].copy()


@dataclass(frozen=True, eq=False)
class OffsetFit(PropensityFit):
    """An offset taken as it is."""

    offset: Offset

    @cached_property
    def observed(self) -> Floats:
        return np.maximum(self.offset.cells([OWN])[0], TINY)

    @cached_property
    def _lines(self) -> CellLines:
        return CellLines(self.offset)

    def probability(self, cell: Cell) -> Floats:
        return self._lines[cell]

    def treated(self) -> Floats:
        return self.probability(TREATED)

    def within_cell(self) -> Floats | None:
        return self.offset.within_cell

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        if by_treated is None:
            return self.offset.influence([OWN], by_observed[None])
        return self.offset.influence([OWN, TREATED], np.array([by_observed, by_treated]))


@dataclass(frozen=True, eq=False)
class TableFit(PropensityFit):
    """``table`` is the stratum's observed cells by its units."""

    offset: Offset
    table: Floats
    treated_probability: Floats

    @cached_property
    def observed(self) -> Floats:
        stratum = self.offset.stratum
        return np.maximum(self.table[stratum.cell, np.arange(len(stratum))], TINY)

    def probability(self, cell: Cell) -> Floats | None:
        stratum = self.offset.stratum
        if cell not in stratum.cells:
            return None
        return self.table[stratum.cell[stratum.cells[cell].start]]

    def treated(self) -> Floats:
        return self.treated_probability

    def within_cell(self) -> Floats | None:
        return self.offset.within_cell


def offset_table(offset: Offset) -> Floats:
    """Observed cells by units: zero just where composition rules one out."""
    stratum = offset.stratum
    table = offset.cells(list(stratum.cells))
    for line, cell in zip(table, stratum.cells, strict=True):
        np.maximum(line, TINY * stratum.possible(cell)[stratum.composition], out=line)
    return table
