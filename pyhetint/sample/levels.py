"""How a count of treated neighbours becomes an exposure level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyhetint._types import Floats, Ints

# Shares are ratios of small integers, so 3/10 must reach an edge written as 0.3.
_ROUNDING = 1e-12
MAX_LEVELS = 5_000


@dataclass(frozen=True, eq=False)
class ExposureMap:
    """The levels of exposure on each axis.

    An *axis* is one entry of the exposure: a subset, a kind of tie, a subset crossed with a kind,
    or the one entry of a given exposure. No neighbour of a unit is on two axes.

    Attributes
    ----------
    measure
        ``"count"``, ``"share"``, ``"any"``, ``"given"`` or ``"none"``.
    levels
        Per axis, the ascending lower edges of its levels, starting at 0. Without bins these
        are all the values that some unit could have. Empty under ``"none"``. A given exposure
        has the values that occur, which need not start at 0, and 0, 1, ... for text.
    binned
        Whether the formula gave ``bins=``.
    axes
        Each axis's name, which is empty where there is nothing to tell apart. Subsets vary
        slowest, and kinds fastest.
    kinds
        The kinds of tie, or the rings from the nearest; empty where ties have no kind.
    labels
        The text of a given exposure's levels; empty where they are numbers.
    arm
        Whether a given exposure is constant within clusters.
    """

    measure: str
    levels: tuple[Floats, ...]
    binned: bool = False
    axes: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    arm: bool = False

    @property
    def given(self) -> bool:
        """Whether the exposure is a column of the data, and not counted from the neighbours."""
        return self.measure == "given"

    @property
    def numeric(self) -> bool:
        """Whether the levels are quantities, so that a line through them has a meaning."""
        return not self.labels

    def subset_of(self, axis: int) -> int:
        """The subset of the neighbours on an axis."""
        return axis // max(len(self.kinds), 1)

    def kind_of(self, axis: int) -> int:
        """The kind of the ties on an axis; 0 where ties have no kind."""
        return axis % max(len(self.kinds), 1)

    def level(self, axis: int, treated: Ints, neighbours: Ints | int) -> Ints:
        """Index into ``levels[axis]`` for so many treated among so many neighbours."""
        if self.measure == "count" and not self.binned:
            return treated
        value = treated / np.maximum(neighbours, 1) if self.measure == "share" else treated
        return np.searchsorted(self.levels[axis], value + _ROUNDING, side="right") - 1

    @cached_property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """Each level as labels print it."""
        if self.labels:
            return (self.labels,)
        short = self.given and np.allclose(self.levels[0], self.levels[0].round(6), 0, _ROUNDING)
        digits = 6 if self.binned or short else 3
        return tuple(distinct_numbers(edges, digits) for edges in self.levels)


def exposure_name(axis: str) -> str:
    """The name of a column or regressor that holds the exposure on an axis."""
    return f"exposure_{axis}" if axis else "exposure"


def is_single(dtype: Any) -> bool:
    """Whether floats are stored in single precision, which holds 0.4 as 0.4000000059."""
    return bool(dtype.kind == "f" and dtype.itemsize == 4)


def distinct_numbers(values: Floats, digits: int) -> tuple[str, ...]:
    """Write numbers with at least ``digits`` decimals at hand, and enough to tell them apart."""
    while True:
        names = tuple(f"{value:.{digits}f}".rstrip("0").rstrip(".") for value in values)
        if len(set(names)) == len(names) or digits > 17:
            return names
        digits += 1
