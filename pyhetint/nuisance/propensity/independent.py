"""Cell probabilities when every row is treated independently, and the model that stops there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.nuisance.propensity.counts import count_distributions
from pyhetint.nuisance.propensity.unit_logits import UnitLogits, fit_unit_logits, size_notes
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import blocks
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum

_MAX_TABLE = 400_000_000
# Stands in for a probability that underflows, so that its logarithm and reciprocal are finite.
TINY = 1e-100
_STEP = 1e-6


def check_table(n_cells: int, n_rows: int) -> None:
    """Refuse a table of cell probabilities that memory could not hold."""
    if n_cells * n_rows > _MAX_TABLE:
        raise DataError(
            f"{n_cells:,} exposure levels for {n_rows:,} rows are too many to model. Group the "
            'exposures with bins= in exposure(), or use propensity="logit".'
        )


@dataclass(frozen=True, eq=False)
class Independent:
    """Independent treatments, given each sample row's ``probability``."""

    sample: Sample
    probability: Floats

    def _levels(self, subset: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Batches of rows, the levels open to them, and levels-by-rows probabilities."""
        for rows, mass, columns in count_distributions(self.sample, self.probability, subset):
            level = self.sample.exposure_map.level(subset, np.arange(len(mass)), len(mass) - 1)
            first = np.flatnonzero(np.diff(level, prepend=-1))
            if len(first) < len(mass):
                mass = (level == level[first, None]) @ mass
            yield rows, level[first], mass[:, columns]

    @cached_property
    def _tables(self) -> list[Floats]:
        tables = []
        for subset, edges in enumerate(self.sample.exposure_map.levels):
            check_table(len(edges), self.sample.n_rows)
            table = np.zeros((len(edges), self.sample.n_rows))
            for rows, levels, mass in self._levels(subset):
                for level, line in zip(levels, mass, strict=True):
                    table[level][rows] = line
            tables.append(table)
        return tables

    @cached_property
    def observed(self) -> Floats:
        """Each sample row's probability of the cell that it is in."""
        product = np.where(self.sample.treatment, self.probability, 1 - self.probability)
        for subset, exposure in enumerate(self.sample.exposure):
            for rows, levels, mass in self._levels(subset):
                product[rows] *= mass[np.searchsorted(levels, exposure[rows]), np.arange(len(rows))]
        return product

    def cells(self, rows: Ints, cells: list[Cell], own: bool = True) -> Floats:
        """Cells by rows. Without ``own``, only the exposure's probability is given."""
        check_table(len(cells), len(rows))
        needed = {pair for cell in cells for pair in enumerate(cell.exposure)}
        table = np.empty((len(cells), len(rows)))
        for part in blocks(len(rows), len(needed), 8192):
            some = rows[part]
            treated = self.probability.take(some)
            arms = (1 - treated, treated) if own else (1.0, 1.0)
            factors = {(s, k): self._tables[s][k].take(some, mode="clip") for s, k in needed}
            for line, cell in zip(table[:, part], cells, strict=True):
                line[:] = arms[cell.z]
                for pair in enumerate(cell.exposure):
                    line *= factors[pair]
        return table


def nudged(sample: Sample, logits: UnitLogits) -> Iterator[tuple[Independent, float]]:
    """The model with each logit coefficient moved in turn, and the step: for derivatives."""
    for logit in logits.logits:
        for shift in _STEP * np.eye(len(logit.coefficients)):
            probability = logits.probability.copy()
            probability[logit.rows] = logit.probability(shift)
            yield Independent(sample, probability), _STEP


def logit_influence(sample: Sample, logits: UnitLogits, gradient: Floats) -> Floats:
    """Each cluster's influence on a statistic with this gradient, ordered as in `nudged`."""
    total, start = np.zeros(sample.n_clusters), 0
    for logit in logits.logits:
        end = start + len(logit.coefficients)
        by_row = logit.influence(gradient[start:end])
        total += np.bincount(sample.cluster[logit.rows], by_row, sample.n_clusters)
        start = end
    return total


@dataclass(frozen=True, eq=False)
class _LogitShared:
    """What the strata of one logit model have in common."""

    model: Independent
    logits: UnitLogits

    @cached_property
    def slopes(self) -> Floats:
        """Per coefficient and sample row, the derivatives of log observed and of log treated."""

        def logs(model: Independent) -> Floats:
            return np.log(np.maximum([model.observed, model.probability], TINY))

        base, sample = logs(self.model), self.model.sample
        moved = [(logs(model) - base) / step for model, step in nudged(sample, self.logits)]
        return np.reshape(moved, (-1, *base.shape))


@dataclass(frozen=True, eq=False)
class _LogitFit(PropensityFit):
    stratum: Stratum
    shared: _LogitShared

    @cached_property
    def observed(self) -> Floats:
        return np.maximum(self.shared.model.observed[self.stratum.rows], TINY)

    def probability(self, cell: Cell) -> Floats:
        return self.shared.model.cells(self.stratum.rows, [cell])[0]

    def treated(self) -> Floats:
        return self.shared.model.probability[self.stratum.rows]

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        sample, rows = self.stratum.sample, self.stratum.rows
        by_row = np.zeros((2, sample.n_rows))
        by_row[0, rows] = by_observed
        by_row[1, rows] = 0.0 if by_treated is None else by_treated
        return logit_influence(sample, self.shared.logits, np.tensordot(self.shared.slopes, by_row))


class LogitModel:
    """``propensity="logit"``: treatments independent given the covariates."""

    description = "logit, independent treatments"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        logits = fit_unit_logits(task)
        shared = _LogitShared(Independent(task.sample, logits.probability), logits)
        notes = [*logits.notes, *size_notes(task.sample, logits)]
        return [_LogitFit(stratum, shared) for stratum in task.strata], notes
