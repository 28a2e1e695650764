"""A multinomial logit with an offset, free intercepts and a fixed ridge on its slopes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.newton import Solver, maximize

RIDGE = 20.0
# Pins the intercepts' common level, and any intercept that the data would send to infinity.
_INTERCEPT_RIDGE = 1e-7
# With more coefficients or classes than this, conjugate gradients replace the Hessian.
_MAX_DENSE = 2_000
_MAX_DENSE_CLASSES = 120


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
    """

    base: Floats
    terms: Floats
    chosen: Ints
    weights: Floats | None

    def fit(self) -> tuple[Floats, bool]:
        """The coefficients, classes by terms, and whether they converged."""
        start = np.zeros_like(self._totals)
        if len(start) == 1:
            return start, True
        few = self._subsample()
        expected = few.probabilities(start) @ few._weighted[0]
        start[:, 0] = np.log(self._totals[:, 0] / expected)
        rough = partial(few.curvature, accuracy=1e-2)
        return maximize(self._objective, rough, start, len(self.chosen))

    def probabilities(self, coefficients: Floats) -> Floats:
        """Classes by units."""
        return probabilities(self.base, self.terms, coefficients)

    def observed(self, coefficients: Floats) -> Floats:
        """Each unit's probability of its own class."""
        observed = np.empty(len(self.chosen))
        for part in blocks(len(observed), len(self.base)):
            mass, total = _masses(self.base[:, part], self.terms[:, part], coefficients)
            observed[part] = mass[self.chosen[part], np.arange(len(total))] / total
        return observed

    def curvature(self, coefficients: Floats, accuracy: float = 1e-5) -> Solver:
        """A function that applies the inverse of minus the Hessian to classes-by-terms arrays."""
        fitted = self.probabilities(coefficients)
        if coefficients.size > _MAX_DENSE or len(coefficients) > _MAX_DENSE_CLASSES:
            return _Iterative(self, fitted, accuracy)
        (n_classes, n_terms), size = coefficients.shape, coefficients.size
        rooted = self.terms if self.weights is None else self.terms * np.sqrt(self.weights)
        hessian, own = np.diag(np.tile(self._ridge, n_classes)), np.zeros((size, n_terms))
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

    def total_score(self, change: Floats) -> Floats:
        """Classes by terms: the weighted sum of a classes-by-units array times the terms."""
        return change @ self._weighted.T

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
        return np.concatenate([[_INTERCEPT_RIDGE], np.full(len(self.terms) - 1, RIDGE)])

    def _objective(self, coefficients: Floats) -> tuple[float, Floats]:
        penalty = self._ridge * coefficients
        value = float(np.vdot(coefficients, self._totals - penalty / 2))
        gradient, ones = self._totals - penalty, np.ones(len(self.base))
        for part in blocks(len(self.chosen), len(self.base)):
            mass = coefficients @ self.terms[:, part]
            np.exp(mass, out=mass)
            mass *= self.base[:, part]
            total = ones @ mass
            value -= np.log(total) @ self._weighted[0, part]
            gradient -= mass @ (self._weighted[:, part] / total).T
        return value, gradient

    def _subsample(self) -> Softmax:
        """Evenly spaced units of every class, weighted to stand for all: a cheap Hessian."""
        wanted = max(400 * len(self.terms), len(self.chosen) // 40)
        if len(self.chosen) < 2 * wanted:
            return self
        sizes = np.diff(self._starts, append=len(self.chosen))
        taken = np.minimum(sizes, np.maximum(sizes * wanted // len(self.chosen), 50))
        stride = np.repeat(sizes / taken, taken)
        within = np.arange(taken.sum()) - np.repeat(taken.cumsum() - taken, taken)
        units = np.repeat(self._starts, taken) + (within * stride).astype(np.intp)
        weights = stride * self._weighted[0, units]
        return Softmax(self.base[:, units], self.terms[:, units], self.chosen[units], weights)


def probabilities(base: Floats, terms: Floats, coefficients: Floats) -> Floats:
    """Classes by units, for any units; all zero for one that can be in none of the classes."""
    table = np.empty_like(base)
    for part in blocks(base.shape[1], len(base)):
        np.divide(*_masses(base[:, part], terms[:, part], coefficients), out=table[:, part])
    return table


def _masses(base: Floats, terms: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """The probabilities' numerators, classes by units, and their denominators."""
    mass = coefficients @ terms
    np.exp(np.clip(mass, -400.0, 400.0, out=mass), out=mass)
    mass *= base
    return mass, np.maximum(mass.sum(axis=0), 1e-300)


@dataclass(frozen=True, eq=False)
class _Dense:
    inverse: Floats

    def __call__(self, gradient: Floats) -> Floats:
        return (self.inverse @ gradient.ravel()).reshape(gradient.shape)


@dataclass(frozen=True, eq=False)
class _Iterative:
    model: Softmax
    fitted: Floats
    accuracy: float

    def __call__(self, gradient: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        shape = (gradient.size, gradient.size)
        solution, _ = cg(
            LinearOperator(shape, self._multiply, dtype=float),
            gradient.ravel(),
            rtol=self.accuracy,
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
        diagonal, intercepts = self._approximation
        gradient = vector.reshape(diagonal.shape)
        step = gradient / diagonal
        if intercepts is not None:
            step[:, 0] = intercepts @ gradient[:, 0]
        return step.ravel()

    @cached_property
    def _approximation(self) -> tuple[Floats, Floats | None]:
        """The Hessian's diagonal and, if it is small enough, the inverse of the intercepts' block.

        That block is the ill-conditioned one: cells that few compositions share barely tie their
        intercepts to the rest.
        """
        model, fitted = self.model, self.fitted
        diagonal = (fitted * (1 - fitted)) @ (model._weighted * model.terms).T + model._ridge
        if len(fitted) > _MAX_DENSE:
            return diagonal, None
        rooted = fitted * np.sqrt(model._weighted[0])
        block = -(rooted @ rooted.T)
        np.fill_diagonal(block, diagonal[:, 0])
        return diagonal, np.linalg.inv(block + 1.0)
