"""Who an effect averages over, and with what weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Bools, Floats, Note
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.nuisance.outcome.ols import OlsModel
from pyhetint.numerics.glm import Projection
from pyhetint.numerics.imbalance import Target
from pyhetint.sample.strata import Cell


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


def group_notes(fit: Fit, scopes: Sequence[Scope]) -> list[Note]:
    """A warning if a regression has no terms by which the groups of ``by=`` could differ."""
    model = fit.settings.outcome
    if not isinstance(model, OlsModel) or all(scope.members is None for scope in scopes):
        return []
    if model.spec == "full" and all(_spans(fit, fitted, scopes) for fitted in fit.strata):
        return []
    text = (
        "This regression has no effects of their own for the groups of by=, so each is given "
        'about the common ones. Use aipw, or spec="full" with the groups among the terms.'
    )
    return [Note(text, serious=True)]


def _spans(fit: Fit, fitted: FittedStratum, scopes: Sequence[Scope]) -> bool:
    """Whether the outcome model's terms tell every group from the others."""
    terms = fitted.stratum.terms(fit.outcome_task.matrix)
    groups = np.array([scope.covers(fitted) for scope in scopes], dtype=float)
    line = Projection(terms, np.array([len(fitted.stratum)]), None).fit(groups)
    return bool(np.abs(line.residual).max() < 1e-6)


@dataclass(frozen=True, eq=False)
class Population:
    """Units to average over.

    Attributes
    ----------
    members
        A mask over the caller's rows, so that it also fits a resample.
    part_of
        The larger population whose units share each cluster's weight, in an average of effects.
    exposure, within
        If given, each composition is weighted by its share of units seen at this exposure: of all
        its units, or of those seen ``within`` some exposures.
    grouped
        Whether it lies within a level of ``by=``.
    """

    members: Bools
    subsets: frozenset[int]
    treated: bool
    part_of: Population | None = None
    exposure: tuple[int, ...] | None = None
    grouped: bool = False
    within: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, fit: Fit, units: dict[FittedStratum, Bools], scope: Scope) -> Population:
        members = np.zeros(int(fit.sample.position.max()) + 1, dtype=bool)
        for fitted, inside in units.items():
            members[fitted.position] = inside
        subsets = frozenset(fitted.stratum.subset for fitted in units)
        return cls(members, subsets, scope.treated, grouped=scope.members is not None)

    @classmethod
    def union(cls, populations: Sequence[Population]) -> Population:
        members = np.any([each.members for each in populations], axis=0)
        subsets = frozenset().union(*(each.subsets for each in populations))
        return replace(populations[0], members=members, subsets=subsets)


@dataclass(frozen=True, eq=False)
class Averaging:
    """A population's weights on one stratum.

    Attributes
    ----------
    target
        The weights t of the average, which sum to one over the strata.
    expected
        What inverse-propensity weights aim at: the target's expectation given the covariates.
        The two differ where the target depends on who was treated.
    treated, grouped
        As in the population.
    share_influence
        Where the target follows an exposure's share in each composition, each unit's influence
        on the weight of its composition.
    memo
        Room for what the population's components share.
    """

    fitted: FittedStratum
    target: Floats
    expected: Floats
    treated: bool = False
    grouped: bool = False
    share_influence: Floats | None = None
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def by_composition(self) -> Target:
        """The target, with the compositions as its classes."""
        stratum = self.fitted.stratum
        return Target(self.target, stratum.composition, stratum.compositions.shape[1])

    @property
    def masses(self) -> Floats:
        """The target's total in each composition."""
        return self.by_composition.masses

    def influence(self, deviations: Floats) -> Floats:
        """Each unit's influence on the mean of some deviations from it, which are overwritten."""
        by_unit = np.multiply(deviations, self.target, out=deviations)
        if self.share_influence is not None:
            by_unit += self.share_influence * _composition_means(self.fitted, by_unit, self.target)
        return by_unit


def averaging_of(fit: Fit, population: Population) -> list[Averaging]:
    """The weights of a population on each stratum that it meets; none if it is empty."""
    unscaled = []
    for fitted, weight in _unit_weights(fit, population).items():
        target, expected, shares = weight, None, None
        if population.treated:
            target = weight * fitted.stratum.sample.treatment[fitted.stratum.rows]
            expected = weight * (1.0 if fitted.propensity is None else fitted.propensity.treated())
        if population.exposure is not None:
            target, expected, shares = _at_exposure(fitted, population, weight, target, expected)
        if population.exposure is None or target.any():
            unscaled.append((fitted, target, expected, shares))
    total = sum(target.sum() for _, target, _, _ in unscaled)
    averagings = []
    for fitted, target, expected, shares in unscaled if total else ():
        target /= total
        expected = target if expected is None else expected / total
        shares = None if shares is None else shares / total
        kind = population.treated, population.grouped
        averagings.append(Averaging(fitted, target, expected, *kind, shares))
    return averagings


def _unit_weights(fit: Fit, population: Population) -> dict[FittedStratum, Floats]:
    """Each member's sampling weight times, if clusters count once, its share of its cluster."""
    sample, weights = fit.sample, _members(fit, population)
    if fit.settings.average == "cluster" and weights:
        sharing = weights if population.part_of is None else _members(fit, population.part_of)
        sizes = sum(fitted.stratum.by_cluster.sums(inside) for fitted, inside in sharing.items())
        shares = 1 / np.maximum(sizes, 1)
        for fitted, weight in weights.items():
            weight *= shares[fitted.stratum.cluster]
    if sample.weights is not None:
        for fitted, weight in weights.items():
            weight *= sample.weights[fitted.stratum.rows]
    return weights


def _members(fit: Fit, population: Population) -> dict[FittedStratum, Floats]:
    inside = {
        fitted: population.members[fitted.position]
        for fitted in fit.strata
        if fitted.stratum.subset in population.subsets
    }
    return {fitted: mask.astype(float) for fitted, mask in inside.items() if mask.any()}


def _at_exposure(
    fitted: FittedStratum,
    population: Population,
    weight: Floats,
    target: Floats,
    expected: Floats | None,
) -> tuple[Floats, Floats, Floats]:
    """Weight each composition by its share at the exposure: the share seen, and the one expected.

    A unit in a small composition makes much of the share seen there, so that share cannot stand
    in inverse-propensity weights.
    """
    exposure, within = population.exposure, population.within
    assert exposure is not None
    expected = target if expected is None else expected
    share, influence = exposure_share(fitted, target, exposure, within)
    likely, propensity = share, fitted.propensity

    def chance(exposures: Sequence[tuple[int, ...]]) -> Floats:
        assert propensity is not None
        cells = _seen_cells(fitted, exposures, (1,) if population.treated else (0, 1))
        known = [each for each in map(propensity.probability, cells) if each is not None]
        return weight * sum(known)

    several = fitted.stratum.compositions.shape[1] > 1
    if propensity is not None and several and (chances := chance([exposure])).any():
        likely = _composition_means(fitted, chances, chance(within) if within else expected)
        likely *= (expected @ share) / max(expected @ likely, 1e-300)
    return target * share, expected * likely, influence


def exposure_share(
    fitted: FittedStratum,
    target: Floats,
    exposure: tuple[int, ...],
    within: Sequence[tuple[int, ...]],
) -> tuple[Floats, Floats]:
    """For each unit, its composition's share at an exposure, and its influence on that share.

    The share is of those seen ``within`` some exposures, if any are given. A composition that was
    seen at none of them is split evenly among those that it could have.
    """
    stratum = fitted.stratum

    def at(exposures: Sequence[tuple[int, ...]]) -> Floats:
        weights = np.zeros(len(stratum))
        for span in map(stratum.span, _seen_cells(fitted, exposures, (0, 1))):
            weights[span] = target[span]
        return weights

    seen, among = at([exposure]), at(within) if within else target
    share = _composition_means(fitted, seen, among)
    if not within:
        return share, seen - target * share
    rate = _composition_means(fitted, among, target)
    options = np.sum([stratum.possible(Cell(0, each)) for each in within], axis=0)
    even = stratum.possible(Cell(0, exposure)) / np.maximum(options, 1)
    influence = (seen - among * share) / np.where(rate > 0, rate, 1.0)
    return np.where(rate > 0, share, even[stratum.composition]), influence


def _seen_cells(
    fitted: FittedStratum, exposures: Sequence[tuple[int, ...]], arms: Sequence[int]
) -> list[Cell]:
    cells = (Cell(z, exposure) for exposure in exposures for z in arms)
    return [cell for cell in cells if cell in fitted.stratum.cells]


def _composition_means(fitted: FittedStratum, weighted: Floats, weights: Floats) -> Floats:
    """For each unit, the ratio of two totals over its composition."""
    sums, totals = map(fitted.stratum.composition_totals, (weighted, weights))
    return (sums / np.where(totals > 0, totals, 1.0))[fitted.stratum.composition]
