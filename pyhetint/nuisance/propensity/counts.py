"""The distribution of a row's count of treated neighbours when treatments are independent."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import groups_of
from pyhetint.numerics.poisson_binomial import leave_one_out, poisson_binomial
from pyhetint.sample.arrays import Sample

_BATCH = 1 << 20
# A cluster with more pairs of members than this is taken a part at a time.
_LARGEST = 1 << 24


class Batch(NamedTuple):
    """Rows with the same number of neighbours: row ``rows[i]`` has ``mass[:, columns][:, i]``."""

    rows: Ints
    mass: Floats
    columns: Ints | slice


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
