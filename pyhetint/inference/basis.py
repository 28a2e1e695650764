"""Estimated averages with their covariance, and the degrees of freedom of any contrast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import listing
from pyhetint.estimation.components import Component
from pyhetint.inference.degrees import Degrees, compact, sandwich, sandwich_diagonal
from pyhetint.numerics.grouping import blocks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A contrast whose standard error is this small beside those of its parts has cancelled out.
_CANCELLED = 1e-7
# One this small beside the means themselves is rounding error.
_ROUNDING = 1e-14
# Links that leave this share of a variance have more likely cancelled it than measured it.
_SHRUNK = 0.1
# Among more averages than this, the effects' variances cost less than the whole covariance.
_MANY = 500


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
    covariance
        ``None`` if it is that of the influence values, plus the floor. `matrix` has it either way.
    unit_group, n_groups
        Each averaged unit's error group, and how many groups have such a unit.
    links
        The kernel between error groups: symmetric, without its diagonal of ones. ``None`` if the
        groups are independent.
    fixed_df
        The degrees of freedom of every contrast, for an estimator that has that convention.
    components
        What each average is, if all come from one fit.
    floor
        The part of the covariance that allows for cells with few events; ``None`` if none has.
    """

    values: Floats
    influence: Floats
    loadings: csr_array
    covariance: Floats | None
    unit_group: Ints
    n_groups: int
    links: csr_array | None = None
    fixed_df: float | None = None
    components: tuple[Component, ...] = ()
    floor: Floats | None = None

    @cached_property
    def matrix(self) -> Floats:
        """The averages' covariance."""
        if self.covariance is not None:
            return self.covariance
        return self.covariance_from(self.influence) + (0.0 if self.floor is None else self.floor)

    @cached_property
    def errors(self) -> Floats:
        """The averages' own standard errors."""
        if not self._piecemeal:
            return np.sqrt(np.abs(self.matrix.diagonal()))
        floor = 0.0 if self.floor is None else self.floor.diagonal()
        return np.sqrt(np.einsum("ag,ag->a", self.influence, self.influence) + floor)

    def covariance_from(self, influence: Floats) -> Floats:
        """The covariance of any influence values, statistics by error groups, under the kernel."""
        return kernel_covariance(influence, self.links)

    def covariance_of(self, contrasts: Floats) -> Floats:
        """The covariance, with exact zeros for a contrast that has no sampling error.

        A contrast whose variance the links leave not positive is taken without them.
        """
        rows = compact(contrasts)
        covariance, least = sandwich(rows, self.matrix), self._negligible(rows)
        failed = covariance.diagonal() <= least
        if self.links is not None and failed.any():
            covariance = np.where(failed | failed[:, None], self.unlinked(contrasts), covariance)
        fixed = ~(covariance.diagonal() > least)
        covariance[fixed] = covariance[:, fixed] = 0.0
        return (covariance + covariance.T) / 2

    def variances(self, contrasts: Floats) -> Floats:
        """The diagonal of `covariance_of`."""
        rows = compact(contrasts)
        least, variances = self._negligible(rows), self._diagonal(rows)
        if self.links is not None and (variances <= least).any():
            variances = np.where(
                variances > least, variances, sandwich_diagonal(rows, self._unlinked)
            )
        return variances * (variances > least)

    def unlinked(self, contrasts: Floats) -> Floats:
        """The covariance that contrasts would have if the error groups were independent."""
        return sandwich(compact(contrasts), self._unlinked)

    def doubts(self, contrasts: Floats, labels: Sequence[str]) -> list[Note]:
        """Notes on the contrasts whose variance the links cancel, wholly or nearly."""
        if self.links is None:
            return []
        rows = compact(contrasts)
        linked, alone = (
            sandwich_diagonal(rows, self.matrix),
            sandwich_diagonal(rows, self._unlinked),
        )
        least = self._negligible(rows)
        failed = (linked <= least) & (alone > least)
        shrunk = (linked > least) & (linked < _SHRUNK * alone)
        texts = (
            "is not positive once the links are counted, so it is given without them",
            f"is under {_SHRUNK:.0%} of what it would be without the links",
        )
        return [
            Note(
                f"The variance of {listing(dict.fromkeys(compress(labels, marked)))} {text}, and "
                "may be too small. Too few of the units concerned are out of each other's reach: "
                "use wider bins= or a shorter reach.",
                serious=True,
            )
            for marked, text in zip((failed, shrunk), texts, strict=True)
            if marked.any()
        ]

    def floored(self, contrasts: Floats) -> bool:
        """Whether the floor for cells with few events adds to some contrast's variance."""
        return self.floor is not None and bool(contrasts[:, self.floor.diagonal() > 0].any())

    def degrees(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for each contrast."""
        if self.fixed_df is not None:
            return np.full(len(contrasts), self.fixed_df)
        return self._degrees.single(contrasts)

    def joint_degrees(self, contrasts: Floats) -> float:
        """The degrees of freedom of Hotelling's T-squared for independent contrasts."""
        return self._degrees.joint(contrasts)

    @cached_property
    def _degrees(self) -> Degrees:
        length = self.influence.shape[1]
        return Degrees(self.loadings, self.unit_group, length, self.n_groups, self.links)

    @cached_property
    def _unlinked(self) -> Floats:
        return kernel_covariance(self.influence, None) + (0.0 if self.floor is None else self.floor)

    @property
    def _piecemeal(self) -> bool:
        """Whether variances come from the influence values, without the whole covariance."""
        return self.covariance is None and self.links is None and len(self.values) > _MANY

    def _diagonal(self, contrasts: Any) -> Floats:
        if not self._piecemeal:
            return sandwich_diagonal(contrasts, self.matrix)
        variances = np.empty(contrasts.shape[0])
        for part in blocks(len(variances), self.influence.shape[1], least=32):
            influence = contrasts[part] @ self.influence
            variances[part] = np.einsum("eg,eg->e", influence, influence)
        return variances + (0.0 if self.floor is None else sandwich_diagonal(contrasts, self.floor))

    def _negligible(self, contrasts: Any) -> Floats:
        """The variance below which a contrast has none."""
        return (abs(contrasts) @ (_CANCELLED * self.errors + _ROUNDING * np.abs(self.values))) ** 2


def joint_floor(bases: Sequence[Basis]) -> Floats | None:
    """The floor of several bases' averages, end to end."""
    from scipy.linalg import block_diag

    if all(basis.floor is None for basis in bases):
        return None
    return block_diag(*(0 * b.matrix if b.floor is None else b.floor for b in bases))
