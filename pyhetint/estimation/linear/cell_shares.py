"""The weights of the linear summary: the cells' shares pi, among units that could share cells.

A *class* holds the units of one composition that a known design allows in the same cells. A class
with many clusters for each of its cells takes its observed shares. In any other those are too
noisy to weight by, so it takes its units' mean propensities, scaled to the cells' observed totals.
Under a nearly continuous exposure most possible cells are never seen, so that cannot be done: there
the observed cells stay, in bands of similar sizes, and only the residuals' weights are smoothed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.numerics.grouping import class_totals, compress, joint_codes
from pyhetint.numerics.logit import weigh
from pyhetint.sample.strata import by_exposure

# A class keeps its observed shares from this many error groups per cell.
_PER_CELL = 5
# Compositions hardly recur when they average fewer error groups than this...
_RECURRING = 3
# Shares or given numbers are nearly continuous when they make more cells than this...
_MANY_CELLS = 60
# ...and then compositions are joined until they hold about this many error groups.
_BAND = 20
# The most propensities, of a unit in a cell, that are worked out.
_MOST_PROPENSITIES = 3e8
_RAKINGS = 3


@dataclass(frozen=True, eq=False)
class CellShares:
    """One stratum's classes, and its observed cells' shares within them.

    Attributes
    ----------
    classes, weights
        Each unit's class, and its weight in the shares.
    seen, shares
        Cells by classes: the weight observed, and pi.
    sparse, smooth
        The classes too sparse to weight by their observed shares, and those of them whose shares
        come from the propensity.
    recurring
        Whether the classes have enough clusters to show any variation within them.
    supported
        The cells that are not thin.
    """

    fitted: FittedStratum
    classes: Ints
    weights: Floats
    seen: Floats
    shares: Floats
    sparse: Bools
    smooth: Bools
    recurring: bool
    supported: Bools

    def totals(self, values: Floats) -> Floats:
        """The sum of the units' values within each class."""
        return class_totals(self.classes, values, len(self.smooth))

    def by_unit(self, table: Floats) -> Floats:
        """Spread a last axis from classes to units, as an array that broadcasts over the units."""
        return table if len(self.smooth) == 1 else table.take(self.classes, axis=-1)

    def as_shares(self, table: Floats) -> tuple[Floats, Floats]:
        """Weights of cells by classes, as shares and masses; in one class if they hardly recur."""
        table = table if self.recurring else table.sum(axis=1, keepdims=True)
        return ratio(table, table.sum(axis=0)), table.sum(axis=0)

    @cached_property
    def place(self) -> Ints:
        """Each unit's position in a flattened table of cells by classes."""
        return self.fitted.stratum.cell * len(self.smooth) + self.classes

    @cached_property
    def answered(self) -> Floats:
        """The weights of the units whose outcome was seen, and zero for the others."""
        return weigh(self.weights, self.fitted.stratum.responded)

    def table(self, weights: Floats) -> Floats:
        """Cells by classes: the sum of the units' weights."""
        return np.bincount(self.place, weights, self.seen.size).reshape(self.seen.shape)

    @cached_property
    def known(self) -> Floats:
        """The part of ``seen`` that has an outcome."""
        return self.seen if self.answered is self.weights else self.table(self.answered)

    @cached_property
    def stabilised(self) -> Floats:
        """Each unit's pi over its propensity."""
        fitted = self.fitted
        stabilised = self.shares.ravel()[self.place] * fitted.inverse
        if (rough := self.sparse & ~self.smooth).any():
            units = rough[self.classes] & (self.weights > 0)
            typical = _typical_propensity(fitted, units) * fitted.inverse[units]
            stabilised[units] = typical / np.average(typical, weights=self.weights[units])
        return stabilised

    @cached_property
    def pools(self) -> Ints:
        """Cells by classes, numbered alike where their weights are normalised together."""
        own = np.arange(self.shares.size).reshape(self.shares.shape)
        shared = _cell_pools(self.fitted, self.supported)
        return np.where(self.sparse, own.size + shared[:, None], own)


def cell_shares(fit: Fit, fitted: FittedStratum, weights: Floats) -> CellShares:
    """The shares among a stratum's units with the given weights."""
    stratum, inside = fitted.stratum, weights > 0
    least = fit.settings.min_clusters
    supported = np.array([count >= least for count in fitted.support.values()])
    classes = _classes(fitted)
    groups = _groups_per_class(fitted, classes, inside)
    recurring = bool(groups.sum() >= _RECURRING * np.count_nonzero(groups))
    exposure_map = stratum.sample.exposure_map
    continuous = (
        (exposure_map.measure == "share" or exposure_map.given)
        and not exposure_map.binned
        and (len(stratum.cells) > _MANY_CELLS or not recurring)
    )
    banded = continuous and not exposure_map.given and fitted.propensity is not None
    if banded:
        classes = _bands(fitted, classes, groups)

    shape = len(stratum.cells), int(classes.max()) + 1
    seen = np.bincount(stratum.cell * shape[1] + classes, weights, np.prod(shape)).reshape(shape)
    totals = seen.sum(axis=0)
    sparse = totals > 0 if banded else groups < _PER_CELL * np.count_nonzero(seen, axis=0)
    sparse &= fitted.propensity is not None
    smooth, shares = np.zeros_like(sparse), seen.copy()
    if sparse.any() and not continuous:
        expected = _expected(fitted, classes, weights, shape[1])
        if expected is not None:
            smooth = sparse
            shares[:, smooth] = _rake(expected[:, smooth], seen[:, smooth], fitted, supported)
    shares = ratio(shares, totals)
    return CellShares(
        fitted, classes, weights, seen, shares, sparse, smooth, recurring or banded, supported
    )


def _bands(fitted: FittedStratum, classes: Ints, groups: Ints) -> Ints:
    """Join classes of similar sizes. Units without neighbours stay apart, as they have no share."""
    count = max(int(groups.sum()) // _BAND, 1)
    bands = 1 + ((groups.cumsum() - groups) * count // groups.sum())[classes]
    neighbours = fitted.stratum.compositions.sum(axis=0)[fitted.stratum.composition]
    return compress(bands * (neighbours > 0))[0]


def _typical_propensity(fitted: FittedStratum, units: Bools) -> Floats:
    """What some units' propensities would be without their covariates: pi, up to a factor.

    It is a quadratic fit to their logarithm. Any function of the cell and the composition balances
    the covariates, so a rough fit costs only precision.
    """
    stratum, log = fitted.stratum, -np.log(fitted.inverse[units])
    z = stratum.sample.treatment[stratum.rows[units]]
    exposure_map = stratum.sample.exposure_map
    terms = [np.ones(len(z)), z]
    for axis, values in enumerate(stratum.edges[:, stratum.cell[units]]):
        sizes = np.ones(len(z))
        if not exposure_map.given:
            sizes = np.maximum(stratum.compositions[axis, stratum.composition[units]], 1.0)
        values = values / sizes if exposure_map.measure == "count" else values
        centred = (values - values.mean()) / (values.std() or 1.0)
        terms += [np.log(sizes), sizes / sizes.max(), values == 0, values == 1]
        terms += [centred**power * by for power in (1, 2) for by in (1, z, sizes / sizes.max())]
    matrix = np.array(terms, dtype=float)
    slopes = np.linalg.lstsq(matrix @ matrix.T, matrix @ log, rcond=1e-10)[0]
    return np.exp(slopes @ matrix)


def _classes(fitted: FittedStratum) -> Ints:
    """A regression knows nothing of compositions, so its units make one class."""
    stratum = fitted.stratum
    if fitted.propensity is None:
        return np.zeros(len(stratum), dtype=np.intp)
    classes = stratum.composition
    for cell in stratum.cells:
        allowed = fitted.propensity.allows(cell)
        if allowed is not None and not allowed.all():
            classes, _ = joint_codes([classes, allowed.astype(np.int8)])
    return classes


def _groups_per_class(fitted: FittedStratum, classes: Ints, inside: Bools) -> Ints:
    count, group = int(classes.max()) + 1, fitted.group[inside]
    if count == 1:
        return np.array([np.count_nonzero(np.bincount(group))])
    pair, n_pairs = joint_codes([group, classes[inside]])
    of_pair = np.empty(n_pairs, dtype=np.intp)
    of_pair[pair] = classes[inside]
    return np.bincount(of_pair, minlength=count)


def _expected(fitted: FittedStratum, classes: Ints, weights: Floats, count: int) -> Floats | None:
    """Cells by classes: the weight that the propensity expects; ``None`` if it cannot tell."""
    stratum = fitted.stratum
    if fitted.propensity is None or len(stratum.cells) * len(stratum) > _MOST_PROPENSITIES:
        return None
    table = np.empty((len(stratum.cells), count))
    lines = dict(zip(stratum.cells, table, strict=True))
    for cell in by_exposure(lines):
        probability = fitted.propensity.probability(cell)
        if probability is None:
            return None
        lines[cell][:] = np.bincount(classes, weights * probability, count)
    return table


def _cell_pools(fitted: FittedStratum, supported: Bools) -> Ints:
    """A number for each cell with support, and one for each arm's thin cells."""
    arms = np.array([cell.z for cell in fitted.stratum.cells])
    return np.where(supported, 2 + np.arange(len(arms)), arms)


def _rake(expected: Floats, seen: Floats, fitted: FittedStratum, supported: Bools) -> Floats:
    """Scale a table of cells by classes toward the totals seen, exactly so for the classes."""
    pool = _cell_pools(fitted, supported)
    by_pool, by_class = np.bincount(pool, seen.sum(axis=1)), seen.sum(axis=0)
    for _ in range(_RAKINGS):
        expected *= ratio(by_pool, np.bincount(pool, expected.sum(axis=1)))[pool, None]
        expected *= ratio(by_class, expected.sum(axis=0))
    return expected


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Zero where the denominator is."""
    out = np.zeros(np.broadcast_shapes(numerator.shape, denominator.shape))
    return np.divide(numerator, denominator, out=out, where=denominator > 0)
