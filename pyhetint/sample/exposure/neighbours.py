"""Sums and other summaries over each row's neighbours. Arrays run over the caller's rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import Groups

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Numbers that differ by less than this share of their size are the same but for rounding.
ROUNDING = 1e-13
# A difference under this share of the sum of squares that it came from has lost too many digits.
_CANCELLED = 1e-4
_MOST_KEPT_COUNTS = 20


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The rest of a row's cluster or, where there are ``ties``, the rows that it lists.

    ``cluster`` is not negative, and only the rows that are marked count as neighbours.
    ``kinds`` holds the neighbours by each kind of tie, or in each ring, of the ties' column
    ``kind_name``.
    """

    cluster: Ints
    ties: csr_array | None = None
    kinds: dict[str, Neighbours] = field(default_factory=dict)
    kind_name: str = ""
    _counts: dict[bytes, Floats] = field(default_factory=dict)

    def total(self, values: Floats) -> Floats:
        if self.ties is not None:
            return self.ties @ values
        return self._by_cluster.others(values)

    def count(self, marked: Bools) -> Floats:
        key = np.packbits(marked).tobytes()
        if key not in self._counts:
            # Many terms count the same rows, but a long by= must not fill the memory.
            if len(self._counts) > _MOST_KEPT_COUNTS:
                self._counts.clear()
            self._counts[key] = self.total(marked.astype(float))
        return self._counts[key]

    def summarize(self, how: str, values: Floats, marked: Bools, include_self: bool) -> Floats:
        """A statistic of the marked neighbours' values; NaN where they are too few for it."""
        count = self.count(marked) + marked if include_self else self.count(marked)
        if how == "count":
            return count
        if how in ("min", "max"):
            sign = 1.0 if how == "max" else -1.0
            own = np.where(marked, sign * values, np.nan)
            largest = self._largest(own)
            return sign * (np.fmax(largest, own) if include_self else largest)
        own = np.where(marked, values, 0.0)
        total = self._with_self(own) if include_self else self.total(own)
        if how == "sum":
            return total
        least = 2 if how == "sd" else 1
        mean = np.divide(total, count, out=np.full(len(total), np.nan), where=count >= least)
        if how == "mean":
            return mean
        squares = self._squares(own, marked, mean, count, include_self)
        deviation = np.sqrt(squares / np.maximum(count - 1, 1))
        return np.where(deviation > ROUNDING * np.abs(mean), deviation, 0 * mean)

    def _with_self(self, values: Floats) -> Floats:
        if self.ties is not None:
            return self.total(values) + values
        return self._by_cluster.sums(values).take(self.cluster)

    @cached_property
    def _by_cluster(self) -> Groups:
        return Groups(self.cluster)

    def _squares(
        self, values: Floats, marked: Bools, mean: Floats, count: Floats, include_self: bool
    ) -> Floats:
        """The sum of squared deviations from ``mean``, taken so that large values do not cancel."""
        if self.ties is not None:
            unit, neighbour = self.ties.nonzero()
            deviations = (values[neighbour] - mean[unit]) * marked[neighbour]
            own = include_self * marked * (values - mean) ** 2
            return np.bincount(unit, deviations**2, len(values)) + own
        own = self._squared_deviations(values, marked)
        whole = self._with_self(own)
        if include_self:
            return whole
        left = whole - own * (count + 1) / np.maximum(count, 1)
        # That cancels for a far outlier, of which a cluster of three or more has one at most.
        far = marked & (count > 1) & (left < _CANCELLED * whole)
        if far.any():
            without = self._with_self(self._squared_deviations(values, marked & ~far))
            left = np.where(far, without, left)
        return np.maximum(left, 0.0)

    def _squared_deviations(self, values: Floats, marked: Bools) -> Floats:
        """Of the marked values from their cluster's mean."""
        centre = self._with_self(values * marked) / np.maximum(self.count(marked) + marked, 1)
        return marked * (values - centre) ** 2

    def _largest(self, values: Floats) -> Floats:
        """The neighbours' largest value, passing over NaN."""
        if self.ties is not None:
            unit, neighbour = self.ties.nonzero()
            return _largest_by(unit, values[neighbour], len(values))
        length = int(self.cluster.max()) + 1
        first = _largest_by(self.cluster, values, length)[self.cluster]
        top = values == first
        second = _largest_by(self.cluster, np.where(top, np.nan, values), length)[self.cluster]
        return np.where(top & (self.total(top.astype(float)) == 0), second, first)


def _largest_by(group: Ints, values: Floats, length: int) -> Floats:
    largest, known = np.full(length, -np.inf), ~np.isnan(values)
    np.maximum.at(largest, group[known], values[known])
    return np.where(largest > -np.inf, largest, np.nan)
