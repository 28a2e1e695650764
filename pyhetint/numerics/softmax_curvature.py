"""Ways to apply the inverse of a softmax's information, from exact to rough."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhetint._types import Floats
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.logit import weigh
from pyhetint.numerics.newton import Solver

# With more coefficients than this, the Hessian is approximated and seldom built.
MAX_DENSE = 600
# With more classes than this, the approximation is only its diagonal.
_MAX_COUPLED = 2_000
# The approximation is exact along terms whose class means lie this many deviations apart.
_APART = 1.0


@dataclass(frozen=True, eq=False)
class Curvature:
    """Minus the Hessian. Its solvers take and give arrays of classes by terms.

    Attributes
    ----------
    fitted
        The probabilities, classes by units.
    terms
        Whitened, with the constant first.
    ridge
        The penalty, classes by terms.
    """

    fitted: Floats
    terms: Floats
    weights: Floats | None
    ridge: Floats

    def exact(self) -> Solver:
        if self.ridge.size <= MAX_DENSE:
            return self.dense()
        return partial(self._iterate, self.approximate())

    def dense(self) -> Solver:
        fitted, terms = self.fitted, self.terms
        (n_classes, n_terms), size = self.ridge.shape, self.ridge.size
        rooted = terms if self.weights is None else terms * np.sqrt(self.weights)
        hessian, own = np.diag(self.ridge.ravel()), np.zeros((size, n_terms))
        for part in blocks(terms.shape[1], size, 1024):
            scaled = (fitted[:, None, part] * rooted[:, part]).reshape(size, -1)
            hessian -= scaled @ scaled.T
            own += scaled @ rooted[:, part].T
        classes = np.arange(n_classes)
        by_class = hessian.reshape(n_classes, n_terms, n_classes, n_terms)
        by_class[classes, :, classes] += own.reshape(n_classes, n_terms, n_terms)
        # Raising every intercept changes nothing, so rounding must not be free to do it.
        by_class[:, 0, :, 0] += 1.0
        return partial(_times, np.linalg.inv(hessian))

    def approximate(self) -> Solver:
        """As if the classes' probabilities were related to the leading terms alone.

        The Hessian then has a block for those, and one of classes by classes for each other term.
        """
        fitted, weights, ridge = self.fitted, self._weighted[0], self.ridge
        variance = (fitted * (1 - fitted)) @ weights
        if len(fitted) > _MAX_COUPLED:
            return lambda gradient: gradient / (variance[:, None] + ridge)
        leading = self._leading()
        exact = Curvature(
            fitted, leading @ self.terms, self.weights, ridge[:, : len(leading)]
        ).dense()
        rooted = fitted if self.weights is None else fitted * np.sqrt(weights)
        block = -(rooted @ rooted.T)
        np.fill_diagonal(block, variance + ridge[:, -1])
        others, rest = np.linalg.inv(block), np.eye(len(self.terms)) - leading.T @ leading
        return lambda gradient: exact(gradient @ leading.T) @ leading + others @ gradient @ rest

    @cached_property
    def _weighted(self) -> Floats:
        return weigh(self.terms, self.weights)

    def _leading(self) -> Floats:
        """The constant, and the orthonormal mixes of terms whose means differ most by class.

        Cluster size is one, since it rules classes out.
        """
        totals = self.fitted @ self._weighted.T
        means = totals[:, 1:] / (totals[:, :1] + self.ridge[:, -1:])
        _, spreads, mixes = np.linalg.svd(means, full_matrices=False)
        mixes = mixes[spreads > _APART][: max(MAX_DENSE // len(self.fitted) - 1, 0)]
        leading = np.zeros((1 + len(mixes), len(self.terms)))
        leading[0, 0], leading[1:, 1:] = 1.0, mixes
        return leading

    def _iterate(self, approximation: Solver, gradient: Floats) -> Floats:
        """Conjugate gradients, which need only products with the Hessian."""
        from scipy.sparse.linalg import LinearOperator, cg

        def operator(apply: Solver) -> LinearOperator:
            return LinearOperator(
                (gradient.size, gradient.size),
                lambda vector: apply(vector.reshape(gradient.shape)).ravel(),
                dtype=float,
            )

        hessian, inverse = operator(self._multiply), operator(approximation)
        solution, _ = cg(hessian, gradient.ravel(), rtol=1e-6, maxiter=200, M=inverse)
        return solution.reshape(gradient.shape)

    def _multiply(self, direction: Floats) -> Floats:
        product = self.ridge * direction
        product[:, 0] += direction[:, 0].sum()
        for part in blocks(self.terms.shape[1], len(direction), 64):
            fitted, change = self.fitted[:, part], direction @ self.terms[:, part]
            change -= np.einsum("ku,ku->u", fitted, change)
            change *= fitted
            product += change @ self._weighted[:, part].T
        return product


def _times(inverse: Floats, gradient: Floats) -> Floats:
    return (inverse @ gradient.ravel()).reshape(gradient.shape)
