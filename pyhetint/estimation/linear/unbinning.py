"""A line under bins, where the cells serve as instruments for the exposure itself.

Let d be a unit's regressors less its cell's. The coefficients b are those of the line through the
cells' means of ``y - d'b``. Within a bin d moves with the number of neighbours and the covariates,
and an outcome model picks that up. So d gets a model too, or only weights would take it out again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.linear.line import Cloud, Line
from pyhetint.estimation.linear.line_outcome import Refit
from pyhetint.estimation.linear.projection import Part
from pyhetint.estimation.linear.regressors import Spread, evaluate
from pyhetint.nuisance.outcome.none import NoOutcomeModel
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.protocols import OutcomeFit, OutcomeModel
from pyhetint.sample.strata import Cell


class Solved(NamedTuple):
    """The coefficients, and the inverse of their equations' derivative in them."""

    coefficients: Floats
    inverse: Floats


def by_instruments(
    fit: Fit,
    line: Line,
    clouds: Sequence[Cloud],
    strata: list[FittedStratum],
    refit: Refit | None,
    cap: float,
) -> tuple[Solved, list[FittedStratum]]:
    """Solve for b, and give the strata with ``y - d'b`` as their outcome."""
    size = len(line.regressors)
    identity, moments, through_d = np.eye(size), np.zeros(size), np.zeros((size, size))
    spreads, off = [], [_off_cells(cloud, line) for cloud in clouds]
    for fitted, cloud, d in zip(strata, clouds, off, strict=True):
        moments += Part(fit, fitted, cloud, line, True, cap).estimate(identity)
        # A linear model's loadings are the same whatever it is fitted to.
        part = Part(fit, _fitted_to(d[0], fit, fitted, refit), cloud, line, True, cap)
        part.estimate(identity, loaded=True)
        through_d += part.loadings @ d.T
        spreads.append(part.spread)
    spread = Spread.total(spreads)
    inverse = spread.inverse(spread.gram + through_d)
    coefficients = inverse @ moments
    strata = [
        _difference(fitted, _fitted_to(coefficients @ d, fit, fitted, refit))
        for fitted, d in zip(strata, off, strict=True)
    ]
    return Solved(coefficients, inverse), strata


def _off_cells(cloud: Cloud, line: Line) -> Floats:
    """Regressors by units: d."""
    stratum = cloud.averaging.fitted.stratum
    assert cloud.unbinned is not None
    own = evaluate(line.regressors, stratum, stratum.cell, cloud.unbinned, line.centre)
    return own - cloud.by_cell(line.regressors, line.centre)[:, stratum.cell]


def _fitted_to(
    values: Floats, fit: Fit, fitted: FittedStratum, refit: Refit | None
) -> FittedStratum:
    """A stratum with other values as its outcome, and a linear model of them."""
    task = refit.task(fit) if refit else fit.outcome_task
    stratum = fitted.stratum.with_values(values)
    model = _linear(refit.model if refit else fit.settings.outcome)
    (outcome,), _ = model.fit(replace(task, sample=stratum.sample, strata=(stratum,)))
    return replace(fitted, stratum=stratum, outcome=outcome)


def _difference(first: FittedStratum, second: FittedStratum) -> FittedStratum:
    """The same units with one outcome less another, and likewise for the models."""
    stratum = first.stratum.with_values(first.stratum.outcome - second.stratum.outcome)
    return replace(first, stratum=stratum, outcome=_Difference(first, second))


def _linear(model: OutcomeModel) -> OutcomeModel:
    """The nearest model that is linear in what it is fitted to, with loadings that say how."""
    if isinstance(model, NoOutcomeModel):
        return NoOutcomeModel(normalize=False)
    return RegressionModel(pooled=isinstance(model, RegressionModel) and model.pooled)


@dataclass(frozen=True, eq=False)
class _Difference(OutcomeFit):
    first: FittedStratum
    second: FittedStratum

    def predict(self, cell: Cell) -> Floats:
        return self.first.outcome.predict(cell) - self.second.outcome.predict(cell)

    def loadings(self, cell: Cell, imbalance: Floats) -> tuple[slice, Floats]:
        return self.first.outcome.loadings(cell, imbalance)

    def residuals(self, groups: Ints) -> Floats | None:
        if self.first.residuals is None or self.second.residuals is None:
            return None
        return self.first.residuals - self.second.residuals

    def on_trend(self, cell: Cell) -> bool:
        return self.first.outcome.on_trend(cell) and self.second.outcome.on_trend(cell)
