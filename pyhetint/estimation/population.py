"""Who an effect averages over, and with what weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.estimation.fit import Fit, FittedStratum


@dataclass(frozen=True, eq=False)
class Scope:
    """A restriction on who is averaged, on top of the subsets.

    Attributes
    ----------
    name, members
        A level of ``by=`` and its mask over the caller's rows; ``None`` for everyone.
    treated
        Whether the target is the treated.
    """

    name: str | None = None
    members: Bools | None = None
    treated: bool = False

    def covers(self, fitted: FittedStratum) -> Bools:
        """Which of a stratum's units are members."""
        if self.members is None:
            return np.ones(len(fitted.stratum), dtype=bool)
        return self.members[fitted.position]


EVERYONE = Scope()


@dataclass(frozen=True, eq=False)
class Population:
    """Units to average over. The mask is over the caller's rows, so it also fits a resample."""

    members: Bools
    subsets: frozenset[int]
    treated: bool

    @classmethod
    def of(cls, fit: Fit, units: dict[FittedStratum, Bools], treated: bool) -> Population:
        members = np.zeros(int(fit.sample.position.max()) + 1, dtype=bool)
        for fitted, inside in units.items():
            members[fitted.position] = inside
        return cls(members, frozenset(fitted.stratum.subset for fitted in units), treated)


class Averaging(NamedTuple):
    """A population's weights on one stratum.

    Attributes
    ----------
    target
        The weights t of the average, which sum to one over the strata.
    expected
        What inverse-propensity weights aim at: the target's expectation given the covariates.
        The two differ only for an effect on the treated.
    """

    fitted: FittedStratum
    target: Floats
    expected: Floats


def averaging_of(fit: Fit, population: Population) -> list[Averaging]:
    """The weights of a population on each stratum that it meets; none if it is empty."""
    weights: dict[FittedStratum, Floats] = {}
    for fitted in fit.strata:
        if fitted.stratum.subset in population.subsets:
            inside = population.members[fitted.position]
            if inside.any():
                weights[fitted] = inside.astype(float)
    sample = fit.sample
    if fit.settings.average == "cluster" and weights:
        sizes = sum(
            np.bincount(fitted.stratum.cluster, inside, sample.n_clusters)
            for fitted, inside in weights.items()
        )
        shares = 1 / np.maximum(sizes, 1)
        for fitted, weight in weights.items():
            weight *= shares[fitted.stratum.cluster]
    if sample.weights is not None:
        for fitted, weight in weights.items():
            weight *= sample.weights[fitted.stratum.rows]

    targets = weights
    if population.treated:
        targets = {fitted: weight * _treatment(fitted) for fitted, weight in weights.items()}
    total = sum(target.sum() for target in targets.values())
    averagings = []
    for fitted, target in targets.items() if total else ():
        target = expected = target / total
        if population.treated:
            chance = 1.0 if fitted.propensity is None else fitted.propensity.treated()
            expected = weights[fitted] * chance / total
        averagings.append(Averaging(fitted, target, expected))
    return averagings


def _treatment(fitted: FittedStratum) -> Ints:
    return fitted.stratum.sample.treatment[fitted.stratum.rows]
