"""The likelihood of a logit with a normal random intercept per cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.nuisance.propensity.quadrature import FINE, node_step, normal_nodes
from pyhetint.numerics.logit import expit
from pyhetint.numerics.newton import Solver, maximize

MAX_DEVIATION = 15.0
# Too weak to move a regular fit; it keeps a separated one finite.
_RIDGE = 1e-7
_BLOCK = 1 << 11
# A large cluster's nodes reach to where its log posterior has fallen this far.
_FALL = 25.0


class _Block(NamedTuple):
    """Clusters of similar size, with their rows side by side.

    A run of like rows is one row of so many ``trials``, and ``treatment`` counts the treated.
    """

    clusters: Ints
    sizes: Ints
    terms: Floats
    offset: Floats
    trials: Floats
    treatment: Floats
    weights: Floats
    largest: int

    def total(self, values: Floats) -> Floats:
        """Sum the last axis within clusters."""
        return np.add.reduceat(values, self.sizes.cumsum() - self.sizes, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Repeat the last axis over each cluster's rows."""
        return np.repeat(values, self.sizes, axis=-1)


class _Posterior(NamedTuple):
    """Per cluster, the log likelihood; nodes by clusters, the intercept and its posterior mass."""

    block: _Block
    value: Floats
    nodes: Floats
    mass: Floats
    fitted: Floats

    def scores(self) -> Floats:
        """Parameters by clusters."""
        block = self.block
        expected = np.einsum("qr,qr->r", block.spread(self.mass), self.fitted) * block.trials
        excess = block.total(block.treatment) - block.total(self.fitted * block.trials)
        by_deviation = (self.nodes * self.mass * excess).sum(axis=0)
        return np.vstack([block.total(block.terms * (block.treatment - expected)), by_deviation])

    def information(self) -> Floats:
        """Louis's identity: the information if intercepts were seen, less the scores' variance."""
        block, nodes = self.block, self.nodes
        mass = self.mass * block.weights
        variance = block.spread(mass) * self.fitted * (1 - self.fitted) * block.trials
        by_node = variance * block.spread(nodes)
        cross = block.terms @ by_node.sum(axis=0)
        seen = np.block(
            [
                [(block.terms * variance.sum(axis=0)) @ block.terms.T, cross[:, None]],
                [cross, np.vdot(nodes, block.total(by_node))],
            ]
        )
        residual = block.treatment - self.fitted * block.trials
        by_term = [block.total(residual * term) for term in block.terms]
        scores = np.array([*by_term, nodes * block.total(residual)])
        scores -= (scores * self.mass).sum(axis=1, keepdims=True)
        scores = (scores * np.sqrt(mass)).reshape(len(scores), -1)
        return seen - scores @ scores.T


class MixedLikelihood:
    """The parameters are the terms' coefficients, then the intercept's standard deviation.

    The likelihood is even in the last, so a variance of zero is an ordinary interior point.

    Parameters
    ----------
    cluster
        Ascending codes into ``weights``.
    """

    def __init__(
        self, cluster: Ints, terms: Floats, offset: Floats, treatment: Floats, weights: Floats
    ) -> None:
        self._n_rows, self._n_clusters = len(cluster), len(weights)
        changes = (cluster[1:] != cluster[:-1]) | (offset[1:] != offset[:-1])
        changes |= (terms[:, 1:] != terms[:, :-1]).any(axis=0)
        first = np.flatnonzero(np.append(True, changes))
        trials, treated = (
            np.diff(first, append=len(cluster)) * 1.0,
            np.add.reduceat(treatment, first),
        )
        present, starts, runs = np.unique(cluster[first], return_index=True, return_counts=True)
        sizes = np.bincount(cluster)[present]
        order = np.argsort(sizes, kind="stable")
        labels = 2 * (runs[order].cumsum() // _BLOCK) + (sizes[order] > FINE.exact)
        self._blocks = []
        for part in np.split(order, np.flatnonzero(np.diff(labels)) + 1):
            own, clusters = runs[part], present[part]
            rows = np.arange(own.sum()) + np.repeat(starts[part] - own.cumsum() + own, own)
            by_row = terms[:, first[rows]], offset[first[rows]], trials[rows], treated[rows]
            self._blocks.append(_Block(clusters, own, *by_row, weights[clusters], sizes[part[-1]]))

    def fit(self, start: Floats) -> tuple[Floats, bool]:
        """The maximum, with a deviation that is not negative, and whether it was reached."""
        point, converged = maximize(self._objective, self.curvature, start, self._n_rows)
        point[-1] = abs(point[-1])
        return point, converged

    def scores(self, point: Floats) -> Floats:
        """Parameters by clusters, weighted."""
        scores = np.zeros((len(point), self._n_clusters))
        for posterior in self._posteriors(point):
            scores[:, posterior.block.clusters] = posterior.scores() * posterior.block.weights
        return scores

    def curvature(self, point: Floats) -> Solver:
        """The inverse information, made positive where the likelihood is not concave."""
        information = np.sum([part.information() for part in self._posteriors(point)], axis=0)
        values, vectors = np.linalg.eigh(information)
        return ((vectors / (np.abs(values) + _RIDGE)) @ vectors.T).dot

    def _objective(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = -_RIDGE / 2 * float(point @ point), -_RIDGE * point
        if abs(point[-1]) > MAX_DEVIATION:
            return -np.inf, gradient
        for posterior in self._posteriors(point):
            value += float(posterior.value @ posterior.block.weights)
            gradient += posterior.scores() @ posterior.block.weights
        return value, gradient

    def _posteriors(self, point: Floats) -> Iterator[_Posterior]:
        for block in self._blocks:
            index = np.clip(block.offset + point[:-1] @ block.terms, -300.0, 300.0)
            nodes, log_weights = _nodes(block, index, point[-1])
            shifts = point[-1] * nodes
            odds = block.spread(np.exp(np.minimum(shifts, 300.0))) * np.exp(index)
            total = odds + 1.0
            logs = shifts * block.total(block.treatment) - block.total(np.log(total) * block.trials)
            logs += log_weights
            peak = logs.max(axis=0)
            mass = np.exp(logs - peak)
            area = mass.sum(axis=0)
            value = peak + np.log(area) + block.total(block.treatment * index)
            yield _Posterior(block, value, nodes, mass / area, np.divide(odds, total, out=odds))


def _nodes(block: _Block, index: Floats, deviation: float) -> tuple[Floats, Floats]:
    """Nodes by clusters, with their log weights.

    Small clusters share a grid. A large one's posterior is narrow, and its grid spans just that.
    """
    if block.largest <= FINE.exact:
        nodes, log_weights = normal_nodes(float(node_step(deviation, block.largest / 4)))
        return np.repeat(nodes[:, None], len(block.sizes), axis=1), log_weights[:, None]
    treated = block.total(block.treatment)

    def posterior(node: Floats) -> tuple[Floats, Floats, Floats]:
        """The log posterior, its slope, and the information in the treatments."""
        moved = index + block.spread(deviation * node)
        fitted = expit(moved)
        value = deviation * node * treated - block.total(np.logaddexp(0.0, moved) * block.trials)
        slope = deviation * (treated - block.total(fitted * block.trials)) - node
        return value - node**2 / 2, slope, block.total(fitted * (1 - fitted) * block.trials)

    trials = block.total(block.trials)
    gap = np.log((treated + 0.5) / (trials - treated + 0.5))
    gap -= block.total(index * block.trials) / trials
    information = (treated + 0.5) * (trials - treated + 0.5) / trials
    mode = gap * deviation * information / (1 + deviation**2 * information)
    for _ in range(50):
        peak, slope, information = posterior(mode)
        width = (1 + deviation**2 * information) ** -0.5
        if np.abs(slope * width).max() < 0.5:
            break
        mode = mode + slope * width**2 / np.maximum(np.abs(deviation * slope * width**2), 1.0)
    ends = []
    for side in (-1.0, 1.0):
        end = mode + side * np.sqrt(2 * _FALL) * width
        # The log posterior is concave, so these steps close in from outside.
        for _ in range(2):
            value, slope, _ = posterior(end)
            end = end - (value - peak + _FALL) / slope
        ends.append(end)
    count = int(((ends[1] - ends[0]) / node_step(deviation, information)).max()) + 2
    nodes = np.linspace(ends[0], ends[1], count)
    return nodes, np.log((nodes[1] - nodes[0]) / np.sqrt(2 * np.pi)) - nodes**2 / 2
