"""The counts of treated neighbours that one level of exposure holds, and their chances."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.components import binomial
from pyhetint.sample.strata import Stratum


class HeldCounts:
    """Every count that a level of one axis holds, for each number of neighbours in a stratum.

    Attributes
    ----------
    counts, sizes
        The pairs of a count and a number of neighbours that fall in the level.
    """

    def __init__(self, stratum: Stratum, axis: int, level: int) -> None:
        sizes, self._column_of = np.unique(stratum.compositions[axis], return_inverse=True)
        column = np.repeat(np.arange(len(sizes)), sizes + 1)
        counts = np.arange(len(column)) - (np.cumsum(sizes + 1) - sizes - 1)[column]
        inside = stratum.sample.exposure_map.level(axis, counts, sizes[column]) == level
        self._column, self._length = column[inside], len(sizes)
        self.counts, self.sizes = counts[inside], sizes[self._column]
        self._chances: dict[float, Floats] = {}

    @cached_property
    def several(self) -> bool:
        """Whether the count can vary within the level, for some number of neighbours."""
        return bool((self._column[1:] == self._column[:-1]).any())

    def total(self, values: Floats | float, alpha: float) -> Floats:
        """Per composition, the sum of one value per count times its chance under an allocation."""
        if alpha not in self._chances:
            self._chances[alpha] = binomial(self.counts, self.sizes, alpha)
        sums: Floats = np.bincount(self._column, self._chances[alpha] * values, self._length)
        return sums[self._column_of]

    def mean(self, values: Floats, alpha: float) -> Floats:
        """Per composition, the mean of those values given the level; zero if it cannot be had."""
        totals = self.total(1.0, alpha)
        return self.total(values, alpha) / np.where(totals > 0, totals, 1.0)
