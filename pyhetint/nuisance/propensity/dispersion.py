"""How far neighbours' treatments move together, beyond what their covariates explain."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats
from pyhetint.numerics.logit import expit
from pyhetint.sample.arrays import Sample

# With no more neighbours than this, the cells' free intercepts and slopes carry any dependence.
_FEW = 4
# Treatments count as independent unless their correlation is this many standard errors...
_DETECTED = 3.0
# ...and adds this share to the variance of the largest count.
_MATTERS = 0.5
_DEVIATIONS = np.linspace(0.0, 5.0, 51)


def shared_deviation(sample: Sample, probability: Floats) -> float:
    """The standard deviation of an intercept that gives neighbours their correlation, or 0."""
    sizes = sample.composition.sum(axis=0)
    if sizes.max() <= _FEW:
        return 0.0
    share = 1 / np.maximum(sizes, 1)

    def pairs(values: Floats, weights: Floats) -> float:
        """The sum of products between each row and its neighbours."""
        if sample.ties is not None:
            return float((values * weights) @ (sample.ties @ values))
        return float((values * weights) @ sample.by_cluster.others(values))

    variance = probability * (1 - probability)
    covariance = pairs(sample.treatment - probability, share)
    if covariance <= _DETECTED * np.sqrt(2 * max(pairs(variance, share**2), 1e-9)):
        return 0.0
    correlation = covariance / max(pairs(np.sqrt(variance), share), covariance)
    if correlation * sizes.max() < _MATTERS:
        return 0.0
    rate = 0.5 - np.sqrt(max(0.25 - variance @ variance / variance.sum(), 0.0))
    return float(np.interp(correlation, _correlations(max(rate, 1e-3)), _DEVIATIONS))


def steepening(deviation: Floats | float) -> Floats:
    """About what turns log odds averaged over the intercept into log odds given it."""
    return np.hypot(1.0, 0.588 * np.asarray(deviation))


def _correlations(rate: float) -> Floats:
    """The correlation of two treatments at each of the standard deviations."""
    nodes = np.linspace(-6.0, 6.0, 121)
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    centre = np.log(rate / (1 - rate)) * steepening(_DEVIATIONS)
    chances = expit(centre[:, None] + np.outer(_DEVIATIONS, nodes))
    mean = chances @ weights
    return (chances**2 @ weights - mean**2) / (mean * (1 - mean))
