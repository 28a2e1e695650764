"""The part of the outcome that all cells have in common: fixed effects, and the curve in size.

Neither could be fitted cell by cell. They come from one regression over the stratum, in which the
cells keep their own intercepts and slopes. Any outcome model is then fitted to what is left.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import listing
from pyhetint.nuisance.outcome.cell_fits import RegressionFit
from pyhetint.nuisance.outcome.layout import OutcomeTerms, trend_lines, trend_values
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.numerics.absorb import Dummies, nests
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.glm import Projection, least_squares
from pyhetint.numerics.grouping import stable_order
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.numerics.shared_terms import Block, Common, CommonEffects, CommonSlopes
from pyhetint.sample.arrays import FixedEffect, ModelMatrix
from pyhetint.sample.strata import Cell, Stratum

# Beside fixed effects, the most coefficients that the largest cells get for themselves...
_MAX_OWN = 1_000
# ...and the most of those times the levels.
_MAX_CROSS = 20_000_000
# A change this small, beside a function of variance one, is rounding error.
UNMOVED = 1e-6


class CorrectedForLeverage(OutcomeFit, Protocol):
    def residuals(self, groups: Ints, power: float = 0.5) -> Floats: ...


def dummies_of(stratum: Stratum, absorbed: tuple[FixedEffect, ...]) -> Dummies:
    """The fixed effects over a stratum's units."""
    sets = [effect.codes[stratum.rows] for effect in absorbed]
    return Dummies(sets, stratum.weights, [effect.name for effect in absorbed])


def with_all_effects(task: Task, propensity: ModelMatrix) -> tuple[Task, list[Note]]:
    """An outcome model's task, with the fixed effects that only the propensity was given."""
    own = task.matrix.absorbed
    more = [e for e in propensity.absorbed if not any(nests(o.codes, e.codes) for o in own)]
    if not more:
        return task, []
    text = (
        f"The outcome model takes the fixed effects for {listing(each.name for each in more)} too, "
        "since weights alone leave their levels unbalanced."
    )
    return replace(task, matrix=replace(task.matrix, absorbed=(*own, *more))), [Note(text)]


def common_part(
    terms: OutcomeTerms, absorbed: tuple[FixedEffect, ...], pooled: bool = False
) -> Common | None:
    """``None`` where there is no such part. With ``pooled``, cells share their arm's slopes."""
    if not absorbed and not len(terms.curve):
        return None
    key = "common", absorbed, pooled
    return terms.memo.once(key, lambda: _common_part(terms, absorbed, pooled))


def _common_part(terms: OutcomeTerms, absorbed: tuple[FixedEffect, ...], pooled: bool) -> Common:
    stratum, largest = terms.stratum, _largest(terms)
    own = [cell for cell in largest if not pooled and terms.carries_slopes(cell)]
    if not absorbed:
        blocks = _blocks(terms, own, largest)
        return CommonSlopes(blocks, terms.curve, stratum.weights)
    dummies = dummies_of(stratum, absorbed)
    classes = largest[: _room(dummies)]
    own = own[: _room(dummies) // (len(terms.straight) + 1)]
    blocks = _blocks(terms, own, [*own, *classes])
    lines = _pooled_lines(terms, [*own, *classes])
    return CommonEffects(blocks, terms.curve, stratum.weights, dummies, lines)


def levels_and_slopes(terms: OutcomeTerms, matrix: ModelMatrix) -> CommonEffects:
    """The levels' effects and one slope for each covariate, for cells without slopes of their own.

    Small levels inflate the propensity's slopes, so its weights leave the covariates unbalanced.
    """

    def work() -> CommonEffects:
        dummies = dummies_of(stratum := terms.stratum, matrix.absorbed)
        classes = _largest(terms)[: _room(dummies)]
        shared = dummies.within(stratum.terms(matrix, curved=False))
        blocks, lines = _blocks(terms, [], classes), _pooled_lines(terms, classes)
        return CommonEffects(blocks, shared, stratum.weights, dummies, lines)

    return terms.memo.once(("levels", matrix), work)


def _largest(terms: OutcomeTerms) -> list[Cell]:
    return sorted(terms.supported, key=lambda cell: -terms.stratum.cell_clusters[cell])


def _room(dummies: Dummies) -> int:
    """How many coefficients the cells may have for themselves."""
    return max(min(_MAX_OWN, _MAX_CROSS // dummies.n_levels), 64)


def _classes(stratum: Stratum, cells: list[Cell]) -> Ints:
    """Each unit's cell, numbered from 1, if that is among ``cells``; otherwise 0."""
    chosen = set(cells)
    listed = np.array([cell in chosen for cell in stratum.cells])
    return (listed.cumsum() * listed)[stratum.cell]


def _blocks(terms: OutcomeTerms, own: list[Cell], intercepts: list[Cell]) -> list[Block]:
    """One regression for each of the ``own`` cells, and one for the rest of each arm.

    In those, cells without an intercept lie on a line in the exposure.
    """
    stratum, n_terms = terms.stratum, len(terms.straight)
    blocks = [Block(span := stratum.cells[cell], terms.projection(span, n_terms)) for cell in own]
    if len(own) == len(stratum.cells):
        return blocks
    left, classes = _classes(stratum, own) == 0, _classes(stratum, intercepts)
    for arm in map(stratum.arm, (0, 1)):
        if len(units := np.flatnonzero(left[arm]) + arm.start):
            units = units[stable_order(classes[units])]
            sizes = np.bincount(classes[units])
            lines = np.vstack([terms.straight.take(units, axis=1), trend_lines(stratum, units)])
            blocks.append(Block(units, Projection(lines, sizes[sizes > 0], terms.weights(units))))
    return blocks


def _pooled_lines(terms: OutcomeTerms, intercepts: list[Cell]) -> Iterator[Floats]:
    """The terms, then for each arm the exposure of the units whose cell has no intercept."""
    yield from terms.straight
    stratum = terms.stratum
    thin = _classes(stratum, intercepts) == 0
    treatment = stratum.sample.treatment[stratum.rows]
    for z in (0, 1):
        yield from trend_lines(stratum, slice(None)) * (thin & (treatment == z))


class WithCommon(OutcomeFit):
    """A common part, plus a fit to what it leaves of the outcome."""

    def __init__(
        self, terms: OutcomeTerms, common: Common, shared: Affine, rest: CorrectedForLeverage
    ) -> None:
        self._terms, self.common, self._shared, self.rest = terms, common, shared, rest

    def predict(self, cell: Cell) -> Floats:
        return self.prediction(cell).values()

    def prediction(self, cell: Cell) -> Affine:
        return self.rest.prediction(cell) + self._shared

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        return through(self.common, imbalances, *self.rest.loadings(imbalances))

    def loadings_near(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats, float]:
        if not isinstance(self.common, CommonSlopes):
            return super().loadings_near(imbalances)
        span, loadings = self.rest.loadings(imbalances)
        left = Imbalance.sum(imbalances.values()).less(span, loadings)
        more, squares = self.common.loadings_on(span, left)
        return span, loadings + more, squares

    def residuals(self, groups: Ints, power: float = 0.5) -> Floats:
        return self.common.correct(self.rest.residuals(groups, power), groups, power)

    def on_trend(self, cell: Cell) -> bool:
        return self.rest.on_trend(cell)

    def alternatives(self) -> list[OutcomeFit]:
        return self._alternatives

    @cached_property
    def _alternatives(self) -> list[OutcomeFit]:
        if isinstance(self.common, CommonSlopes):
            return []
        found = [_WithCommon(self._terms, line) for line in self.common.aliased]
        return [each for each in found if each.matters]


class _WithCommon(OutcomeFit):
    """The change in the predictions when the cells take over a function from the fixed effects.

    A covariate that is constant within levels is such a function, and changes nothing.
    """

    def __init__(self, terms: OutcomeTerms, function: Floats) -> None:
        stratum = self._stratum = terms.stratum
        classes = _classes(stratum, terms.supported) + 1
        classes[: stratum.arm(0).stop] *= classes[: stratum.arm(0).stop] > 1
        units, sizes = stable_order(classes), np.bincount(classes)
        lines = np.array([*terms.curve, *_pooled_lines(terms, terms.supported)])
        lines = lines.reshape(-1, len(stratum)).take(units, axis=1)
        fit = least_squares(lines, function[units], sizes[sizes > 0], None)
        self._intercepts = np.full(max(len(sizes), 2), np.nan)
        self._intercepts[np.flatnonzero(sizes)] = fit.intercepts
        self._slopes = fit.slopes[len(terms.values) :].reshape(2, -1)
        self._classes = {cell: classes[span.start] for cell, span in stratum.cells.items()}
        self._observed = np.array([self._shift(cell) for cell in stratum.cells])[stratum.cell]
        self.matters = bool(np.ptp(self._observed) > UNMOVED)

    def predict(self, cell: Cell) -> Floats:
        shift = self._shift(cell)
        if np.isnan(shift):
            shift = self._observed[self._stratum.arm(cell.z)].mean()
        return shift - self._observed

    def _shift(self, cell: Cell) -> float:
        """Classes 0 and 1 hold the thin cells of each arm, which lie on a line."""
        number = self._classes.get(cell, cell.z)
        slope = self._slopes[number] @ trend_values(self._stratum, cell) if number < 2 else 0.0
        return float(self._intercepts[number] + slope)


def through(
    common: Common, imbalances: Mapping[Cell, Imbalance], span: slice, loadings: Floats
) -> tuple[slice, Floats]:
    """Add to the ``loadings`` of a fit to the rest those that act through the common part."""
    more = common.loadings(Imbalance.sum(imbalances.values()).less(span, loadings))
    if more is None:
        return span, loadings
    more[..., span] += loadings
    return slice(0, more.shape[-1]), more


def fit_common(terms: OutcomeTerms, common: Common, outcome: Floats) -> Affine:
    """The outcome's `common_part`."""
    if isinstance(common, CommonSlopes):
        return Affine.on(terms.values, 0.0, common.slopes(outcome), len(terms.straight))
    return Affine.on(terms.values, common.fit(outcome), np.empty(0))


def fit_around(
    terms: OutcomeTerms,
    common: Common | None,
    outcome: Floats,
    rungs: tuple[str, ...] = ("own", "arm", "all"),
) -> tuple[RegressionFit | WithCommon, RegressionFit]:
    """The linear outcome model, and the cells' regressions within it."""
    if common is None:
        return (fit := RegressionFit(terms, outcome, rungs)), fit
    shared = fit_common(terms, common, outcome)
    rest = RegressionFit(terms, outcome - shared.values(), rungs)
    return WithCommon(terms, common, shared, rest), rest


@dataclass(frozen=True, eq=False)
class Corrected(OutcomeFit):
    """A fit that is held fixed, plus a linear model with fixed effects for its errors."""

    first: OutcomeFit
    linear: RegressionFit | WithCommon

    @classmethod
    def of(
        cls, first: OutcomeFit, terms: OutcomeTerms, common: Common | None, outcome: Floats
    ) -> Corrected:
        errors = outcome.copy()
        for cell, span in terms.stratum.cells.items():
            errors[span] -= first.predict(cell)[span]
        return cls(first, fit_around(terms, common, errors)[0])

    def predict(self, cell: Cell) -> Floats:
        return self.first.predict(cell) + self.linear.predict(cell)

    def loadings(self, imbalances: Mapping[Cell, Imbalance]) -> tuple[slice, Floats]:
        return self.linear.loadings(imbalances)

    def residuals(self, groups: Ints, power: float = 0.5) -> Floats:
        return self.linear.residuals(groups, power)

    def alternatives(self) -> list[OutcomeFit]:
        return self.linear.alternatives()
