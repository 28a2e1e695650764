"""Ways to assign the rows of a block, and how surprising an observed count of treated rows is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.sampling import choose_line

# Draws a number treated for each block.
Counts = Callable[[np.random.Generator], Ints]

# Each is the square root of a correlation between the treatments in a cluster.
_PULLS = (0.15, 0.4, 0.8)


@dataclass(frozen=True, eq=False)
class FixedNumbers:
    """With probability ``chances[j]``, ``quotas[j, kind]`` of a block's ``sizes[kind]`` rows."""

    sizes: Ints
    quotas: Ints
    chances: Floats

    def log_chance(self, kind: Ints, drawn: Ints) -> Floats:
        """Counts by blocks: the log chance that, of ``drawn`` rows, just given ones are treated.

        Lines past a block's ``drawn`` are never read.
        """
        return _mix(self.log_chances(kind, drawn, _up_to(drawn)), self.chances)

    def log_chances(self, kind: Ints, drawn: Ints, treated: Ints) -> Floats:
        """The same under each quota in turn, for lines of counts ``treated``."""
        sizes = self.sizes[kind]
        logs = [
            _log_falling(quota, treated) + _log_falling(sizes - quota, drawn - treated)
            for quota in self.quotas[:, kind]
        ]
        return np.array(logs) - _log_falling(sizes, drawn[None])

    def rate(self, kind: Ints) -> Floats:
        """Quotas by blocks: a row's chance of treatment."""
        return self.quotas[:, kind] / np.maximum(self.sizes[kind], 1)

    def redraw(self, kind: Ints, held: Ints, treated: Ints, free: Ints) -> Counts:
        """Per block, the number treated of ``free`` rows, given ``treated`` of ``held`` others."""
        odds = _posterior(self, kind, held, treated)
        left = self.quotas[:, kind] - treated
        return partial(_hypergeometric, odds, left, self.sizes[kind] - held, free)


@dataclass(frozen=True, eq=False)
class CommonRates:
    """With probability ``chances[j]``, each row independently at ``rates[j]``.

    Blocks of the kind ``never`` have no treated row.
    """

    rates: Floats
    chances: Floats
    never: int = -1

    def log_chance(self, kind: Ints, drawn: Ints) -> Floats:
        """As for `FixedNumbers`, from independent trials."""
        return _mix(self.log_chances(kind, drawn, _up_to(drawn)), self.chances)

    def log_chances(self, kind: Ints, drawn: Ints, treated: Ints) -> Floats:
        """The same at each rate in turn, for lines of counts ``treated``."""
        from scipy.special import xlog1py, xlogy

        rates = self.rate(kind)[:, None]
        return xlogy(treated, rates) + xlog1py(drawn - treated, -rates)

    def rate(self, kind: Ints) -> Floats:
        """Rates by blocks: a row's chance of treatment."""
        return np.outer(self.rates, kind != self.never)

    def redraw(self, kind: Ints, held: Ints, treated: Ints, free: Ints) -> Counts:
        """The held rows tell only which rate is likely."""
        return partial(_binomial, _posterior(self, kind, held, treated), self.rate(kind), free)


Scheme = FixedNumbers | CommonRates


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


def _up_to(drawn: Ints) -> Ints:
    return np.minimum(np.arange(drawn.max() + 1)[:, None], drawn)


def _mix(logs: Floats, chances: Floats) -> Floats:
    return np.logaddexp.reduce(logs + np.log(chances)[:, None, None], axis=0)


def _posterior(scheme: Scheme, kind: Ints, held: Ints, treated: Ints) -> Floats:
    """Saturations by blocks: their odds, given the held rows' treatments."""
    if len(scheme.chances) == 1:
        return np.ones((1, len(kind)))
    logs = scheme.log_chances(kind, held, treated[None])[:, 0]
    return np.exp(logs - logs.max(axis=0)) * scheme.chances[:, None]


def _hypergeometric(
    odds: Floats, left: Ints, rows: Ints, free: Ints, rng: np.random.Generator
) -> Ints:
    good = left[choose_line(rng, odds), np.arange(len(free))]
    return rng.hypergeometric(good, rows - good, free)


def _binomial(odds: Floats, rates: Floats, free: Ints, rng: np.random.Generator) -> Ints:
    return rng.binomial(free, rates[choose_line(rng, odds), np.arange(len(free))])
