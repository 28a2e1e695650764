"""The distribution of a row's count of treated neighbours when treatments are independent."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhetint._grouping import groups_of
from pyhetint._types import Floats, Ints
from pyhetint.sample.arrays import Sample

_BATCH = 1 << 20
# A cluster with more pairs of members than this is taken a part at a time.
_LARGEST = 1 << 24


class Batch(NamedTuple):
    """Rows with the same number of neighbours: row ``rows[i]`` has ``mass[:, columns][:, i]``."""

    rows: Ints
    mass: Floats
    columns: Ints | slice


def poisson_binomial(probabilities: Floats) -> Floats:
    """The mass at 0, 1, ... successes among the trials along the first axis."""
    mass = np.zeros((len(probabilities) + 1, *probabilities.shape[1:]))
    mass[0] = 1.0
    for done, probability in enumerate(probabilities, start=1):
        moved = mass[:done] * probability
        mass[:done] *= 1 - probability
        mass[1 : done + 1] += moved
    return mass


def leave_one_out(probabilities: Floats, mass: Floats) -> Floats:
    """Counts by trials by groups: each group's ``mass`` without one of the given trials.

    Dividing a trial out is stable upwards while its failure holds most of the mass, and
    downwards after that, so both tails keep their relative accuracy.
    """
    size = len(mass) - 1
    if size <= 4:
        others = (np.arange(size) + np.arange(1, size)[:, None]) % size
        return poisson_binomial(probabilities[others])
    failure = 1 - probabilities
    upward, downward = np.empty((2, size, *probabilities.shape))
    with np.errstate(all="ignore"):
        upward[0], downward[-1] = mass[0] / failure, mass[size] / probabilities
        for count in range(1, size):
            upward[count] = (mass[count] - probabilities * upward[count - 1]) / failure
            downward[-count - 1] = (mass[size - count] - failure * downward[-count]) / probabilities
        stable = failure * upward >= 0.5 * mass[:size, None]
    stable = np.logical_and.accumulate(stable, axis=0) | (probabilities == 0)
    return np.maximum(np.where(stable, upward, downward), 0.0)


def count_distributions(sample: Sample, probability: Floats, subset: int) -> Iterator[Batch]:
    """Every row's distribution of treated neighbours in one subset, in batches."""
    inside = sample.subset == subset
    members = np.flatnonzero(inside)
    if sample.ties is not None:
        ties = sample.ties[:, members]
        for degree, tied in groups_of(np.diff(ties.indptr)):
            for rows in _batches(tied, degree):
                neighbours = members[ties.indices[ties.indptr[rows] + np.arange(degree)[:, None]]]
                yield Batch(rows, poisson_binomial(probability[neighbours]), slice(None))
        return

    sizes = np.bincount(sample.cluster[members], minlength=sample.n_clusters)
    starts = sizes.cumsum() - sizes
    outside = np.flatnonzero(~inside)
    outside_cluster = sample.cluster[outside]
    outsiders = dict(groups_of(sizes[outside_cluster]))
    column = np.empty(sample.n_clusters, dtype=np.intp)
    for size, clusters in groups_of(sizes):
        rows = members[starts[clusters] + np.arange(size)[:, None]]
        trials = probability[rows]
        mass = poisson_binomial(trials)
        if size in outsiders:
            column[clusters] = np.arange(len(clusters))
            yield Batch(outside[outsiders[size]], mass, column[outside_cluster[outsiders[size]]])
        step = max(_BATCH // max(size, 1) ** 2, 1)
        for first in range(0, len(clusters) if size else 0, step):
            part = slice(first, first + step)
            for some in np.array_split(np.arange(size), 1 + size**2 // _LARGEST):
                left = leave_one_out(trials[some, part], mass[:, part])
                yield Batch(rows[some, part].ravel(), left.reshape(size, -1), slice(None))


def _batches(rows: Ints, width: int) -> list[Ints]:
    return np.array_split(rows, 1 + len(rows) * width // _BATCH)
