"""Signed weights on units, of which a regression needs only the totals that they give its terms.

An imbalance is typically a target's weights on all units, less those of one cell's units. Kept
apart, the target's totals serve every cell, and each further cell costs only its own units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints


class _Part:
    """Weights on some units. It remembers its totals."""

    def __init__(self, units: slice | Ints, weights: Floats) -> None:
        self.units, self.weights = units, weights
        self.total: Floats = weights.sum(axis=-1, keepdims=True)
        # Each entry holds its terms, so that no other array can take their id.
        self._moments: dict[int, tuple[Floats, Floats]] = {}
        self._magnitude: float | None = None

    def moments(self, terms: Floats) -> Floats:
        if id(terms) not in self._moments:
            self._moments[id(terms)] = terms, self.weights @ terms[:, self.units].T
        return self._moments[id(terms)][1]

    def magnitude(self) -> float:
        if self._magnitude is None:
            self._magnitude = float(np.abs(self.weights).sum())
        return self._magnitude


@dataclass(frozen=True, eq=False)
class Imbalance:
    """A sum of weights on ``size`` units. The weights may have a line for each of several sums."""

    size: int
    parts: tuple[_Part, ...]

    @classmethod
    def of(cls, weights: Floats) -> Imbalance:
        """Weights on every unit. The array must not change afterwards."""
        return cls.on(slice(None), weights, weights.shape[-1])

    @classmethod
    def on(cls, units: slice | Ints, weights: Floats, size: int) -> Imbalance:
        """Weights on some units, and none on the others."""
        return cls(size, (_Part(units, weights),))

    def less(self, units: slice | Ints, weights: Floats) -> Imbalance:
        return Imbalance(self.size, (*self.parts, _Part(units, -weights)))

    @property
    def total(self) -> Floats:
        """The sum of the weights, with a last axis of length one."""
        return sum((part.total for part in self.parts), np.zeros(1))

    def moments(self, terms: Floats) -> Floats:
        """The weighted sum of each term, as a new array."""
        return sum((part.moments(terms) for part in self.parts), np.zeros(1))

    def magnitude(self) -> float:
        """The sum of the parts' absolute weights, beside which rounding errors are small."""
        return sum(part.magnitude() for part in self.parts)

    def by_unit(self) -> Floats:
        """Every unit's weight, as a new array."""
        weights = np.zeros((*self.parts[0].weights.shape[:-1], self.size))
        for part in self.parts:
            weights[..., part.units] += part.weights
        return weights
