"""The number of successes in many independent trials, from its mean and variance alone."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats, Ints

_LEAST = 1e-13
# Closer to the mean than this, a series replaces the deviance, which would cancel.
_NEAR = 1e-2


class ManyTrials:
    """Peizer and Pratt's normal deviate for the binomial, scaled for unequal odds.

    It keeps the skewness and the far tails of the binomial, at a cost that does not grow with the
    number of trials. The last axis of ``mean`` and ``variance`` runs along ``trials``.

    Parameters
    ----------
    blur
        No tail goes from 0 to 1 more sharply, as all log odds rise, than a normal distribution
        function of this standard deviation. A grid of log odds can then integrate it.
    """

    def __init__(self, trials: Ints, mean: Floats, variance: Floats, blur: float = 0.0) -> None:
        self._n, self._blur = trials.astype(float), blur
        self._p = np.clip(mean / self._n, _LEAST, 1 - _LEAST)
        self._logs = np.log(self._n * self._p), np.log(self._n * (1 - self._p))
        self._binomial = self._n * self._p * (1 - self._p)
        self._evenness = np.clip((variance + 1e-9) / (self._binomial + 1e-9), 1e-6, 1.0)
        self._last: tuple[Ints, tuple[Floats, Floats]] | None = None

    def between(self, lowest: Ints, past: Ints) -> Floats:
        """The probability of at least ``lowest`` successes and fewer than ``past``."""
        (whole_low, tail_low), (whole_high, tail_high) = self._below(lowest), self._below(past)
        return np.maximum((whole_high - whole_low) + (tail_high - tail_low), 0.0)

    def _below(self, count: Ints) -> tuple[Floats, Floats]:
        """The probability of fewer successes, as 0 or 1 plus a tail that keeps its accuracy."""
        from scipy.special import ndtr

        if self._last is not None and np.array_equal(self._last[0], count):
            return self._last[1]
        certain = count > self._n
        inside = (count > 0) & ~certain
        if not inside.any():
            return certain * 1.0, np.zeros_like(self._p)
        deviate = self._deviate(np.clip(count, 1, self._n) - 0.5)
        tail = np.copysign(ndtr(-np.abs(deviate)), -deviate)
        tail *= inside
        self._last = count, ((~np.signbit(deviate) & inside | certain) * 1.0, tail)
        return self._last[1]

    def _deviate(self, successes: Floats) -> Floats:
        n, p, failures = self._n, self._p, self._n - successes
        gap = successes - n * p
        ratio = successes * (np.log(successes) - self._logs[0])
        ratio += failures * (np.log(failures) - self._logs[1])
        ratio /= np.maximum(gap**2, _NEAR**2)
        if (near := np.abs(gap) < _NEAR).any():
            variance = self._binomial[near]
            ratio[near] = (1 - gap[near] * (1 - 2 * p[near]) / (3 * variance)) / (2 * variance)
        first, second, third = 0.02 / (successes + 0.5), 0.02 / (failures + 0.5), 0.02 / (n + 1)
        gap += 1 / 6 + first + third / 2 - p * (1 / 3 + first + second + third)
        spread = self._evenness
        if self._blur:
            spread = spread * np.maximum(1.0, self._blur**2 * successes * failures / n * spread)
        return gap * np.sqrt(ratio * (2 / (1 + 1 / (6 * n))) / spread)
