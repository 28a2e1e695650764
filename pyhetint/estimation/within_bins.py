"""The count of treated neighbours inside a level that holds several: a bin, or ``"any"``.

The outcome model knows only the level. Each cell's residuals are therefore regressed on a
polynomial in the count and the share, less the part of it that the covariates predict. That
*curve* moves the cell's mean from the counts that were seen in it to those that an estimand asks
for: an allocation's binomial ones, or those of the bin's treated and untreated units together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.components import binomial
from pyhetint.estimation.counts import HeldCounts
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Averaging
from pyhetint.numerics.glm import least_squares
from pyhetint.numerics.grouping import compress, count_distinct
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.strata import Cell

_DEGREE = 3
_CLUSTERS_PER_TERM = 10
# A term past the lines is left out once it would add this multiple of the mean's variance.
_MAX_INFLATION = 10.0
# A curve is trusted this far past the counts that were seen, as a share of their range.
_MARGIN = 0.25


class _Variable(NamedTuple):
    """One axis's count or share, centred and scaled within a bin."""

    axis: int
    share: bool
    centre: float = 0.0
    scale: float = 1.0

    def of(self, counts: Floats, sizes: Ints) -> Floats:
        return (
            (counts / np.maximum(sizes, 1) if self.share else counts) - self.centre
        ) / self.scale


class _Projection(NamedTuple):
    """The regression of a bin's polynomial terms on the covariates, within one cell.

    ``centre`` holds the covariates' means, and ``solve`` the inverse of their covariance.
    """

    intercepts: Floats
    slopes: Floats
    residuals: Floats
    centre: Floats
    solve: Floats

    def total(self, mass: float, moments: Floats) -> Floats:
        """Each term's predictions, summed with weights that give the covariates these totals."""
        return self.intercepts * mass + self.slopes @ moments


class Arms(NamedTuple):
    """By own treatment: a bin's units, their weights, and the terms' means over a population."""

    spans: list[slice]
    weights: list[Floats]
    means: list[Floats]


class Move(NamedTuple):
    """What a curve changes in a cell's mean.

    Attributes
    ----------
    predicted
        The change in every unit's prediction.
    explained, loadings, leverage
        For the cell's units: the part of the residual that the curve explains, the pull of the
        outcome on the curve, and the leverage on it of the unit's error group.
    coefficients
        Of the bin's polynomial terms.
    """

    predicted: Floats
    explained: Floats
    loadings: Floats
    leverage: Floats
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class Bin:
    """One exposure of a stratum, with the ``axes`` on which its level holds several counts."""

    fitted: FittedStratum
    covariates: Floats
    exposure: tuple[int, ...]
    axes: dict[int, HeldCounts | None]

    def toward_allocation(
        self, z: int, alphas: Sequence[float], target: Floats, weights: Floats, errors: Floats
    ) -> Move | None:
        """Move a cell to an allocation's counts. ``target`` holds the cell's coefficient."""
        own, stratum = self._projection(z), self.fitted.stratum
        means = self._allocated_means(tuple(alphas))
        gap = means @ stratum.composition_totals(target)
        gap -= own.total(target.sum(), self.covariates @ target) + own.residuals @ weights
        if (move := self._move(z, gap, errors, float(target.sum()))) is None:
            return None
        wanted = (move.coefficients @ (means - own.intercepts[:, None]))[stratum.composition]
        return move._replace(predicted=wanted - move.coefficients @ own.slopes @ self.covariates)

    def balancing(self, z: int, target: Floats) -> Floats:
        """Weights on a cell's units that give its covariates the target's totals."""
        own, span = self._projection(z), self.fitted.stratum.span(Cell(z, self.exposure))
        mass, weights = target.sum(), self._weights(z)
        tilt = own.solve @ (self.covariates @ target - mass * own.centre)
        return (
            (mass + tilt @ self.covariates[:, span] - tilt @ own.centre) * weights / weights.sum()
        )

    def arms(self, averaging: Averaging, least: int) -> Arms | None:
        """``None`` unless the whole population could be, and has support, in both arms."""
        fitted, target = self.fitted, averaging.target
        cells = [Cell(z, self.exposure) for z in (0, 1)]
        spans = [fitted.stratum.span(cell) for cell in cells]
        weights = [averaging.expected[span] * fitted.inverse[span] for span in spans]
        for cell, span, weight in zip(cells, spans, weights, strict=True):
            allowed = fitted.propensity.allows(cell) if fitted.propensity else None
            if count_distinct(fitted.group[span][weight > 0]) < least or (
                allowed is not None and target[~allowed].any()
            ):
                return None
        if Arms not in averaging.memory:
            averaging.memory[Arms] = target.sum(), self.covariates @ target
        mass, moments = averaging.memory[Arms]
        weights = [weight * (mass / weight.sum()) for weight in weights]
        means = [
            own.total(mass, moments) + own.residuals @ weight
            for own, weight in zip(map(self._projection, (0, 1)), weights, strict=True)
        ]
        return Arms(spans, weights, means)

    def toward_both_arms(
        self, z: int, arms: Arms, errors: Floats
    ) -> tuple[Move, list[Floats]] | None:
        """Move a cell to the counts of both arms.

        Also gives, for each arm's units, their influence on the estimate of those counts.
        """
        own, other = self._projection(z), self._projection(1 - z)
        sizes = np.array([self._weights(arm).sum() for arm in (0, 1)])
        shares = sizes / sizes.sum()
        gap = shares[1 - z] * (arms.means[1 - z] - arms.means[z])
        if (move := self._move(z, gap, errors, float(arms.weights[z].sum()))) is None:
            return None
        part = shares[1 - z] * move.coefficients
        level, influences = part @ (other.intercepts - own.intercepts), []
        for arm, weight in enumerate(arms.weights):
            deviation = shares[arm] * move.coefficients @ self._projection(arm).residuals
            mean = weight @ deviation / weight.sum()
            level += mean
            influences.append(weight * (deviation - mean))
        predicted = part @ (other.slopes - own.slopes) @ self.covariates
        return move._replace(predicted=np.add(predicted, level, out=predicted)), influences

    @cached_property
    def fixes_count(self) -> bool:
        """Whether own treatment all but fixes the count, as a fixed number treated does."""
        sample = self.fitted.stratum.sample
        treatment = sample.treatment[self.fitted.stratum.rows[self._units]]
        for axis in () if sample.exposure_map.given else self.axes:
            counts, sizes = self._seen(axis, self._units)
            lines = np.array([treatment, sizes], dtype=float)
            line = least_squares(lines, counts.astype(float), np.array([len(counts)]), None)
            # Rounding a share of the cluster to a whole number leaves a variance of about 1/12.
            if abs(line.slopes[0] + 1) < 0.5 and line.residual.var() < 0.1:
                return True
        return False

    def count_ratio(self, z: int, alphas: Sequence[float]) -> Floats | None:
        """A cell's units' chance of their counts under an allocation, over the chance they had."""
        if self.fitted.within_cell is None:
            return None
        stratum = self.fitted.stratum
        span = stratum.span(Cell(z, self.exposure))
        ratio = 1 / np.maximum(self.fitted.within_cell[span], 1e-100)
        for axis in self.axes:
            totals = self._held(axis).total(1.0, alphas[axis])
            ratio *= binomial(*self._seen(axis, span), alphas[axis])
            ratio /= np.maximum(totals, 1e-100)[stratum.composition[span]]
        return ratio

    def beyond(self, z: int, alphas: Sequence[float]) -> Floats:
        """Per composition, an allocation's chance of a count or share well past those seen."""
        span = self.fitted.stratum.span(Cell(z, self.exposure))
        inside = np.ones(self.fitted.stratum.compositions.shape[1])
        for axis in self.axes:
            held = self._held(axis)
            within = np.ones(len(held.counts), dtype=bool)
            for variable in (_Variable(axis, False), _Variable(axis, True)):
                seen = variable.of(*self._seen(axis, span))
                values = variable.of(held.counts, held.sizes)
                margin = _MARGIN * np.ptp(seen)
                within &= (seen.min() - margin <= values) & (values <= seen.max() + margin)
            inside *= held.mean(within, alphas[axis])
        return 1 - inside

    def _allocated_means(self, alphas: tuple[float, ...]) -> Floats:
        """Terms by compositions: the polynomial's means under an allocation."""
        if (key := (HeldCounts, self.exposure, alphas)) not in self.fitted.memory:
            lines = []
            for variable, power in self._terms:
                held = self._held(variable.axis)
                values = math.prod([variable.of(held.counts, held.sizes)] * power)
                lines.append(held.mean(values, alphas[variable.axis]))
            self.fitted.memory[key] = np.array(lines)
        means: Floats = self.fitted.memory[key]
        return means

    def _held(self, axis: int) -> HeldCounts:
        held = self.axes[axis]
        assert held is not None
        return held

    def _seen(self, axis: int, units: slice | Ints) -> tuple[Floats, Ints]:
        """The units' counts and numbers of neighbours; a given exposure's values count as such."""
        sample, rows = self.fitted.stratum.sample, self.fitted.stratum.rows[units]
        counts = sample.counts[axis] if sample.given_values is None else sample.given_values
        return counts[rows], sample.composition[axis][rows]

    @cached_property
    def _units(self) -> Ints:
        return np.r_[tuple(self.fitted.stratum.span(Cell(z, self.exposure)) for z in (0, 1))]

    @cached_property
    def _terms(self) -> list[tuple[_Variable, int]]:
        """The polynomial's variables and powers, the most needed first."""
        stratum = self.fitted.stratum
        first = stratum.sample.exposure_map.measure == "share"
        variables = []
        for share, axis in ((share, axis) for share in (first, not first) for axis in self.axes):
            if share == first or np.ptp(stratum.compositions[axis]):
                values = _Variable(axis, share).of(*self._seen(axis, self._units))
                variables.append(_Variable(axis, share, values.mean(), values.std() or 1.0))
        return [(variable, power) for power in range(1, _DEGREE + 1) for variable in variables]

    def _weights(self, z: int) -> Floats:
        """What a cell's units count for in its regressions."""
        stratum = self.fitted.stratum
        span = stratum.span(Cell(z, self.exposure))
        weights = np.ones(span.stop - span.start)
        if stratum.sample.responded is not None:
            weights *= stratum.sample.responded[stratum.rows[span]]
        return weights if stratum.weights is None else weights * stratum.weights[span]

    def _projection(self, z: int) -> _Projection:
        if (key := (_Projection, z, self.exposure)) not in self.fitted.memory:
            cell = Cell(z, self.exposure)
            span, weights = self.fitted.stratum.span(cell), self._weights(z)
            weights /= weights.sum()
            lines: dict[_Variable, Floats] = {}
            terms = np.empty((len(self._terms), len(weights)))
            for line, (variable, power) in zip(terms, self._terms, strict=True):
                if power == 1:
                    lines[variable] = variable.of(*self._seen(variable.axis, span))
                line[:] = lines[variable]
                for _ in range(power - 1):
                    line *= lines[variable]
            covariates = self.covariates[:, span]
            means, centre = terms @ weights, covariates @ weights
            terms -= means[:, None]
            covariates = covariates - centre[:, None]
            weighted, solve = covariates * weights, np.zeros((len(centre),) * 2)
            if self.fitted.stratum.cell_clusters[cell] >= 2 * (len(centre) + 1):
                kept, root = inverse_root(weighted @ covariates.T, 1e-12)
                solve[np.ix_(kept, kept)] = root.T @ root
            slopes = terms @ weighted.T @ solve
            terms -= slopes @ covariates
            intercepts = means - slopes @ centre
            self.fitted.memory[key] = _Projection(intercepts, slopes, terms, centre, solve)
        projection: _Projection = self.fitted.memory[key]
        return projection

    def _move(self, z: int, gap: Floats, errors: Floats, mass: float) -> Move | None:
        """Fit as long a curve as the cell can carry; ``gap`` is how far each term must move."""
        cell, weights = Cell(z, self.exposure), self._weights(z)
        weights /= weights.sum()
        residuals = self._projection(z).residuals
        kept, root = inverse_root(residuals * weights @ residuals.T, 1e-8)
        clusters, lines = self.fitted.stratum.cell_clusters[cell], len(self.axes)
        most = max(clusters // _CLUSTERS_PER_TERM, min(lines, clusters // 3))
        inflation = np.cumsum(np.where(kept < lines, 0.0, root @ gap[kept]) ** 2)
        length = min(int(np.count_nonzero(inflation <= _MAX_INFLATION * mass)), most)
        if not length:
            return None
        kept, root = kept[:length], root[:length, :length]
        basis = root @ residuals[kept]
        along = basis @ (weights * errors)
        coefficients = np.zeros(len(residuals))
        coefficients[kept] = along @ root
        group, _ = compress(self.fitted.group[self.fitted.stratum.span(cell)])
        leverage = sum(np.bincount(group, weights * line) ** 2 for line in basis)
        leverage = leverage / np.maximum(np.bincount(group, weights), 1e-300)
        loadings = (root @ gap[kept]) @ basis * weights
        return Move(np.empty(0), along @ basis, loadings, leverage[group], coefficients)


def is_coarse(fit: Fit) -> bool:
    """Whether a level of exposure can hold several counts, or several given values."""
    sample = fit.sample
    if sample.exposure_map.given:
        return sample.given_values is not None
    return sample.exposure_map.binned or sample.exposure_map.measure == "any"


def bin_of(fit: Fit, fitted: FittedStratum, cell: Cell) -> Bin | None:
    """The bin of a cell with support; ``None`` for any other, or if its counts cannot vary."""
    if not is_coarse(fit) or fitted.support.get(cell, 0) < fit.settings.min_clusters:
        return None
    if (key := (Bin, cell.exposure)) not in fitted.memory:
        axes: dict[int, HeldCounts | None] = {0: None}
        if not fit.sample.exposure_map.given:
            held = [HeldCounts(fitted.stratum, *pair) for pair in enumerate(cell.exposure)]
            axes = {k: each for k, each in enumerate(held) if each.several}
        covariates = fitted.stratum.terms(fit.outcome_task.matrix)
        fitted.memory[key] = Bin(fitted, covariates, cell.exposure, axes) if axes else None
    found: Bin | None = fitted.memory[key]
    return found
