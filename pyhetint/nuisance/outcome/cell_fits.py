"""Regressions cell by cell, each cell getting the richest fit that its data can carry."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from itertools import starmap
from typing import NamedTuple

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import listing
from pyhetint.nuisance.outcome.layout import PER_TERM, OutcomeTerms, trend_lines, trend_values
from pyhetint.nuisance.protocols import OutcomeFit
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.glm import Projection, Regression, least_squares, logistic
from pyhetint.numerics.imbalance import Imbalance, add_runs
from pyhetint.numerics.logit import expit
from pyhetint.numerics.residuals import corrected_residuals
from pyhetint.sample.strata import Cell, name_cell

# A fit that lacks more terms than this, typically levels of a categorical, borrows every slope.
_MAX_LOST = 2
_FALLBACKS = {
    "arm": "borrow slopes from all units of the same own treatment",
    "all": "borrow slopes from treated and untreated units together",
    "mean": "use their mean, without covariates",
}


class _Loan(NamedTuple):
    """The slopes that a fit cannot see, which ``part`` picks from a regression on a wider span."""

    fit: Regression
    span: slice
    part: Floats


class _Source(NamedTuple):
    """Where a cell's predictions come from: an intercept of a regression on ``span``.

    The regression's terms are the stratum's first ``n_terms``, then the cell's ``extra`` ones.
    """

    fit: Regression
    span: slice
    group: int
    n_terms: int
    extra: Floats = np.empty(0)
    loan: _Loan | None = None


class RegressionFit(OutcomeFit):
    """One stratum's regressions of an outcome.

    A cell tries the ``rungs`` in turn: slopes of its ``own``, those of its ``arm``, those of
    ``all`` units, and then its mean. A thin or unseen cell, which matters only to effects that
    mix many cells, reads a regression over its arm that is linear in the exposure.
    """

    def __init__(
        self,
        terms: OutcomeTerms,
        outcome: Floats,
        rungs: tuple[str, ...] = ("own", "arm", "all"),
        logit: bool = False,
    ) -> None:
        stratum = terms.stratum
        self._stratum, self._terms, self._outcome, self._logit = stratum, terms, outcome, logit
        self._pools: dict[tuple[int, int, int], Regression | None] = {}
        self._trends: dict[int, _Source] = {}
        self._sources: dict[Cell, _Source] = {}
        self._separated = False
        simplified: dict[str, list[Cell]] = defaultdict(list)
        for cell in terms.supported:
            rung, source = self._climb(cell, rungs)
            self._sources[cell] = source
            whole = source.n_terms >= len(terms.straight) and source.span == stratum.cells[cell]
            if rung != rungs[0] and not whole:
                what = f"have too little data for the full fit and {_FALLBACKS[rung]}"
            elif source.loan:
                what = "borrow the slopes of terms that are constant or aliased within them"
            elif terms.lost(source.fit.projection, cell):
                what = "leave out terms that are constant or aliased within them"
            else:
                continue
            simplified[what].append(cell)
        self.notes = [self._note(what, cells) for what, cells in simplified.items()]
        if self._separated:
            text = (
                f"Separation in the outcome logit{stratum.where}: the cells concerned use a "
                "simpler fit. Simplify outcome_terms to avoid it."
            )
            self.notes.append(Note(text, serious=True))

    def predict(self, cell: Cell) -> Floats:
        index = self._index(source := self._source(cell)).values()
        return index if source.fit.variance is None else expit(index)

    def prediction(self, cell: Cell) -> Affine:
        linear = (source := self._source(cell)).fit.variance is None
        return self._index(source) if linear else super().prediction(cell)

    def _index(self, source: _Source) -> Affine:
        fit, _, group, n_terms, extra, loan = source
        slopes = fit.slopes[:n_terms]
        intercept = fit.intercepts[group] + fit.slopes[n_terms:] @ extra
        if loan:
            change = loan.part @ (loan.fit.slopes - slopes)
            intercept = intercept - change @ fit.projection.centres[:n_terms, group]
            slopes = slopes + change
        return Affine.on(self._terms.values, intercept, slopes)

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        return add_runs(starmap(self._loadings, imbalances.items()), len(self._stratum))

    def _loadings(self, cell: Cell, imbalance: Imbalance) -> tuple[slice, Floats]:
        fit, span, group, n_terms, extra, loan = self._source(cell)
        if fit.variance is not None:
            fitted = self.predict(cell)
            imbalance = Imbalance.of(imbalance.by_unit() * fitted * (1 - fitted))
        total, gap = imbalance.total(), imbalance.moments(self._terms.values)[..., :n_terms]
        if len(extra):
            gap = np.concatenate([gap, total * extra], axis=-1)
        if loan is None:
            return span, fit.loadings(group, total, gap)
        borrowed = (gap - total * fit.projection.centres[:, group])[..., :n_terms] @ loan.part
        gap[..., :n_terms] -= borrowed
        loadings = loan.fit.loadings(0, 0 * total, borrowed)
        loadings[..., within(span, loan.span)] += fit.loadings(group, total, gap)
        return loan.span, loadings

    def residuals(self, groups: Ints, power: float = 0.5) -> Floats:
        residuals = np.empty(len(self._stratum))
        sources = [self._sources.get(cell) or self._trend(cell.z) for cell in self._stratum.cells]
        fits = {source.fit: groups[source.span] for source in sources}
        memo = self._terms.memo.once("corrections", Memo)
        found = corrected_residuals(list(fits), list(fits.values()), power, memo)
        corrected = dict(zip(fits, found, strict=True))
        for source, own in zip(sources, self._stratum.cells.values(), strict=True):
            residuals[own] = corrected[source.fit][within(own, source.span)]
        return residuals

    def on_trend(self, cell: Cell) -> bool:
        return cell not in self._sources and self._trend(cell.z).fit.variance is None

    def _source(self, cell: Cell) -> _Source:
        if cell in self._sources:
            return self._sources[cell]
        trend = self._trend(cell.z)
        return trend._replace(extra=trend_values(self._stratum, cell)[: len(trend.extra)])

    def _climb(self, cell: Cell, rungs: tuple[str, ...]) -> tuple[str, _Source]:
        stratum, terms, own = self._stratum, self._terms, self._stratum.cells[cell]
        spans = {"own": own, "arm": stratum.arm(cell.z), "all": slice(0, len(stratum))}
        n_terms = len(terms.straight)
        certain = self._logit and np.ptp(self._outcome[own]) == 0
        for place, rung in enumerate(() if certain or not n_terms else rungs):
            if rung == "own" and not terms.carries_slopes(cell):
                continue
            span = spans[rung]
            lost = terms.lost(terms.projection(span, n_terms), cell)
            if rung == "own" and not lost and (curved := self._curved(cell)):
                return rung, curved
            if (rung == "all" or lost <= _MAX_LOST) and (fit := self._pool(span, n_terms)):
                group = stratum.cell[own.start] - stratum.cell[span.start]
                wider = [spans[later] for later in rungs[place + 1 :]]
                loan = self._borrow(fit.projection, cell, wider) if lost else None
                # A logit that has nowhere to borrow would depend on how the terms are coded.
                if loan or not (lost and wider and self._logit):
                    return rung, _Source(fit, span, group, n_terms, loan=loan)
        return "mean", self._mean(own)

    def _curved(self, cell: Cell) -> _Source | None:
        """The cell's fit with as much of the curve in size as it can carry, if any."""
        own, information = self._stratum.cells[cell], self._stratum.cell_clusters[cell]
        if self._logit:
            information = min(information, _events(self._outcome[own]))
        n_terms = self._terms.carried(cell, information)
        if n_terms == len(self._terms.straight):
            return None
        separated, fit = self._separated, self._pool(own, n_terms)
        self._separated = separated
        return _Source(fit, own, 0, n_terms) if fit else None

    def _borrow(self, own: Projection, cell: Cell | None, spans: list[slice]) -> _Loan | None:
        """From the narrowest of the spans that lacks nothing, or else from the widest."""
        terms, n_terms = self._terms, len(own.terms)
        for span in spans:
            lacks = span != spans[-1] and terms.lost(terms.projection(span, n_terms), cell)
            if not lacks and (lender := self._pool(span, n_terms)):
                return _Loan(lender, span, terms.borrowing(own, cell))
        return None

    def _pool(self, span: slice, n_terms: int) -> Regression | None:
        key = span.start, span.stop, n_terms
        if key not in self._pools:
            projection, fit = self._terms.projection(span, n_terms), None
            if self._enough(span, n_terms, len(projection.sizes)):
                fit = (
                    self._logistic(projection.terms, span, projection.sizes)
                    if self._logit
                    else projection.fit(self._outcome[span])
                )
            self._pools[key] = fit
        return self._pools[key]

    def _enough(self, span: slice, n_terms: int, n_classes: int) -> bool:
        outcome, least = self._outcome[span], PER_TERM * (n_terms + 1)
        enough = len(outcome) - n_classes + 1 >= least
        return enough and not (self._logit and _events(outcome) < least)

    def _logistic(self, terms: Floats, span: slice, sizes: Ints) -> Regression | None:
        fit = logistic(terms, self._outcome[span], sizes, self._terms.weights(span))
        self._separated |= fit is None
        return fit

    def _least_squares(self, terms: Floats, span: slice, sizes: Ints) -> Regression:
        return least_squares(terms, self._outcome[span], sizes, self._terms.weights(span))

    def _mean(self, span: slice) -> _Source:
        sizes = np.array([span.stop - span.start])
        return _Source(self._least_squares(self._terms.values[:0, span], span, sizes), span, 0, 0)

    def _trend(self, z: int) -> _Source:
        if z not in self._trends:
            self._trends[z] = self._fit_trend(self._stratum.arm(z))
        return self._trends[z]

    def _fit_trend(self, span: slice) -> _Source:
        exposure, sizes = trend_lines(self._stratum, span), np.array([span.stop - span.start])
        regress = self._logistic if self._logit else self._least_squares
        for n_terms in (len(self._terms.straight), 0):
            if self._enough(span, n_terms + len(exposure), 1):
                terms = np.vstack([self._terms.values[:n_terms, span], exposure])
                if fit := regress(terms, span, sizes):
                    loan = self._trend_loan(fit, span, n_terms)
                    return _Source(fit, span, 0, n_terms, exposure[:, 0], loan)
        return self._mean(span)

    def _trend_loan(self, fit: Regression, span: slice, n_terms: int) -> _Loan | None:
        if np.count_nonzero(fit.kept < n_terms) == n_terms:
            return None
        own = Projection(self._terms.values[:n_terms, span], fit.projection.sizes, None)
        return self._borrow(own, None, [slice(0, len(self._stratum))])

    def _note(self, what: str, cells: list[Cell]) -> Note:
        names = listing((name_cell(self._stratum.sample, cell) for cell in cells), 3)
        return Note(f"Outcome model{self._stratum.where}: these cells {what}: {names}.")


def within(inner: slice, outer: slice) -> slice:
    """The place of one span of units in another that holds it."""
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _events(outcome: Floats) -> int:
    return int(min(outcome.sum(), (1 - outcome).sum()))
