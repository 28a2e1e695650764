"""Signed weights on units, of which a regression needs only the totals that they give its terms.

An imbalance is typically a multiple of a target's weights on all units, less the weights of one
cell's units. Kept apart, the target's totals serve every cell, and a cell costs only its own units.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import starmap
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import class_totals


class Target:
    """Weights on all units, which fall in so many classes. It remembers its totals."""

    def __init__(self, weights: Floats, classes: Ints, n_classes: int) -> None:
        self.weights, self.classes, self._n_classes = weights, classes, n_classes
        # Each entry holds its terms, so that no other array can take their id.
        self._moments: dict[tuple[int, bool], tuple[Floats, Floats]] = {}

    def times(self, factors: Floats) -> Imbalance:
        """The weights times a factor for each class, or one for all."""
        if not np.count_nonzero(factors != factors[..., :1]):
            factors = factors[..., :1]
        return Imbalance(len(self.weights), (_Scaled(self, factors),))

    @cached_property
    def masses(self) -> Floats:
        """The total in each class."""
        return self._totals(self.weights)

    @cached_property
    def mass(self) -> Floats:
        """The total, as that of a single class."""
        return self.weights.sum(keepdims=True)

    def moments(self, terms: Floats, by_class: bool = False) -> Floats:
        """Classes by terms: the weighted sums. Without ``by_class`` all units make one class."""
        if (key := (id(terms), by_class)) not in self._moments:
            if by_class:
                sums = np.array([self._totals(line * self.weights) for line in terms])
            else:
                sums = terms @ self.weights
            self._moments[key] = terms, sums.reshape(-1, self._n_classes if by_class else 1).T
        return self._moments[key][1]

    def _totals(self, values: Floats) -> Floats:
        return class_totals(self.classes, values, self._n_classes)


class _Scaled(NamedTuple):
    """A target's weights times a factor for each class, or one for all."""

    target: Target
    factors: Floats

    @property
    def by_class(self) -> bool:
        return self.factors.shape[-1] > 1

    def total(self) -> Floats:
        return self.factors @ (self.target.masses if self.by_class else self.target.mass)[:, None]

    def moments(self, terms: Floats) -> Floats:
        return self.factors @ self.target.moments(terms, self.by_class)

    def magnitude(self) -> float:
        return float(_Scaled(self.target, np.abs(self.factors)).total().sum())

    def add_to(self, by_unit: Floats) -> None:
        target, factors = self
        by_unit += (factors.take(target.classes, -1) if self.by_class else factors) * target.weights


class _Local(NamedTuple):
    """Weights on some units."""

    units: slice | Ints
    weights: Floats

    def total(self) -> Floats:
        return self.weights.sum(axis=-1, keepdims=True)

    def moments(self, terms: Floats) -> Floats:
        return self.weights @ terms[:, self.units].T

    def magnitude(self) -> float:
        return float(np.abs(self.weights).sum())

    def add_to(self, by_unit: Floats) -> None:
        by_unit[..., self.units] += self.weights


@dataclass(frozen=True, eq=False)
class Imbalance:
    """A sum of weights on ``size`` units. They may have a line for each of several sums."""

    size: int
    parts: tuple[_Scaled | _Local, ...]

    @classmethod
    def of(cls, weights: Floats) -> Imbalance:
        """Weights on every unit."""
        return cls.on(slice(None), weights, weights.shape[-1])

    @classmethod
    def on(cls, units: slice | Ints, weights: Floats, size: int) -> Imbalance:
        """Weights on some units, and none on the others."""
        return cls(size, (_Local(units, weights),))

    @classmethod
    def sum(cls, imbalances: Collection[Imbalance]) -> Imbalance:
        """Add up imbalances on the same units. A target's factors are added first."""
        factors: dict[Target, Floats] = {}
        local = []
        for part in (part for each in imbalances for part in each.parts):
            if isinstance(part, _Scaled):
                factors[part.target] = factors.get(part.target, 0.0) + part.factors
            else:
                local.append(part)
        return cls(next(iter(imbalances)).size, (*starmap(_Scaled, factors.items()), *local))

    def less(self, units: slice | Ints, weights: Floats) -> Imbalance:
        return Imbalance(self.size, (*self.parts, _Local(units, -weights)))

    def total(self) -> Floats:
        """The sum of the weights, with a last axis of length one."""
        return reduce(np.add, [part.total() for part in self.parts])

    def moments(self, terms: Floats) -> Floats:
        """The weighted sum of each term, as a new array."""
        return reduce(np.add, [part.moments(terms) for part in self.parts])

    def magnitude(self) -> float:
        """The sum of all that went into the weights, beside which rounding errors are small."""
        return sum(part.magnitude() for part in self.parts)

    def by_unit(self) -> Floats:
        """Every unit's weight, as a new array."""
        _, values = self.parts[0]
        weights = np.zeros((*values.shape[:-1], self.size))
        for part in self.parts:
            part.add_to(weights)
        return weights


def add_runs(runs: Iterable[tuple[slice, Floats]], size: int) -> tuple[slice, Floats]:
    """Add up values on runs of ``size`` units, giving one run that holds them all."""
    runs = iter(runs)
    (hull, values), total = next(runs), None
    for span, more in runs:
        if total is None:
            total = np.zeros((*values.shape[:-1], size))
            total[..., hull] = values
        total[..., span] += more
        hull = slice(min(hull.start, span.start), max(hull.stop, span.stop))
    return hull, values if total is None else total[..., hull]
