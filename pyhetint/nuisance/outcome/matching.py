"""Nearest-neighbour matching within a cell, and the outcome model built on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.outcome.regression import RegressionFit
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.sample.strata import Cell, Stratum

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Standardised distances closer than this are ties.
_TIE = 1e-7
_OUTCOME_MATCHES = 5


@dataclass(frozen=True, eq=False)
class Matches:
    """Every unit's matches among the units of one cell.

    Attributes
    ----------
    points
        Units by the cell's distinct covariate points: 1 where the point is matched.
    point
        The point of each unit in the cell.
    """

    points: csr_array
    point: Ints

    @cached_property
    def count(self) -> Floats:
        """The number of matches of each unit, ties included."""
        return self.points @ np.bincount(self.point).astype(float)

    def mean(self, values: Floats) -> Floats:
        """Each unit's mean, over its matches, of values given for the cell's units."""
        return self.points @ np.bincount(self.point, values) / self.count

    def usage(self, weights: Floats) -> Floats:
        """The derivative of ``weights @ mean(values)`` in the values."""
        return (self.points.T @ (weights / self.count))[self.point]


def match(terms: Floats, span: slice, wanted: int) -> Matches:
    """Match every unit, with replacement, to its nearest units in ``span`` and all their ties."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    queries = np.ascontiguousarray(terms.T) if len(terms) else np.zeros((terms.shape[1], 1))
    _, first, point, sizes = np.unique(
        queries[span].round(9) + 0.0, True, return_inverse=True, return_counts=True, axis=0
    )
    tree, wanted = KDTree(queries[span][first]), min(wanted, len(point))
    pending, width = np.arange(len(queries)), wanted + 1
    units, matched = [], []
    while len(pending):
        width = min(width, len(first))
        distance, nearest = tree.query(queries[pending], np.arange(1, width + 1))
        last = (sizes[nearest].cumsum(axis=1) < wanted).sum(axis=1)
        within = distance <= distance[np.arange(len(pending)), last, None] + _TIE
        # Where the furthest point looked at is still tied, there may be more: look further.
        settled = ~within[:, -1] | (width == len(first))
        within &= settled[:, None]
        units.append(np.repeat(pending, within.sum(axis=1)))
        matched.append(nearest[within])
        pending, width = pending[~settled], 2 * width
    pairs = np.concatenate(units), np.concatenate(matched)
    points = csr_array((np.ones(len(pairs[0])), pairs), shape=(len(queries), len(first)))
    return Matches(points, point.ravel())


class _MatchingFit(OutcomeFit):
    """A regression's prediction, plus the mean of its residuals over the matches.

    The regression takes out the bias from matches that are not exact. Thin cells have too few
    units to match, and are left to it alone.
    """

    def __init__(self, stratum: Stratum, terms: Floats, min_clusters: int) -> None:
        self._stratum = stratum
        self.regression = RegressionFit(stratum, terms, min_clusters)
        self._matches = {
            cell: match(terms, stratum.cells[cell], _OUTCOME_MATCHES)
            for cell, clusters in stratum.cell_clusters.items()
            if clusters >= min_clusters
        }

    def predict(self, cell: Cell) -> Floats:
        predicted = self.regression.predict(cell)
        if cell not in self._matches:
            return predicted
        span = self._stratum.cells[cell]
        return predicted + self._matches[cell].mean(self._stratum.outcome[span] - predicted[span])

    def loadings(self, cell: Cell, imbalance: Floats) -> tuple[slice, Floats]:
        if cell not in self._matches:
            return self.regression.loadings(cell, imbalance)
        own, usage = self._stratum.cells[cell], self._matches[cell].usage(imbalance)
        left = imbalance.copy()
        left[own] -= usage
        span, loadings = self.regression.loadings(cell, left)
        loadings[own.start - span.start : own.stop - span.start] += usage
        return span, loadings

    def residuals(self, groups: Ints) -> Floats:
        residuals = self.regression.residuals(groups)
        for cell, matches in self._matches.items():
            span = self._stratum.cells[cell]
            # A unit is one of its own matches, and so are close units of its group.
            own = _own_matches(matches, span, groups[span]) / matches.count[span]
            error = residuals[span] - matches.mean(residuals[span])[span]
            np.divide(error, np.sqrt(1 - own), out=residuals[span], where=own < 1)
        return residuals


def _own_matches(matches: Matches, span: slice, groups: Ints) -> Floats:
    """For each unit of the cell, how many of its matches are in its own group."""
    from scipy.sparse import csr_array

    at_point = csr_array((np.ones(len(groups)), (groups, matches.point)))
    return np.asarray(matches.points[span].multiply(at_point[groups]).sum(axis=1)).ravel()


class MatchingModel:
    """``outcome="matching"``: the mean outcome of the nearest units in the cell, bias-corrected."""

    description = f"{_OUTCOME_MATCHES} nearest units in each cell, corrected by least squares"

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits = [_MatchingFit(s, s.terms(task.matrix), task.min_clusters) for s in task.strata]
        return list(fits), [note for fit in fits for note in fit.regression.notes]
