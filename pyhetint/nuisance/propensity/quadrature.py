"""Cell probabilities of a logit with a normal random intercept that neighbours share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.nuisance.propensity.counts import Axis, axes_of
from pyhetint.nuisance.propensity.independent import OWN, STEP, TINY, Cells, check_table, levels_in
from pyhetint.numerics.binomial_tails import ManyTrials
from pyhetint.numerics.grouping import blocks
from pyhetint.sample.arrays import Sample

# Tilting raises a count's mass against another's by at most e to this power, so that what has
# underflowed stays below 1e-100.
_MAX_TILT = 450.0
_MAX_NODES_BY_ROWS = 1 << 23
# A tail is blurred over this share of the step between intercepts.
_BLUR = 0.6


class Accuracy(NamedTuple):
    """How closely to integrate.

    Attributes
    ----------
    exact
        The most neighbours on an axis whose count gets its exact distribution.
    reach
        The nodes reach this many standard deviations.
    coarseness
        The step between nodes, as a multiple of one that errs by about 1e-9.
    """

    exact: int
    reach: float
    coarseness: float


FINE = Accuracy(100, 8.0, 1.0)
ROUGH = Accuracy(16, 4.5, 1.8)


def node_step(deviation: float, information: Floats | float) -> Floats:
    """The step at which the trapezoid rule errs by about 1e-9, in standard deviations.

    It lies below the width of the integrand, which the ``information`` on the intercept sets.
    """
    return np.asarray(1.3 + deviation**2 * (information + 2.5) / 0.875) ** -0.5


def normal_nodes(step: float, reach: float = FINE.reach) -> tuple[Floats, Floats]:
    """Evenly spaced standard normal nodes, and their log weights."""
    half = np.ceil(reach / step)
    nodes = step * np.arange(-half, half + 1)
    return nodes, np.log(step / np.sqrt(2 * np.pi)) - nodes**2 / 2


@dataclass(frozen=True, eq=False)
class RandomIntercept:
    """Each sample row's log odds ``index``, infinite if its treatment is certain.

    Unlike an adaptive rule, one grid of intercepts serves every row and every cell.
    """

    sample: Sample
    index: Floats
    deviation: float
    accuracy: Accuracy = FINE
    _slopes: dict[tuple[bytes, tuple[object, ...]], list[Floats]] = field(default_factory=dict)

    def cells(self, rows: Ints, cells: Cells) -> Floats:
        """Cells by rows."""
        return self._integrate(rows, cells, [self.index] * (1 + len(self._axes)))

    def within_cell(self, rows: Ints) -> Floats:
        """The rows' probabilities of their counts, given the cells that they are in."""
        counted = self._integrate(rows, [OWN], [self.index] * (1 + len(self._axes)), counts=True)
        return np.clip(counted[0] / np.maximum(self.cells(rows, [OWN])[0], TINY), TINY, 1.0)

    def pull_back(self, rows: Ints, cells: Cells, by_log: Floats) -> Floats:
        """Turn derivatives in the logarithm of `cells` into ones in every row's log odds.

        The neighbours on an axis share theirs in proportion to their variances.
        """
        if (key := (rows.tobytes(), tuple(cells))) not in self._slopes:
            base = np.log(np.maximum(self.cells(rows, cells), TINY))
            steps = STEP * np.eye(1 + len(self._axes))
            moved = (self._integrate(rows, cells, [self.index + s for s in line]) for line in steps)
            self._slopes[key] = [(np.log(np.maximum(each, TINY)) - base) / STEP for each in moved]
        along = np.zeros((1 + len(self._axes), self.sample.n_rows))
        along[:, rows] = [np.einsum("ku,ku->u", by_log, slopes) for slopes in self._slopes[key]]
        typical = _chances(self.index / np.hypot(1.0, self.deviation), np.zeros(1))[0]
        variance, by_index = typical * (1 - typical), along[0]
        for axis, by_shift in zip(self._axes, along[1:], strict=True):
            by_index += variance * axis.received(by_shift / np.maximum(axis.total(variance), 1e-12))
        return by_index

    @cached_property
    def _axes(self) -> list[Axis]:
        return axes_of(self.sample)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, float]:
        """The intercepts, their weights, and the step between them."""
        exact, reach, coarseness = self.accuracy
        composition, deviation = self.sample.composition, abs(self.deviation)
        size = int((composition * (composition <= exact)).sum(axis=0).max()) + 1
        step = float(node_step(deviation, size / 4))
        if composition.max(initial=0) > exact:
            step = min(step, 1 / 7, float(node_step(deviation, 8.0)))
        nodes, log_weights = normal_nodes(step * coarseness, reach)
        # Far enough out, everyone or no one is treated, and one node stands for all.
        far = np.abs(self.index[np.isfinite(self.index)]).max(initial=0.0) + 2 * reach
        far += np.log(composition.max(initial=0) + 1)
        shifts, which = np.unique(np.clip(deviation * nodes, -far, far), return_inverse=True)
        return shifts, np.bincount(which, np.exp(log_weights)), deviation * step * coarseness

    def _runs(self) -> Iterator[tuple[Floats, Floats]]:
        """Runs of intercepts, with their weights, that tilting can span and memory can hold."""
        (shifts, weights, _), composition = self._grid, self.sample.composition
        small = composition <= self.accuracy.exact
        count = 1 + int(shifts[-1] * (composition * small).max(initial=0) / _MAX_TILT)
        if not small.all():
            count = max(count, len(shifts) * self.sample.n_rows // _MAX_NODES_BY_ROWS)
        for run in np.array_split(np.arange(len(shifts)), min(count, len(shifts))):
            yield shifts[run], weights[run]

    def _integrate(
        self, rows: Ints, cells: Cells, indices: list[Floats], counts: bool = False
    ) -> Floats:
        """``indices`` are the log odds of the rows themselves, then of those on each axis."""
        check_table(len(cells), len(rows))
        sample, table = self.sample, np.zeros((len(cells), len(rows)))
        needed = levels_in(cells, len(self._axes))
        for shifts, weights in self._runs():
            given = [
                _Conditional(axis, index, shifts, self.accuracy.exact, _BLUR * self._grid[2])
                for axis, index in zip(self._axes, indices[1:], strict=True)
            ]
            for part in blocks(len(rows), 2 * len(shifts)):
                some = rows[part]
                arms = [_chances(sign * indices[0][some], sign * shifts) for sign in (-1, 1)]
                own = np.where(sample.treatment[some], arms[1], arms[0])
                factors = []
                for law, levels in zip(given, needed, strict=True):
                    axis, sizes = law.axis, law.axis.sizes[some]
                    ranges = [axis.bounds(level, sizes) for level in levels]
                    if counts:
                        count = sample.counts[axis.number, some]
                        ranges.append((count, count + 1))
                    elif OWN in cells:
                        ranges.append(axis.bounds(sample.exposure[axis.number, some], sizes))
                    found = law.between(some, ranges) if ranges else []
                    factors.append(dict(zip(levels, found, strict=False)))
                    if OWN in cells:
                        own *= found[-1]
                for line, cell in zip(table[:, part], cells, strict=True):
                    product = own if cell is OWN else arms[cell.z]
                    for number, level in enumerate(() if cell is OWN else cell.exposure):
                        product = product * factors[number][level]
                    line += weights @ product
        return table


def _chances(index: Floats, shifts: Floats) -> Floats:
    """Intercepts by rows: the probabilities of treatment."""
    odds = np.outer(*(np.exp(-np.maximum(each, -300.0)) for each in (shifts, index)))
    odds += 1.0
    return np.reciprocal(odds, out=odds)


@dataclass(frozen=True, eq=False)
class _Conditional:
    """The distribution of the count on one axis at each of a run of intercepts."""

    axis: Axis
    index: Floats
    shifts: Floats
    exact: int
    blur: float

    def between(self, rows: Ints, ranges: list[tuple[Ints, Ints]]) -> list[Floats]:
        """For each range of counts, intercepts by rows."""
        few = self.axis.sizes[rows] <= self.exact
        if few.all() or not few.any():
            return (self._tilted if few[0] else self._approximate)(rows, ranges)
        found = np.empty((len(ranges), len(self.shifts), len(rows)))
        for some in (few, ~few):
            parts = [(lowest[some], past[some]) for lowest, past in ranges]
            found[:, :, some] = self.between(rows[some], parts)
        return list(found)

    def _tilted(self, rows: Ints, ranges: list[tuple[Ints, Ints]]) -> list[Floats]:
        """Adding b to every log odds multiplies the mass of t treated by exp(b t), up to a
        constant, so the distribution at the middle intercept gives all the others."""
        mass = self._middle_mass[: self.axis.sizes[rows].max() + 1].take(rows, axis=1)
        counts = np.arange(len(mass))
        tilt = np.exp(np.outer(self.shifts - self._middle, counts - counts[-1] / 2))
        scale, found = 1 / (tilt @ mass), []
        for lowest, past in ranges:
            span = slice(lowest.min(), past.max())
            inside = (counts[span, None] >= lowest) & (counts[span, None] < past)
            found.append(tilt[:, span] @ (mass[span] * inside) * scale)
        return found

    def _approximate(self, rows: Ints, ranges: list[tuple[Ints, Ints]]) -> list[Floats]:
        if self.axis.ties is not None:
            mean, variance = (moment[:, rows] for moment in self._moments)
        else:
            mean, variance = (moment[:, self.axis.sample.cluster[rows]] for moment in self._moments)
            own = _chances(self.index[rows], self.shifts) * self.axis.members[rows]
            mean, variance = mean - own, variance - own * (1 - own)
        counts = ManyTrials(self.axis.sizes[rows], mean, variance, self.blur)
        return [counts.between(lowest, past) for lowest, past in ranges]

    @property
    def _middle(self) -> Floats:
        return (self.shifts[:1] + self.shifts[-1:]) / 2

    @cached_property
    def _middle_mass(self) -> Floats:
        """Counts by sample rows, for the rows with few neighbours."""
        table = np.zeros((min(self.axis.sizes.max(), self.exact + 1) + 1, len(self.index)))
        probability = _chances(self.index, self._middle)[0]
        for rows, mass, columns in self.axis.distributions(probability, self.exact):
            table[: len(mass), rows] = mass[:, columns]
        return table

    @cached_property
    def _moments(self) -> list[Floats]:
        """The count's mean and variance: intercepts by rows of a network, or by whole clusters."""
        from scipy.sparse import csr_array

        sample, index, sums = self.axis.sample, self.index, self.axis.ties
        if sums is None:
            cluster, index = sample.cluster[self.axis.members], index[self.axis.members]
            # A run of like rows, such as a cluster without covariates, is worked out once.
            changes = (cluster[1:] != cluster[:-1]) | (index[1:] != index[:-1])
            first = np.flatnonzero(np.append(True, changes))
            places = cluster[first], np.arange(len(first))
            shape = sample.n_clusters, len(first)
            sums = csr_array((np.diff(first, append=len(index)) * 1.0, places), shape=shape)
            index = index[first]
        chances = _chances(self.shifts, index)
        return [
            np.ascontiguousarray((sums @ each).T) for each in (chances, chances * (1 - chances))
        ]
