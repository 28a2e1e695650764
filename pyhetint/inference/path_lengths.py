"""How many ties a network's variance should reach, from its average path length (Leung 2022)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Path lengths are first measured from so many units, ranked by their walks of this length.
_SOURCES, _WALK = 32, 6
# From this many entries of the step matrix on, the sources are fewer.
_MANY_TIES = 500_000
# If so many standard errors could change the reach, and the network is this small, all are used.
_MARGIN, _SMALL_UNITS, _SMALL_TIES, _SMALL_LENGTH = 4, 3_000, 50_000, 50


def leung_steps(step: csr_array) -> int:
    """The reach. ``step`` marks the ties in both directions, and each unit with itself."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    size = step.shape[0]
    ties = (step.nnz - size) // 2
    _, component = connected_components(step, directed=False)
    largest = np.flatnonzero(component == np.bincount(component).argmax())
    if len(largest) < 2:
        return 0

    def reach(length: float) -> int:
        degree = 2 * ties / size
        small_world = degree <= 1 or length < 2 * np.log(size) / np.log(degree)
        return round(length / 2 if small_world else length ** (1 / 3))

    distances = dijkstra(step, indices=_sources(step, largest), unweighted=True)
    lengths = distances[:, largest].sum(axis=1) / (len(largest) - 1)
    length, margin = lengths.mean(), _MARGIN * lengths.std() / np.sqrt(len(lengths))
    in_doubt = len({reach(length - margin), reach(length), reach(length + margin)}) > 1
    if in_doubt and size <= _SMALL_UNITS and ties <= _SMALL_TIES and length <= _SMALL_LENGTH:
        length = _average_length(step[largest][:, largest])
    return reach(length)


def _sources(step: csr_array, component: Ints) -> Ints:
    """Some units, from the least to the best connected, whatever the order of the rows."""
    walks = np.ones(step.shape[0])
    for _ in range(_WALK):
        walks = step @ walks
    ranked = component[np.argsort(walks[component], kind="stable")]
    count = min(len(ranked), max(_SOURCES * _MANY_TIES // max(step.nnz, _MANY_TIES), 4))
    return ranked[((np.arange(count) + 0.5) * len(ranked) / count).astype(int)]


def _average_length(step: csr_array) -> float:
    """The mean number of ties between two units of a connected network.

    Each unit has a bit for every unit within reach, and takes over its neighbours' in each round.
    A pair that is d ties apart is out of reach for d rounds.
    """
    size, total = step.shape[0], 0
    reached = np.packbits(np.eye(size, size + -size % 64, dtype=bool), axis=1).view(np.uint64)
    while beyond := size**2 - np.count_nonzero(np.unpackbits(reached.view(np.uint8))):
        total += int(beyond)
        reached = np.bitwise_or.reduceat(reached[step.indices], step.indptr[:-1])
    return total / (size * (size - 1))
