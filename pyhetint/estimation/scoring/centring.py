"""Restoring the spread that residuals lose when they are measured from their weighted mean.

An error group that carries much of the weight draws that mean toward itself. As in CR2, its term
is rescaled to have the right expected square if outcomes are independent with one variance.
"""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.components import StratumScore
from pyhetint.estimation.scoring.anchors import anchors_of
from pyhetint.numerics.grouping import compress
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.strata import Cell

# A group with the whole weight has no spread left, and the floor keeps its scale finite.
_LEAST_KEPT = 1e-4
# Centring takes next to nothing from groups with less than this share of the weight.
_SLIGHT = 0.01


def mean_scale(group: Ints, weights: Floats) -> Floats:
    """The factor for each unit's deviation from a weighted mean."""
    group, _ = compress(group)
    squares = np.bincount(group, weights**2)
    shares = np.bincount(group, weights) / weights.sum()
    return _scale(shares, squares, squares, squares.sum())[group]


def centring(
    score: StratumScore, spans: dict[Cell, slice], residuals: Floats, mean: float
) -> Floats:
    """What taking a weighted ``mean`` off a regression's residuals adds to ``a e``, in some cells.

    That mean moves with the outcomes only through the *free* part of the weights, which the
    regression does not span.
    """
    fitted, units = score.averaging.fitted, units_of(spans)
    weights, loadings = score.weights[units], score.loadings[units]
    group = fitted.groups_in(units)
    shares = np.bincount(group, weights) / weights.sum()
    if shares.max() < _SLIGHT:
        return weights * -mean
    free = np.zeros(len(score.weights))
    free[units] = weights
    inside = {
        each.cell: Imbalance.on(each.units, each.part * score.weights[each.units], len(free))
        for each in anchors_of(fitted, list(spans))
    }
    reached, spanned, beyond = fitted.outcome.loadings_near(inside)
    free[reached] -= spanned
    common = np.bincount(group, loadings * free[units]) / leverage_scale(
        np.bincount(group) / len(group)
    )
    own = np.bincount(group, loadings**2)
    scale = _scale(shares, own, common, beyond + float(free[reached] @ free[reached]))[group]
    return loadings * residuals[units] * (scale - 1) - weights * mean * scale


def units_of(spans: dict[Cell, slice]) -> slice | Ints:
    first, *others = spans.values()
    return np.r_[(first, *others)] if others else first


def _scale(shares: Floats, own: Floats, common: Floats, spread: float) -> Floats:
    """By group, from its term's variance, its covariance with the mean, and the mean's variance."""
    kept = 1 + shares * (shares * spread - 2 * common) / np.maximum(own, 1e-300)
    return 1 / np.sqrt(np.minimum(np.maximum(kept, _LEAST_KEPT), 1.0))


def leverage_scale(leverage: Floats) -> Floats:
    """By how much leverage shrinks a residual. A leverage of one leaves nothing to restore."""
    return np.sqrt(np.where(leverage < 1 - 1e-8, 1 - leverage, 1.0))
