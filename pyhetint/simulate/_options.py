"""Checks on the simulators' options, each returning the value in one plain form."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, check_count

Seed = int | np.random.SeedSequence | np.random.Generator | None
Pair = float | tuple[float, float]
Range = int | tuple[int, int]


def generator(seed: Seed) -> np.random.Generator:
    """The random generator that a seed stands for."""
    whole = isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and seed >= 0
    if whole or seed is None or isinstance(seed, np.random.SeedSequence | np.random.Generator):
        return np.random.default_rng(seed)
    raise PyhetintError(
        f"seed={seed!r} must be a whole number from 0 up, a SeedSequence, a Generator or None."
    )


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from ``low`` to ``high``."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise PyhetintError(f"{name}={value!r} must be a finite number.")
    if not low <= float(value) <= high:
        allowed = f"{low:g} or more" if math.isinf(high) else f"from {low:g} to {high:g}"
        raise PyhetintError(f"{name}={value!r} must be {allowed}.")
    return float(value)


def pair(name: str, value: Pair) -> tuple[float, float]:
    """Two numbers, from one that serves as both or from a pair."""
    first, second = _two(name, value)
    return number(name, first), number(name, second)


def inclusive_range(name: str, value: Range, least: int) -> tuple[int, int]:
    """The two ends of a range of counts, from one count or from a pair."""
    low, high = _two(name, value)
    check_count(name, low, least)
    check_count(name, high, least)
    if low > high:
        raise PyhetintError(f"{name}={value!r} must give the smaller end first.")
    return int(low), int(high)


def lower_edges(bins: Sequence[float], high: float = math.inf) -> Floats:
    """Edges of bins that rise from 0."""
    listed = list(bins) if isinstance(bins, Sequence | np.ndarray) else []
    edges = np.array([number("bins", edge, 0, high) for edge in listed])
    if len(edges) < 2 or edges[0] != 0 or (np.diff(edges) <= 0).any():
        raise PyhetintError(f"bins={bins!r} must be two or more lower edges that rise from 0.")
    return edges


def _two(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise PyhetintError(f"{name}={value!r} must be one number or a pair of numbers.")
    return value[0], value[1]
