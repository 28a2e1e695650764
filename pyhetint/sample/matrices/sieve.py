"""Power and spline bases in several variables, orthonormal in each for stability."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pyhetint._types import Floats
from pyhetint.sample.exposure.neighbours import ROUNDING

_MAX_DEGREE = 6
# Cross-validation tries no basis wider than this, nor one with fewer rows than this per column.
_MAX_WIDTH = 100
_ROWS_PER_COLUMN = 20
# A column is collinear with the earlier ones if they leave this share of its sum of squares.
_COLLINEAR = 1e-18


def width(n_variables: int, degree: int, knots: int) -> int:
    """The most columns that `basis` can give."""
    return math.comb(n_variables + degree, degree) - 1 + knots * n_variables


def degrees_to_try(n_variables: int, knots: int, n_rows: int) -> list[int]:
    most = min(_MAX_WIDTH, n_rows // _ROWS_PER_COLUMN)
    higher = range(2, _MAX_DEGREE + 1)
    return [1, *(degree for degree in higher if width(n_variables, degree, knots) <= most)]


def basis(variables: list[Floats], degree: int, knots: int) -> Iterator[Floats]:
    """All products up to a total ``degree``, then each variable's pieces beyond its ``knots``."""
    powers, pieces = [], []
    for values in variables:
        found = [np.ones(len(values))]
        if np.ptp(values) > ROUNDING * np.abs(values).max():
            _extend(found, values - np.median(values))
            while len(found) <= degree and _extend(found, found[1] * found[-1]):
                pass
        powers.append(found[:])
        for knot in (
            np.quantile(found[1], np.arange(1, knots + 1) / (knots + 1)) if found[1:] else ()
        ):
            _extend(found, np.maximum(found[1] - knot, 0.0) ** degree)
        pieces += found[len(powers[-1]) :]
    for total in range(1, degree + 1):
        for chosen in itertools.combinations_with_replacement(range(len(variables)), total):
            orders = Counter(chosen).items()
            if all(order < len(powers[variable]) for variable, order in orders):
                yield np.prod([powers[variable][order] for variable, order in orders], axis=0)
    yield from pieces


def _extend(found: list[Floats], line: Floats) -> bool:
    """Add what is new in ``line`` to an orthonormal list; a discrete variable soon has nothing."""
    size = np.abs(line).max()
    if not size:
        return False
    line = line / size
    before = line @ line
    # Gram-Schmidt, twice: the second pass takes out what rounding left in the first.
    for _ in range(2):
        for earlier in found:
            line = line - earlier * (earlier @ line / len(line))
    if line @ line <= _COLLINEAR * before:
        return False
    found.append(line / np.sqrt(line @ line / len(line)))
    return True
