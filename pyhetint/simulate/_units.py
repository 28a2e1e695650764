"""Steps that the simulators share: neighbours' totals, treatments and errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.errors import check_fraction
from pyhetint.simulate._options import Pair, number, pair


class Clusters:
    """Rows laid out by cluster and then subset, from a clusters x subsets table of sizes."""

    def __init__(self, sizes: Ints) -> None:
        self._shape = sizes.shape
        self._block = np.repeat(np.arange(sizes.size), sizes.ravel())
        self.cluster, self.subset = np.divmod(self._block, sizes.shape[1])
        self.neighbours = [
            column[self.cluster] - (self.subset == subset) for subset, column in enumerate(sizes.T)
        ]

    def totals(self, values: Floats | Ints) -> list[Floats]:
        """Per subset, the sum over each row's neighbours."""
        sums = np.bincount(self._block, values, math.prod(self._shape)).reshape(self._shape)
        return [
            column[self.cluster] - values * (self.subset == subset)
            for subset, column in enumerate(sums.T)
        ]

    def treated(self, z: Ints) -> list[Ints]:
        """Per subset, each row's number of treated neighbours."""
        return [total.astype(int) for total in self.totals(z)]

    def peer_mean(self, x: Floats) -> Floats:
        """The average over subsets of the neighbours' mean, an empty subset counting as 0."""
        pairs = zip(self.totals(x), self.neighbours, strict=True)
        return np.mean([total / np.maximum(count, 1) for total, count in pairs], axis=0)


@dataclass(frozen=True)
class Assignment:
    """A logit for treatment, in own and neighbours' covariates and a cluster's shock."""

    intercept: float
    own: float
    peers: float
    contagion: float

    @classmethod
    def checked(cls, treatment_rate: float, confounding: Pair, contagion: float) -> Assignment:
        """Build it from a simulator's options."""
        check_fraction("treatment_rate", treatment_rate)
        intercept = math.log(treatment_rate / (1 - treatment_rate))
        return cls(intercept, *pair("confounding", confounding), number("contagion", contagion, 0))

    def draw(
        self,
        rng: np.random.Generator,
        cluster: Ints,
        x: Floats,
        peer_x: Floats,
        shift: Floats | float = 0.0,
    ) -> Ints:
        """Draw treatments, with ``shift`` added to the log odds."""
        shock = self.contagion * rng.standard_normal(cluster[-1] + 1)[cluster]
        return draw_logit(rng, self.intercept + self.own * x + self.peers * peer_x + shock + shift)


def draw_logit(rng: np.random.Generator, log_odds: Floats) -> Ints:
    """Draw zeros and ones with the given log odds."""
    return (rng.logistic(size=len(log_odds)) < log_odds).astype(np.int64)


def draw_errors(rng: np.random.Generator, cluster: Ints, correlation: float) -> Floats:
    """Draw standard normal errors with this correlation within a cluster."""
    shared = rng.standard_normal(cluster[-1] + 1)[cluster]
    own = rng.standard_normal(len(cluster))
    return math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * own
