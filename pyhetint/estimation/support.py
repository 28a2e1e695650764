"""Which units can be compared across given cells, and whether the data can carry the comparison."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools
from pyhetint.estimation.components import MAX_EXPOSURES, At, Component, Form
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Population, Scope, averaging_of
from pyhetint.numerics.grouping import count_distinct, from_bits, to_bits
from pyhetint.sample.strata import Cell, Stratum, name_cell

# Per stratum: the compositions that qualify, as bits, and the units that a known design allows.
_Eligible = dict[FittedStratum, tuple[int, Bools | None]]
CONSTANT = "the outcome does not vary within its cells"


class CommonSupport(NamedTuple):
    """Cells that can be compared on one population."""

    population: Population
    n_clusters: int
    omitted: float

    def form(self, *terms: tuple[float, Cell]) -> Form:
        return {Component(self.population, At(cell)): sign for sign, cell in terms}


class Support:
    """Answers for one fit. Equal populations are one object, so their means are scored once."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._strata: dict[int, list[FittedStratum]] = {}
        for fitted in fit.strata:
            self._strata.setdefault(fitted.stratum.subset, []).append(fitted)
        self._populations: dict[Hashable, Population] = {}
        self._compositions: dict[tuple[FittedStratum, Scope], int] = {}
        self._exposures: dict[int, tuple[list[tuple[int, ...]], bool]] = {}
        self._met: dict[Population, list[FittedStratum]] = {}
        self._counts: dict[tuple[FittedStratum, Population, Cell], tuple[int, bool]] = {}

    @property
    def subsets(self) -> list[int]:
        """The subsets that have averaged units."""
        return list(self._strata)

    def strata(self, subset: int) -> list[Stratum]:
        return [fitted.stratum for fitted in self._strata[subset]]

    def exposures(self, subset: int) -> tuple[list[tuple[int, ...]], bool]:
        """The exposures to consider for a subset, and whether they include all possible ones."""
        if subset not in self._exposures:
            self._exposures[subset] = self._list_exposures(subset)
        return self._exposures[subset]

    def _list_exposures(self, subset: int) -> tuple[list[tuple[int, ...]], bool]:
        strata = self.strata(subset)
        levels = [
            np.flatnonzero(np.hstack(tables).any(axis=1)).tolist()
            for tables in zip(*(stratum.reachable for stratum in strata), strict=True)
        ]
        if math.prod(map(len, levels)) <= MAX_EXPOSURES:
            return list(itertools.product(*levels)), True
        return sorted({cell.exposure for stratum in strata for cell in stratum.cells}), False

    def clusters(self, subset: int, cell: Cell) -> int:
        """The error groups with an outcome in a cell."""
        return sum(fitted.support.get(cell, 0) for fitted in self._strata[subset])

    def population(self, subsets: Iterable[int], cells: Sequence[Cell], scope: Scope) -> Population:
        """The units of these subsets that could be in every one of the cells."""
        return self._population(self._eligible(subsets, cells, scope), scope)

    def part(
        self,
        population: Population,
        whole: Population,
        exposure: tuple[int, ...] | None = None,
        within: tuple[tuple[int, ...], ...] = (),
    ) -> Population:
        """A population weighted as a part of another, and by its shares at an exposure."""
        if population is whole and exposure is None:
            return population
        part = replace(population, part_of=whole, exposure=exposure, within=within)
        return self._populations.setdefault((population, whole, exposure, within), part)

    def compare(
        self, subset: int, cells: Sequence[Cell], scope: Scope, constant: bool = False
    ) -> CommonSupport | str | None:
        """The comparison; or why it lacks support; or ``None`` if no unit could be in all cells.

        ``constant`` lets cells be compared although the outcome varies in none of them.
        """
        eligible = self._eligible([subset], cells, scope)
        if not eligible:
            return None
        least = self.fit.settings.min_clusters
        seen = [self.clusters(subset, cell) for cell in cells]
        if min(seen) < least:
            return self._too_few(min(seen), cells[seen.index(min(seen))])

        whole = self._population(eligible, scope)
        counts = {f: [self._count(f, whole, cell) for cell in cells] for f in eligible}
        fewest = {fitted: min(n for n, _ in found) for fitted, found in counts.items()}
        kept = [fitted for fitted in eligible if fewest[fitted] >= least]
        if not kept:
            best = max(fewest, key=fewest.__getitem__)
            thinnest = cells[[n for n, _ in counts[best]].index(fewest[best])]
            return f"{self._too_few(fewest[best], thinnest)} among comparable units"
        if not constant and all(same for fitted in kept for _, same in counts[fitted]):
            return CONSTANT
        population = self._population({fitted: eligible[fitted] for fitted in kept}, scope)
        if scope.treated and (treated := self.arm_clusters(population, 1)) < least:
            return f"{treated} clusters with a treated unit, fewer than {least}"
        omitted = 0.0
        if population is not whole:
            omitted = sum(
                p.target.sum() for p in averaging_of(self.fit, whole) if p.fitted not in kept
            )
        n_clusters = min(sum(counts[f][i][0] for f in kept) for i in range(len(cells)))
        return CommonSupport(population, n_clusters, float(omitted))

    def carries(self, component: Component) -> bool:
        """Whether a cell's mean, planned on a larger sample, has support in this one."""
        population, rule = component
        assert isinstance(rule, At)
        if population not in self._met:
            self._met[population] = [
                averaging.fitted for averaging in averaging_of(self.fit, population)
            ]
        counts = [self._count(fitted, population, rule.cell)[0] for fitted in self._met[population]]
        return min(counts, default=0) >= self.fit.settings.min_clusters

    def arm_clusters(self, population: Population, z: int) -> int:
        """The error groups in which the population has a unit with own treatment ``z``."""
        groups = [np.empty(0, dtype=np.intp)]
        for subset in population.subsets:
            for fitted in self._strata[subset]:
                arm = fitted.stratum.arm(z)
                groups.append(fitted.supporting(arm, population.members[fitted.position[arm]]))
        return count_distinct(np.concatenate(groups))

    def _too_few(self, count: int, cell: Cell) -> str:
        where, least = name_cell(self.fit.sample, cell), self.fit.settings.min_clusters
        adjusted = self.fit.sample.responded is not None
        if adjusted and any(cell in fitted.stratum.cells for fitted in self.fit.strata):
            where += " with an outcome"
        if not count:
            return f"no unit {where}"
        return f"{count} cluster{'s' * (count > 1)} {where}, fewer than {least}"

    def _eligible(self, subsets: Iterable[int], cells: Sequence[Cell], scope: Scope) -> _Eligible:
        eligible: _Eligible = {}
        for fitted in (each for subset in subsets for each in self._strata[subset]):
            allowed = None
            if not (compositions := self._allowing(fitted, cells, scope)):
                continue
            masks = [fitted.propensity.allows(cell) for cell in cells if fitted.propensity]
            if limits := [mask for mask in masks if mask is not None]:
                allowed = np.all([*limits, _units(fitted, compositions, scope)], axis=0)
            if allowed is None or allowed.any():
                eligible[fitted] = compositions, allowed
        return eligible

    def _allowing(self, fitted: FittedStratum, cells: Sequence[Cell], scope: Scope) -> int:
        """The scope's compositions that allow all the cells' exposures."""
        if (found := self._compositions.get((fitted, scope))) is None:
            found = to_bits(fitted.stratum.composition_totals(scope.covers(fitted) * 1.0) > 0)
            self._compositions[fitted, scope] = found
        for cell in cells:
            found &= fitted.stratum.possible_bits(cell)
        return found

    def _population(self, eligible: _Eligible, scope: Scope) -> Population:
        key: tuple[Hashable, ...] = (scope,)
        for fitted, (compositions, allowed) in eligible.items():
            key += fitted.start, compositions, None if allowed is None else to_bits(allowed)
        if key not in self._populations:
            units = {
                fitted: _units(fitted, compositions, scope) if mask is None else mask
                for fitted, (compositions, mask) in eligible.items()
            }
            self._populations[key] = Population.of(self.fit, units, scope)
        return self._populations[key]

    def _count(self, fitted: FittedStratum, population: Population, cell: Cell) -> tuple[int, bool]:
        """The population's error groups in a cell, and whether its outcome is constant there."""
        if (fitted, population, cell) not in self._counts:
            span = fitted.stratum.span(cell)
            inside = population.members[fitted.position[span]]
            group, outcome = fitted.supporting(span, inside), fitted.stratum.outcome[span][inside]
            constant = bool((outcome == outcome[:1]).all())
            self._counts[fitted, population, cell] = count_distinct(group), constant
        return self._counts[fitted, population, cell]


def _units(fitted: FittedStratum, compositions: int, scope: Scope) -> Bools:
    """A scope's units with some compositions, which are given as bits."""
    stratum = fitted.stratum
    allowed = from_bits(compositions, stratum.compositions.shape[1])
    return allowed[stratum.composition] & scope.covers(fitted)
