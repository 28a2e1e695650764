"""The default and the factored propensity: an offset, corrected by softmaxes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhetint._parallel import in_threads
from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.propensity.independent import OWN, TINY, Cells
from pyhetint.nuisance.propensity.offsets import fit_offsets
from pyhetint.nuisance.propensity.tabulated import CellLines, Offset
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import stable_order
from pyhetint.numerics.softmax import RIDGE, SoftmaxFit, fit_softmax
from pyhetint.sample.strata import Cell, Stratum

# Among more cells than this, the small ones of each arm share one correction.
_CROWDED = 60
# The ridge weighs at least as much as this many clusters' units in a cell.
_RIDGE_CLUSTERS = 2.0


@dataclass(frozen=True, eq=False)
class _Stage:
    """One factor of the probability: which class the units of a span fell in.

    The classes are ``cells``, then for each own treatment in ``rests`` all its other cells.

    Attributes
    ----------
    within
        Each unit's probability of its cell given its class, where the stage settles the cell and
        some class has several.
    """

    offset: Offset
    cells: list[Cell]
    rests: list[int]
    softmax: SoftmaxFit
    within: Floats | None

    @property
    def arms(self) -> Ints:
        """Each class's own treatment."""
        return np.array([*(cell.z for cell in self.cells), *self.rests])

    @cached_property
    def _offset_lines(self) -> CellLines:
        return CellLines(self.offset)

    def observed(self) -> Floats:
        """For the stage's own units, in the order of ``softmax.units``."""
        observed = self.softmax.observed
        return observed if self.within is None else observed * self.within[self.softmax.units]

    def probability(self, cell: Cell) -> Floats | float:
        if cell in self.cells:
            return self.softmax.table[self.cells.index(cell)]
        if cell.z not in self.rests:
            return 0.0
        line = len(self.cells) + self.rests.index(cell.z)
        if self.within is None:
            return self.softmax.table[line]
        share = self._offset_lines[cell] / np.maximum(self.softmax.base[line], TINY)
        return self.softmax.table[line] * np.minimum(share, 1.0)

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        stratum, softmax = self.offset.stratum, self.softmax
        units, chosen = np.arange(len(stratum))[softmax.units], softmax.model.chosen
        by_log = np.zeros_like(softmax.table)
        by_log[chosen, units] = by_observed[units]
        if by_treated is not None:
            treated = self.arms[:, None] * softmax.table
            by_log += treated * (by_treated / np.maximum(treated.sum(axis=0), TINY))
        by_unit, by_base = softmax.influence(by_log)
        lines = _lines(self.cells, self.rests, self.within is not None)
        if self.within is not None:
            by_own, pooled = np.zeros(len(stratum)), chosen >= len(self.cells)
            by_own[units[pooled]] = by_observed[units[pooled]]
            by_base[chosen, units] -= by_own[units]
            by_base = np.vstack([self._unpool(by_base), by_own])
        by_cluster = np.bincount(stratum.cluster, by_unit, stratum.sample.n_clusters)
        return by_cluster + self.offset.influence(lines, by_base)

    def _unpool(self, by_base: Floats) -> Floats:
        """Turn derivatives in the rests into ones in the arms and cells that they are left by."""
        base, arms = self.softmax.base, self.arms
        for line, z in enumerate(self.rests, start=len(self.cells)):
            arm, cells = base[arms == z].sum(axis=0), np.flatnonzero(arms[: len(self.cells)] == z)
            by_rest = by_base[line] / np.maximum(base[line], 1e-6 * arm + TINY)
            by_base[cells] -= by_rest * base[cells]
            by_base[line] = by_rest * arm
        return by_base


def _lines(cells: list[Cell], rests: list[int], own: bool) -> Cells:
    """What a stage asks of its offset."""
    return [*cells, *(Cell(z, ()) for z in rests), *[OWN] * own]


def _fit_stage(
    offset: Offset, terms: Floats, span: slice, cells: list[Cell], ridge: float, last: bool
) -> _Stage:
    """Fit the units of a span, giving ``cells`` classes of their own."""
    stratum = offset.stratum
    present = [cell for cell, own in stratum.cells.items() if span.start <= own.start < span.stop]
    lines = {cell: line for line, cell in enumerate(cells)}
    rests = sorted({cell.z for cell in present if cell not in lines})
    classes = [lines[c] if c in lines else len(cells) + rests.index(c.z) for c in present]
    chosen = np.repeat(classes, [stratum.cells[c].stop - stratum.cells[c].start for c in present])
    units: slice | Ints = span
    if classes != sorted(classes):
        order = stable_order(chosen)
        units, chosen = span.start + order, chosen[order]

    pooled = last and bool(rests)
    base, within = offset.cells(_lines(cells, rests, pooled)), None
    if pooled:
        base, own, within = base[:-1], np.maximum(base[-1], TINY), np.ones(len(stratum))
        for line, z in enumerate(rests, start=len(cells)):
            taken = np.array([cell.z == z for cell in cells]) @ base[: len(cells)]
            base[line] = np.maximum(base[line] - taken, 1e-9 * base[line])
            inside = np.arange(len(stratum))[units][chosen == line]
            base[line, inside] = np.maximum(base[line, inside], own[inside])
            within[inside] = own[inside] / base[line, inside]
    for cell, line in zip(present, classes, strict=True):
        own = base[line, stratum.cells[cell]]
        np.maximum(own, TINY, out=own)
    softmax = fit_softmax(base, terms, units, chosen, stratum.weights, ridge)
    return _Stage(offset, cells, rests, softmax, within)


@dataclass(frozen=True, eq=False)
class _StagedFit(PropensityFit):
    offset: Offset
    stages: list[_Stage]
    _observed: Floats

    @property
    def observed(self) -> Floats:
        return self._observed

    def probability(self, cell: Cell) -> Floats:
        product = np.ones(len(self.offset.stratum))
        for stage in self.stages:
            if stage is self.stages[0] or cell.z in stage.arms:
                product *= stage.probability(cell)
        return product

    def treated(self) -> Floats:
        return self.stages[0].arms @ self.stages[0].softmax.table

    def within_cell(self) -> Floats | None:
        return self.offset.within_cell

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        total = self.stages[0].influence(by_observed, by_treated)
        for stage in self.stages[1:]:
            total += stage.influence(by_observed, None)
        return total


@dataclass(frozen=True)
class MultinomialModel:
    """One softmax over the cells or, if ``factored``, one for treatment and one per arm."""

    factored: bool = False

    @property
    def description(self) -> str:
        if self.factored:
            return "logit for treatment, then multinomial logit for exposure"
        return "multinomial logit over the cells"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        offsets, notes = fit_offsets(task)
        fits = in_threads(partial(self._fit_stratum, task), offsets, task.sample.n_rows)
        for fit in fits:
            if not all(stage.softmax.converged for stage in fit.stages):
                text = (
                    f"The propensity model{fit.offset.stratum.where} did not converge. Group the "
                    "exposures with bins=, or simplify propensity_terms."
                )
                notes.append(Note(text, serious=True))
        return list(fits), notes

    def _fit_stratum(self, task: Task, offset: Offset) -> _StagedFit:
        stages, product = self._stages(task, offset), np.ones(len(offset.stratum))
        for stage in stages:
            product[stage.softmax.units] *= stage.observed()
        return _StagedFit(offset, stages, np.maximum(product, TINY, out=product))

    def _stages(self, task: Task, offset: Offset) -> list[_Stage]:
        stratum = offset.stratum
        # The offset has the curve in size. Bent again in each cell, it swings at small sizes.
        terms = stratum.whitened(task.matrix, curved=False)
        everyone, cells, ridge = slice(0, len(stratum)), _own_classes(stratum), _ridge(stratum)
        if not self.factored:
            return [_fit_stage(offset, terms, everyone, cells, ridge, last=True)]
        stages = [_fit_stage(offset, terms, everyone, [], ridge, last=False)]
        for z in stages[0].rests:
            own = [cell for cell in cells if cell.z == z]
            stages.append(_fit_stage(offset, terms, stratum.arm(z), own, ridge, last=True))
        return stages


def _own_classes(stratum: Stratum) -> list[Cell]:
    """The cells with an intercept and slopes of their own.

    In a crowd these are the ones with enough clusters to move a slope against the ridge.
    """
    if len(stratum.cells) <= _CROWDED:
        return list(stratum.cells)
    return [cell for cell, clusters in stratum.cell_clusters.items() if clusters >= RIDGE]


def _ridge(stratum: Stratum) -> float:
    """The units of a large cluster share an exposure, and must not each count against the ridge."""
    if stratum.compositions.sum(axis=0).max() * _RIDGE_CLUSTERS < RIDGE:
        return RIDGE
    return max(RIDGE, _RIDGE_CLUSTERS * len(stratum) / sum(stratum.cell_clusters.values()))
