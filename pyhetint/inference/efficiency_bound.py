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
from pyhetint.estimation.components import Component, by_unit
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Averaging
from pyhetint.estimation.scores import with_averaging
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
    """One component's call on a cell."""

    position: int
    averaging: Averaging
    mix: Floats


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
            between[position] += _by_group(fit, averaging, rule.observed(averaging.fitted))
            for cell, mix in rule.mixture(averaging.fitted.stratum):
                uses[averaging.fitted][cell].append(_Use(position, averaging, mix))

    within = np.zeros((size, size))
    for fitted, cells in uses.items():
        stratum = fitted.stratum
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
            mixes = [by_unit(stratum, call.mix) for call in calls]
            expected = np.array(
                [call.averaging.expected * mix for call, mix in zip(calls, mixes, strict=True)]
            )
            target = np.array(
                [call.averaging.target * mix for call, mix in zip(calls, mixes, strict=True)]
            )
            positions = [call.position for call in calls]
            block = expected * (moments.variance * reciprocal) @ expected.T
            within[np.ix_(positions, positions)] += block - target * moments.noise @ target.T
            for call, mix in zip(calls, mixes, strict=True):
                between[call.position] += _by_group(fit, call.averaging, mix * moments.mean)
    between -= mass * between.sum(axis=1, keepdims=True)
    return between @ between.T + within


def _by_group(fit: Fit, averaging: Averaging, values: Floats | float) -> Floats:
    return np.bincount(averaging.fitted.group, averaging.target * values, fit.n_groups)


def _modelled(fitted: FittedStratum, cell: Cell) -> _Moments:
    """The outcome model's mean, and one variance for the cell, weighted as its units count."""
    stratum, span = fitted.stratum, fitted.stratum.span(cell)
    mean, variance = fitted.outcome.predict(cell), np.zeros(len(stratum))
    if span.stop > span.start:
        errors = stratum.outcome[span] - mean[span]
        errors = errors if fitted.residuals is None else fitted.residuals[span]
        variance[:] = np.average(errors**2, weights=fitted.inverse[span] ** 2)
    return _Moments(mean, variance, 0.0)


def _matched(fit: Fit, fitted: FittedStratum, cell: Cell, matching: Matching) -> _Moments:
    """The mean and variance among each unit's matches.

    Matches are furthest off where 1/p is largest, so a slope in the outcome would pass for noise
    just where it counts most. The adjustment takes the cell's linear trend out first.
    """
    stratum, span = fitted.stratum, fitted.stratum.span(cell)
    terms, size = stratum.terms(fit.outcome_task.matrix), span.stop - span.start
    matches = match(terms, span, matching.matches)
    if not matching.adjust or size < 2 * (len(terms) + 1):
        terms = terms[:0]
    trend = least_squares(terms[:, span], stratum.outcome[span], np.array([size]), None)
    mean, count = matches.mean(trend.residual), matches.count
    variance = np.maximum(matches.mean(trend.residual**2) - mean**2, 0.0) * count / (count - 1)
    variance *= (size - 1) / (size - 1 - len(trend.kept))
    return _Moments(mean + trend.intercepts + trend.slopes @ terms, variance, variance / count)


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
