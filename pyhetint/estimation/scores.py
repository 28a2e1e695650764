"""The one scoring routine: a component's estimate, influence values and outcome loadings.

With target weights t, inverse-propensity weights w and predictions mu, a mean is
``sum t mu + sum w (y - mu)``. It is linear in the outcomes, with *loadings* a: w, plus the pull of
each outcome on the predictions. A cluster's influence is ``sum t (mu - mean) + a e`` over its
units, with residuals e corrected for leverage.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.estimation.components import At, Component, Rule, by_unit
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.population import Averaging, Population, averaging_of
from pyhetint.numerics.grouping import compress, count_distinct
from pyhetint.sample.strata import Cell

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Overlap is poor when weighting leaves this share of a cell's effective sample, or when the
# weights stand for this share of the population.
_POOR = 0.1


@dataclass(frozen=True, eq=False)
class Scores:
    """Scored components; one without data has the value NaN.

    Attributes
    ----------
    influence
        Components by error groups, scaled so that its cross-product is the covariance.
    loadings
        Components by averaged units.
    poor_overlap
        Whether a few units, or units unlike the population, carry the component.
    """

    values: Floats
    influence: Floats
    loadings: csr_array
    poor_overlap: Bools


@dataclass
class _CellGroup:
    """Cells whose weights are normalised together: one with support, or an arm's thin ones."""

    coefficient: Floats
    mass: float = 0.0
    spans: list[slice] = field(default_factory=list)

    @property
    def units(self) -> slice | Ints:
        return self.spans[0] if len(self.spans) == 1 else np.r_[tuple(self.spans)]


class _Scorer:
    """One rule on one stratum of a population.

    Attributes
    ----------
    predicted
        Each unit's predicted mix of cell means.
    weights, errors, loadings
        w, the raw residuals and a, for every unit of the stratum; zero outside ``touched``.
    """

    def __init__(self, fit: Fit, averaging: Averaging, rule: Rule, plain: bool) -> None:
        self._fit, self.averaging, self._plain = fit, averaging, plain
        fitted, stratum = averaging.fitted, averaging.fitted.stratum
        self._fixed = plain or fitted.residuals is None
        self.predicted = rule.observed(fitted)
        self.weights, self.errors, self.loadings = np.zeros((3, len(stratum)))
        self.touched = slice(len(stratum), 0)

        mixture = list(rule.mixture(stratum))
        self._cell_groups = self._weigh(mixture, single=isinstance(rule, At))
        self.poor_overlap = isinstance(rule, At) and self._overlap_is_poor()
        arms = {cell.z for cell in stratum.cells}
        if any(cell.z not in arms for cell, _ in mixture) or (
            isinstance(rule, At) and not averaging.expected[stratum.span(rule.cell)].any()
        ):
            self.predicted[:] = np.nan
            return
        for cells in self._cell_groups if fit.settings.normalize else ():
            self.weights[cells.units] *= cells.mass / self.weights[cells.units].sum()
        for cell, mix in mixture:
            self._predict(cell, by_unit(stratum, mix))
        self.loadings[self.touched] += self.weights[self.touched]
        if self._fixed and fit.settings.normalize:
            self._centre()

    def _weigh(self, mixture: list[tuple[Cell, Floats]], single: bool) -> list[_CellGroup]:
        fitted, target, expected = self.averaging
        stratum, least = fitted.stratum, self._fit.settings.min_clusters
        masses = stratum.composition_totals(target)
        cell_groups: dict[Cell | int, _CellGroup] = {}
        for cell, mix in mixture:
            span = stratum.span(cell)
            weights = self.weights[span] = (
                expected[span] * fitted.inverse[span] * mix[stratum.composition[span]]
            )
            alone = single or count_distinct(fitted.group[span][weights > 0]) >= least
            cells = cell_groups.setdefault(
                cell if alone else cell.z, _CellGroup(np.zeros_like(mix))
            )
            cells.coefficient += mix
            cells.mass += float(mix @ masses)
            if weights.any():
                cells.spans.append(span)
        return [cells for cells in cell_groups.values() if cells.spans and cells.mass > 0]

    def _overlap_is_poor(self) -> bool:
        for cells in self._cell_groups:
            weights, expected = self.weights[cells.units], self.averaging.expected[cells.units]
            kept = effective_size(weights) / effective_size(expected)
            if kept < _POOR or not _POOR < weights.sum() / cells.mass < 1 / _POOR:
                return True
        return False

    def _predict(self, cell: Cell, mix: Floats) -> None:
        fitted = self.averaging.fitted
        span = fitted.stratum.span(cell)
        prediction = fitted.outcome.predict(cell)
        self.errors[span] = fitted.stratum.outcome[span] - prediction[span]
        self.predicted += np.multiply(prediction, mix, out=prediction)
        self._cover(span)
        if not self._fixed:
            imbalance = np.multiply(self.averaging.target, mix, out=prediction)
            imbalance[span] -= self.weights[span]
            span, loadings = fitted.outcome.loadings(cell, imbalance)
            self.loadings[span] += loadings
            self._cover(span)

    def _cover(self, span: slice) -> None:
        if span.stop > span.start:
            self.touched = slice(
                min(self.touched.start, span.start), max(self.touched.stop, span.stop)
            )

    def _centre(self) -> None:
        """Move each cell group's mean residual into the predictions, as normalising does."""
        stratum = self.averaging.fitted.stratum
        shifts = np.zeros(stratum.compositions.shape[1])
        for cells in self._cell_groups:
            shift = self.weights[cells.units] @ self.errors[cells.units] / cells.mass
            shifts += shift * cells.coefficient
            self.errors[cells.units] -= shift
        self.predicted += by_unit(stratum, shifts)

    def influence(self, centre: float) -> Floats:
        """Each error group's influence value. This uses up ``predicted``."""
        fitted, touched = self.averaging.fitted, self.touched
        by_row = np.subtract(self.predicted, centre, out=self.predicted)
        by_row *= self.averaging.target
        by_row[touched] += self.loadings[touched] * self._residuals()[touched]
        influence: Floats = np.bincount(fitted.group, by_row, self._fit.n_groups)
        if self._fit.settings.estimator == "ipw" and not self._plain:
            influence += self._propensity_influence()
        return influence

    def _residuals(self) -> Floats:
        fitted = self.averaging.fitted
        if not self._fixed and fitted.residuals is not None:
            return fitted.residuals
        if self._plain or not self._fit.settings.normalize:
            return self.errors
        residuals = self.errors.copy()
        for cells in self._cell_groups:
            # In a weighted mean, a group's leverage is its share of the weight.
            group, _ = compress(fitted.group[cells.units])
            leverage = np.bincount(group, self.weights[cells.units])[group] / cells.mass
            residuals[cells.units] /= np.sqrt(np.maximum(1 - leverage, 1e-12))
        return residuals

    def _propensity_influence(self) -> Floats | float:
        fitted, target, expected = self.averaging
        terms = self.weights * self.errors
        by_treated = None if expected is target else terms
        assert fitted.propensity is not None
        by_cluster = fitted.propensity.influence(-terms * ~fitted.trimmed, by_treated)
        if by_cluster is None:
            return 0.0
        return np.bincount(self._fit.groups, by_cluster, self._fit.n_groups)


def effective_size(weights: Floats) -> float:
    """Kish's effective number of units."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def with_averaging(
    fit: Fit, components: Sequence[Component]
) -> Iterator[tuple[int, Rule, list[Averaging]]]:
    """Each component's position, rule and weights, working out every population only once."""
    positions: dict[Population, list[int]] = defaultdict(list)
    for position, component in enumerate(components):
        positions[component.population].append(position)
    for population, sharing in positions.items():
        averagings = averaging_of(fit, population)
        for position in sharing:
            yield position, components[position].rule, averagings


def _value(scorers: list[_Scorer]) -> tuple[float, float]:
    """The estimate, and the part of it that is predicted."""
    predicted = sum(float(each.averaging.target @ each.predicted) for each in scorers)
    correction = sum(
        float(each.weights[each.touched] @ each.errors[each.touched]) for each in scorers
    )
    return (predicted + correction if scorers else np.nan), predicted


def estimate(fit: Fit, components: Sequence[Component]) -> Floats:
    """The components' values alone."""
    values = np.empty(len(components))
    for position, rule, averagings in with_averaging(fit, components):
        values[position], _ = _value(
            [_Scorer(fit, averaging, rule, plain=True) for averaging in averagings]
        )
    return values


def score(fit: Fit, components: Sequence[Component], plain: bool = False) -> Scores:
    """Score components. ``plain`` gives the paper's scores, which hold both models fixed."""
    from scipy.sparse import csr_array

    values, poor = np.empty(len(components)), np.zeros(len(components), dtype=bool)
    influence = np.zeros((len(components), fit.n_groups))
    spans: list[list[tuple[int, Floats]]] = [[] for _ in components]
    for position, rule, averagings in with_averaging(fit, components):
        scorers = [_Scorer(fit, averaging, rule, plain) for averaging in averagings]
        values[position], predicted = _value(scorers)
        for each in scorers if np.isfinite(values[position]) else ():
            centre = predicted if fit.settings.normalize else values[position]
            influence[position] += each.influence(centre)
            poor[position] |= each.poor_overlap
            start = each.averaging.fitted.start + each.touched.start
            spans[position].append((start, each.loadings[each.touched].copy()))

    flat = [(0, np.empty(0)), *(span for line in spans for span in line)]
    loadings = csr_array(
        (
            np.concatenate([values for _, values in flat]),
            np.concatenate([np.arange(start, start + len(values)) for start, values in flat]),
            np.cumsum([0, *(sum(len(values) for _, values in line) for line in spans)]),
        ),
        shape=(len(components), len(fit.unit_group)),
    )
    return Scores(values, influence, loadings, poor)
