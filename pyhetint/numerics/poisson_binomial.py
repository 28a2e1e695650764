"""The distribution of the number of successes in independent trials of unequal odds."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats


def poisson_binomial(probabilities: Floats) -> Floats:
    """The mass at 0, 1, ... successes among the trials along the first axis."""
    mass = np.zeros((len(probabilities) + 1, *probabilities.shape[1:]))
    mass[0] = 1.0
    for done, probability in enumerate(probabilities, start=1):
        moved = mass[:done] * probability
        mass[:done] *= 1 - probability
        mass[1 : done + 1] += moved
    return mass


def leave_one_out(probabilities: Floats, mass: Floats) -> Floats:
    """Counts by trials by groups: each group's ``mass`` without one of the given trials.

    Dividing a trial out is stable upwards while its failure holds most of the mass, and
    downwards after that, so both tails keep their relative accuracy.
    """
    size = len(mass) - 1
    failure = 1 - probabilities
    upward, downward = np.empty((2, size, *probabilities.shape))
    with np.errstate(all="ignore"):
        upward[0], downward[-1] = mass[0] / failure, mass[size] / probabilities
        for count in range(1, size):
            upward[count] = (mass[count] - probabilities * upward[count - 1]) / failure
            downward[-count - 1] = (mass[size - count] - failure * downward[-count]) / probabilities
        stable = failure * upward >= 0.5 * mass[:size, None]
    stable = np.logical_and.accumulate(stable, axis=0) | (probabilities == 0)
    return np.maximum(np.where(stable, upward, downward), 0.0)
