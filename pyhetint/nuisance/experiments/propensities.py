"""Known designs as propensity models.

Their arrays run over all the caller's rows, so that one model serves the sample and its resamples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import PyhetintError
from pyhetint.nuisance.experiments.blocks import CellTable, tabulate_cells
from pyhetint.nuisance.experiments.checks import note_ineligible
from pyhetint.nuisance.experiments.schemes import Scheme
from pyhetint.nuisance.propensity.independent import TINY, Independent
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import compress
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum

# A probability that was summed or multiplied out elsewhere may miss 1 by this much.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class IndependentDesign:
    """Each row is treated independently, with its own ``probability``."""

    description: str
    probability: Floats
    notes: tuple[Note, ...]

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        sample = task.sample
        probability = self.probability[sample.position]
        model, bounds = Independent(sample, probability), None
        if ((probability == 0) | (probability == 1)).any():
            certain = (probability == 1).astype(np.intp)
            possible = (probability > 0).astype(np.intp)
            bounds = sample.count_neighbours(certain), sample.count_neighbours(possible)
        raw_counts = _RawCounts(sample, self)
        fits: list[PropensityFit] = [
            _IndependentFit(stratum, model, bounds, raw_counts) for stratum in task.strata
        ]
        return fits, list(self.notes)

    def observed(self, sample: Sample) -> Floats:
        """Each sample row's probability of the cell that it is in."""
        return Independent(sample, self.probability[sample.position]).observed


@dataclass(frozen=True, eq=False)
class _RawCounts:
    """A design's probabilities when the levels of exposure are the raw counts."""

    sample: Sample
    design: IndependentDesign | BlockDesign

    @cached_property
    def observed(self) -> Floats:
        sample = self.sample
        levels = tuple(np.arange(sizes.max() + 1.0) for sizes in sample.composition)
        raw = replace(sample.exposure_map, measure="count", levels=levels, binned=False)
        by_count = replace(sample, exposure=sample.counts, exposure_map=raw)
        return np.maximum(self.design.observed(by_count), TINY)


@dataclass(frozen=True, eq=False)
class _IndependentFit(PropensityFit):
    """``bounds`` are the fewest and the most treated neighbours, unless any number can be."""

    stratum: Stratum
    model: Independent
    bounds: tuple[Ints, Ints] | None
    raw_counts: _RawCounts

    @cached_property
    def observed(self) -> Floats:
        return np.maximum(self.model.observed[self.stratum.rows], TINY)

    def probability(self, cell: Cell) -> Floats:
        return self.model.cells(self.stratum.rows, [cell])[0]

    def treated(self) -> Floats:
        return self.model.probability[self.stratum.rows]

    def within_cell(self) -> Floats:
        return self.raw_counts.observed[self.stratum.rows] / self.observed

    def allows(self, cell: Cell) -> Bools | None:
        if self.bounds is None:
            return None
        sample, rows = self.stratum.sample, self.stratum.rows
        allowed = _composition_allows(self.stratum, cell) & (self.treated() != 1 - cell.z)
        # Levels rise with the count, and every count between the bounds can occur.
        for axis, level in enumerate(cell.exposure):
            lowest, highest = (
                sample.exposure_map.level(axis, end[axis, rows], sample.composition[axis, rows])
                for end in self.bounds
            )
            allowed &= (lowest <= level) & (level <= highest)
        return if_narrower(self.stratum, cell, allowed)


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """Each row has a ``block``, and each block a ``kind`` that the ``scheme`` knows."""

    description: str
    block: Ints
    kind: Ints
    scheme: Scheme
    notes: tuple[Note, ...] = ()

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        table, raw_counts = self._table(task.sample), _RawCounts(task.sample, self)
        return [_BlockFit(stratum, table, raw_counts) for stratum in task.strata], list(self.notes)

    def observed(self, sample: Sample) -> Floats:
        """Each averaged row's probability of the cell that it is in."""
        table = self._table(sample)
        return table.lookup([sample.treatment, *sample.exposure], table.pattern)

    def _table(self, sample: Sample) -> CellTable:
        return tabulate_cells(sample, self.block[sample.position], self.kind, self.scheme)


@dataclass(frozen=True, eq=False)
class _BlockFit(PropensityFit):
    stratum: Stratum
    table: CellTable
    raw_counts: _RawCounts

    @cached_property
    def _patterns(self) -> tuple[Ints, Ints]:
        """The stratum's distinct patterns, and each unit's place among them."""
        pattern = self.table.pattern[self.stratum.rows]
        return np.unique(pattern), compress(pattern)[0]

    @cached_property
    def observed(self) -> Floats:
        sample, rows = self.stratum.sample, self.stratum.rows
        levels = [sample.treatment[rows], *sample.exposure[:, rows]]
        return np.maximum(self.table.lookup(levels, self.table.pattern[rows]), TINY)

    def probability(self, cell: Cell) -> Floats:
        distinct, place = self._patterns
        return self.table.lookup([cell.z, *cell.exposure], distinct)[place]

    def treated(self) -> Floats:
        return self.table.treated[self.table.pattern[self.stratum.rows]]

    def within_cell(self) -> Floats:
        return self.raw_counts.observed[self.stratum.rows] / self.observed

    def allows(self, cell: Cell) -> Bools | None:
        if not self.table.restricted:
            return None
        return if_narrower(self.stratum, cell, self.probability(cell) > 0)


@dataclass(frozen=True, eq=False)
class ObservedDesign:
    """Only each row's ``probability`` of the cell that it is in is known."""

    description: str
    probability: Floats
    eligible: Bools | None = None

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        position = task.sample.position
        probability = np.minimum(self.probability[position], 1.0)
        eligible = (
            np.ones(len(position), bool) if self.eligible is None else self.eligible[position]
        )
        text = (
            "KnownPropensity cannot tell which cells the design rules out: a unit is taken to be "
            "able to reach every cell that its neighbours allow, unless its probability is 1."
        )
        notes = [Note(text)] if len(task.sample.exposure) else []
        notes += note_ineligible(task.sample, eligible)
        return [
            _ObservedFit(stratum, probability[stratum.rows], eligible[stratum.rows])
            for stratum in task.strata
        ], notes


@dataclass(frozen=True, eq=False)
class _ObservedFit(PropensityFit):
    stratum: Stratum
    given: Floats
    eligible: Bools

    @cached_property
    def observed(self) -> Floats:
        return np.maximum(self.given, TINY)

    def probability(self, cell: Cell) -> None:
        return None

    def treated(self) -> Floats:
        sample = self.stratum.sample
        if len(sample.exposure):
            raise PyhetintError(
                'target="treated" needs a full design, but KnownPropensity gives only the observed '
                "cell's probability. Use Bernoulli, CompleteRandomization, TwoStage, "
                "CustomDesign or an estimated propensity."
            )
        return np.where(sample.treatment[self.stratum.rows], self.given, 1 - self.given)

    def allows(self, cell: Cell) -> Bools | None:
        """A unit that is certain to be in its own cell can be in no other."""
        allowed = _composition_allows(self.stratum, cell) & (self.given < 1 - ROUNDING)
        allowed &= self.eligible | (cell.z == 0)
        allowed[self.stratum.span(cell)] = True
        return if_narrower(self.stratum, cell, allowed)


def if_narrower(stratum: Stratum, cell: Cell, allowed: Bools) -> Bools | None:
    """The units that a design allows in a cell, unless composition alone says as much."""
    return None if (allowed >= _composition_allows(stratum, cell)).all() else allowed


def _composition_allows(stratum: Stratum, cell: Cell) -> Bools:
    """The units that have the neighbours that a cell's exposure needs."""
    return stratum.possible(cell)[stratum.composition]
