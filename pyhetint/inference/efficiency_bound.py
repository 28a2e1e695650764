"""The paper's plug-in and matching variances, which estimate the efficiency bound.

Both add, to the variance between clusters of the predicted effects, each unit's
``t^2 sigma^2 / p`` in every cell involved. They take errors to be independent within clusters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError
from pyhetint.estimation.components import Allocated, Component, Rule, by_unit
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Averaging
from pyhetint.estimation.scoring.scores import with_averaging
from pyhetint.estimation.scoring.weighting import MixtureScore
from pyhetint.estimation.scoring.within_bins import is_coarse
from pyhetint.nuisance.outcome.matching import match
from pyhetint.numerics.glm import least_squares
from pyhetint.sample.strata import Cell


class Matching(NamedTuple):
    """How to match: the number of units, whether to ``adjust`` for their distance, and the 1/p."""

    matches: int
    adjust: bool
    unbiased: bool


class _Moments(NamedTuple):
    """Per unit: a cell's conditional mean and variance, and the variance of that mean's noise."""

    mean: Floats
    variance: Floats
    noise: Floats | float


class _Use(NamedTuple):
    """One component's call on a cell; ``noise`` is its units' realised part, if that is needed."""

    position: int
    averaging: Averaging
    mix: Floats
    noise: Floats | None


def bound_covariance(
    fit: Fit, components: Sequence[Component], matching: Matching | None
) -> Floats:
    """The plug-in covariance or, given ``matching``, the bias-corrected matching one."""
    size = len(components)
    between, mass = np.zeros((2, size, fit.n_groups))
    uses: dict[FittedStratum, dict[Cell, list[_Use]]] = defaultdict(lambda: defaultdict(list))
    for position, rule, averagings in with_averaging(fit, components):
        for averaging in averagings:
            mass[position] += _by_group(fit, averaging, 1.0)
            fitted, noise = averaging.fitted, None
            if (score := rule.score(fit, averaging, True)) is not None:
                mixture = list(score.mixture())
                between[position] += np.bincount(fitted.group, score.rest(), fit.n_groups)
            else:
                mixture = [(c, by_unit(fitted.stratum, m)) for c, m in rule.mixture(fitted.stratum)]
                between[position] += _by_group(fit, averaging, rule.observed(fitted))
                noise = _realised_noise(fit, averaging, rule)
            for cell, mix in mixture:
                own = None if noise is None else noise[fitted.stratum.span(cell)].copy()
                uses[fitted][cell].append(_Use(position, averaging, mix, own))

    within = np.zeros((size, size))
    for fitted, cells in uses.items():
        supported = [c for c in cells if fitted.support.get(c, 0) >= fit.settings.min_clusters]
        series = _series(fit, fitted, supported) if matching and matching.unbiased else {}
        for cell, calls in cells.items():
            if matching and cell in supported:
                moments = _matched(fit, fitted, cell, matching)
            else:
                moments = _modelled(fitted, cell)
            reciprocal = (
                series[cell] if cell in series else _reciprocal(fitted, cell, cell in supported)
            )
            scales = np.array([[_scale(call, cell) if cell in supported else 1] for call in calls])
            expected = scales * [call.averaging.expected * call.mix for call in calls]
            target = scales * [call.averaging.target * call.mix for call in calls]
            positions = [call.position for call in calls]
            block = expected * (moments.variance * reciprocal) @ expected.T
            within[np.ix_(positions, positions)] += block - target * moments.noise @ target.T
            for call in calls:
                between[call.position] += _by_group(fit, call.averaging, call.mix * moments.mean)
    between -= mass * between.sum(axis=1, keepdims=True)
    return between @ between.T + within


def _by_group(fit: Fit, averaging: Averaging, values: Floats | float) -> Floats:
    by_unit = averaging.influence(values + np.zeros(len(averaging.target)))
    return np.bincount(averaging.fitted.group, by_unit, fit.n_groups)


def _realised_noise(fit: Fit, averaging: Averaging, rule: Rule) -> Floats | None:
    """Each unit's weighted residual, where one variance per cell would not describe it.

    That is so for a group that the covariates may not mark, and for an allocation within bins.
    """
    if not (averaging.grouped or (isinstance(rule, Allocated) and is_coarse(fit))):
        return None
    noise = np.zeros(len(averaging.target))
    MixtureScore(fit, averaging, rule, plain=False).add_noise(noise)
    return noise


def _scale(call: _Use, cell: Cell) -> float:
    """The realised noise in a cell, over what the cell's one variance gives with these weights."""
    if call.noise is None:
        return 1.0
    fitted, span = call.averaging.fitted, call.averaging.fitted.stratum.span(cell)
    weights = (call.averaging.expected * call.mix)[span] * fitted.inverse[span]
    modelled = weights @ weights * _modelled(fitted, cell).variance[0]
    return float(np.sqrt(call.noise @ call.noise / modelled)) if modelled else 1.0


def _modelled(fitted: FittedStratum, cell: Cell) -> _Moments:
    """The outcome model's mean, and one variance for the cell, weighted as its units count."""
    stratum, span = fitted.stratum, fitted.stratum.span(cell)
    mean, variance = fitted.outcome.predict(cell), np.zeros(len(stratum))
    if span.stop > span.start:
        errors = _errors(fitted, span, mean)
        variance[:] = np.average(errors**2, weights=fitted.inverse[span] ** 2)
    return _Moments(mean, variance, 0.0)


def _matched(fit: Fit, fitted: FittedStratum, cell: Cell, matching: Matching) -> _Moments:
    """The mean and variance among each unit's matches.

    Matches are furthest off where 1/p is largest, so a slope in the outcome would pass for noise
    just where it counts most. The adjustment takes the cell's linear trend out first. Matches
    need not share their fixed effects, so with those the whole outcome model is taken out.
    """
    stratum, span = fitted.stratum, fitted.stratum.span(cell)
    terms, size = stratum.terms(fit.outcome_task.matrix), span.stop - span.start
    matches = match(terms, span, matching.matches)
    if fit.outcome_task.matrix.absorbed:
        trend = fitted.outcome.predict(cell)
        errors = _errors(fitted, span, trend)
        scale = 1.0
    else:
        if not matching.adjust or size < 2 * (len(terms) + 1):
            terms = terms[:0]
        line = least_squares(terms[:, span], stratum.outcome[span], np.array([size]), None)
        trend, errors = line.intercepts + line.slopes @ terms, line.residual
        scale = (size - 1) / (size - 1 - len(line.kept))
    mean, count = matches.mean(errors), matches.count
    variance = np.maximum(matches.mean(errors**2) - mean**2, 0.0) * scale * count / (count - 1)
    return _Moments(mean + trend, variance, variance / count)


def _errors(fitted: FittedStratum, span: slice, predicted: Floats) -> Floats:
    """A cell's residuals, corrected for leverage if the outcome model can."""
    if fitted.residuals is None:
        return fitted.stratum.outcome[span] - predicted[span]
    return fitted.residuals[span]


def _reciprocal(fitted: FittedStratum, cell: Cell, supported: bool) -> Floats:
    """Each unit's 1/p. Where the model cannot tell p, 1/p^2 inside the cell has the same mean."""
    probability = fitted.propensity.probability(cell) if fitted.propensity and supported else None
    reciprocal = np.zeros(len(fitted.stratum))
    if probability is None:
        span = fitted.stratum.span(cell)
        reciprocal[span] = fitted.inverse[span] ** 2
        return reciprocal
    trimmed = np.maximum(probability, fitted.trim or 0.0)
    return np.divide(
        probability / np.maximum(trimmed, 1e-100), trimmed, reciprocal, where=trimmed > 0
    )


def _series(fit: Fit, fitted: FittedStratum, cells: list[Cell]) -> dict[Cell, Floats]:
    from pyhetint.nuisance.propensity.reciprocal import reciprocal_propensities

    pilots = {}
    for cell in cells:
        pilot = fitted.propensity.probability(cell) if fitted.propensity else None
        if pilot is None or fitted.trim is not None:
            raise PyhetintError(
                'reciprocal="unbiased" estimates every unit\'s untrimmed propensity, so it cannot '
                "be combined with KnownPropensity or trim=."
            )
        pilots[cell] = pilot
    terms = fitted.stratum.terms(fit.propensity_task.matrix)
    return reciprocal_propensities(fitted.stratum, terms, pilots, fit.settings.seed)
