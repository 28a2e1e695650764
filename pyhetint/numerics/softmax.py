"""A multinomial logit with an offset, free intercepts and a fixed ridge on its slopes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.newton import ROUGH_ENOUGH, WORTH_ROUGH, Solver, maximize

RIDGE = 20.0
# Pins the intercepts' common level, and any intercept that the data would send to infinity.
_INTERCEPT_RIDGE = 1e-7
# With more coefficients than this, the Hessian is approximated and never built...
_MAX_DENSE = 600
# ...unless a subsample's takes fewer products than this for each unit and coefficient. That is
# about the cost of the extra steps that the approximation needs, without outliers and with them.
_WORTH_DENSE, _WORTH_DENSE_WITH_OUTLIERS = 150, 2_000
# An outlier, such as a unit at a rare level, has this many times the average leverage.
_OUTLYING = 20.0
# So many values go through the objective at once. With fewer, two threads wait for each other.
_AT_ONCE = 1 << 18
# With more classes than this, the approximation is only its diagonal.
_MAX_COUPLED = 2_000
# The approximation is exact along terms whose class means lie this many deviations apart.
_APART = 1.0
# Below this, a probability or its numerator may have underflowed in single precision.
_LEAST_SINGLE = 1e-25
_LEAST_DOUBLE = 1e-300


class _Chunk(NamedTuple):
    """The units that go through the objective at once."""

    base: Floats
    terms: Floats
    weighted: Floats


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

    def fit(self) -> tuple[Floats, bool]:
        """The coefficients, classes by terms, and whether they converged."""
        start = np.zeros_like(self._totals)
        if len(start) == 1:
            return start, True
        few = self._subsample()
        expected = few.base @ (few._weighted[0] / few.base.sum(axis=0))
        start[:, 0] = np.log(self._totals[:, 0] / expected)
        products = start.size * (len(few.chosen) + 2 * start.size)
        worth = _WORTH_DENSE_WITH_OUTLIERS if len(self._outliers) else _WORTH_DENSE
        dense = start.size <= _MAX_DENSE or products <= worth * len(self.chosen)
        curvature = few._exact_curvature if dense else few._approximate_curvature
        rough = None
        if self.base.size >= WORTH_ROUGH:
            rough = partial(self._objective, self._blocks(np.float32))
        objective = partial(self._objective, self._blocks(np.float64))
        return maximize(objective, curvature, start, len(self.chosen), rough)

    def probabilities(self, coefficients: Floats) -> Floats:
        """Classes by units."""
        return probabilities(self.base, self.terms, coefficients)

    def observed(self, coefficients: Floats) -> Floats:
        """Each unit's probability of its own class, as precise as the coefficients are."""
        if len(self.chosen) >= ROUGH_ENOUGH:
            with np.errstate(all="ignore"):
                own, total = self._own_masses(coefficients, np.float32)
                if np.minimum(own, observed := own / total).min() > _LEAST_SINGLE:
                    return observed
        own, total = self._own_masses(coefficients, np.float64)
        return own / np.maximum(total, _LEAST_DOUBLE)

    def _own_masses(self, coefficients: Floats, precision: type) -> tuple[Floats, Floats]:
        """The numerators and denominators of `observed`."""
        own, total = np.empty((2, len(self.chosen)))
        for part in blocks(len(own), len(self.base), size=_AT_ONCE):
            arrays = self.base[:, part], self.terms[:, part], coefficients
            cast: list[Floats] = [each.astype(precision, copy=False) for each in arrays]
            mass, total[part] = _masses(cast[0], cast[1], cast[2], clip=precision is np.float64)
            own[part] = mass[self.chosen[part], np.arange(mass.shape[1])]
        return own, total

    def curvature(self, coefficients: Floats) -> Solver:
        """A function that applies the inverse of minus the Hessian to classes-by-terms arrays."""
        if coefficients.size <= _MAX_DENSE:
            return self._exact_curvature(coefficients)
        approximation = self._approximate_curvature(coefficients)
        return _Iterative(self, self.probabilities(coefficients), approximation)

    def _exact_curvature(self, coefficients: Floats) -> Solver:
        return self._dense_curvature(self.probabilities(coefficients), self.terms)

    def _dense_curvature(self, fitted: Floats, terms: Floats) -> Solver:
        """`curvature` for the given terms alone, of which the first is the constant."""
        n_classes, n_terms, size = len(fitted), len(terms), len(fitted) * len(terms)
        rooted = terms if self.weights is None else terms * np.sqrt(self.weights)
        hessian, own = np.diag(self._ridge[:, :n_terms].ravel()), np.zeros((size, n_terms))
        for part in blocks(len(self.chosen), size, 1024):
            scaled = (fitted[:, None, part] * rooted[:, part]).reshape(size, -1)
            hessian -= scaled @ scaled.T
            own += scaled @ rooted[:, part].T
        classes = np.arange(n_classes)
        by_class = hessian.reshape(n_classes, n_terms, n_classes, n_terms)
        by_class[classes, :, classes] += own.reshape(n_classes, n_terms, n_terms)
        # Raising every intercept changes nothing, so rounding must not be free to do it.
        by_class[:, 0, :, 0] += 1.0
        return _Dense(np.linalg.inv(hessian))

    def _approximate_curvature(self, coefficients: Floats) -> Solver:
        """As `curvature`, were the classes' probabilities related to the leading terms alone.

        The Hessian then has a block for those, and one of classes by classes for each other term.
        """
        fitted = self.probabilities(coefficients)
        variance = (fitted * (1 - fitted)) @ self._weighted[0]
        if len(fitted) > _MAX_COUPLED:
            return lambda gradient: gradient / (variance[:, None] + self._ridge)
        leading = self._leading(fitted)
        exact = self._dense_curvature(fitted, leading @ self.terms)
        fitted *= np.sqrt(self._weighted[0])
        block = -(fitted @ fitted.T)
        np.fill_diagonal(block, variance + self._ridge[:, -1])
        others, rest = np.linalg.inv(block), np.eye(len(self.terms)) - leading.T @ leading
        return lambda gradient: exact(gradient @ leading.T) @ leading + others @ gradient @ rest

    def _leading(self, fitted: Floats) -> Floats:
        """The constant, and the orthonormal mixes of terms whose means differ most by class.

        Cluster size is one, since it rules classes out.
        """
        totals = fitted @ self._weighted.T
        means = totals[:, 1:] / (totals[:, :1] + self._ridge[:, -1:])
        _, spreads, mixes = np.linalg.svd(means, full_matrices=False)
        mixes = mixes[spreads > _APART][: max(_MAX_DENSE // len(fitted) - 1, 0)]
        leading = np.zeros((1 + len(mixes), len(self.terms)))
        leading[0, 0], leading[1:, 1:] = 1.0, mixes
        return leading

    @cached_property
    def _weighted(self) -> Floats:
        return self.terms if self.weights is None else self.terms * self.weights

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

    def _blocks(self, precision: type) -> list[_Chunk]:
        found = []
        for part in blocks(len(self.chosen), len(self.base) + len(self.terms), size=_AT_ONCE):
            terms: Floats = self.terms[:, part].astype(precision, copy=False)
            weighted = terms
            if self.weights is not None:
                weighted = self._weighted[:, part].astype(precision, copy=False)
            found.append(_Chunk(self.base[:, part].astype(precision, copy=False), terms, weighted))
        return found

    def _objective(self, parts: list[_Chunk], coefficients: Floats) -> tuple[float, Floats]:
        penalty = self._ridge * coefficients
        value = float(np.vdot(coefficients, self._totals - penalty / 2))
        gradient = self._totals - penalty
        coefficients = coefficients.astype(parts[0].terms.dtype)
        for base, terms, weighted in parts:
            mass, total = _masses(base, terms, coefficients)
            value -= float(np.log(total) @ weighted[0])
            gradient -= mass @ (weighted / total).T
        return value, gradient

    @cached_property
    def _outliers(self) -> Ints:
        leverage = np.einsum("tu,tu->u", self.terms, self.terms)
        return np.flatnonzero(leverage > _OUTLYING * len(self.terms))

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
    """A softmax fitted to some ``units``; ``base`` and ``terms`` cover the others too."""

    model: Softmax
    coefficients: Floats
    converged: bool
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
        return self.model.curvature(self.coefficients)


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
        mass, total = _masses(base[:, part], terms[:, part], coefficients, clip=True)
        np.divide(mass, np.maximum(total, _LEAST_DOUBLE), out=table[:, part])
    return table


def _masses(
    base: Floats, terms: Floats, coefficients: Floats, clip: bool = False
) -> tuple[Floats, Floats]:
    """The probabilities' numerators, classes by units, and their denominators.

    Without ``clip`` they may overflow, which the caller must notice.
    """
    if not coefficients[:, 1:].any():
        mass = np.exp(coefficients[:, :1]) * base
    else:
        mass = coefficients @ terms
        np.exp(np.clip(mass, -400.0, 400.0, out=mass) if clip else mass, out=mass)
        mass *= base
    return mass, mass.sum(axis=0)


@dataclass(frozen=True, eq=False)
class _Dense:
    inverse: Floats

    def __call__(self, gradient: Floats) -> Floats:
        return (self.inverse @ gradient.ravel()).reshape(gradient.shape)


@dataclass(frozen=True, eq=False)
class _Iterative:
    model: Softmax
    fitted: Floats
    approximation: Solver

    def __call__(self, gradient: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        shape = (gradient.size, gradient.size)
        solution, _ = cg(
            LinearOperator(shape, self._multiply, dtype=float),
            gradient.ravel(),
            rtol=1e-6,
            maxiter=200,
            M=LinearOperator(shape, self._precondition, dtype=float),
        )
        return solution.reshape(gradient.shape)

    def _multiply(self, vector: Floats) -> Floats:
        model, direction = self.model, vector.reshape(len(self.fitted), -1)
        product = model._ridge * direction
        product[:, 0] += direction[:, 0].sum()
        for part in blocks(len(model.chosen), len(direction), 64):
            fitted, change = self.fitted[:, part], direction @ model.terms[:, part]
            change -= np.einsum("ku,ku->u", fitted, change)
            change *= fitted
            product += change @ model._weighted[:, part].T
        return product.ravel()

    def _precondition(self, vector: Floats) -> Floats:
        return self.approximation(vector.reshape(len(self.fitted), -1)).ravel()
