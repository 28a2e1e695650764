"""Estimated averages with their covariance, and the degrees of freedom of any contrast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import listing
from pyhetint.estimation.components import Component
from pyhetint.numerics.grouping import groups_of, stable_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A contrast whose standard error is this small beside those of its parts has cancelled out.
_CANCELLED = 1e-7
# One this small beside the means themselves is rounding error.
_ROUNDING = 1e-14
# Links that leave this share of a variance have more likely cancelled it than measured it.
_SHRUNK = 0.1
_BLOCK = 1 << 21


def kernel_covariance(influence: Floats, links: csr_array | None) -> Floats:
    """The sum of products of influence values, over each group with itself and over the links."""
    own = influence @ influence.T
    return own if links is None else own + influence @ (links @ influence.T)


@dataclass(frozen=True, eq=False)
class Basis:
    """What contrasts are taken from. A contrast is a row with one entry per average.

    Attributes
    ----------
    values, influence, loadings
        As in the averages' scores.
    unit_group, n_groups
        Each averaged unit's error group, and how many groups have such a unit.
    links
        The kernel between error groups: symmetric, without its diagonal of ones. ``None`` if the
        groups are independent.
    fixed_df
        The degrees of freedom of every contrast, for an estimator that has that convention.
    components
        What each average is, if all come from one fit.
    """

    values: Floats
    influence: Floats
    loadings: csr_array
    covariance: Floats
    unit_group: Ints
    n_groups: int
    links: csr_array | None = None
    fixed_df: float | None = None
    components: tuple[Component, ...] = ()

    def covariance_from(self, influence: Floats) -> Floats:
        """The covariance of any influence values, statistics by error groups, under the kernel."""
        return kernel_covariance(influence, self.links)

    def covariance_of(self, contrasts: Floats) -> Floats:
        """The covariance, with exact zeros for a contrast that has no sampling error.

        A contrast whose variance the links leave not positive is taken without them.
        """
        covariance, floor = contrasts @ self.covariance @ contrasts.T, self._floor(contrasts)
        failed = covariance.diagonal() <= floor
        if self.links is not None and failed.any():
            covariance = np.where(failed | failed[:, None], self.unlinked(contrasts), covariance)
        varies = covariance.diagonal() > floor
        return (covariance + covariance.T) / 2 * np.outer(varies, varies)

    def variances(self, contrasts: Floats) -> Floats:
        """The diagonal of `covariance_of`."""
        floor, variances = self._floor(contrasts), _diagonal(contrasts, self.covariance)
        if self.links is not None and (variances <= floor).any():
            variances = np.where(variances > floor, variances, _diagonal(contrasts, self._unlinked))
        return variances * (variances > floor)

    def unlinked(self, contrasts: Floats) -> Floats:
        """The covariance that contrasts would have if the error groups were independent."""
        return contrasts @ self._unlinked @ contrasts.T

    def doubts(self, contrasts: Floats, labels: Sequence[str]) -> list[Note]:
        """Notes on the contrasts whose variance the links cancel, wholly or nearly."""
        if self.links is None:
            return []
        linked, floor = _diagonal(contrasts, self.covariance), self._floor(contrasts)
        alone = _diagonal(contrasts, self._unlinked)
        failed = (linked <= floor) & (alone > floor)
        shrunk = (linked > floor) & (linked < _SHRUNK * alone)
        texts = (
            "is not positive once the links are counted, so it is given without them",
            f"is under {_SHRUNK:.0%} of what it would be without the links",
        )
        return [
            Note(
                f"The variance of {listing(labels[k] for k in np.flatnonzero(marked))} {text}, and "
                "may be too small. Too few of the units concerned are out of each other's reach: "
                "use wider bins= or a shorter reach.",
                serious=True,
            )
            for marked, text in zip((failed, shrunk), texts, strict=True)
            if marked.any()
        ]

    def degrees(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for each contrast.

        With v a group's sum of squared loadings, they are ``(sum v)^2 / sum v^2 - 1``.
        Each link adds the product of its two groups' v, times its squared weight, to ``sum v^2``.
        """
        from scipy.sparse import csr_array

        if self.fixed_df is not None:
            return np.full(len(contrasts), self.fixed_df)
        degrees = np.full(len(contrasts), self.n_groups - 1.0)
        # A sparse product sets up a slot for every unit, so a batch holds about that many entries.
        entries = ((contrasts != 0) @ np.diff(self.loadings.indptr)).cumsum()
        batch = entries // max(_BLOCK, len(self.unit_group))
        for first, last in pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]):
            loadings = csr_array(contrasts[first:last]) @ self.loadings
            group, squares, ends = (
                self.unit_group[loadings.indices],
                loadings.data**2,
                loadings.indptr,
            )
            for row, (start, end) in enumerate(pairwise(ends), first):
                v: Floats = np.bincount(group[start:end], squares[start:end], self._length)
                if total := v.sum():
                    v /= total
                    degrees[row] = 1 / (v @ v + self._linked(v)) - 1
        return np.clip(degrees, 1.0, max(self.n_groups - 1.0, 1.0))

    def joint_degrees(self, contrasts: Floats) -> float:
        """The degrees of freedom of Hotelling's T-squared for independent contrasts.

        The covariance estimate is taken for a Wishart matrix with the same total variance, as
        in Pustejovsky and Tipton's test. For one contrast this equals `degrees`.
        """
        loadings = self.loadings
        working = contrasts @ (loadings @ loadings.T).toarray() @ contrasts.T
        scale = np.sqrt(np.maximum(working.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(working / np.outer(scale, scale))
        kept = values > 1e-10
        whitened = ((vectors[:, kept] / np.sqrt(values[kept])).T / scale @ contrasts).T
        if not (rank := int(kept.sum())):
            return self.n_groups - 1.0

        by_unit = loadings.T.tocsr()
        sizes = np.bincount(self.unit_group, minlength=self._length)
        order, starts = stable_order(self.unit_group), sizes.cumsum() - sizes
        traces, squares = np.zeros(self._length), 0.0
        for size, groups in groups_of(sizes):
            for some in np.array_split(groups, 1 + len(groups) * size * rank // _BLOCK):
                units = order[starts[some, None] + np.arange(size)]
                block = (by_unit[units.ravel()] @ whitened).reshape(len(some), size, rank)
                block = block if size <= rank else block.transpose(0, 2, 1)
                gram = block @ block.transpose(0, 2, 1)
                traces[some] = np.trace(gram, axis1=1, axis2=2)
                squares += np.vdot(gram, gram)
        spread = squares + traces @ traces + (1 + 1 / rank) * self._linked(traces)
        degrees = rank * (rank + 1) / spread - (rank + 1) / 2
        return min(max(float(degrees), 1.0), self.n_groups - 1.0)

    @property
    def _length(self) -> int:
        return self.influence.shape[1]

    @cached_property
    def _unlinked(self) -> Floats:
        return kernel_covariance(self.influence, None)

    @cached_property
    def _squared_links(self) -> csr_array | None:
        links = self.links
        return links if links is None or (links.data == 1).all() else links.power(2)

    def _linked(self, by_group: Floats) -> float:
        links = self._squared_links
        return 0.0 if links is None else float(by_group @ (links @ by_group))

    def _floor(self, contrasts: Floats) -> Floats:
        """The variance below which a contrast has none."""
        floor = _CANCELLED * np.sqrt(np.abs(self.covariance.diagonal()))
        return (np.abs(contrasts) @ (floor + _ROUNDING * np.abs(self.values))) ** 2


def _diagonal(contrasts: Floats, covariance: Floats) -> Floats:
    return np.einsum("ij,ij->i", contrasts @ covariance, contrasts)
