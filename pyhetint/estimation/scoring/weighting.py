"""A component's doubly robust mean on one stratum.

With target weights t, inverse-propensity weights w and predictions mu, a mean is
``sum t mu + sum w (y - mu)``. It is linear in the outcomes, with *loadings* a: w, plus the pull of
each outcome on the predictions. A unit's influence is ``t (mu - mean) + a e``, with residuals e
corrected for leverage.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.estimation.components import Allocated, At, Rule, StratumScore, by_unit
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.population import Averaging
from pyhetint.estimation.scoring.absorbed_counts import absorbed_counts
from pyhetint.estimation.scoring.anchors import Anchor, anchors_of
from pyhetint.estimation.scoring.centring import centring, leverage_scale, mean_scale, units_of
from pyhetint.estimation.scoring.curves import Move
from pyhetint.estimation.scoring.within_bins import Bin, bin_of, is_coarse
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.grouping import count_distinct
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.strata import Cell

# Overlap is poor when weighting leaves this share of a cell's effective sample, or when the
# weights stand for this share of the population.
_POOR = 0.1
# Weighting by the count's probability must leave this many effective clusters, or half of them.
_ENOUGH = 30
_FIXED_COUNT = Note(
    "Within some bins own treatment all but fixes the number of treated neighbours, so a direct "
    "effect there includes the effect of having one fewer."
)
_SHARED_SLOPES = Note(
    "The number of treated neighbours moves with the covariates inside a level, which can give "
    "each cell slopes of its own. The pooled model lacks them, so these effects lean on the "
    'propensity: compare outcome="cells".'
)


@dataclass
class CellGroup:
    """Cells whose weights are normalised together: one with support, or an arm's thin ones."""

    coefficient: Floats
    mass: float = 0.0
    spans: dict[Cell, slice] = field(default_factory=dict)
    mean_error: float = 0.0

    @property
    def units(self) -> slice | Ints:
        return units_of(self.spans)


class MixtureScore(StratumScore):
    """The mean of a rule that mixes cells, or that is observed."""

    def __init__(self, fit: Fit, averaging: Averaging, rule: Rule, plain: bool) -> None:
        super().__init__(averaging)
        fitted, stratum = averaging.fitted, averaging.fitted.stratum
        self._fit, self._rule, self._plain = fit, rule, plain
        self._fixed = plain or fitted.residuals is None
        self._errors = np.zeros(len(stratum))
        self._imbalances: dict[Cell, Imbalance] = {}
        self._moves: list[tuple[slice, Move]] = []
        self._deviations: list[tuple[slice, Floats]] = []
        # A regression's effects stay its coefficients, but an allocation is none of them.
        curved = isinstance(rule, Allocated) or fitted.propensity is not None
        self._absorbed = absorbed_counts(fit, fitted) if curved else None

        mixture = list(rule.mixture(stratum))
        self._spans = [stratum.span(cell) for cell, _ in mixture]
        self._groups = self._weigh(mixture, single=isinstance(rule, At))
        self.poor_overlap = isinstance(rule, At) and self._overlap_is_poor()
        if any(cell.z not in fitted.arms for cell, _ in mixture) or (
            isinstance(rule, At) and not averaging.expected[stratum.span(rule.cell)].any()
        ):
            self.predicted = np.full(len(stratum), np.nan)
            return
        for cells in self._groups if fit.settings.normalize else ():
            self.weights[cells.units] *= cells.mass / self.weights[cells.units].sum()
        for span in self._spans:
            self._errors[span] = stratum.outcome[span]
            self.cover(span)
        parts = (
            self._predict(anchor, anchor.shares @ [mixture[k][1] for k in anchor.places])
            for anchor in anchors_of(fitted, [cell for cell, _ in mixture], not is_coarse(fit))
        )
        self.predicted = reduce(operator.iadd, parts) if mixture else rule.observed(fitted)
        if self._imbalances:
            span, loadings = fitted.outcome.loadings(self._imbalances)
            self.loadings[span] = loadings
            self.cover(span)
        if mixture and not plain:
            self._load_curves()
        self.loadings[self.touched] += self.weights[self.touched]
        if fit.settings.normalize:
            self._centre()
        self.correction = float(self.weights[self.touched] @ self._errors[self.touched])

    def _weigh(self, mixture: list[tuple[Cell, Floats]], single: bool) -> list[CellGroup]:
        fitted, expected = self.averaging.fitted, self.averaging.expected
        stratum, least = fitted.stratum, self._fit.settings.min_clusters
        groups: dict[Cell | int, CellGroup] = {}
        for cell, mix in mixture:
            span = stratum.span(cell)
            weights = np.multiply(expected[span], fitted.inverse[span], out=self.weights[span])
            if not single:
                weights *= mix[stratum.composition[span]]
            alone = single or (
                len(weights) >= least and count_distinct(fitted.group[span][weights > 0]) >= least
            )
            if (cells := groups.get(key := cell if alone else cell.z)) is None:
                cells = groups[key] = CellGroup(np.zeros(len(mix)))
            cells.coefficient += mix
            cells.mass += float(mix @ self.averaging.masses)
            if weights.any():
                cells.spans[cell] = span
        return [cells for cells in groups.values() if cells.spans and cells.mass > 0]

    def _overlap_is_poor(self) -> bool:
        for cells in self._groups:
            weights, expected = self.weights[cells.units], self.averaging.expected[cells.units]
            kept = effective_size(weights) / effective_size(expected)
            if kept < _POOR or not _POOR < weights.sum() / cells.mass < 1 / _POOR:
                return True
        return False

    def _predict(self, anchor: Anchor, mix: Floats) -> Floats:
        """A cell's part of the predictions. Its errors and imbalance are recorded on the way."""
        fitted, cell, units = self.averaging.fitted, anchor.cell, anchor.units
        prediction = fitted.outcome.prediction(cell)
        if self._absorbed:
            prediction += Affine.of(-self._absorbed.model.predict(cell))
        self._errors[units] -= anchor.part * prediction.values(units)
        found = bin_of(self._fit, fitted, cell)
        if found and (move := self._move_within(found, cell.z, mix)):
            prediction += move.predicted
        if not self._fixed:
            target = self.averaging.by_composition.times(mix)
            self._imbalances[cell] = target.less(units, anchor.part * self.weights[units])
        values = prediction.values()
        if not isinstance(self._rule, At):
            values *= by_unit(fitted.stratum, mix)
        return values

    def _move_within(self, found: Bin, z: int, mix: Floats) -> Move | None:
        """Move a cell to the counts that the rule asks for."""
        fitted, rule, move = self.averaging.fitted, self._rule, None
        span, target = fitted.stratum.span(Cell(z, found.exposure)), self.averaging.by_composition
        # The slopes that a regression's cells share lean on the counts too, so all are balanced.
        if isinstance(rule, Allocated) and fitted.propensity is None:
            self.weights[span] = found.balancing(z, target, mix)
        if not (found.axes and self.weights[span].any()):
            return None
        if isinstance(rule, Allocated):
            self._weigh_counts(span, found.count_ratio(z, rule.alphas))
            seen = self.weights[span], self._errors[span]
            move = found.toward_allocation(z, rule.alphas, target, mix, *seen)
        elif isinstance(rule, At):
            move = self._toward_both_arms(found, z)
        if move is not None:
            self._errors[span] -= move.explained
            self._moves.append((span, move))
        return move

    def _weigh_counts(self, span: slice, ratio: Floats | None) -> None:
        """Share a cell's weight out by the counts' probabilities, if enough clusters keep some."""
        if ratio is None or not (weights := self.weights[span] * ratio).any():
            return
        group = self.averaging.fitted.groups_in(span)
        before, after = (
            effective_size(np.bincount(group, each)) for each in (self.weights[span], weights)
        )
        if after >= min(_ENOUGH, before / 2):
            self.weights[span] = weights * (self.weights[span].sum() / weights.sum())

    def _toward_both_arms(self, found: Bin, z: int) -> Move | None:
        """``None`` unless the whole population could be, and has support, in both arms."""
        averaging, least = self.averaging, self._fit.settings.min_clusters
        arms = averaging.memo.once((Bin, found.exposure), lambda: found.arms(averaging, least))
        if arms is None:
            return None
        if found.fixes_count:
            self.notes.append(_FIXED_COUNT)
            return None
        moved = found.toward_both_arms(z, arms, self._errors[arms.spans[z]])
        if moved is None:
            return None
        if self._fit.settings.outcome == RegressionModel(pooled=True) and len(found.covariates):
            self.notes.append(_SHARED_SLOPES)
        move, deviations = moved
        self._deviations += zip(arms.spans, deviations, strict=True)
        return move

    def _load_curves(self) -> None:
        """Add the outcomes' pull through the curves to their pull through the predictions."""
        if self._absorbed is None or self._fixed:
            for span, move in self._moves:
                self.loadings[span] += move.loadings
            return
        pull = -self.loadings
        for span, move in self._moves:
            pull[span] += move.loadings
        self.loadings += self._absorbed.loadings(pull)
        self.cover(slice(0, len(pull)))

    def _centre(self) -> None:
        """Move each cell group's mean residual into the predictions, as normalising does."""
        stratum = self.averaging.fitted.stratum
        shifts = np.zeros(stratum.compositions.shape[1])
        for cells in self._groups:
            total = float(self.weights[cells.units] @ self._errors[cells.units])
            cells.mean_error = total / cells.mass
            shifts += cells.mean_error * cells.coefficient
            self._errors[cells.units] -= cells.mean_error
        self.predicted += by_unit(stratum, shifts)

    def add_noise(self, by_unit: Floats) -> None:
        touched = self.touched
        residuals = self._fixed_residuals() if self._fixed else self._model_residuals()
        if self._moves:
            residuals, whole = np.zeros(len(residuals)), residuals
            residuals[touched] = whole[touched]
        for span, move in self._moves:
            residuals[span] -= 0.0 if self._fixed else move.explained
            residuals[span] /= 1.0 if self._plain else leverage_scale(move.leverage)
        by_unit[touched] += self.loadings[touched] * residuals[touched]
        for cells in self._groups if self._fit.settings.normalize and not self._fixed else ():
            by_unit[cells.units] += centring(self, cells.spans, residuals, cells.mean_error)
        for span, values in self._deviations:
            by_unit[span] += values

    def _model_residuals(self) -> Floats:
        residuals = self.averaging.fitted.residuals
        assert residuals is not None
        if self._absorbed:
            residuals = residuals - self._absorbed.residuals
            # In the cells of the mix, the curve is left for `_moves` to explain.
            for span in self._spans:
                residuals[span] += self._absorbed.curves[span]
        return residuals

    def _fixed_residuals(self) -> Floats:
        if self._plain or not self._fit.settings.normalize:
            return self._errors
        residuals = self._errors.copy()
        for cells in self._groups:
            group = self.averaging.fitted.group[cells.units]
            residuals[cells.units] *= mean_scale(group, self.weights[cells.units])
        return residuals

    def weighted_errors(self) -> Floats:
        terms = self.weights * self._errors
        for span, values in self._deviations:
            terms[span] += values
        return terms


def effective_size(weights: Floats) -> float:
    """Kish's effective number of units."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))
