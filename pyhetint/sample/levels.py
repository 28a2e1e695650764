"""How a count of treated neighbours becomes an exposure level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats, Ints

# Shares are ratios of small integers, so 3/10 must reach an edge written as 0.3.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ExposureMap:
    """The levels of exposure to each subset of neighbours.

    Attributes
    ----------
    measure
        ``"count"``, ``"share"``, ``"any"`` or ``"none"``.
    levels
        Per subset, the ascending lower edges of its levels, starting at 0. Without bins these
        are all the values that some unit could have. Empty under ``"none"``.
    binned
        Whether the formula gave ``bins=``.
    """

    measure: str
    levels: tuple[Floats, ...]
    binned: bool = False

    def level(self, subset: int, treated: Ints, neighbours: Ints | int) -> Ints:
        """Index into ``levels[subset]`` for so many treated among so many neighbours."""
        if self.measure == "count" and not self.binned:
            return treated
        value = treated / np.maximum(neighbours, 1) if self.measure == "share" else treated
        return np.searchsorted(self.levels[subset], value + _ROUNDING, side="right") - 1

    @cached_property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """Each level as labels print it."""
        return tuple(distinct_numbers(edges, 6 if self.binned else 3) for edges in self.levels)


def exposure_name(subset: str) -> str:
    """The name of a column or regressor that holds the exposure to a subset."""
    return f"exposure_{subset}" if subset else "exposure"


def distinct_numbers(values: Floats, digits: int) -> tuple[str, ...]:
    """Write numbers with at least ``digits`` decimals at hand, and enough to tell them apart."""
    while True:
        names = tuple(f"{value:.{digits}f}".rstrip("0").rstrip(".") for value in values)
        if len(set(names)) == len(names) or digits > 17:
            return names
        digits += 1
