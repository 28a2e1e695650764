"""The numerators of a softmax's probabilities, kept up to date as its coefficients are fitted.

Exponentials are most of the cost of a fit. After the first steps the log odds move so little that
a few terms of the exponential's series carry the last numerators forward, to full precision.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats
from pyhetint.numerics.grouping import blocks

# So many values are worked on at once. With fewer, two threads wait for each other.
_AT_ONCE = 1 << 18
# A longer series costs as much as the exponential.
_MAX_DEGREE = 5


class Block(NamedTuple):
    """Some consecutive units, with their numerators by class."""

    units: slice
    terms: Floats
    mass: Floats


class Masses:
    """``base * exp(coefficients @ terms)``, in a given precision. They may overflow.

    ``reach`` is the length of the longest unit's terms.
    """

    def __init__(self, base: Floats, terms: Floats, reach: float, precision: type) -> None:
        self._base, self._terms, self._reach, self._precision = base, terms, reach, precision
        self._last: Floats | None = None

    @property
    def used(self) -> bool:
        return self._last is not None

    def at(self, coefficients: Floats) -> Iterator[Block]:
        """Every block in turn, while it is in the cache. The caller must not change them."""
        coefficients = coefficients.astype(self._precision)
        step = coefficients if self._last is None else coefficients - self._last
        degree = None if self._last is None else self._degree(step)
        self._last = coefficients
        for block in self._blocks:
            units, terms, mass = block
            if degree is not None:
                mass *= _exponential_series(step @ terms, degree)
            elif coefficients[:, 1:].any():
                np.exp(np.matmul(coefficients, terms, out=mass), out=mass)
                np.multiply(mass, self._base[:, units], out=mass, dtype=mass.dtype)
            else:
                np.multiply(
                    np.exp(coefficients[:, :1]), self._base[:, units], mass, dtype=mass.dtype
                )
            yield block

    @cached_property
    def _blocks(self) -> list[Block]:
        found, n_classes = [], len(self._base)
        for units in blocks(self._base.shape[1], n_classes + len(self._terms), size=_AT_ONCE):
            terms: Floats = self._terms[:, units].astype(self._precision, copy=False)
            found.append(Block(units, terms, np.empty((n_classes, terms.shape[1]), terms.dtype)))
        return found

    def _degree(self, step: Floats) -> int | None:
        """That of a series whose error is rounding error for every unit, if it is short."""
        move = min(self._reach * math.sqrt((step**2).sum(axis=1).max()), 1.0)
        rounding = np.finfo(step.dtype).eps
        degrees = range(1, _MAX_DEGREE + 1)
        return next(
            (d for d in degrees if move ** (d + 1) < rounding * math.factorial(d + 1)), None
        )


def _exponential_series(x: Floats, degree: int) -> Floats:
    total = x if degree == 1 else x * (1 / math.factorial(degree))
    for power in range(degree - 1, 0, -1):
        total += 1 / math.factorial(power)
        total *= x
    total += 1.0
    return total
