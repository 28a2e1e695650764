"""The count of treated neighbours inside a level that holds several: a bin, or ``"any"``.

The outcome model knows only the level. A `Curve` in the count moves a cell's mean from the counts
that were seen in it to those that an estimand asks for: an allocation's binomial ones, or those of
the bin's treated and untreated units together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.components import binomial
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Averaging
from pyhetint.estimation.scoring.bin_counts import HeldCounts
from pyhetint.estimation.scoring.curves import Curve, Move, Projected, Variable
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.outcome.matching import MatchingModel
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.grouping import count_distinct
from pyhetint.numerics.imbalance import Target
from pyhetint.numerics.logit import weigh
from pyhetint.numerics.standardize import cross_products
from pyhetint.sample.strata import Cell

# A curve is trusted this far past the counts that were seen, as a share of their range.
_MARGIN = 0.25
# Past this squared Mahalanobis distance, extrapolating adds more variance than the mean has.
_FAR = 1.0


class Arms(NamedTuple):
    """By own treatment: a bin's units, weights, regression of the terms, and the terms' means."""

    spans: list[slice]
    weights: list[Floats]
    projections: list[Projected]
    means: list[Floats]


@dataclass(frozen=True, eq=False)
class Bin(Curve):
    """A curve, with the places that the estimands move it to.

    ``own_slopes`` is whether the outcome model is a regression within each cell.
    """

    own_slopes: bool

    def toward_allocation(
        self,
        z: int,
        alphas: Sequence[float],
        target: Target,
        mix: Floats,
        weights: Floats,
        errors: Floats,
    ) -> Move | None:
        """Move a cell to an allocation's counts. ``mix`` is its coefficient by composition."""
        own, stratum = self._projection(z), self.fitted.stratum
        means = self._allocated_means(tuple(alphas))
        mass, moments = self._totals(target, mix)
        gap = means @ (target.masses * mix) - own.total(mass, moments) - own.residuals @ weights
        if (move := self._move(z, gap, errors, mass)) is None:
            return None
        wanted = (move.coefficients @ (means - own.intercepts[:, None]))[stratum.composition]
        slopes = -move.coefficients @ own.slopes
        return move._replace(predicted=Affine(wanted, slopes, self.covariates))

    def balancing(self, z: int, target: Target, mix: Floats) -> Floats:
        """Weights on a cell's units that give its covariates the target's totals."""
        own, cell = self._projection(z), self._cell(z)
        mass, moments = self._totals(target, mix)
        tilt = own.solve @ (moments - mass * own.centre)
        return weigh(mass + tilt @ cell.terms - tilt @ own.centre, cell.weights) / cell.totals

    def _totals(self, target: Target, mix: Floats) -> tuple[float, Floats]:
        """The sum of a target times a coefficient by composition, and the covariates' sums."""
        scaled = target.times(mix)
        return float(scaled.total()[0]), scaled.moments(self.covariates)

    def arms(self, averaging: Averaging, least: int) -> Arms | None:
        """``None`` unless the whole population could be, and has support, in both arms."""
        fitted, target, spans = self.fitted, averaging.target, self._spans
        cells = [Cell(z, self.exposure) for z in (0, 1)]
        weights = [averaging.expected[span] * fitted.inverse[span] for span in spans]
        for cell, span, weight in zip(cells, spans, weights, strict=True):
            allowed = fitted.propensity.allows(cell) if fitted.propensity else None
            if count_distinct(fitted.supporting(span, weight > 0)) < least or (
                allowed is not None and target[~allowed].any()
            ):
                return None
        mass, moments = self._totals(averaging.by_composition, np.ones(1))
        weights = [weight * (mass / weight.sum()) for weight in weights]
        projections = self._comparable(weights, moments / mass)
        means = [
            own.total(mass, moments) + own.residuals @ weight
            for own, weight in zip(projections, weights, strict=True)
        ]
        return Arms(spans, weights, projections, means)

    def toward_both_arms(
        self, z: int, arms: Arms, errors: Floats
    ) -> tuple[Move, list[Floats]] | None:
        """Move a cell to the counts of both arms.

        Also gives, for each arm's units, their influence on the estimate of those counts.
        """
        own, other, shares = arms.projections[z], arms.projections[1 - z], self._shares
        gap = shares[1 - z] * (arms.means[1 - z] - arms.means[z])
        if (move := self._move(z, gap, errors, float(arms.weights[z].sum()))) is None:
            return None
        part = shares[1 - z] * move.coefficients
        level, influences = part @ (other.intercepts - own.intercepts), []
        for arm, weight in enumerate(arms.weights):
            deviation = (
                move.explained - part @ own.residuals if arm == z else part @ other.residuals
            )
            mean = weight @ deviation / weight.sum()
            level += mean
            influences.append(weight * (deviation - mean))
        predicted = Affine(level, part @ (other.slopes - own.slopes), self.covariates)
        return move._replace(predicted=predicted), influences

    @cached_property
    def _shares(self) -> Floats:
        """Each arm's share of the units at this exposure."""
        sizes = np.concatenate([self._cell(arm).totals for arm in (0, 1)])
        return sizes / sizes.sum()

    def _comparable(self, weights: list[Floats], centre: Floats) -> list[Projected]:
        """Each arm's regression of the terms, by which their counts are compared at a centre.

        Where its weights leave an arm far from the centre, slopes of its own would extrapolate.
        Unless the outcome model does so in the same way, the arms then share their slopes.
        """
        arms = [self._projection(arm) for arm in (0, 1)]
        each = zip(self._spans, weights, strict=True)
        gaps = (centre - self.covariates[:, span] @ weight / weight.sum() for span, weight in each)
        if self.own_slopes or all(
            gap @ own.solve @ gap <= _FAR for gap, own in zip(gaps, arms, strict=True)
        ):
            return arms
        slopes = self._shares[0] * arms[0].slopes + self._shares[1] * arms[1].slopes
        return [
            own._replace(
                slopes=slopes,
                residuals=own.residuals + (own.slopes - slopes) @ self.covariates[:, span],
            )
            for own, span in zip(arms, self._spans, strict=True)
        ]

    @property
    def fixes_count(self) -> bool:
        """Whether own treatment all but fixes the count, as a fixed number treated does."""
        return self.fitted.memo.once((Bin._fixes_count, self.exposure), self._fixes_count)

    def _fixes_count(self) -> bool:
        sample = self.fitted.stratum.sample
        treatment = np.repeat([0, 1], [span.stop - span.start for span in self._spans])
        for axis in () if sample.exposure_map.given else self.axes:
            counts, sizes = map(self._in_both, self._seen(axis, slice(None)))
            lines = np.array([treatment, sizes, counts], dtype=float)
            lines -= lines.mean(axis=1, keepdims=True)
            moments = cross_products(lines) / len(counts)
            slopes = np.linalg.lstsq(moments[:2, :2], moments[2, :2], rcond=1e-12)[0]
            # Rounding a share of the cluster to a whole number leaves a variance of about 1/12.
            if abs(slopes[0] + 1) < 0.5 and moments[2, 2] - slopes @ moments[2, :2] < 0.1:
                return True
        return False

    def count_ratio(self, z: int, alphas: Sequence[float]) -> Floats | None:
        """A cell's units' chance of their counts under an allocation, over the chance they had."""
        if self.fitted.within_cell is None:
            return None
        stratum, span = self.fitted.stratum, self._spans[z]
        ratio = 1 / np.maximum(self.fitted.within_cell[span], 1e-100)
        for axis in self.axes:
            totals = self._held(axis).total(1.0, alphas[axis])
            ratio *= binomial(*self._seen(axis, span), alphas[axis])
            ratio /= np.maximum(totals, 1e-100)[stratum.composition[span]]
        return ratio

    def beyond(self, z: int, alphas: Sequence[float]) -> Floats:
        """Per composition, an allocation's chance of a count or share well past those seen."""
        span = self._spans[z]
        inside = np.ones(self.fitted.stratum.compositions.shape[1])
        for axis in self.axes:
            held = self._held(axis)
            within = np.ones(len(held.counts), dtype=bool)
            for variable in (Variable(axis, False), Variable(axis, True)):
                seen = variable.of(*self._seen(axis, span))
                values = variable.of(held.counts, held.sizes)
                margin = _MARGIN * np.ptp(seen)
                within &= (seen.min() - margin <= values) & (values <= seen.max() + margin)
            inside *= held.mean(within, alphas[axis])
        return 1 - inside

    def _allocated_means(self, alphas: tuple[float, ...]) -> Floats:
        """Terms by compositions: the polynomial's means under an allocation."""

        def means() -> Floats:
            lines = []
            for variable, power in self._terms:
                held = self._held(variable.axis)
                values = np.prod([variable.of(held.counts, held.sizes)] * power, axis=0)
                lines.append(held.mean(values, alphas[variable.axis]))
            return np.array(lines)

        return self.fitted.memo.once((HeldCounts, self.exposure, alphas), means)

    def _held(self, axis: int) -> HeldCounts:
        held = self.axes[axis]
        assert held is not None
        return held


def is_coarse(fit: Fit) -> bool:
    """Whether a level of exposure can hold several counts, or several given values."""
    sample = fit.sample
    if sample.exposure_map.given:
        return sample.given_values is not None
    return sample.exposure_map.binned or sample.exposure_map.measure == "any"


def _held_counts(fitted: FittedStratum, axis: int, level: int) -> HeldCounts:
    key = _held_counts, axis, level
    return fitted.memo.once(key, lambda: HeldCounts(fitted.stratum, axis, level))


def bin_of(fit: Fit, fitted: FittedStratum, cell: Cell) -> Bin | None:
    """The bin of a cell with support; it has no ``axes`` if its counts cannot vary."""
    if not is_coarse(fit) or fitted.support.get(cell, 0) < fit.settings.min_clusters:
        return None
    axes: dict[int, HeldCounts | None] = {0: None}
    if not fit.sample.exposure_map.given:
        held = [_held_counts(fitted, *pair) for pair in enumerate(cell.exposure)]
        axes = {k: each for k, each in enumerate(held) if each.several}
    layout = fitted.stratum, fit.outcome_task.matrix, fit.settings.min_clusters
    terms = fitted.memo.once((OutcomeTerms, layout[1]), lambda: OutcomeTerms(*layout))
    model = fit.settings.outcome
    by_cell = (
        not model.pooled if isinstance(model, RegressionModel) else isinstance(model, MatchingModel)
    )
    return Bin(fitted, terms, cell.exposure, axes, by_cell)
