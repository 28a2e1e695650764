"""P-values and critical values from t distributions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyhetint._types import Floats

_DRAWS, _BATCH = 100_000, 10_000


def two_sided(statistic: Floats, df: Floats) -> Floats:
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistic))


def critical_value(alpha: float, df: Floats) -> Floats:
    from scipy.special import stdtrit

    return -stdtrit(df, alpha / 2)


def pointwise_level(alpha: float, covariance: Floats) -> float:
    """The level at which each interval must be built for all to hold together at ``alpha``.

    It comes from the largest of correlated normal draws, with a fixed seed so that a band is
    reproducible, and is kept between the pointwise and the Bonferroni level.
    """
    from scipy.special import ndtr

    largest = [np.abs(batch).max(axis=0) for batch in multiplier_draws(covariance, _DRAWS, 0)]
    level = 2 * ndtr(-np.quantile(np.concatenate(largest), 1 - alpha))
    return float(np.clip(level, alpha / len(covariance), alpha))


def multiplier_draws(covariance: Floats, draws: int, seed: int) -> Iterator[Floats]:
    """Batches, effects by draws, of the multiplier bootstrap's t statistics.

    The clusters' influence values, each times a standard normal multiplier, sum to a normal vector
    with exactly the estimated covariance. Drawing that vector costs nothing per cluster.
    """
    spread = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    # The symmetric root, unlike the eigenvectors, changes smoothly with the covariance.
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    generator = np.random.default_rng(seed)
    for done in range(0, draws, _BATCH):
        yield root @ generator.standard_normal((len(root), min(_BATCH, draws - done)))
