"""Restoring the spread that residuals lose when they are measured from their weighted mean.

An error group that carries much of the weight draws that mean toward itself. As in CR2, its term
is rescaled to have the right expected square if outcomes are independent with one variance.
"""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import compress

# A group with the whole weight has no spread left, and the floor keeps its scale finite.
_LEAST_KEPT = 1e-4


def centring_scale(
    group: Ints,
    weights: Floats,
    loadings: Floats | None = None,
    free: Floats | None = None,
    outside: float = 0.0,
) -> Floats:
    """The factor for each unit's ``loading * residual - weight * mean residual``.

    Without ``loadings`` the residuals are not a regression's, and the estimate is a weighted mean.

    Parameters
    ----------
    free
        The derivative of the weighted sum of a regression's residuals in each outcome: the part
        of the weights that the regression does not span.
    outside
        The sum of squares of that derivative over the regression's other units.
    """
    group, _ = compress(group)
    shares = np.bincount(group, weights) / weights.sum()
    if loadings is None or free is None:
        own = common = np.bincount(group, weights**2)
        spread = own.sum()
    else:
        own, spread = np.bincount(group, loadings**2), free @ free + outside
        common = np.bincount(group, loadings * free) / leverage_scale(
            np.bincount(group) / len(group)
        )
    kept = 1 + shares * (shares * spread - 2 * common) / np.maximum(own, 1e-300)
    return np.clip(kept, _LEAST_KEPT, 1.0)[group] ** -0.5


def leverage_scale(leverage: Floats) -> Floats:
    """By how much leverage shrinks a residual. A leverage of one leaves nothing to restore."""
    return np.sqrt(np.where(leverage < 1 - 1e-8, 1 - leverage, 1.0))
