"""Nearest-neighbour matching within a cell, and the outcome model built on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.outcome.cell_fits import RegressionFit, within
from pyhetint.nuisance.outcome.common import WithCommon, common_part, fit_common
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.numerics.imbalance import Imbalance, add_runs
from pyhetint.sample.strata import Cell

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
        near = distance <= distance[np.arange(len(pending)), last, None] + _TIE
        # Where the furthest point looked at is still tied, there may be more: look further.
        settled = ~near[:, -1] | (width == len(first))
        near &= settled[:, None]
        units.append(np.repeat(pending, near.sum(axis=1)))
        matched.append(nearest[near])
        pending, width = pending[~settled], 2 * width
    pairs = np.concatenate(units), np.concatenate(matched)
    points = csr_array((np.ones(len(pairs[0])), pairs), shape=(len(queries), len(first)))
    return Matches(points, point.ravel())


class _MatchingFit(OutcomeFit):
    """A regression's prediction, plus the mean of its residuals over the matches.

    The regression takes out the bias from matches that are not exact. Thin cells have too few
    units to match, and are left to it alone.
    """

    def __init__(self, terms: OutcomeTerms, outcome: Floats) -> None:
        self._stratum, self._outcome = terms.stratum, outcome
        self.regression = RegressionFit(terms, outcome)
        self._matches = {
            cell: match(terms.points, terms.stratum.cells[cell], _OUTCOME_MATCHES)
            for cell in terms.supported
        }

    def predict(self, cell: Cell) -> Floats:
        predicted = self.regression.predict(cell)
        if cell not in self._matches:
            return predicted
        span = self._stratum.cells[cell]
        return predicted + self._matches[cell].mean(self._outcome[span] - predicted[span])

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        return add_runs(starmap(self._loadings, imbalances.items()), len(self._stratum))

    def _loadings(self, cell: Cell, imbalance: Imbalance) -> tuple[slice, Floats]:
        if cell not in self._matches:
            return self.regression.loadings({cell: imbalance})
        own = self._stratum.cells[cell]
        usage = np.apply_along_axis(self._matches[cell].usage, -1, imbalance.by_unit())
        span, loadings = self.regression.loadings({cell: imbalance.less(own, usage)})
        loadings[..., within(own, span)] += usage
        return span, loadings

    def on_trend(self, cell: Cell) -> bool:
        return self.regression.on_trend(cell)

    def residuals(self, groups: Ints, power: float = 0.5) -> Floats:
        residuals = self.regression.residuals(groups, power)
        for cell, matches in self._matches.items():
            span = self._stratum.cells[cell]
            # A unit is one of its own matches, and so are close units of its group.
            own = _own_matches(matches, span, groups[span]) / matches.count[span]
            error = residuals[span] - matches.mean(residuals[span])[span]
            np.divide(error, (1 - own) ** power, out=residuals[span], where=own < 1)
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
        fits: list[OutcomeFit] = []
        notes: list[Note] = []
        for stratum in task.strata:
            terms = OutcomeTerms(stratum, task.matrix, task.min_clusters)
            common = common_part(terms, task.matrix.absorbed)
            if common is None:
                fits.append(rest := _MatchingFit(terms, stratum.outcome))
            else:
                shared = fit_common(terms, common, stratum.outcome)
                rest = _MatchingFit(terms, stratum.outcome - shared.values())
                fits.append(WithCommon(terms, common, shared, rest))
            notes += rest.regression.notes
        return fits, notes
