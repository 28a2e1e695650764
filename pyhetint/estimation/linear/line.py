"""A line through the cells of a population, and how its regressors vary there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.linear.cell_shares import CellShares, cell_shares
from pyhetint.estimation.linear.regressors import (
    Regressor,
    Spread,
    evaluate,
    spread_of,
    unbinned,
)
from pyhetint.estimation.population import Averaging, Population, averaging_of
from pyhetint.nuisance.protocols import OutcomeModel
from pyhetint.numerics.imbalance import Target


@dataclass(frozen=True, eq=False)
class Cloud:
    """One stratum's observed cells as the points that a line is fitted to."""

    averaging: Averaging
    pi: CellShares

    @cached_property
    def target(self) -> Target:
        return Target(self.averaging.target, self.pi.classes, len(self.pi.smooth))

    @property
    def masses(self) -> Floats:
        """Each class's weight in the target."""
        return self.target.masses

    @cached_property
    def unbinned(self) -> Floats | None:
        """A regression keeps its own coding of bins, by their lower edges."""
        fitted = self.averaging.fitted
        return None if fitted.propensity is None else unbinned(fitted.stratum)

    @cached_property
    def exposure(self) -> Floats:
        """Axes by cells. A bin stands at the mean of the numbers in it."""
        stratum = self.averaging.fitted.stratum
        if self.unbinned is None:
            return stratum.edges
        starts = [span.start for span in stratum.cells.values()]
        return np.add.reduceat(self.unbinned, starts, axis=1) / np.bincount(stratum.cell)

    def by_cell(self, regressors: Sequence[Regressor], centre: Floats) -> Floats:
        """Regressors by cells."""
        stratum = self.averaging.fitted.stratum
        return evaluate(regressors, stratum, np.arange(len(stratum.cells)), self.exposure, centre)

    def spread(self, values: Floats, masses: Floats | None = None) -> Spread:
        """The regressors' spread under pi, with the classes' own masses or with others."""
        return spread_of(values, self.pi.shares, self.masses if masses is None else masses)

    def observed(self, values: Floats, table: Floats) -> Spread:
        """Their spread under observed weights, of cells by classes."""
        return spread_of(values, *self.pi.as_shares(table))


def clouds_of(fit: Fit, population: Population) -> list[Cloud]:
    """An effect on the treated averages over them, but takes its shares from everyone."""
    averagings = everyone = averaging_of(fit, population)
    if population.treated:
        everyone = averaging_of(fit, replace(population, treated=False))
    weights = {each.fitted: each.target for each in everyone}
    return [Cloud(each, cell_shares(fit, each.fitted, weights[each.fitted])) for each in averagings]


@dataclass(frozen=True, eq=False)
class Line:
    """Regressors for the cells of a population.

    Attributes
    ----------
    centre
        The exposure about which curves are expanded.
    planned
        The clouds of the fit that it was planned on, which saves working them out again.
    regression
        For `ols`, the regression on these very regressors, where the fit was of another.
    for_test
        Whether it only serves to test a smaller line, which any weights on the cells can do.
    scored
        All the coefficients' scores, which last as long as the averaging that asked for them.
    """

    population: Population
    regressors: tuple[Regressor, ...]
    centre: Floats
    planned: Sequence[Cloud] = field(default=(), repr=False)
    regression: OutcomeModel | None = None
    for_test: bool = False
    scored: WeakValueDictionary[tuple[Fit, bool], Any] = field(
        default_factory=WeakValueDictionary, repr=False, init=False
    )

    def clouds(self, fit: Fit) -> Sequence[Cloud]:
        if self.planned and all(cloud.pi.fitted in fit.strata for cloud in self.planned):
            return self.planned
        return clouds_of(fit, self.population)

    def __reduce__(self) -> tuple[Any, ...]:
        return Line, (
            self.population,
            self.regressors,
            self.centre,
            (),
            self.regression,
            self.for_test,
        )
