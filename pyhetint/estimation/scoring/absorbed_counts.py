"""Keeping the effect of the count within a bin out of the fixed effects.

The outcome model knows only the bin, so the fixed effect of a level whose counts run high takes up
part of their effect, and leaves the bin's curve too flat. The curves are therefore fitted jointly
with the fixed effects, and what the model makes of them is taken off its predictions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.scoring.within_bins import bin_of, is_coarse
from pyhetint.nuisance.outcome.common import CorrectedForLeverage, common_part, fit_around
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.protocols import Task
from pyhetint.sample.strata import Cell

_MOST_STEPS = 20
_TOLERANCE = 1e-3
# A curve cannot be told from the fixed effects once they leave under this share of its variance.
_LEAST_LEFT = 0.05


class AbsorbedCounts:
    """The curves of a stratum's cells, whose ``bases`` are orthonormal within each.

    Attributes
    ----------
    curves, model
        Each unit's value on its cell's curve, and the outcome model fitted to those values.
    """

    def __init__(self, task: Task, fitted: FittedStratum, bases: dict[Cell, Floats]) -> None:
        stratum = self._stratum = fitted.stratum
        self._bases = bases
        # The residuals of ``ols`` have no correction for leverage.
        self._group, self._power = fitted.group, 0.0 if fitted.propensity is None else 0.5
        self._terms = OutcomeTerms(stratum, task.matrix, task.min_clusters)
        self._common = common_part(self._terms, task.matrix.absorbed)
        self._weights = np.ones(len(stratum)) if stratum.weights is None else stratum.weights
        self.curves = _solve(self._curves_left, self._curves_left(stratum.outcome), self._weights)
        self.model = self._fit(self.curves)

    @cached_property
    def residuals(self) -> Floats:
        """The curves' part in the outcome model's residuals."""
        return self.model.residuals(self._group, self._power)

    def loadings(self, pull: Floats) -> Floats:
        """The derivative of ``pull @ curves`` in the outcomes."""
        values = _solve(self._curves_left, self._through(pull / self._weights), self._weights)
        return self._weights * self._errors(values, self._stratum.cells)

    def _fit(self, values: Floats) -> CorrectedForLeverage:
        return fit_around(self._terms, self._common, values)[0]

    def _errors(self, values: Floats, cells: Iterable[Cell]) -> Floats:
        """What the outcome model leaves of some values, in some cells."""
        model, errors = self._fit(values), values.copy()
        for cell in cells:
            span = self._stratum.span(cell)
            errors[span] -= model.predict(cell)[span]
        return errors

    def _through(self, values: Floats) -> Floats:
        """Each cell's curve through some values."""
        curves = np.zeros(len(values))
        for cell, basis in self._bases.items():
            span = self._stratum.span(cell)
            weights = self._weights[span]
            curves[span] = basis @ (weights * values[span]) / weights.sum() @ basis
        return curves

    def _curves_left(self, values: Floats) -> Floats:
        return self._through(self._errors(values, self._bases))


def absorbed_counts(fit: Fit, fitted: FittedStratum) -> AbsorbedCounts | None:
    """``None`` without fixed effects, or without a curve for them to take up."""
    if not fit.outcome_task.matrix.absorbed or not is_coarse(fit):
        return None

    def solve() -> AbsorbedCounts | None:
        bins = {cell: bin_of(fit, fitted, cell) for cell in fitted.stratum.cells}
        bases = {cell: each.basis(cell.z) for cell, each in bins.items() if each and each.axes}
        return AbsorbedCounts(fit.outcome_task, fitted, bases) if bases else None

    return fitted.memo.once(AbsorbedCounts, solve)


def _solve(apply: Callable[[Floats], Floats], wanted: Floats, weights: Floats) -> Floats:
    """Conjugate gradients, which stop short of a direction that ``apply`` all but removes."""
    solution, gap, direction = np.zeros(len(wanted)), wanted, wanted
    size = first = weights @ gap**2
    for _ in range(_MOST_STEPS):
        if size <= _TOLERANCE**2 * first:
            break
        applied = apply(direction)
        if (left := weights @ (direction * applied)) < _LEAST_LEFT * (weights @ direction**2):
            break
        solution, gap = solution + size / left * direction, gap - size / left * applied
        size, before = weights @ gap**2, size
        direction = gap + size / before * direction
    return solution
