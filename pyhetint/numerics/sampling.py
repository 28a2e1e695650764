"""Random choices within groups, without a loop over the groups."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import stable_order


def shuffled_order(rng: np.random.Generator, group: Ints) -> Ints:
    """The positions sorted by group, in random order within each."""
    order = rng.permutation(len(group))
    return order[stable_order(group[order])] if len(group) else order


def choose_within(rng: np.random.Generator, group: Ints, counts: Ints) -> Bools:
    """Mark a simple random sample of ``counts[g]`` entries in each group g, or all it has."""
    sizes = np.bincount(group, minlength=len(counts))
    ends = np.repeat(sizes.cumsum() - sizes + counts, sizes)
    chosen = np.empty(len(group), dtype=bool)
    chosen[shuffled_order(rng, group)] = np.arange(len(group)) < ends
    return chosen


def choose_line(rng: np.random.Generator, weights: Floats) -> Ints:
    """For each column, draw a line with probability proportional to its weight."""
    edges = weights.cumsum(axis=0)
    return (edges[:-1] <= rng.random(weights.shape[1]) * edges[-1]).sum(axis=0)
