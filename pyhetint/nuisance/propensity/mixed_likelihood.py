"""The likelihood of a logit with a normal random intercept per cluster."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.nuisance.propensity.quadrature import cluster_blocks, normal_nodes
from pyhetint.numerics.newton import Solver, maximize

MAX_DEVIATION = 15.0
# Too weak to move a regular fit; it keeps a separated one finite.
_RIDGE = 1e-7
_BLOCK = 1 << 11


class _Block(NamedTuple):
    """Clusters of similar size, with their rows side by side."""

    clusters: Ints
    sizes: Ints
    terms: Floats
    offset: Floats
    treatment: Floats
    weights: Floats

    def total(self, values: Floats) -> Floats:
        """Sum the last axis within clusters."""
        return np.add.reduceat(values, self.sizes.cumsum() - self.sizes, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Repeat the last axis over each cluster's rows."""
        return np.repeat(values, self.sizes, axis=-1)


class _Posterior(NamedTuple):
    """Per cluster, the log likelihood; nodes by clusters, the intercept's posterior ``mass``."""

    block: _Block
    value: Floats
    nodes: Floats
    mass: Floats
    fitted: Floats

    def scores(self) -> Floats:
        """Parameters by clusters."""
        block = self.block
        residual = block.treatment - np.einsum("qr,qr->r", block.spread(self.mass), self.fitted)
        excess = block.total(block.treatment) - block.total(self.fitted)
        return np.vstack([block.total(block.terms * residual), self.nodes @ (self.mass * excess)])

    def information(self) -> Floats:
        """Louis's identity: the information if intercepts were seen, less the scores' variance."""
        block, nodes = self.block, self.nodes
        mass = self.mass * block.weights
        variance = block.spread(mass) * self.fitted * (1 - self.fitted)
        cross = block.terms @ (nodes @ variance)
        seen = np.block(
            [
                [(block.terms * variance.sum(axis=0)) @ block.terms.T, cross[:, None]],
                [cross, nodes**2 @ variance.sum(axis=1)],
            ]
        )
        residual = block.treatment - self.fitted
        by_node = [block.total(residual * term) for term in block.terms]
        scores = np.array([*by_node, nodes[:, None] * block.total(residual)])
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
        present, starts, sizes = np.unique(cluster, return_index=True, return_counts=True)
        self._blocks = []
        for part in cluster_blocks(sizes, sizes, _BLOCK):
            own = sizes[part]
            rows = np.arange(own.sum()) + np.repeat(starts[part] - own.cumsum() + own, own)
            by_row = terms[:, rows], offset[rows], treatment[rows]
            self._blocks.append(_Block(present[part], own, *by_row, weights[present[part]]))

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
            nodes, log_weights = normal_nodes(point[-1], block.sizes.max())
            shifts = point[-1] * nodes
            index = np.clip(block.offset + point[:-1] @ block.terms, -500.0, 500.0)
            odds = np.outer(np.exp(shifts), np.exp(index))
            total = odds + 1.0
            logs = np.outer(shifts, block.total(block.treatment)) - block.total(np.log(total))
            logs += log_weights[:, None]
            peak = logs.max(axis=0)
            mass = np.exp(logs - peak)
            area = mass.sum(axis=0)
            value = peak + np.log(area) + block.total(block.treatment * index)
            yield _Posterior(block, value, nodes, mass / area, np.divide(odds, total, out=odds))
