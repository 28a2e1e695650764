"""What several regressions have in common, when each has its own units and its own slopes.

One least-squares fit covers them all: ``y = X b + S c + D a``, where X is block diagonal, S holds
a few dense terms and D sets of dummies. Only the *common part* ``S c + D a`` is worked out here.
Regressing what it leaves of y, block by block, then gives b.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.absorb import Dummies
from pyhetint.numerics.glm import Projection
from pyhetint.numerics.grouping import index_type
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.numerics.logit import weigh
from pyhetint.numerics.standardize import cross_products, inverse_root

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The dummies span a term when they leave less than this share of its sum of squares.
_SPANNED = 1e-9
# So many generic combinations stand for all the functions that two sets of terms both span.
_PROBES = 2


class Block(NamedTuple):
    """One regression: its units, in the order of its projection."""

    units: slice | Ints
    projection: Projection


class CommonSlopes:
    """The common part where it has only dense terms, which are standardised."""

    def __init__(self, blocks: Sequence[Block], terms: Floats, weights: Floats | None) -> None:
        self.terms, self._weights = terms, weights
        left = np.empty_like(terms)
        for units, projection in blocks if len(terms) else ():
            left[:, units] = projection.fit(terms[:, units]).residual
        gram = weigh(left, weights) @ left.T
        kept, root = inverse_root(gram, _SPANNED * terms.shape[1])
        self.root = np.zeros((len(kept), len(terms)))
        self.root[:, kept] = root
        self.basis = self.root @ left

    def slopes(self, response: Floats) -> Floats:
        """Those of a response's common part."""
        return self.basis @ weigh(response, self._weights) @ self.root

    def loadings(self, imbalance: Imbalance) -> Floats | None:
        """The derivative of ``imbalance @`` the common part; ``None`` where it is zero."""
        gap = imbalance.moments(self.terms)
        if np.abs(gap).max() <= 1e-11 * imbalance.magnitude():
            return None
        return gap @ self.root.T @ self._weighted_basis

    def loadings_on(self, span: slice, imbalance: Imbalance) -> tuple[Floats, float]:
        """`loadings` on some units, and the sum of their squares on the others."""
        along = self.root @ imbalance.moments(self.terms)
        loadings = along @ self._weighted_basis[:, span]
        return loadings, max(float(along @ self._products @ along - loadings @ loadings), 0.0)

    @cached_property
    def _weighted_basis(self) -> Floats:
        return weigh(self.basis, self._weights)

    @cached_property
    def _products(self) -> Floats:
        if self._weights is None:
            return np.eye(len(self.basis))
        return cross_products(self._weighted_basis)

    def correct(self, residual: Floats, groups: Ints, power: float) -> Floats:
        """The residuals as they are: a few terms over all the units have next to no leverage."""
        return residual


class CommonEffects:
    """The common part with dummies, by the Schur complement of an orthonormal basis of X and S.

    Where the blocks' terms and the dummies span the same function, the blocks' slopes on the
    ``pooled`` terms stay as close to one another as they can, and the dummies take the rest.

    Attributes
    ----------
    rank
        The dimension of the whole fit.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        terms: Floats,
        weights: Floats | None,
        dummies: Dummies,
        pooled: Iterable[Floats] | None = None,
    ) -> None:
        self.dummies, self._weights = dummies, weights
        self._slopes = CommonSlopes(blocks, terms, weights)
        self._basis, intercepts = _stack(blocks, self._slopes.basis)
        self._first_dense = self._basis.shape[0] - len(self._slopes.basis)
        cross = (self._basis @ dummies.weighted()).toarray()
        self._effects = dummies.solve(cross.T)
        values, vectors = np.linalg.eigh(np.eye(len(cross)) - cross @ self._effects)
        free = values > _SPANNED
        self.rank = dummies.rank + int(free.sum())
        self._inverse = vectors[:, free] / values[free] @ vectors[:, free].T
        self._spanned = vectors[:, ~free]
        # The constant is always one such function, and it leaves nothing to choose.
        if pooled is not None and self._spanned.shape[1] > 1:
            self._prefer(pooled, intercepts)

    def fit(self, response: Floats) -> Floats:
        """The common part of a response."""
        weighted = response if self._weights is None else response * self._weights
        sums = self.dummies.sums(weighted)
        along = self._inverse @ (self._basis @ weighted - sums @ self._effects)
        common = self.dummies.spread(self.dummies.solve(sums) - self._effects @ along)
        if len(self._slopes.basis):
            common += along[self._first_dense :] @ self._slopes.root @ self._slopes.terms
        return common

    def loadings(self, imbalance: Imbalance) -> Floats:
        """The derivative of ``imbalance @ fit(response)`` in the response."""
        weights = imbalance.by_unit()
        if weights.ndim > 1:
            return np.array([self._loadings(line) for line in weights])
        return self._loadings(weights)

    def _loadings(self, coefficients: Floats) -> Floats:
        sums = self.dummies.sums(coefficients)
        gap = -sums @ self._effects
        gap[self._first_dense :] += self._slopes.root @ (self._slopes.terms @ coefficients)
        along = gap @ self._inverse
        loadings = self.dummies.spread(self.dummies.solve(sums) - self._effects @ along)
        loadings += self._basis.T @ along
        return loadings if self._weights is None else loadings * self._weights

    def correct(self, residual: Floats, groups: Ints, power: float) -> Floats:
        """The residuals corrected for the leverage of their group on its levels."""
        return self.dummies.correct(residual, groups, power)

    @cached_property
    def aliased(self) -> Floats:
        """Functions of the units that the dummies and the other terms both span, as lines.

        They are generic ones, of variance about 1; there are none if only constants are spanned.
        """
        n_units, count = self._basis.shape[1], self._spanned.shape[1]
        if count < 2:
            return np.empty((0, n_units))
        mix = np.random.default_rng(0).normal(size=(count, _PROBES)) * np.sqrt(n_units / count)
        return np.ascontiguousarray((self._basis.T @ (self._spanned @ mix)).T)

    def _prefer(self, pooled: Iterable[Floats], intercepts: Ints) -> None:
        """Settle what the data leave open by the distance from a model with pooled slopes."""
        lines = [*pooled, *self._slopes.terms]
        weights = 1.0 if self._weights is None else self._weights
        simple = np.zeros((len(self._inverse), len(lines) + 1))
        for column, line in zip(simple.T, lines, strict=False):
            column[:] = self._basis @ (line * weights) / np.sqrt(len(line))
        simple[intercepts] = 0.0
        axes, sizes, _ = np.linalg.svd(simple, full_matrices=False)
        axes = axes[:, sizes > 1e-7]
        apart = self._spanned - axes @ (axes.T @ self._spanned)
        apart[intercepts] = 0.0
        sizes, directions = np.linalg.eigh(apart.T @ apart)
        settled = directions[:, sizes > _SPANNED] / np.sqrt(sizes[sizes > _SPANNED])
        self._inverse -= self._spanned @ settled @ ((apart @ settled).T @ self._inverse)
        self._spanned = self._spanned @ directions[:, sizes <= _SPANNED]


Common = CommonSlopes | CommonEffects


def _stack(blocks: Sequence[Block], dense: Floats) -> tuple[csr_array, Ints]:
    """The blocks' bases and then the dense one, by units; and which lines are intercepts."""
    from scipy.sparse import csr_array

    everyone = np.arange(dense.shape[1], dtype=np.int32)
    lengths: list[int] = []
    intercepts: list[int] = []
    for _, projection in blocks:
        intercepts += range(len(lengths), len(lengths) + len(projection.sizes))
        lengths += [
            *projection.sizes.tolist(),
            *[int(projection.sizes.sum())] * len(projection.kept),
        ]
    ends = np.cumsum([0, *lengths, *[len(everyone)] * len(dense)])
    index = index_type(ends[-1])
    values, columns, first = np.empty(ends[-1]), np.empty(ends[-1], dtype=index), 0
    for units, projection in blocks:
        own = everyone[units]
        place = slice(first, first := first + len(own) * (len(projection.kept) + 1))
        columns[place].reshape(-1, len(own))[:] = own
        basis = values[place].reshape(-1, len(own))
        for part in projection.batches(np.arange(len(own))):
            basis[:, part] = projection.basis(part)
    values[first:] = dense.ravel()
    columns[first:].reshape(dense.shape)[:] = everyone
    stacked = csr_array((values, columns, ends.astype(index)), (len(ends) - 1, len(everyone)))
    return stacked, np.array(intercepts)
