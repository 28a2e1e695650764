"""A row's neighbours on one axis, and the distribution of how many of them are treated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import groups_of
from pyhetint.numerics.poisson_binomial import leave_one_out, poisson_binomial
from pyhetint.sample.arrays import Sample

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BATCH = 1 << 20
# A cluster with more pairs of members than this is taken a part at a time.
_LARGEST = 1 << 24
# Neighbours whose probabilities have a smaller variance than this count as alike.
_ALIKE = 1e-6


class Batch(NamedTuple):
    """Rows with the same number of neighbours: row ``rows[i]`` has ``mass[:, columns][:, i]``."""

    rows: Ints
    mass: Floats
    columns: Ints | slice


class Distinct(NamedTuple):
    """``rows`` whose neighbours differ, and ``repeats`` that have those of their ``originals``."""

    rows: Ints
    repeats: Ints
    originals: Ints


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a sample's exposure. Arrays run over the sample's rows."""

    sample: Sample
    number: int
    _layouts: Memo = field(default_factory=Memo)

    @property
    def sizes(self) -> Ints:
        """Each row's number of neighbours."""
        return self.sample.composition[self.number]

    @cached_property
    def members(self) -> Bools:
        return self.sample.axis_members(self.number)

    @cached_property
    def ties(self) -> csr_array | None:
        return None if self.sample.ties is None else self.sample.axis_ties(self.number)

    def total(self, values: Floats) -> Floats:
        """Each row's sum over its neighbours."""
        if self.ties is not None:
            return self.ties @ values
        return self.sample.by_cluster.others(values * self.members)

    def received(self, values: Floats) -> Floats:
        """Each row's sum over the rows whose neighbour it is."""
        if self.ties is not None:
            return values @ self.ties
        return self.sample.by_cluster.others(values) * self.members

    def distinct(self, marked: Bools) -> Distinct:
        """Of the marked rows. In a cluster, those that are not members have the same neighbours."""
        rows = np.flatnonzero(marked)
        if self.ties is not None or not len(outside := rows[~self.members[rows]]):
            return Distinct(rows, rows[:0], rows[:0])
        cluster = self.sample.cluster[outside]
        first = np.diff(cluster, prepend=-1) != 0
        kept = np.concatenate([rows[self.members[rows]], outside[first]])
        return Distinct(kept, outside, outside[first][first.cumsum() - 1])

    def bounds(self, level: Ints | int, sizes: Ints) -> tuple[Ints, Ints]:
        """For so many neighbours, the lowest count at a level and the first one past it."""
        exposure_map = self.sample.exposure_map
        edges = np.append(exposure_map.levels[self.number], np.inf)

        def first(level: Ints | int) -> Ints:
            count = edges[level]
            if exposure_map.measure == "share":
                count = np.ceil((count - 1e-12) * np.maximum(sizes, 1))
            return np.minimum(count, sizes + 1).astype(np.intp)

        return first(level), first(level + 1)

    def distributions(self, probability: Floats, most: float = np.inf) -> Iterator[Batch]:
        """The exact distributions, under independence, of the rows with up to ``most`` neighbours.

        Some rows with one more may come too.
        """
        if self.ties is None:
            yield from self._in_clusters(probability, most)
            return
        for degree, tied in groups_of(np.diff(self.ties.indptr)):
            if degree > most:
                return
            for rows in np.array_split(tied, min(1 + len(tied) * degree // _BATCH, len(tied))):
                neighbours = self.ties.indices[self.ties.indptr[rows] + np.arange(degree)[:, None]]
                yield Batch(rows, poisson_binomial(probability[neighbours]), slice(None))

    def to_neighbours(self, probability: Floats, by_shift: Floats, by_tilt: Floats) -> Floats:
        """Share out derivatives in the log odds of a row's neighbours among those neighbours.

        ``by_shift`` is the derivative when they all rise alike, and ``by_tilt`` when each rises by
        its probability. A neighbour's part is its variance times a line in its probability, which
        is exact for two neighbours and right to the second order for more.
        """
        variance = probability * (1 - probability)
        total = np.maximum(self.total(variance), 1e-12)
        mean = self.total(variance * probability) / total
        spread = np.maximum(self.total(variance * probability**2) / total - mean**2, 0.0)
        slope = (by_tilt - mean * by_shift) * spread / (spread**2 + _ALIKE**2)
        level = self.received((by_shift - mean * slope) / total)
        return variance * (level + probability * self.received(slope / total))

    def _layout(self, most: float) -> list[tuple[Ints, Ints, Ints]]:
        """Per number of members, up to ``most``: they, by clusters; the other rows, and columns."""
        cluster, members = self.sample.cluster, np.flatnonzero(self.members)
        sizes = np.bincount(cluster[members], minlength=self.sample.n_clusters)
        starts = sizes.cumsum() - sizes
        outside = np.flatnonzero(~self.members & (self.sizes <= most))
        outsiders = dict(groups_of(sizes[cluster[outside]]))
        column, layout = np.empty(len(sizes), dtype=np.intp), []
        for size, clusters in groups_of(sizes):
            if size > most:
                break
            column[clusters] = np.arange(len(clusters))
            others = outside[outsiders.get(size, slice(0))]
            rows = members[starts[clusters] + np.arange(size)[:, None]]
            layout.append((rows, others, column[cluster[others]]))
        return layout

    def _in_clusters(self, probability: Floats, most: float) -> Iterator[Batch]:
        if self.sizes.min() > most:
            return
        for rows, others, columns in self._layouts.once(most, lambda: self._layout(most + 1)):
            size, trials = len(rows), probability[rows]
            if len(others) or size > 4:
                mass = poisson_binomial(trials)
            if len(others):
                yield Batch(others, mass, columns)
            if size > 4 and (trials == trials[0]).all():
                which = np.tile(np.arange(rows.shape[1]), size)
                yield Batch(rows.ravel(), leave_one_out(trials[:1], mass)[:, 0], which)
                continue
            step = max(_BATCH // max(size, 1) ** 2, 1)
            for first in range(0, rows.shape[1] if size else 0, step):
                part = slice(first, first + step)
                for some in np.array_split(np.arange(size), 1 + size**2 // _LARGEST):
                    if size > 4:
                        left = leave_one_out(trials[some, part], mass[:, part])
                    else:
                        rest = (some + np.arange(1, size)[:, None]) % size
                        left = poisson_binomial(trials[rest, part])
                    yield Batch(rows[some, part].ravel(), left.reshape(size, -1), slice(None))


def axes_of(sample: Sample) -> list[Axis]:
    return [Axis(sample, number) for number in range(len(sample.exposure))]
