"""A propensity fit that is a table, and the independent logit that such tables start from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats
from pyhetint.nuisance.propensity.independent import TINY, Independent
from pyhetint.nuisance.protocols import PropensityFit
from pyhetint.sample.strata import Cell, Stratum


@dataclass(frozen=True, eq=False)
class TableFit(PropensityFit):
    """``table`` is the stratum's observed cells by its units."""

    stratum: Stratum
    table: Floats
    treated_probability: Floats

    @cached_property
    def observed(self) -> Floats:
        return np.maximum(self.table[self.stratum.cell, np.arange(len(self.stratum))], TINY)

    def probability(self, cell: Cell) -> Floats | None:
        if cell not in self.stratum.cells:
            return None
        return self.table[self.stratum.cell[self.stratum.cells[cell].start]]

    def treated(self) -> Floats:
        return self.treated_probability


def offset_table(offset: Independent, stratum: Stratum) -> Floats:
    """Observed cells by units under independence: zero just where composition rules one out."""
    table = offset.cells(stratum.rows, list(stratum.cells))
    for line, cell in zip(table, stratum.cells, strict=True):
        np.maximum(line, TINY * stratum.possible(cell)[stratum.composition], out=line)
    return table
