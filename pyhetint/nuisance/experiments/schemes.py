"""Ways to assign the rows of a block, and how surprising an observed count of treated rows is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints

# Each is the square root of a correlation between the treatments in a cluster.
_PULLS = (0.15, 0.4, 0.8)


@dataclass(frozen=True, eq=False)
class FixedNumbers:
    """With probability ``chances[j]``, ``quotas[j, kind]`` of a block's ``sizes[kind]`` rows."""

    sizes: Ints
    quotas: Ints
    chances: Floats

    def log_chance(self, kind: Ints, drawn: Ints) -> Floats:
        """The multivariate hypergeometric law, mixed over the quotas."""
        sizes = self.sizes[kind]
        treated = np.minimum(np.arange(drawn.max() + 1)[:, None], drawn)
        logs = [
            _log_falling(quota, treated) + _log_falling(sizes - quota, drawn - treated)
            for quota in self.quotas[:, kind]
        ]
        return _mix(logs, self.chances) - _log_falling(sizes, drawn[None])


@dataclass(frozen=True, eq=False)
class CommonRates:
    """With probability ``chances[j]``, each row independently at ``rates[j]``."""

    rates: Floats
    chances: Floats

    def log_chance(self, kind: Ints, drawn: Ints) -> Floats:
        """The same for every kind of block."""
        from scipy.special import xlog1py, xlogy

        treated = np.minimum(np.arange(drawn.max() + 1)[:, None], drawn)
        logs = [xlogy(treated, rate) + xlog1py(drawn - treated, -rate) for rate in self.rates]
        return _mix(logs, self.chances)


def log_choose(size: Ints, count: Ints) -> Floats:
    """The log binomial coefficient; minus infinity where ``count`` exceeds ``size``."""
    from scipy.special import gammaln

    rest = np.maximum(size - count, 0)
    logs = gammaln(size + 1) - gammaln(count + 1) - gammaln(rest + 1)
    return np.where(count <= size, logs, -np.inf)


def total_pvalue(masses: Floats, copies: Ints, observed: int) -> float:
    """The two-sided p-value of a sum of independent counts, to about 1e-10.

    ``masses`` is counts by laws, and the sum has ``copies`` counts of each law.
    """
    counts = np.arange(len(masses))[:, None]
    means = (counts * masses).sum(axis=0)
    spread = np.sqrt(((counts - means) ** 2 * masses).sum(axis=0) @ copies)
    # By Bernstein's inequality, next to nothing lies outside this window and wraps around it.
    reach = int(8 * spread) + 20 * len(masses)
    values = int(means @ copies) + np.arange(-reach, reach)
    transform = np.ones(reach + 1, dtype=complex)
    for mass, power in zip(masses.T, copies.tolist(), strict=True):
        transform *= np.fft.rfft(mass, len(values)) ** power
    law = np.fft.irfft(transform)[values % len(values)]
    tail = min(law[values <= observed].sum(), law[values >= observed].sum())
    return float(np.clip(2 * tail, 0.0, 1.0))


def clustering_pvalue(cluster: Ints, p: Floats, treated: Ints) -> float:
    """A bound on the p-value of independent treatments, against ones that move with their cluster.

    In each alternative a cluster's probabilities all move some way toward 1, or all toward 0. A
    likelihood ratio has mean 1, so by Markov's inequality its reciprocal bounds the p-value,
    whatever the clusters' sizes.
    """
    sizes, count = np.bincount(cluster), np.bincount(cluster, treated)
    rising = np.bincount(cluster, p) / sizes
    own = np.where(treated, p, 1 - p)
    logs = []
    for pull in _PULLS:
        gain, loss = np.log1p(pull * (1 - own) / own), np.log1p(-pull)
        up = np.bincount(cluster, gain * treated) + loss * (sizes - count)
        down = np.bincount(cluster, gain * (1 - treated)) + loss * count
        logs.append(np.logaddexp(np.log(rising) + up, np.log1p(-rising) + down).sum())
    return float(np.exp(min(np.log(len(logs)) - np.logaddexp.reduce(logs), 0.0)))


def _log_falling(top: Ints, steps: Ints) -> Floats:
    """Per column, the log of top (top - 1) ... with ``steps`` factors; exact for any ``top``."""
    with np.errstate(divide="ignore"):
        factors = np.log(np.maximum(top - np.arange(steps.max())[:, None], 0))
    table = np.vstack([np.zeros(len(top)), factors.cumsum(axis=0)])
    return np.take_along_axis(table, steps, axis=0)


def _mix(logs: list[Floats], chances: Floats) -> Floats:
    return np.logaddexp.reduce(np.array(logs) + np.log(chances)[:, None, None], axis=0)
