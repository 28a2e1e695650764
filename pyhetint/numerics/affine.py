"""Values for every unit that stay as slopes until they are needed, so that adding them is free."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Affine:
    """``level + slopes @ terms``. The level is one number, or one for each unit."""

    level: Floats | float
    slopes: Floats
    terms: Floats

    @classmethod
    def of(cls, values: Floats) -> Affine:
        return cls(values, np.empty(0), np.empty((0, len(values))))

    @classmethod
    def on(cls, terms: Floats, level: Floats | float, slopes: Floats, first: int = 0) -> Affine:
        """With slopes for some consecutive terms, from the ``first`` on."""
        padded = np.zeros(len(terms))
        padded[first : first + len(slopes)] = slopes
        return cls(level, padded, terms)

    def __add__(self, other: Affine) -> Affine:
        if other.terms is self.terms:
            return Affine(self.level + other.level, self.slopes + other.slopes, self.terms)
        return Affine(self.level + other.values(), self.slopes, self.terms)

    def values(self, units: slice | Ints = slice(None)) -> Floats:
        """At some units, as a new array."""
        values = self.slopes @ self.terms[:, units]
        values += self.level[units] if isinstance(self.level, np.ndarray) else self.level
        return values
