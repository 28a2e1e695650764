"""The usual spillover regression, as an outcome model that is used without weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.formula.terms import MAX_COLUMNS
from pyhetint.nuisance.outcome.common import UNMOVED, dummies_of, through
from pyhetint.nuisance.outcome.counting import small_sample_factor
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.numerics.glm import Projection, Regression
from pyhetint.numerics.grouping import compress
from pyhetint.numerics.imbalance import Imbalance, add_runs
from pyhetint.numerics.shared_terms import Block, CommonEffects
from pyhetint.sample.arrays import ModelMatrix
from pyhetint.sample.strata import Cell, Stratum

SPECS = {
    "interacted": "treatment * exposure + covariates",
    "additive": "treatment + exposure + covariates",
    "saturated": "one dummy per cell + covariates",
    "full": "treatment * (exposure + covariates)",
}
_MAX_DUMMY_VALUES = 100_000_000


def keeps_dummies(task: Task, spec: str) -> bool:
    """Whether all fixed effects are categorical covariates, with few enough dummies to hold."""
    absorbed = task.matrix.absorbed
    width = len(task.strata) * sum(effect.n_levels for effect in absorbed) * (1 + (spec == "full"))
    small = width <= MAX_COLUMNS and width * sum(map(len, task.strata)) <= _MAX_DUMMY_VALUES
    return small and all(effect.place is not None for effect in absorbed)


def _moderators(stratum: Stratum, matrix: ModelMatrix, covariates: Floats, large: bool) -> Floats:
    """The terms that ``"full"`` multiplies by own treatment; ``large`` adds the absorbed dummies.

    A level that lacks treated or untreated units says nothing of its own effect. It gets the mean
    of the others', where dropping its dummy would give it that of whichever comes first.
    """
    kept = stratum.kept(matrix)[: len(covariates)]
    lines, places = [covariates], [np.flatnonzero(np.isin(kept, each)) for each in matrix.factors]
    for effect in matrix.absorbed if large else ():
        codes, count = compress(effect.codes[stratum.rows])
        places.append(sum(map(len, lines)) + np.arange(count))
        lines.append(codes == np.arange(count)[:, None])
    moderators = np.vstack(lines)
    for effect, dummies in zip([*matrix.categories, *matrix.absorbed], places, strict=False):
        codes = effect.codes[stratum.rows]
        both = np.isin(codes, np.intersect1d(codes[stratum.arm(0)], codes[stratum.arm(1)]))
        weights = both * (1.0 if stratum.weights is None else stratum.weights)
        centre = moderators[dummies] @ weights / (weights.sum() or 1.0)
        moderators[dummies] = (moderators[dummies] - centre[:, None]) * both
    return moderators


class _Regressors:
    """One stratum's regressors: those that a cell sets, then the standardised covariates.

    Under ``"saturated"`` a cell sets none, and has an intercept instead. Under ``"full"`` the
    ``moderators`` times own treatment come last.
    """

    def __init__(self, stratum: Stratum, task: Task, spec: str) -> None:
        matrix = task.matrix
        count = np.searchsorted(stratum.kept(matrix), len(matrix.names))
        covariates = stratum.terms(matrix)[:count]
        self.stratum, self.spec, self.covariates = stratum, spec, covariates
        self.moderators = covariates[:0]
        if spec == "full":
            self.moderators = _moderators(stratum, matrix, covariates, keeps_dummies(task, spec))
        self.saturated = spec == "saturated"
        self._arms = np.array([cell.z for cell in stratum.cells])
        self._numbers = {cell: number for number, cell in enumerate(stratum.cells)}
        sizes = np.bincount(stratum.cell)
        if self.saturated:
            self.projection = Projection(covariates, sizes, stratum.weights)
            return
        exposures = np.array([self._exposure(cell) for cell in stratum.cells])
        spread = np.ptp(exposures, axis=0)
        self._origin, self._scale = exposures.min(axis=0), np.where(spread > 0, spread, 1.0)
        by_cell = self.at(self._arms[:, None], exposures).T
        first, last = len(by_cell), len(by_cell) + len(covariates)
        terms = np.empty((last + len(self.moderators), len(stratum)))
        terms[:first], terms[first:last] = by_cell.repeat(sizes, axis=1), covariates
        np.multiply(self.moderators, self._arms.repeat(sizes), out=terms[last:])
        self.projection = Projection(terms, np.array([len(stratum)]), stratum.weights)

    def at(self, z: Ints, exposure: Floats) -> Floats:
        """The regressors that own treatment and exposure set, along the last axis."""
        scaled = (exposure - self._origin) / self._scale
        return np.concatenate([z, scaled, *[z * scaled] * (self.spec != "additive")], axis=-1)

    def of_cell(self, cell: Cell) -> tuple[Ints, Floats]:
        """The intercepts that a cell averages, and the regressors that it sets."""
        if not self.saturated:
            return np.zeros(1, dtype=int), self.at(np.array([cell.z]), self._exposure(cell))
        # An unseen cell has no dummy, and gets the average of its arm's.
        if cell in self._numbers:
            return np.array([self._numbers[cell]]), np.empty(0)
        return np.flatnonzero(self._arms == cell.z), np.empty(0)

    def predict(self, fit: Regression, cell: Cell) -> Floats:
        groups, fixed = self.of_cell(cell)
        slopes, products = np.split(fit.slopes[len(fixed) :], [len(self.covariates)])
        predicted = slopes @ self.covariates
        if cell.z and len(products):
            predicted += products @ self.moderators
        predicted += fit.intercepts[groups].mean() + fit.slopes[: len(fixed)] @ fixed
        return predicted

    def _exposure(self, cell: Cell) -> Floats:
        """The exposure as numbers; for text, an indicator of each level but the first."""
        exposure_map = self.stratum.sample.exposure_map
        if exposure_map.numeric:
            return self.stratum.exposure_values(cell)
        return (np.arange(1, len(exposure_map.labels)) == cell.exposure[0]).astype(float)


@dataclass(frozen=True, eq=False)
class _Shifted(OutcomeFit):
    """The change in the predictions when the regressors take over from the fixed effects."""

    regressors: _Regressors
    fit: Regression

    def predict(self, cell: Cell) -> Floats:
        return self.regressors.predict(self.fit, cell) - self.fit.response


class OlsFit(OutcomeFit):
    """One stratum's regression. ``factor`` is the small-sample one of all the strata together."""

    factor = 1.0

    def __init__(self, stratum: Stratum, task: Task, spec: str) -> None:
        self.stratum, self._matrix = stratum, task.matrix
        self._regressors = _Regressors(stratum, task, spec)
        projection = self._regressors.projection
        self._common: CommonEffects | None = None
        if task.matrix.absorbed:
            dummies = dummies_of(stratum, task.matrix.absorbed)
            whole = [Block(slice(None), projection)]
            self._common = CommonEffects(whole, projection.terms[:0], stratum.weights, dummies)
        self.rank = (self._common or projection).rank
        self.absorbed_rank = self._common.dummies.rank if self._common else 0
        if self.rank >= len(stratum):
            what = "terms and fixed effects" if self._common else "terms"
            raise DataError(
                f"The regression{stratum.where} has {self.rank} {what} for {len(stratum)} rows. "
                "Use fewer covariates, or leave this subset out with focal=."
            )
        self._effects = self._common.fit(stratum.outcome) if self._common else 0.0
        self._fit = projection.fit(stratum.outcome - self._effects)

    def predict(self, cell: Cell) -> Floats:
        predicted = self._regressors.predict(self._fit, cell)
        if self._common:
            predicted += self._effects
        return predicted

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        found = add_runs(starmap(self._loadings, imbalances.items()), len(self.stratum))
        return through(self._common, imbalances, *found) if self._common else found

    def _loadings(self, cell: Cell, imbalance: Imbalance) -> tuple[slice, Floats]:
        regressors, span = self._regressors, slice(0, len(self.stratum))
        groups, fixed = regressors.of_cell(cell)
        total, moved = imbalance.total(), imbalance.moments(regressors.covariates)
        parts = [total * fixed, moved, cell.z * imbalance.moments(regressors.moderators)]
        return span, self._fit.loadings(groups, total, np.concatenate(parts, axis=-1))

    def residuals(self, groups: Ints) -> Floats:
        """Scaled by the usual correction for rows and terms; the caller corrects for groups."""
        return self._fit.residual * np.sqrt(self.factor)

    def on_trend(self, cell: Cell) -> bool:
        return not self._regressors.saturated and self.stratum.sample.exposure_map.numeric

    def alternatives(self) -> list[OutcomeFit]:
        return [_Shifted(self._regressors, fit) for fit in (*self._aliased, *self._lost_dummies())]

    def unidentified(self) -> list[tuple[bool, tuple[int, ...]]]:
        """Which of z, g and z:g the other terms explain: whether each has z, and its axes."""
        if not self.on_trend(next(iter(self.stratum.cells))):
            return []
        n_axes = len(self.stratum.sample.exposure)

        def at(z: int, axes: tuple[int, ...]) -> Floats:
            return self._regressors.at(np.array([z]), 1.0 * np.isin(range(n_axes), axes))

        gaps: dict[tuple[bool, tuple[int, ...]], Floats] = {(True, ()): at(1, ()) - at(0, ())}
        for axes in ((axis,) for axis in range(n_axes)):
            untreated, treated = (at(z, axes) - at(z, ()) for z in (0, 1))
            gaps |= {(False, axes): untreated, (True, axes): treated - untreated}
        changes = [*self._fit.projection.aliased().T, *(fit.slopes for fit in self._aliased)]
        return [
            key
            for key, gap in gaps.items()
            if any(abs(gap @ each[: len(gap)]) > UNMOVED * np.abs(gap).max() for each in changes)
        ]

    def _lost_dummies(self) -> list[Regression]:
        """A fit to each dummy of a covariate that the terms before it explain."""
        regressors, projection = self._regressors, self._fit.projection
        first = len(projection.terms) - len(regressors.moderators) - len(regressors.covariates)
        dummies = [place for factor in self._matrix.factors for place in factor]
        lines = first + np.flatnonzero(np.isin(self.stratum.kept(self._matrix), dummies))
        lost = np.setdiff1d(lines, projection.kept).tolist()
        return [projection.fit(projection.terms[line]) for line in lost]

    @cached_property
    def _aliased(self) -> list[Regression]:
        functions = self._common.aliased if self._common else ()
        return [self._regressors.projection.fit(function) for function in functions]


@dataclass(frozen=True)
class OlsModel:
    """Least squares with every coefficient specific to a subset."""

    spec: str

    @property
    def description(self) -> str:
        return SPECS[self.spec]

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits = [OlsFit(stratum, task, self.spec) for stratum in task.strata]
        absorbed = sum(fit.absorbed_rank for fit in fits)
        factor = small_sample_factor(task, sum(fit.rank for fit in fits) - absorbed, absorbed)
        for fit in fits:
            fit.factor = factor
        text = 'Under spec="full" the fixed effects are the same for treated and untreated units.'
        shared = self.spec == "full" and not keeps_dummies(task, self.spec)
        return list(fits), [Note(text)] if shared else []
