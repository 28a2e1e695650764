"""The regressors of a line through the cells: own treatment, exposure and their products."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.strata import Cell, Stratum

# With more axes than this, their products in pairs are too many to test.
_MOST_CROSSED = 3
# A regressor is constant when its variance is this share of its mean square...
_CONSTANT = 1e-12
# ...and aliased when the earlier ones leave this share of that variance.
_ALIASED = 1e-9


class Regressor(NamedTuple):
    """The product of own treatment, if ``own``, and of the exposures on ``axes``.

    One with a ``cell`` is that cell's dummy instead.
    """

    own: bool = False
    axes: tuple[int, ...] = ()
    cell: Cell | None = None


def straight(n_axes: int, interacted: bool) -> list[Regressor]:
    """z, g and, if ``interacted``, z g."""
    arms = (False, True) if interacted else (False,)
    return [Regressor(True), *(Regressor(own, (axis,)) for own in arms for axis in range(n_axes))]


def curved(n_axes: int) -> list[Regressor]:
    """What a line leaves out of a smooth curve, in each arm: squares, products and cubes."""
    products = [(axis,) * power for power in (2, 3) for axis in range(n_axes)]
    if n_axes <= _MOST_CROSSED:
        products[n_axes:n_axes] = itertools.combinations(range(n_axes), 2)
    return [Regressor(own, axes) for axes in products for own in (False, True)]


def evaluate(
    regressors: Sequence[Regressor], stratum: Stratum, cell: Ints, exposure: Floats, centre: Floats
) -> Floats:
    """Regressors by points, each in a ``cell`` of the stratum and at an ``exposure``.

    Products of exposures are taken about ``centre``, which keeps them apart from the line.
    """
    cells = list(stratum.cells)
    z = np.array([each.z for each in cells], dtype=float)[cell]
    values = np.ones((len(regressors), len(cell)))
    for line, (own, axes, dummy) in zip(values, regressors, strict=True):
        if dummy is not None:
            line *= cell == (cells.index(dummy) if dummy in stratum.cells else -1)
        if own:
            line *= z
        for axis in axes:
            line *= exposure[axis] - centre[axis] * (len(axes) > 1)
    return values


def unbinned(stratum: Stratum) -> Floats | None:
    """Axes by units: the number behind each bin; ``None`` without bins."""
    sample = stratum.sample
    if not sample.exposure_map.binned:
        return None
    if sample.given_values is not None:
        return sample.given_values[None, stratum.rows]
    counts = sample.counts[:, stratum.rows].astype(float)
    if sample.exposure_map.measure == "share":
        counts /= np.maximum(sample.composition[:, stratum.rows], 1)
    return counts


class Rank(NamedTuple):
    """The regressors that earlier ones do not explain, and those whose coefficient is unique."""

    kept: Ints
    identified: Ints


@dataclass(frozen=True, eq=False)
class Spread:
    """The regressors' covariance within classes, and their mean squares about zero."""

    gram: Floats
    size: Floats

    @classmethod
    def total(cls, spreads: Iterable[Spread]) -> Spread:
        grams, sizes = zip(*((each.gram, each.size) for each in spreads), strict=True)
        return cls(np.sum(grams, axis=0), np.sum(sizes, axis=0))

    @property
    def varies(self) -> Bools:
        return self.gram.diagonal() > _CONSTANT * self.size

    @cached_property
    def rank(self) -> Rank:
        scale = self.varies / np.sqrt(np.where(self.varies, self.gram.diagonal(), 1.0))
        correlation = self.gram * np.outer(scale, scale)
        kept, root = inverse_root(correlation, _ALIASED)
        explains = np.delete(root.T @ root @ correlation[kept], kept, axis=1)
        return Rank(kept, kept[(np.abs(explains) < 1e-6).all(axis=1)])

    def inverse(self, matrix: Floats | None = None) -> Floats:
        """The inverse of the covariance, or of a matrix like it, on the regressors kept."""
        inverse, block = np.zeros_like(self.gram), np.ix_(self.rank.kept, self.rank.kept)
        inverse[block] = np.linalg.inv((self.gram if matrix is None else matrix)[block])
        return inverse


def spread_of(values: Floats, shares: Floats, masses: Floats) -> Spread:
    """From regressors by cells, the cells' shares by class, and the classes' masses."""
    by_cell = shares @ masses
    centred = values - (values @ by_cell / max(by_cell.sum(), 1e-300))[:, None]
    means = centred @ shares
    return Spread(centred * by_cell @ centred.T - means * masses @ means.T, values**2 @ by_cell)
