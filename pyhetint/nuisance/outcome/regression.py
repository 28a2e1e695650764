"""Outcome models by regression, each cell getting the richest fit that its data can carry."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError, listing
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.numerics.glm import Regression, least_squares, logistic
from pyhetint.numerics.grouping import groups_of, joint_codes
from pyhetint.numerics.logit import expit
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.strata import Cell, Stratum, name_cell

_PER_TERM = 2
# A fit that lacks more terms than this, typically levels of a fixed effect, cannot predict.
_MAX_LOST = 2
_FALLBACKS = {
    "arm": "borrow slopes from all units of the same own treatment",
    "all": "borrow slopes from treated and untreated units together",
    "mean": "use their mean, without covariates",
}


class _Source(NamedTuple):
    """Where a cell's predictions come from: an intercept of a regression on ``span``.

    The regression's terms are the stratum's first ``n_terms``, then the cell's ``extra`` ones.
    """

    fit: Regression
    span: slice
    group: int
    n_terms: int
    extra: Floats = np.empty(0)


class RegressionFit(OutcomeFit):
    """One stratum's regressions.

    A cell tries the ``rungs`` in turn: slopes of its ``own``, those of its ``arm``, those of
    ``all`` units, and then its mean. A thin or unseen cell, which matters only to effects that
    mix many cells, reads a regression over its arm that is linear in the exposure.
    """

    def __init__(
        self,
        stratum: Stratum,
        terms: Floats,
        min_clusters: int,
        rungs: tuple[str, ...] = ("own", "arm", "all"),
        logit: bool = False,
    ) -> None:
        self._stratum, self._terms, self._logit = stratum, terms, logit
        self._pools: dict[tuple[int, int], Regression | None] = {}
        self._trends: dict[int, _Source] = {}
        self._sources: dict[Cell, _Source] = {}
        self._separated = False
        simplified: dict[str, list[Cell]] = defaultdict(list)
        for cell, clusters in stratum.cell_clusters.items():
            if clusters < min_clusters:
                continue
            rung, source = self._climb(cell, rungs)
            self._sources[cell] = source
            whole = source.n_terms == len(terms) and source.span == stratum.cells[cell]
            if rung != rungs[0] and not whole:
                what = f"have too little data for the full fit and {_FALLBACKS[rung]}"
                simplified[what].append(cell)
            elif self._lost(source.fit, cell):
                simplified["leave out terms that are constant or aliased within them"].append(cell)
        self.notes = [self._note(what, cells) for what, cells in simplified.items()]
        if self._separated:
            text = (
                f"Separation in the outcome logit{stratum.where}: the cells concerned use a "
                "simpler fit. Simplify outcome_terms to avoid it."
            )
            self.notes.append(Note(text, serious=True))

    def predict(self, cell: Cell) -> Floats:
        fit, _, group, n_terms, extra = self._source(cell)
        index = fit.slopes[:n_terms] @ self._terms[:n_terms]
        index += fit.intercepts[group] + fit.slopes[n_terms:] @ extra
        return index if fit.variance is None else expit(index)

    def loadings(self, cell: Cell, imbalance: Floats) -> tuple[slice, Floats]:
        fit, span, group, n_terms, extra = self._source(cell)
        if fit.variance is not None:
            fitted = self.predict(cell)
            imbalance = imbalance * fitted * (1 - fitted)
        total = float(imbalance.sum())
        gap = np.concatenate([self._terms[:n_terms] @ imbalance, total * extra])
        return span, fit.loadings(group, total, gap)

    def residuals(self, groups: Ints, power: float = 0.5) -> Floats:
        residuals = np.empty(len(self._stratum))
        corrected: dict[Regression, Floats] = {}
        for cell, own in self._stratum.cells.items():
            fit, span, *_ = self._source(cell)
            if fit not in corrected:
                corrected[fit] = fit.corrected(groups[span], power)
            residuals[own] = corrected[fit][own.start - span.start : own.stop - span.start]
        return residuals

    def _source(self, cell: Cell) -> _Source:
        if cell in self._sources:
            return self._sources[cell]
        if cell.z not in self._trends:
            self._trends[cell.z] = self._trend(cell.z)
        trend = self._trends[cell.z]
        return trend._replace(extra=self._stratum.exposure_values(cell)[: len(trend.extra)])

    def _climb(self, cell: Cell, rungs: tuple[str, ...]) -> tuple[str, _Source]:
        stratum, own, n_terms = self._stratum, self._stratum.cells[cell], len(self._terms)
        spans = {"own": own, "arm": stratum.arm(cell.z), "all": slice(0, len(stratum))}
        certain = self._logit and np.ptp(stratum.outcome[own]) == 0
        for rung in rungs:
            if certain or not n_terms:
                break
            if rung == "own" and stratum.cell_clusters[cell] < _PER_TERM * (n_terms + 1):
                continue
            span = spans[rung]
            fit = self._pool(span)
            if fit is not None and (rung == "all" or self._lost(fit, cell) <= _MAX_LOST):
                group = stratum.cell[own.start] - stratum.cell[span.start]
                return rung, _Source(fit, span, group, n_terms)
        return "mean", self._mean(own)

    def _pool(self, span: slice) -> Regression | None:
        if (span.start, span.stop) not in self._pools:
            cell = self._stratum.cell[span]
            fit = self._regress(self._terms[:, span], span, np.bincount(cell - cell[0]))
            self._pools[span.start, span.stop] = fit
        return self._pools[span.start, span.stop]

    def _regress(self, terms: Floats, span: slice, sizes: Ints) -> Regression | None:
        outcome, weights = self._stratum.outcome[span], self._weights(span)
        if len(outcome) - len(sizes) + 1 < _PER_TERM * (len(terms) + 1):
            return None
        if not self._logit:
            return least_squares(terms, outcome, sizes, weights)
        if min(outcome.sum(), (1 - outcome).sum()) < _PER_TERM * (len(terms) + 1):
            return None
        fit = logistic(terms, outcome, sizes, weights)
        self._separated |= fit is None
        return fit

    def _mean(self, span: slice) -> _Source:
        outcome = self._stratum.outcome[span]
        sizes = np.array([len(outcome)])
        fit = least_squares(self._terms[:0, span], outcome, sizes, self._weights(span))
        return _Source(fit, span, 0, 0)

    def _trend(self, z: int) -> _Source:
        stratum, span = self._stratum, self._stratum.arm(z)
        values = np.array([stratum.exposure_values(cell) for cell in stratum.cells])
        exposure = values[stratum.cell[span]].T
        for n_terms in (len(self._terms), 0):
            terms = np.vstack([self._terms[:n_terms, span], exposure])
            fit = self._regress(terms, span, np.array([terms.shape[1]]))
            if fit is not None:
                return _Source(fit, span, 0, n_terms, values[0])
        return self._mean(span)

    def _weights(self, span: slice) -> Floats | None:
        return None if self._stratum.weights is None else self._stratum.weights[span]

    def _lost(self, fit: Regression, cell: Cell) -> int:
        """How many of the terms that vary where the cell is possible the fit had to drop."""
        if len(fit.kept) == len(fit.slopes):
            return 0
        possible = self._stratum.possible(cell)
        if possible.all():
            return len(fit.slopes) - len(fit.kept)
        examples, sizes, centres, scatters = self._moments
        inside = possible[examples]
        apart = centres[inside] - np.average(centres[inside], axis=0, weights=sizes[inside])
        scatter = scatters[inside].sum(axis=0) + apart.T * sizes[inside] @ apart
        varying, _ = inverse_root(scatter, 1e-12 * sizes[inside].sum())
        return max(len(varying) - len(fit.kept), 0)

    @cached_property
    def _moments(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Per class of units that allow the same cells: a composition, size, centre, scatter."""
        stratum, found = self._stratum, []
        alike, _ = joint_codes([stratum.possible(cell).astype(np.int8) for cell in stratum.cells])
        for _, units in groups_of(alike[stratum.composition]):
            terms = self._terms.take(units, axis=1)
            terms -= (centre := terms.mean(axis=1, keepdims=True))
            found.append(
                (stratum.composition[units[0]], len(units), centre.ravel(), terms @ terms.T)
            )
        examples, sizes, centres, scatters = map(np.array, zip(*found, strict=True))
        return examples, sizes, centres, scatters

    def _note(self, what: str, cells: list[Cell]) -> Note:
        names = listing((name_cell(self._stratum.sample, cell) for cell in cells), 3)
        return Note(f"Outcome model{self._stratum.where}: these cells {what}: {names}.")


@dataclass(frozen=True)
class RegressionModel:
    """``outcome="cells"``, ``"pooled"`` and ``"logit"``."""

    pooled: bool = False
    logit: bool = False

    @property
    def description(self) -> str:
        if self.pooled:
            return "least squares, cell intercepts and slopes by own treatment"
        return f"{'logit' if self.logit else 'least squares'} within each cell"

    def fit_stratum(self, stratum: Stratum, task: Task) -> RegressionFit:
        if self.logit and not np.isin(stratum.outcome, (0, 1)).all():
            raise DataError(
                'outcome="logit" needs an outcome of 0s and 1s. Recode it, or use outcome="cells".'
            )
        rungs = ("arm", "all") if self.pooled else ("own", "arm", "all")
        terms = stratum.terms(task.matrix)
        return RegressionFit(stratum, terms, task.min_clusters, rungs, self.logit)

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits = [self.fit_stratum(stratum, task) for stratum in task.strata]
        return list(fits), [note for fit in fits for note in fit.notes]
