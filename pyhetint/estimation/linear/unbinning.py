"""A line under bins, where the cells serve as instruments for the exposure itself.

Let d be a unit's regressors less its cell's. The coefficients b are those of the line through the
cells' means of ``y - d'b``. Within a bin d moves with the number of neighbours and the covariates,
and an outcome model picks that up. So d gets a model too, or only weights would take it out again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.components import Component
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.linear.line import Cloud, Line
from pyhetint.estimation.linear.line_outcome import Refit
from pyhetint.estimation.linear.projection import Part
from pyhetint.estimation.linear.regressors import Spread, evaluate, unbinned
from pyhetint.estimation.scoring.scores import estimate
from pyhetint.nuisance.outcome.matching import MatchingModel
from pyhetint.nuisance.outcome.none import NoOutcomeModel
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.outcome.regressor import RegressorModel
from pyhetint.nuisance.protocols import OutcomeFit, OutcomeModel, Task
from pyhetint.numerics.imbalance import Imbalance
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
    model = refit.model if refit else fit.settings.outcome
    task = refit.task(fit) if refit else fit.outcome_task
    linear = _linear(model)
    off = [_off_cells(cloud, line) for cloud in clouds]

    def parts_of(strata: list[FittedStratum]) -> list[Part]:
        return [Part(fit, *pair, line, True, cap) for pair in zip(strata, clouds, strict=True)]

    def refitted(coefficients: Floats) -> list[FittedStratum]:
        return [
            _fitted_to(fitted.stratum.outcome - coefficients @ d, fitted, model, task)
            for fitted, d in zip(strata, off, strict=True)
        ]

    # A linear model's loadings say how the equations move with any outcome, and so with b.
    parts = parts_of([_fitted_to(each.stratum.outcome, each, linear, task) for each in strata])
    rough = np.sum([part.moments(loaded=True) for part in parts], axis=0)
    through_d = np.sum([part.loadings @ d.T for part, d in zip(parts, off, strict=True)], axis=0)
    spread = Spread.total(part.spread for part in parts)
    inverse, start = spread.inverse(spread.gram + through_d), np.zeros(len(rough))
    if refit and model == linear:
        # Then the line's model is the one just fitted, and takes y - d'b as it is.
        coefficients = inverse @ rough
        return Solved(coefficients, inverse), refitted(coefficients)
    if _is_flexible(model) and not fit.stand_in:
        # It follows bends in d that no linear model would undo, so it sees y - d'b at a first b.
        start = inverse @ rough
        strata = refitted(start)
    moments = np.sum([part.moments() for part in parts_of(strata)], axis=0)
    coefficients = inverse @ (moments + through_d @ start)
    strata = [
        _difference(fitted, _fitted_to((coefficients - start) @ d, fitted, linear, task))
        for fitted, d in zip(strata, off, strict=True)
    ]
    return Solved(coefficients, inverse), strata


def mean_exposures(fit: Fit, components: Sequence[Component]) -> Floats:
    """Axes by components: their means, were the outcome the number behind the bin."""
    model, means = _linear(fit.settings.outcome), []
    tables = [unbinned(fitted.stratum) for fitted in fit.strata]
    for lines in zip(*(table for table in tables if table is not None), strict=True):
        each = zip(lines, fit.strata, strict=True)
        strata = tuple(_fitted_to(line, fitted, model, fit.outcome_task) for line, fitted in each)
        means.append(estimate(replace(fit, strata=strata), components))
    return np.array(means)


def _off_cells(cloud: Cloud, line: Line) -> Floats:
    """Regressors by units: d."""
    stratum = cloud.averaging.fitted.stratum
    assert cloud.unbinned is not None
    own = evaluate(line.regressors, stratum, stratum.cell, cloud.unbinned, line.centre)
    return own - cloud.by_cell(line.regressors, line.centre)[:, stratum.cell]


def _fitted_to(
    values: Floats, fitted: FittedStratum, model: OutcomeModel, task: Task
) -> FittedStratum:
    """A stratum with these values as its outcome, and a model of them."""
    stratum = fitted.stratum.with_values(values)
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


def _is_flexible(model: OutcomeModel) -> bool:
    """Whether it is matching or a learner, and can take an outcome other than 0s and 1s."""
    if isinstance(model, RegressorModel):
        return not model.classifies
    return isinstance(model, MatchingModel)


@dataclass(frozen=True, eq=False)
class _Difference(OutcomeFit):
    first: FittedStratum
    second: FittedStratum

    def predict(self, cell: Cell) -> Floats:
        return self.first.outcome.predict(cell) - self.second.outcome.predict(cell)

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        return self.first.outcome.loadings(imbalances)

    def residuals(self, groups: Ints) -> Floats | None:
        if self.first.residuals is None or self.second.residuals is None:
            return None
        return self.first.residuals - self.second.residuals

    def on_trend(self, cell: Cell) -> bool:
        return self.first.outcome.on_trend(cell) and self.second.outcome.on_trend(cell)
