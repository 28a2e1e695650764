"""A multinomial logit with an offset, free intercepts and a fixed ridge on its slopes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.logit import weigh
from pyhetint.numerics.newton import WORTH_ROUGH, Solver, maximize
from pyhetint.numerics.softmax_curvature import MAX_DENSE, Curvature
from pyhetint.numerics.softmax_masses import Masses

RIDGE = 20.0
# Pins the intercepts' common level, and any intercept that the data would send to infinity.
_INTERCEPT_RIDGE = 1e-7
# A subsample's Hessian is built if it takes fewer products than this for each unit and coefficient:
# about the cost of the extra steps that an approximation needs, without outliers and with them.
_WORTH_DENSE, _WORTH_DENSE_WITH_OUTLIERS = 150, 2_000
# An outlier, such as a unit at a rare level, has this many times the average leverage.
_OUTLYING = 20.0
# Below this, a probability or its numerator may have underflowed in single precision.
_LEAST_SINGLE = 1e-25
_LEAST_DOUBLE = 1e-300


@dataclass(frozen=True, eq=False)
class Softmax:
    """The likelihood. A unit's class k has probability proportional to ``base[k] exp(b_k'x)``.

    Attributes
    ----------
    base
        Classes by units: the exponential of the offset. Zero rules a class out.
    terms
        Whitened, with the constant first.
    chosen
        Each unit's class, ascending; every class occurs.
    ridge
        The penalty on the slopes: one for all classes, or one each.
    """

    base: Floats
    terms: Floats
    chosen: Ints
    weights: Floats | None
    ridge: Floats | float = RIDGE

    def fit(self) -> tuple[Floats, bool, Floats]:
        """The coefficients by class, whether they converged, and the chosen classes' chances."""
        start = np.zeros_like(self._totals)
        if len(start) == 1:
            return start, True, self.probabilities(start)[0]
        few = self._subsample()
        expected = few.base @ (few._weighted[0] / few.base.sum(axis=0))
        start[:, 0] = np.log(self._totals[:, 0] / expected)
        products = start.size * (len(few.chosen) + 2 * start.size)
        worth = _WORTH_DENSE_WITH_OUTLIERS if len(self._outliers) else _WORTH_DENSE
        dense = start.size <= MAX_DENSE or products <= worth * len(self.chosen)

        def curvature(coefficients: Floats) -> Solver:
            found = few.curvature(coefficients)
            return found.dense() if dense else found.approximate()

        reach = float(np.sqrt(self._leverage.max()))
        single, double = (Masses(self.base, self.terms, reach, p) for p in (np.float32, np.float64))
        rough = partial(self._objective, single) if self.base.size >= WORTH_ROUGH else None
        objective = partial(self._objective, double)
        coefficients, converged = maximize(objective, curvature, start, len(self.chosen), rough)
        last = double if double.used else single
        return coefficients, converged, self._observed(last, coefficients)

    def probabilities(self, coefficients: Floats) -> Floats:
        """Classes by units."""
        return probabilities(self.base, self.terms, coefficients)

    def curvature(self, coefficients: Floats) -> Curvature:
        return Curvature(self.probabilities(coefficients), self.terms, self.weights, self._ridge)

    def _observed(self, masses: Masses, coefficients: Floats) -> Floats:
        """Each unit's probability of its own class, as precise as the coefficients are."""
        own, observed = np.empty((2, len(self.chosen)))
        with np.errstate(all="ignore"):
            for units, _, mass in masses.at(coefficients):
                own[units] = mass[self.chosen[units], np.arange(mass.shape[1])]
                np.divide(own[units], mass.sum(axis=0), out=observed[units])
        if len(doubtful := np.flatnonzero(~(np.minimum(own, observed) > _LEAST_SINGLE))):
            table = probabilities(self.base[:, doubtful], self.terms[:, doubtful], coefficients)
            observed[doubtful] = table[self.chosen[doubtful], np.arange(len(doubtful))]
        return observed

    @cached_property
    def _weighted(self) -> Floats:
        return weigh(self.terms, self.weights)

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.chosen, np.arange(len(self.base)))

    @cached_property
    def _totals(self) -> Floats:
        return np.add.reduceat(self._weighted, self._starts, axis=1).T

    @cached_property
    def _ridge(self) -> Floats:
        ridge = np.full((len(self.base), len(self.terms)), np.reshape(self.ridge, (-1, 1)))
        ridge[:, 0] = _INTERCEPT_RIDGE
        return ridge

    def _objective(self, masses: Masses, coefficients: Floats) -> tuple[float, Floats]:
        penalty = self._ridge * coefficients
        value = float(np.vdot(coefficients, self._totals - penalty / 2))
        gradient = self._totals - penalty
        for units, terms, mass in masses.at(coefficients):
            weights = terms[0] if self.weights is None else self.weights[units].astype(mass.dtype)
            total = mass.sum(axis=0)
            value -= float(np.log(total) @ weights)
            gradient -= mass @ (terms * (weights / total)).T
        return value, gradient

    @cached_property
    def _leverage(self) -> Floats:
        """Each unit's, times the number of units."""
        leverage: Floats = np.einsum("tu,tu->u", self.terms, self.terms)
        return leverage

    @cached_property
    def _outliers(self) -> Ints:
        return np.flatnonzero(self._leverage > _OUTLYING * len(self.terms))

    def _subsample(self) -> Softmax:
        """A cheap Hessian: the outliers, and evenly spaced units of each class for the others."""
        wanted = max(400 * len(self.terms), len(self.chosen) // 40)
        if len(self.chosen) < 2 * wanted:
            return self
        sizes = np.diff(self._starts, append=len(self.chosen))
        taken = np.minimum(sizes, np.maximum(sizes * wanted // len(self.chosen), 50))
        stride = np.repeat(sizes / taken, taken)
        within = np.arange(taken.sum()) - np.repeat(taken.cumsum() - taken, taken)
        units = np.repeat(self._starts, taken) + (within * stride).astype(np.intp)
        if len(self._outliers):
            stands_for = np.zeros(len(self.chosen))
            stands_for[units], stands_for[self._outliers] = stride, 1.0
            stride = stands_for[units := np.flatnonzero(stands_for)]
        weights = stride * self._weighted[0, units]
        base, terms = self.base.take(units, axis=1), self.terms.take(units, axis=1)
        return Softmax(base, terms, self.chosen[units], weights, self.ridge)


@dataclass(frozen=True, eq=False)
class SoftmaxFit:
    """A softmax fitted to some ``units``; ``base`` and ``terms`` cover the others too.

    ``observed`` is each of those units' probability of its own class.
    """

    model: Softmax
    coefficients: Floats
    converged: bool
    observed: Floats
    base: Floats
    terms: Floats
    units: slice | Ints

    @cached_property
    def table(self) -> Floats:
        """Classes by all units. The default estimator does without it."""
        return probabilities(self.base, self.terms, self.coefficients)

    def influence(self, by_log: Floats) -> tuple[Floats, Floats]:
        """Follow a statistic's derivative in the logarithm of `table` back through the fit.

        Returns
        -------
        by_unit, by_base
            Each unit's influence through the coefficients; and the derivative in the logarithm of
            ``base``, allowing for the coefficients' response to it.
        """
        model, fitted = self.model, self.table[:, self.units]
        by_base = by_log - self.table * by_log.sum(axis=0)
        index = self._solve(by_base @ self.terms.T) @ model.terms
        index -= np.einsum("ku,ku->u", fitted, index)
        if model.weights is not None:
            index *= model.weights
        by_unit = np.zeros(by_log.shape[1])
        by_unit[self.units] = index[model.chosen, np.arange(len(model.chosen))]
        by_base[:, self.units] -= np.multiply(index, fitted, out=index)
        return by_unit - by_unit.mean(), by_base

    @cached_property
    def _solve(self) -> Solver:
        return self.model.curvature(self.coefficients).exact()


def fit_softmax(
    base: Floats,
    terms: Floats,
    units: slice | Ints,
    chosen: Ints,
    weights: Floats | None,
    ridge: Floats | float,
) -> SoftmaxFit:
    """Fit to the given units, whose classes ``chosen`` are ascending."""
    weights = None if weights is None else weights[units]
    model = Softmax(_columns(base, units), _columns(terms, units), chosen, weights, ridge)
    return SoftmaxFit(model, *model.fit(), base, terms, units)


def _columns(lines: Floats, units: slice | Ints) -> Floats:
    """``lines[:, units]``, keeping each line consecutive in memory."""
    return lines[:, units] if isinstance(units, slice) else lines.take(units, axis=1)


def probabilities(base: Floats, terms: Floats, coefficients: Floats) -> Floats:
    """Classes by units, for any units; all zero for one that can be in none of the classes."""
    table = np.empty_like(base)
    for part in blocks(base.shape[1], len(base)):
        if coefficients[:, 1:].any():
            mass = coefficients @ terms[:, part]
            np.exp(np.clip(mass, -400.0, 400.0, out=mass), out=mass)
            mass *= base[:, part]
        else:
            mass = np.exp(coefficients[:, :1]) * base[:, part]
        np.divide(mass, np.maximum(mass.sum(axis=0), _LEAST_DOUBLE), out=table[:, part])
    return table
