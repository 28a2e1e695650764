"""Terms that let a model bend with a unit's number of neighbours.

Cluster size may confound along any curve. Beside the straight line in each entry of the
composition, a model gets its logarithm and a linear spline, with as many knots as there are
clusters to carry them. Where sizes are few and common, that amounts to one dummy per size.
With several entries such curves only add up, so the common compositions that they miss get dummies.
The terms do not depend on the outcome, so every estimate stays linear in it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.standardize import inverse_root

_MAX_TERMS = 6
_CLUSTERS_PER_TERM = 40
# The fewest clusters between two knots, and off the two commonest sizes.
_STRETCH = 15
# So many of the commonest compositions can be fitted exactly.
_MAX_COMMON = 32


def curve_terms(compositions: Ints, composition: Ints, cluster: Ints) -> Floats:
    """Terms by compositions, from coarse to fine, so that the first few make a rougher curve.

    There are none where a straight line already passes through all the common sizes.

    Parameters
    ----------
    compositions
        Axes by distinct compositions.
    composition, cluster
        Each unit's column in ``compositions``, and its cluster.
    """
    count = compositions.shape[1]
    if count < 3:
        return np.empty((0, count))
    clusters = np.bincount(composition, 1 / np.bincount(cluster)[cluster], count)
    lines = [sizes for sizes in compositions if np.ptp(sizes)]
    if len(lines) > 1:
        lines.insert(0, compositions.sum(axis=0))
    in_turn = zip_longest(*(_bends(sizes, clusters) for sizes in lines))
    terms = (term for turn in in_turn for term in turn if term is not None)
    most = min(_MAX_TERMS, round(clusters.sum()) // _CLUSTERS_PER_TERM)
    curve = np.array(list(islice(terms, most))).reshape(-1, count)
    if len(lines) < 2:
        return curve
    return np.vstack([curve, _dummies(np.vstack([np.ones(count), *lines, curve]), clusters)])


def _dummies(terms: Floats, clusters: Floats) -> Floats:
    """Those that the terms need in order to pass through every common composition."""
    mass = clusters.round(6)
    common = np.argsort(-mass, kind="stable")[:_MAX_COMMON]
    common = common[mass[common] >= _CLUSTERS_PER_TERM]
    lines = np.vstack([terms[:, common], np.eye(len(common))])
    added = inverse_root(lines @ lines.T, 1e-7)[0] - len(terms)
    return 1.0 * (common[added[added >= 0], None] == np.arange(len(mass)))


def _bends(sizes: Ints, clusters: Floats) -> Iterator[Floats]:
    """The logarithm of the sizes, then a hinge in the fullest stretch that can still be split."""
    values, which = np.unique(sizes, return_inverse=True)
    # Rounded, so that the order of the rows cannot decide a tie.
    mass = np.bincount(which, clusters).round(6)
    if np.sort(mass)[:-2].sum() < _STRETCH:
        return
    yield np.log1p(sizes.astype(float))
    below = np.concatenate([[0.0], mass.cumsum()])
    # A stretch runs from one knot up to the next. The first knot is the second size or later.
    edges = np.array([0, len(values)])
    for _ in range(len(values) - 3):
        knots = np.setdiff1d(np.arange(1, len(values) - 1), edges)
        after = np.searchsorted(edges, knots)
        left = below[knots] - below[edges[after - 1]]
        right = below[edges[after]] - below[knots]
        room = np.minimum(np.minimum(left, right), below[-1] - below[knots + 1]).round(6)
        if room.max() < _STRETCH:
            return
        knot = knots[room.argmax()]
        edges = np.sort(np.append(edges, knot))
        yield np.maximum(sizes - values[knot], 0).astype(float)
