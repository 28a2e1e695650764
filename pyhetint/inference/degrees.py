"""Degrees of freedom, from how the outcomes' loadings spread over the error groups."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.cholesky import pivoted
from pyhetint.numerics.grouping import Groups, groups_of, stable_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLOCK, _CACHED = 1 << 21, 1 << 19
_REDUNDANT = 1e-10
_SHORT = 16
# Above this share of entries that are not zero, dense products are the quicker.
_FULL = 0.1
# From so many units in an average, a step in Python costs less than indexing them.
_LONG = 2_000


def compact(contrasts: Floats) -> Any:
    """Contrasts in the form that multiplies fastest: sparse, if they are many and mostly zeros."""
    from scipy.sparse import csr_array

    if contrasts.size < 10_000:
        return contrasts
    held = contrasts != 0
    if np.count_nonzero(held) > _FULL / 2 * contrasts.size:
        return contrasts
    rows, columns = np.divmod(np.flatnonzero(held), contrasts.shape[1])
    starts = np.searchsorted(rows, np.arange(len(contrasts) + 1))
    return csr_array((contrasts[rows, columns], columns, starts), shape=contrasts.shape)


def sandwich(contrasts: Any, middle: Floats) -> Floats:
    """``contrasts @ middle @ contrasts.T``, for a symmetric middle."""
    return contrasts @ np.ascontiguousarray((contrasts @ middle).T)


def sandwich_diagonal(contrasts: Any, middle: Floats) -> Floats:
    """The diagonal of `sandwich`. Sparse contrasts read only the entries that they need."""
    if isinstance(contrasts, np.ndarray) or (sizes := np.diff(contrasts.indptr)).max() > _SHORT:
        return np.ravel((contrasts * (contrasts @ middle)).sum(axis=1))
    diagonal = np.zeros(len(sizes))
    for size, rows in groups_of(sizes):
        entries = contrasts.indptr[rows, None] + np.arange(size)
        factors, columns = contrasts.data[entries], contrasts.indices[entries]
        blocks = middle[columns[:, :, None], columns[:, None]]
        diagonal[rows] = np.einsum("ri,rij,rj->r", factors, blocks, factors)
    return diagonal


@dataclass(frozen=True, eq=False)
class Degrees:
    """A basis's loadings, and its ``length`` error groups, of which ``n_groups`` hold a unit.

    Both approximations take the outcomes' errors to be independent, with one variance.
    """

    loadings: csr_array
    unit_group: Ints
    length: int
    n_groups: int
    links: csr_array | None

    def single(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for each contrast.

        With v a group's sum of squared loadings, they are ``(sum v)^2 / sum v^2 - 1``. Each link
        adds the product of its two groups' v, times its squared weight, to ``sum v^2``.
        """
        if self._disjoint and self.links is None:
            squares = compact(contrasts) ** 2
            shares, products = self._shares
            totals = squares @ (shares @ np.ones(self.length))
            spread = sandwich_diagonal(squares, products)
            degrees = np.divide(totals**2, spread, np.full(len(spread), np.inf), where=spread > 0)
        else:
            degrees = self._one_by_one(contrasts)
        return np.clip(degrees - 1, 1.0, max(self.n_groups - 1.0, 1.0))

    def _one_by_one(self, contrasts: Floats) -> Floats:
        from scipy.sparse import csr_array

        degrees = np.full(len(contrasts), np.inf)
        combine = self._by_runs if self._runs else self._by_products
        for row, v in enumerate(combine(csr_array(compact(contrasts)))):
            if total := v.sum():
                v /= total
                degrees[row] = 1 / (v @ v + self._linked(v))
        return degrees

    def _by_products(self, rows: csr_array) -> Iterator[Floats]:
        """Each contrast's sums of squared loadings, by group."""
        # A sparse product sets up a slot for every unit, so a batch holds about that many entries.
        sizes = np.diff(self.loadings.indptr)[rows.indices]
        entries = np.concatenate([[0], sizes.cumsum()])[rows.indptr[1:]]
        batch = entries // max(_BLOCK, len(self.unit_group))
        for first, last in pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]):
            loadings = rows[first:last] @ self.loadings
            for start, end in pairwise(loadings.indptr):
                group = self.unit_group[loadings.indices[start:end]]
                yield np.bincount(group, loadings.data[start:end] ** 2, self.length)

    def _by_runs(self, rows: csr_array) -> Iterator[Floats]:
        """The same by adding slices, which is several times as fast."""
        groups = lru_cache(1)(lambda low, high: Groups(self.unit_group[low:high], self.length))
        for start, end in pairwise(rows.indptr):
            runs = [self._runs[average] for average in rows.indices[start:end]]
            low = min((first for first, _ in runs), default=0)
            high = max((first + len(run) for first, run in runs), default=0)
            loadings = np.zeros(high - low)
            for (first, run), factor in zip(runs, rows.data[start:end], strict=True):
                loadings[first - low :][: len(run)] += factor * run
            yield groups(low, high).sums(np.square(loadings, out=loadings))

    @cached_property
    def _runs(self) -> list[tuple[int, Floats]]:
        """Each average's first unit and loadings, if all load on long runs of consecutive units."""
        units, ends = self.loadings.indices, self.loadings.indptr
        sizes = np.diff(ends)
        if not len(sizes) or not sizes.all() or sizes.mean() < _LONG:
            return []
        firsts, lasts = units[ends[:-1]], units[ends[1:] - 1]
        if (lasts - firsts + 1 != sizes).any() or not self.loadings.has_canonical_format:
            return []
        return list(zip(firsts.tolist(), np.split(self.loadings.data, ends[1:-1]), strict=True))

    def joint(self, contrasts: Floats) -> float:
        """The degrees of freedom of Hotelling's T-squared for independent contrasts.

        The covariance estimate is taken for a Wishart matrix with the same total variance, as
        in Pustejovsky and Tipton's test. For one contrast this equals `single`. With the contrasts
        whitened, it needs the trace of each group's share of their covariance, and the sum of
        those shares' squared entries.
        """
        working = sandwich(compact(contrasts), self._gram)
        scale = np.sqrt(np.maximum(working.diagonal(), 1e-300))
        root = pivoted(working / np.outer(scale, scale), _REDUNDANT)
        if not (rank := root.rank):
            return self.n_groups - 1.0
        kept = contrasts[root.kept] / scale[root.kept, None]
        if self._disjoint:
            projection = sandwich(compact(kept).T, root.inverse())
            shares, products = self._shares
            traces = projection.diagonal() @ shares
            squares = float(np.vdot(products, np.square(projection, out=projection)))
        else:
            traces, squares = self._by_blocks(np.ascontiguousarray(root.whiten(kept).T))
        spread = squares + traces @ traces + (1 + 1 / rank) * self._linked(traces)
        degrees = rank * (rank + 1) / spread - (rank + 1) / 2
        return min(max(float(degrees), 1.0), self.n_groups - 1.0)

    @cached_property
    def _disjoint(self) -> bool:
        """Whether no outcome enters two averages, as with cells that each have their own fit."""
        loadings = self.loadings
        if loadings.nnz > loadings.shape[1]:
            return False
        loaded = np.zeros(loadings.shape[1], dtype=bool)
        loaded[loadings.indices] = True
        return bool(np.count_nonzero(loaded) == loadings.nnz)

    @cached_property
    def _shares(self) -> tuple[csr_array, Floats]:
        """Averages by groups, the sums of squared loadings; and their cross-product."""
        from scipy.sparse import csr_array

        loadings = self.loadings
        parts = loadings.data**2, self.unit_group[loadings.indices], loadings.indptr
        shares = csr_array(parts, shape=(loadings.shape[0], self.length))
        if loadings.nnz > _FULL * shares.shape[0] * self.length:
            dense = shares.toarray()
            return shares, dense @ dense.T
        return shares, (shares @ shares.T).toarray()

    @cached_property
    def _gram(self) -> Floats:
        if self._disjoint:
            return np.diag(self._shares[0] @ np.ones(self.length))
        if not self._full:
            return (self.loadings @ self.loadings.T).toarray()
        gram = np.zeros((self.loadings.shape[0],) * 2)
        for _, part in self._blocks:
            block = part.toarray()
            gram += block.T @ block
        return gram

    @cached_property
    def _full(self) -> bool:
        return bool(self.loadings.nnz > _FULL * np.prod(self.loadings.shape, dtype=float))

    @cached_property
    def _blocks(self) -> list[tuple[Ints, csr_array]]:
        """Some groups of one size, with their units' loadings, units by averages."""
        by_unit, blocks = self.loadings.T.tocsr(), []
        sizes = np.bincount(self.unit_group, minlength=self.length)
        order, starts = stable_order(self.unit_group), sizes.cumsum() - sizes
        for size, groups in groups_of(sizes):
            count = min(1 + len(groups) * size * by_unit.shape[1] // _CACHED, len(groups))
            for some in np.array_split(groups, count) if size else ():
                blocks.append((some, by_unit[order[starts[some, None] + np.arange(size)].ravel()]))
        return blocks

    def _by_blocks(self, whitened: Floats) -> tuple[Floats, float]:
        traces, squares, rank = np.zeros(self.length), 0.0, whitened.shape[1]
        for groups, part in self._blocks:
            block = (part.toarray() if self._full else part) @ whitened
            block = block.reshape(len(groups), -1, rank)
            block = block if block.shape[1] <= rank else block.transpose(0, 2, 1)
            gram = block @ block.transpose(0, 2, 1)
            traces[groups] = np.einsum("gii->g", gram)
            squares += float(np.vdot(gram, gram))
        return traces, squares

    @cached_property
    def _squared_links(self) -> csr_array | None:
        links = self.links
        return links if links is None or (links.data == 1).all() else links.power(2)

    def _linked(self, by_group: Floats) -> float:
        links = self._squared_links
        return 0.0 if links is None else float(by_group @ (links @ by_group))
