"""Asymptotically unbiased estimates of the reciprocal of a propensity.

For any scale s with 0 < s p < 2, 1/p = s (1 + (1 - s p) + (1 - s p)^2 + ...). Independent unbiased
estimates of p give an unbiased one of each power, and a random stopping point, with the terms
weighted by their chance of being reached, an unbiased one of the whole series.
"""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats
from pyhetint.nuisance.crossfit import assign_folds
from pyhetint.nuisance.propensity.kernel import check_size, kernel_points, kernel_sums, shrunk_ratio
from pyhetint.numerics.standardize import standardize
from pyhetint.sample.strata import Cell, Stratum

# The powers up to this one are always taken, and each later one with this chance given the last.
_CERTAIN = 4
_CONTINUE = 0.5


def draw_length(generator: np.random.Generator) -> int:
    """How many powers to take: the paper's K."""
    return _CERTAIN + int(generator.geometric(1 - _CONTINUE)) - 1


def reciprocal_series(draws: Floats) -> Floats:
    """Estimate 1 / E[U] without bias from `draw_length` independent U along the first axis.

    The variance is finite if E[(1 - U)^2] is below one half, so U should be scaled to be near 1.
    """
    # Line k is the mean, over all sets of k draws so far, of their product of 1 - U.
    powers = np.zeros((len(draws) + 1, *draws.shape[1:]))
    powers[0] = 1.0
    for seen, draw in enumerate(draws, start=1):
        for k in range(seen, 0, -1):
            powers[k] += k / seen * ((1 - draw) * powers[k - 1] - powers[k])
    reached = _CONTINUE ** np.maximum(np.arange(len(powers)) - _CERTAIN, 0)
    return np.tensordot(1 / reached, powers, axes=1)


def reciprocal_propensities(
    stratum: Stratum, terms: Floats, pilot: dict[Cell, Floats], seed: int
) -> dict[Cell, Floats]:
    """Estimate 1/p at every unit, for each cell of ``pilot``; 0 where the pilot is 0.

    Each fold of clusters gives a kernel estimate of p over the pilot. The scale is the pilot
    corrected by all the folds together, so the series converges even where the pilot is poor.
    Single estimates can be negative: they are meant to be averaged.

    Parameters
    ----------
    terms
        Terms by units, to smooth over.
    pilot
        Rough probabilities, which need not be consistent.
    """
    if not pilot:
        return {}
    remedy = "Leave out the unbiased reciprocal propensity."
    check_size([(len(stratum), len(terms), len(pilot))], remedy)
    points, _ = kernel_points(stratum, standardize(np.array(terms, dtype=float)))
    expected = np.array(list(pilot.values()))
    counts = np.array([np.zeros_like(expected), expected])
    for line, cell in zip(counts[0], pilot, strict=True):
        line[stratum.span(cell)] = 1.0
    if stratum.weights is not None:
        counts *= stratum.weights

    generator = np.random.default_rng(seed)
    length = draw_length(generator)
    origin = stratum.sample.origin[stratum.rows]
    fold = assign_folds(origin, length, generator)
    ratios, totals = np.empty((length, *expected.shape)), np.zeros((2, *counts.shape))
    for number in range(length):
        sums = kernel_sums(points, origin, np.flatnonzero(fold == number), counts)
        ratios[number] = shrunk_ratio(*sums)
        totals += sums
    centre = np.maximum(shrunk_ratio(*totals), ratios.mean(axis=0))
    scale = np.divide(1.0, expected * centre, out=np.zeros_like(centre), where=expected > 1e-300)
    return dict(zip(pilot, scale * reciprocal_series(ratios / centre), strict=True))
