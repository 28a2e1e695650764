"""Least squares on sets of dummies that are never built.

The largest set is solved by its levels' means. The others go through its Schur complement,
directly where they have few levels and by conjugate gradients where they have many. Those are slow
where levels are linked in long chains, as months are in a rotating panel, but the complement then
has a narrow band, whose factor serves as their preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.errors import DataError, listing
from pyhetint.numerics.grouping import compress, index_type, joint_codes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_DIRECT = 600
_MAX_STEPS = 20_000
_TOLERANCE = 1e-13
_NULL = 1e-10
# After so many steps a banded factor is tried, if it needs no more numbers than this.
_SLOW, _MAX_BAND = 100, 10_000_000
# It stands in for the complement's zero eigenvalues.
_RIDGE = 1e-8


def nests(inner: Ints, outer: Ints | Floats) -> bool:
    """Whether all the units with one ``inner`` code share their ``outer`` value."""
    last = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    last[inner] = outer
    return bool((last[inner] == outer).all())


class Dummies:
    """Sets of dummies, as codes over weighted units. Levels are numbered through all the sets.

    Attributes
    ----------
    sets, totals
        The codes of each set that no finer one spans, largest set first, and its levels' weights.
    """

    def __init__(
        self, sets: Sequence[Ints], weights: Floats | None, names: Sequence[str] = ()
    ) -> None:
        self._names = names
        self.sets: list[Ints] = []
        for codes, _ in sorted(map(compress, sets), key=lambda found: -found[1]):
            if not any(nests(finer, codes) for finer in self.sets):
                self.sets.append(codes)
        self._weights = weights
        self.totals = [np.bincount(codes, weights) * 1.0 for codes in self.sets]
        self._starts = np.cumsum([0, *map(len, self.totals)])
        self.n_levels = int(self._starts[-1])
        self._inverse: Floats | None = None
        self._rank, self._slow = self.n_levels, False
        if len(self.sets) > 1:
            self._eliminate()

    @property
    def rank(self) -> int:
        """The dimension of the dummies' span; an upper bound for three or more large sets."""
        return self._rank

    def sums(self, values: Floats) -> Floats:
        """Each level's sum."""
        return np.concatenate([np.bincount(codes, values) for codes in self.sets])

    def spread(self, effects: Floats) -> Floats:
        """Each unit's sum of the effects of its levels."""
        values = effects.take(self.sets[0])
        for codes, start in zip(self.sets[1:], self._starts[1:], strict=False):
            values += effects[start:].take(codes)
        return values

    def weighted(self) -> csr_array:
        """Units by levels: the dummies times the weights."""
        from scipy.sparse import csr_array

        n_units, width = len(self.sets[0]), len(self.sets)
        # Wide indices here would have a product copy those of its other factor.
        index = index_type(n_units * width)
        columns = (np.column_stack(self.sets) + self._starts[:-1]).astype(index)
        values = np.ones(columns.size) if self._weights is None else self._weights.repeat(width)
        ends = np.arange(0, columns.size + 1, width, dtype=index)
        return csr_array((values, columns.ravel(), ends), shape=(n_units, self.n_levels))

    def solve(self, sums: Floats) -> Floats:
        """Effects whose weighted sums are ``sums``: levels first, with any number of columns."""
        columns, totals = sums.reshape(self.n_levels, -1), self.totals[0][:, None]
        first = columns[: len(totals)] / totals
        if len(self.sets) == 1:
            return first.reshape(sums.shape)
        left = (columns[len(totals) :] - self._cross.T @ first) * self._scale
        if self._inverse is None:
            size = np.linalg.norm(columns[len(totals) :] * self._scale, axis=0)
            rest = self._iterate(left, size + np.linalg.norm(first * np.sqrt(totals), axis=0))
        else:
            rest = self._inverse @ left
        rest *= self._scale
        return np.vstack([first - self._cross @ rest / totals, rest]).reshape(sums.shape)

    def within(self, lines: Floats) -> Floats:
        """Each line, less its fit on the dummies."""
        weights, left = 1.0 if self._weights is None else self._weights, lines.copy()
        sums = np.reshape([self.sums(line * weights) for line in lines], (-1, self.n_levels))
        for line, effects in zip(left, self.solve(sums.T).T if len(lines) else (), strict=True):
            line -= self.spread(effects)
        return left

    def correct(self, residual: Floats, groups: Ints, power: float) -> Floats:
        """Scale each group's mean residual within a level for its share of that level's weight.

        For one set this is CR2 at a power of 1/2. Further sets are taken in turn, which is exact
        where they cross evenly. A group that fills a level has no mean residual to scale.
        """
        weights = self._weights
        for codes, totals in zip(self.sets, self.totals, strict=True):
            block = groups if nests(groups, codes) else joint_codes([groups, codes])[0]
            mass = np.bincount(block, weights)
            level = np.zeros(len(mass), dtype=np.intp)
            level[block] = codes
            rest = 1 - mass / totals[level]
            gain = np.where(rest > 1e-8, rest, 1.0) ** -power - 1
            sums = np.bincount(block, residual if weights is None else residual * weights)
            residual = residual + (gain * sums / np.where(mass > 0, mass, 1))[block]
        return residual

    def _eliminate(self) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        weighted, first = self.weighted(), len(self.totals[0])
        plain = csr_array((np.ones(weighted.nnz), weighted.indices, weighted.indptr))
        gram = (plain.T @ weighted).tocsr()
        self._cross, self._among = gram[:first, first:], gram[first:, first:]
        self._scale = np.concatenate(self.totals[1:])[:, None] ** -0.5
        if len(self._scale) > _MAX_DIRECT:
            parts = connected_components(gram, directed=False)[0]
            self._rank -= parts * (len(self.sets) - 1)
            return
        values, vectors = np.linalg.eigh(self._complement().toarray())
        kept = values > _NULL
        self._inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T
        self._rank = first + int(kept.sum())

    def _complement(self) -> csr_array:
        """The Schur complement, scaled by its levels' weights."""
        from scipy.sparse import diags_array

        schur = self._among - self._cross.T @ (diags_array(1 / self.totals[0]) @ self._cross)
        scale = diags_array(self._scale.ravel())
        return (scale @ schur @ scale).tocsr()

    @cached_property
    def _banded(self) -> Callable[[Floats], Floats] | None:
        """About the complement's inverse, if its levels can be ordered into a narrow band."""
        from scipy.linalg import cho_solve_banded, cholesky_banded
        from scipy.sparse import triu
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if (np.diff(self._cross.indptr).astype(float) ** 2).sum() > _MAX_BAND:
            return None
        complement = self._complement()
        order = reverse_cuthill_mckee(complement)
        upper = triu(complement[order][:, order], format="coo")
        width = int((upper.col - upper.row).max(initial=0))
        if (width + 1) * len(order) > _MAX_BAND:
            return None
        band = np.zeros((width + 1, len(order)))
        band[width + upper.row - upper.col, upper.col] = upper.data
        band[-1] += _RIDGE
        factor, back = (cholesky_banded(band), False), np.argsort(order)
        return lambda columns: cho_solve_banded(factor, columns[order])[back]

    def _iterate(self, left: Floats, size: Floats) -> Floats:
        """By a few plain steps, or else by preconditioned ones, or else by many plain ones."""
        solution = None if self._slow else self._conjugate_gradients(left, size, np.copy, _SLOW)
        self._slow = solution is None
        if solution is None and self._banded:
            solution = self._conjugate_gradients(left, size, self._banded, _SLOW)
        if solution is None:
            solution = self._conjugate_gradients(left, size, np.copy, _MAX_STEPS)
        if solution is None:
            raise DataError(
                f"The fixed effects {listing(self._names)} could not be told apart, because too "
                "few units, or units of too little weight, join their levels. Absorb fewer sets."
            )
        return solution

    def _conjugate_gradients(
        self, left: Floats, size: Floats, precondition: Callable[[Floats], Floats], steps: int
    ) -> Floats | None:
        """On the scaled Schur complement, for all columns at once; ``None`` if steps run out."""
        solution, direction = np.zeros_like(left), precondition(left)
        products = _by_column(left, direction)
        for _ in range(steps):
            if not (active := _by_column(left, left) > (_TOLERANCE * size) ** 2).any():
                return solution
            effects = direction * self._scale
            through = self._cross.T @ (self._cross @ effects / self.totals[0][:, None])
            image = (self._among @ effects - through) * self._scale
            step = active * products / np.where(active, _by_column(direction, image), 1)
            solution += step * direction
            left = left - step * image
            turned = precondition(left)
            products, last = _by_column(left, turned), products
            direction = turned + active * products / np.where(active, last, 1) * direction
        return None


def _by_column(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("lc,lc->c", first, second)
    return products
