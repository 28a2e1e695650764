"""How a simulator's outcomes respond to treatment, and the true effects that follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import PyhetintError
from pyhetint.sample.levels import ExposureMap


class Outcomes(ABC):
    """A simulator's expected outcomes. ``base`` has one entry per row."""

    mapping: ExposureMap
    base: Floats

    @abstractmethod
    def observed(self, z: Ints) -> Floats:
        """Expected outcomes at the exposure that each row has."""

    @abstractmethod
    def at(self, z: Ints, levels: Sequence[Ints]) -> Floats:
        """Expected outcomes in a cell, NaN for the rows that cannot be in it."""

    def potential(self, z: ArrayLike, exposure: ArrayLike | None) -> Floats:
        """The same for a cell as the user writes it."""
        own = self._per_row("z", z)
        if not np.isin(own, (0, 1)).all():
            raise PyhetintError("z must be 0 or 1, or hold one of these for each row.")
        if exposure is None:
            return self.observed(own.astype(int))
        entries = list(exposure) if isinstance(exposure, tuple | list) else [exposure]
        if len(entries) != (axes := len(self.mapping.levels)):
            raise PyhetintError(f"exposure must be a tuple with one entry per subset: {axes} here.")
        return self.at(own.astype(int), [self._level(*each) for each in enumerate(entries)])

    def _level(self, subset: int, entry: object) -> Ints:
        edges, values = self.mapping.levels[subset], self._per_row("exposure", entry)
        level = np.minimum(np.searchsorted(edges, values - 1e-9), len(edges) - 1)
        if not np.allclose(edges[level], values, rtol=0, atol=1e-9):
            raise PyhetintError(
                f"Entry {subset + 1} of exposure must be one of this design's levels: "
                f"{', '.join(self.mapping.names[subset])}."
            )
        return level

    def _per_row(self, name: str, value: object) -> Floats:
        values = np.asarray(value)
        if values.dtype.kind not in "biuf" or values.shape not in ((), self.base.shape):
            raise PyhetintError(f"{name} must be a number, or an array with one for each row.")
        return values.astype(float)


@dataclass(frozen=True, eq=False)
class Response(Outcomes):
    """Expected outcomes: ``base + z * deviation + scale * table[z, levels]``.

    Attributes
    ----------
    mapping
        The levels of exposure.
    table
        The mean outcome of each cell: one axis for own treatment, then one per subset.
    base, deviation
        Per row, with mean zero in every composition, so that the true effects are exact.
    neighbours, treated
        Per subset, each row's number of neighbours and of treated neighbours.
    scale
        Per row, the factor on ``table``.
    """

    mapping: ExposureMap
    table: Floats
    base: Floats
    deviation: Floats
    neighbours: Sequence[Ints]
    treated: Sequence[Ints]
    scale: Floats | float = 1.0

    def observed(self, z: Ints) -> Floats:
        counts = enumerate(zip(self.treated, self.neighbours, strict=True))
        return self._anywhere(z, [self.mapping.level(axis, *count) for axis, count in counts])

    def at(self, z: Ints, levels: Sequence[Ints]) -> Floats:
        outcome = self._anywhere(z, levels)
        for subset, level in enumerate(levels):
            outcome[~reachable(self.mapping, subset, level, self.neighbours[subset])] = np.nan
        return outcome

    def _anywhere(self, z: Ints, levels: Sequence[Ints]) -> Floats:
        return self.base + z * self.deviation + self.scale * self.table[(z, *levels)]


def reachable(mapping: ExposureMap, subset: int, level: Ints, neighbours: Ints) -> Bools:
    """Whether some number of treated among so many neighbours gives this level."""
    edge = mapping.levels[subset][level]
    fewest = np.ceil(edge * (neighbours if mapping.measure == "share" else 1) - 1e-9).astype(int)
    return (fewest <= neighbours) & (mapping.level(subset, fewest, neighbours) == level)


def additive_table(
    mapping: ExposureMap, direct: float, spillover: Sequence[float], interaction: Sequence[float]
) -> Floats:
    """Cell means where each step up in a subset's level adds the same amount."""
    z, *steps = np.indices((2, *(len(edges) for edges in mapping.levels)))
    return direct * z + sum(
        (spillover[subset] + interaction[subset] * z) * step for subset, step in enumerate(steps)
    )


def true_effects(mapping: ExposureMap, table: Floats, scales: Mapping[str, Floats]) -> pd.Series:
    """Label every possible ADE and ASE.

    ``scales`` gives per subset (``""`` without subsets) the mean scale among those who can
    have each exposure, and NaN where nobody can.
    """
    lowest = (0,) * len(mapping.levels)
    contrasts = {
        "ADE": table[1] - table[0],
        "ASE0": table[0] - table[0][lowest],
        "ASE1": table[1] - table[1][lowest],
    }
    effects = {}
    for subset, scale in scales.items():
        suffix = f"_{subset}" if subset else ""
        exposures = {
            tuple(levels): ",".join(mapping.names[axis][at] for axis, at in enumerate(levels))
            for levels in np.argwhere(~np.isnan(scale)).tolist()
        }
        for kind, contrast in contrasts.items():
            for levels, name in exposures.items():
                if kind == "ADE" or levels != lowest:
                    effects[f"{kind}{suffix}({name})"] = scale[levels] * contrast[levels]
    return pd.Series(list(effects.values()), index=list(effects), name="truth")
