"""Keeping the effect of the count within a bin out of the fixed effects.

The outcome model knows only the bin, so the fixed effect of a level whose counts run high takes up
part of their effect, and leaves the bin's curve too flat. The curves are therefore fitted jointly
with the fixed effects, and what the model makes of them is taken off its predictions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.within_bins import bin_of, is_coarse
from pyhetint.nuisance.outcome.common import CorrectedForLeverage, common_part, fit_around
from pyhetint.nuisance.outcome.terms import OutcomeTerms

_MOST_STEPS = 20
_TOLERANCE = 1e-3
# A curve cannot be told from the fixed effects once they leave under this share of its variance.
_LEAST_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class AbsorbedCounts:
    """Each unit's value on its cell's curve, and the outcome model fitted to those values."""

    fitted: FittedStratum
    curves: Floats
    model: CorrectedForLeverage

    @cached_property
    def residuals(self) -> Floats | None:
        """Those of the outcome model, had the curves been among its terms."""
        fitted = self.fitted
        # The residuals of ``ols`` have no correction for leverage.
        power = 0.0 if fitted.propensity is None else 0.5
        if fitted.residuals is None:
            return None
        return fitted.residuals - self.model.residuals(fitted.group, power)


def absorbed_counts(fit: Fit, fitted: FittedStratum) -> AbsorbedCounts | None:
    """``None`` without fixed effects, or without a curve for them to take up."""
    if not fit.outcome_task.matrix.absorbed or not is_coarse(fit):
        return None
    if AbsorbedCounts not in fitted.memory:
        fitted.memory[AbsorbedCounts] = _fit_jointly(fit, fitted)
    found: AbsorbedCounts | None = fitted.memory[AbsorbedCounts]
    return found


def _fit_jointly(fit: Fit, fitted: FittedStratum) -> AbsorbedCounts | None:
    stratum, task = fitted.stratum, fit.outcome_task
    bins = {cell: bin_of(fit, fitted, cell) for cell in stratum.cells}
    bases = {cell: found.basis(cell.z) for cell, found in bins.items() if found and found.axes}
    if not bases:
        return None
    terms = OutcomeTerms(stratum, task.matrix, task.min_clusters)
    common = common_part(terms, task.matrix.absorbed)
    weights = np.ones(len(stratum)) if stratum.weights is None else stratum.weights

    def curves_left(values: Floats) -> Floats:
        """Each cell's curve through what the outcome model leaves of some values."""
        model, curves = fit_around(terms, common, values)[0], np.zeros(len(stratum))
        for cell, basis in bases.items():
            span = stratum.span(cell)
            errors = values[span] - model.predict(cell)[span]
            curves[span] = np.average(basis * errors, axis=1, weights=weights[span]) @ basis
        return curves

    curves = _solve(curves_left, curves_left(stratum.outcome), weights)
    return AbsorbedCounts(fitted, curves, fit_around(terms, common, curves)[0])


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
