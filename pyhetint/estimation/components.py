"""The averages that effects are made of.

A component averages something over a population. Its rule says what: a mix of the cells' mean
outcomes, which `mixture` lists, or something observed, which `observed` gives.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import SupportError
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Averaging, Population, exposure_share
from pyhetint.sample.strata import Cell, Stratum

MAX_EXPOSURES = 20_000
_NEGLIGIBLE = 1e-15
_LEVELS: WeakKeyDictionary[Stratum, dict[tuple[int, float], Floats]] = WeakKeyDictionary()


class StratumScore:
    """A component's estimate on one stratum, which is ``target @ predicted + correction``.

    Attributes
    ----------
    predicted
        Each unit's predicted value. Its spread over the population enters the influence.
    weights, loadings
        Each unit's inverse-propensity weight, and the estimate's derivative in its outcome. Both
        are zero outside ``touched``.
    """

    predicted: Floats

    def __init__(self, averaging: Averaging) -> None:
        size = len(averaging.fitted.stratum)
        self.averaging, self.correction, self.poor_overlap = averaging, 0.0, False
        self.weights, self.loadings = np.zeros((2, size))
        self.touched = slice(size, 0)
        self.notes: list[Note] = []

    def cover(self, span: slice) -> None:
        """Widen ``touched`` to hold some units."""
        if span.stop > span.start:
            first, last = min(self.touched.start, span.start), max(self.touched.stop, span.stop)
            self.touched = slice(first, last)

    def add_noise(self, by_unit: Floats) -> None:
        """Add to each unit's influence what comes through its outcome and its treatment."""

    def weighted_errors(self) -> Floats | None:
        """The estimate's derivative in each unit's log weight; ``None`` holds the weights fixed."""
        return None

    def through_propensity(self) -> Floats | None:
        """Each cluster's influence through the estimation of the propensity, if it has any."""
        fitted, terms = self.averaging.fitted, self.weighted_errors()
        if terms is None or fitted.propensity is None or not terms.any():
            return None
        by_treated = terms if self.averaging.treated else None
        return fitted.propensity.influence(-terms * ~fitted.trimmed, by_treated)

    def mixture(self) -> Iterator[tuple[Cell, Floats]]:
        """For the efficiency bound: each cell in the estimate, with its coefficient by unit."""
        return iter(())

    def rest(self) -> Floats:
        """For the efficiency bound: each unit's influence other than through those cells."""
        return np.zeros(len(self.weights))


class Rule:
    def mixture(self, stratum: Stratum) -> Iterator[tuple[Cell, Floats]]:
        """Each cell in the mix, with its coefficient for every composition."""
        return iter(())

    def observed(self, fitted: FittedStratum) -> Floats:
        """Each unit's observed part."""
        return np.zeros(len(fitted.stratum))

    def score(self, fit: Fit, averaging: Averaging, plain: bool) -> StratumScore | None:
        """The score of a rule that `mixture` and `observed` do not describe."""
        return None


class Component(NamedTuple):
    population: Population
    rule: Rule


Form = dict[Component, float]


def combine(*terms: tuple[float, Form]) -> Form:
    """A linear combination of linear combinations of components."""
    total: Form = {}
    for factor, form in terms:
        for component, coefficient in form.items():
            total[component] = total.get(component, 0.0) + factor * coefficient
    return total


@dataclass(frozen=True)
class At(Rule):
    """The mean outcome in one cell: the paper's psi(z, g)."""

    cell: Cell

    def mixture(self, stratum: Stratum) -> Iterator[tuple[Cell, Floats]]:
        yield self.cell, np.ones(stratum.compositions.shape[1])


@dataclass(frozen=True)
class Allocated(Rule):
    """The mean outcome when each neighbour is treated with its axis's probability.

    With ``z=None`` the unit itself is treated with its subset's probability too.
    """

    z: int | None
    alphas: tuple[float, ...]

    def mixture(self, stratum: Stratum) -> Iterator[tuple[Cell, Floats]]:
        axes, kinds = range(len(stratum.compositions)), stratum.sample.exposure_map.kinds
        tables = [_allocated_levels(stratum, k, self.alphas[k]) for k in axes]
        own = self.alphas[stratum.subset * max(len(kinds), 1)] if self.z is None else self.z
        for z, chance in enumerate([1 - own, own]):
            yield from _product(stratum, z, tables, chance)


@dataclass(frozen=True)
class Smoothed(Rule):
    """The mean outcome over the shares near ``at``, weighted by an Epanechnikov kernel."""

    z: int
    at: tuple[float, ...]
    bandwidth: float

    def tables(self, stratum: Stratum) -> list[Floats]:
        """Per axis, levels by compositions; one with no share in the window has only zeros."""
        levels, tables = stratum.sample.exposure_map.levels, []
        for shares, at, reachable in zip(levels, self.at, stratum.reachable, strict=True):
            kernel = 1 - ((shares - at) / self.bandwidth) ** 2
            table = np.where(kernel > 1e-9, kernel, 0.0)[:, None] * reachable
            tables.append(table / np.maximum(table.sum(axis=0), _NEGLIGIBLE))
        return tables

    def mixture(self, stratum: Stratum) -> Iterator[tuple[Cell, Floats]]:
        return _product(stratum, self.z, self.tables(stratum), 1.0)


@dataclass(frozen=True)
class Exposed(Rule):
    """The share of units that are in a subset, or ``among`` some of it, and seen at an exposure."""

    subset: int
    exposure: tuple[int, ...]
    among: Population | None = None

    def observed(self, fitted: FittedStratum) -> Floats:
        indicator = super().observed(fitted)
        for z in (0, 1) if fitted.stratum.subset == self.subset else ():
            span = fitted.stratum.span(Cell(z, self.exposure))
            indicator[span] = self.among is None or self.among.members[fitted.position[span]]
        return indicator

    def score(self, fit: Fit, averaging: Averaging, plain: bool) -> StratumScore | None:
        return ShareScore(averaging, self.among) if self.among and self.among.within else None


class ShareScore(StratumScore):
    """The mean over compositions of an exposure's share among those that merge with it."""

    def __init__(self, averaging: Averaging, among: Population) -> None:
        super().__init__(averaging)
        assert among.exposure is not None
        fitted, inside = averaging.fitted, among.members[averaging.fitted.position]
        share, self._influence = exposure_share(
            fitted, averaging.target * inside, among.exposure, among.within
        )
        self.predicted = share * inside

    def add_noise(self, by_unit: Floats) -> None:
        by_unit += self._influence

    def rest(self) -> Floats:
        return self.averaging.target * self.predicted + self._influence


@dataclass(frozen=True)
class Among(Rule):
    """The share of units that belong to another population."""

    population: Population

    def observed(self, fitted: FittedStratum) -> Floats:
        return self.population.members[fitted.position].astype(float)


def by_unit(stratum: Stratum, by_composition: Floats) -> Floats:
    """Spread values from compositions to units, as an array that broadcasts over the units."""
    return (
        by_composition[stratum.composition]
        if np.count_nonzero(by_composition != by_composition[0])
        else by_composition[:1]
    )


def binomial(treated: Ints, size: Ints | int, alpha: float) -> Floats:
    """The chance of so many treated among so many, each treated with probability ``alpha``."""
    from scipy.special import gammaln, xlog1py, xlogy

    numbers = np.arange(np.max(size, initial=0) + 1)
    factorials = gammaln(numbers + 1)
    successes, failures = xlogy(numbers, alpha) - factorials, xlog1py(numbers, -alpha) - factorials
    return np.exp(factorials[size] + successes[treated] + failures[size - treated])


def _allocated_levels(stratum: Stratum, axis: int, alpha: float) -> Floats:
    """Levels by compositions: their chances under an allocation."""
    known = _LEVELS.setdefault(stratum, {})
    if (axis, alpha) not in known:
        known[axis, alpha] = stratum.level_table(
            axis, lambda n: binomial(np.arange(n + 1), n, alpha)
        )
    return known[axis, alpha]


def _product(
    stratum: Stratum, z: int, tables: list[Floats], factor: float
) -> Iterator[tuple[Cell, Floats]]:
    """The cells of one arm, when the axes' levels are weighted independently."""
    levels = [np.flatnonzero(table.max(axis=1) > _NEGLIGIBLE).tolist() for table in tables]
    if (count := math.prod(map(len, levels))) > MAX_EXPOSURES:
        raise SupportError(
            f"This effect mixes {count:,} exposures, and the limit is {MAX_EXPOSURES:,}. Group "
            "them with bins= in exposure(), or use fewer subsets."
        )
    for exposure in itertools.product(*levels):
        coefficient = np.full(stratum.compositions.shape[1], float(factor))
        for table, level in zip(tables, exposure, strict=True):
            coefficient *= table[level]
        if coefficient.max() > _NEGLIGIBLE:
            yield Cell(z, exposure), coefficient
