"""The one scoring routine: each component's estimate, influence values and outcome loadings.

A component is scored on each stratum that its population meets, by `MixtureScore` unless its rule
has a way of its own. This module adds the strata up, and the units up to error groups.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._parallel import in_threads
from pyhetint._types import Bools, Floats, Note
from pyhetint.estimation.components import Component, Rule, StratumScore
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.population import Averaging, Population, averaging_of
from pyhetint.estimation.scoring.events import floor_note, missing_variance
from pyhetint.estimation.scoring.weighting import MixtureScore, effective_size
from pyhetint.estimation.totals import WholeScore, is_whole
from pyhetint.numerics.grouping import index_type

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__ = ["Scores", "effective_size", "estimate", "score", "with_averaging"]

# Values for consecutive units, and the first of those units.
_Run = tuple[int, Floats]


@dataclass(frozen=True, eq=False)
class Scores:
    """Scored components; one without data has the value NaN.

    Attributes
    ----------
    influence
        Components by error groups, scaled so that its cross-product is the covariance.
    loadings
        Components by averaged units: the derivatives in the outcomes.
    poor_overlap
        Whether a few units, or units unlike the population, carry the component.
    floor
        What cells with few events add to any estimate of the covariance; ``None`` if nothing.
    """

    values: Floats
    influence: Floats
    loadings: csr_array
    poor_overlap: Bools
    floor: Floats | None = None
    notes: tuple[Note, ...] = ()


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


def estimate(fit: Fit, components: Sequence[Component]) -> Floats:
    """The components' values alone."""
    values = np.empty(len(components))
    for position, rule, averagings in with_averaging(fit, components):
        values[position], _ = _value(_score_strata(fit, rule, averagings, plain=True))
    return values


def score(fit: Fit, components: Sequence[Component], plain: bool = False) -> Scores:
    """Score components. ``plain`` gives the paper's scores, which hold both models fixed."""
    values, poor = np.empty(len(components)), np.zeros(len(components), dtype=bool)
    influence = np.zeros((len(components), fit.n_groups))
    loadings: list[list[_Run]] = [[] for _ in components]
    floors: list[list[_Run]] = [[] for _ in components]
    places: list[list[str]] = [[] for _ in components]
    notes: list[list[Note]] = [[] for _ in components]

    def record(item: tuple[int, Rule, list[Averaging]]) -> None:
        position, rule, averagings = item
        strata = _score_strata(fit, rule, averagings, plain)
        values[position], predicted = _value(strata)
        centre = predicted if fit.settings.normalize else values[position]
        for each in strata if np.isfinite(values[position]) else ():
            _add_influence(influence[position], fit, each, centre, plain)
            poor[position] |= each.poor_overlap
            notes[position] += each.notes
            start = each.averaging.fitted.start
            if (touched := each.touched).stop > touched.start:
                loadings[position].append((start + touched.start, each.loadings[touched].copy()))
            if missing := missing_variance(fit, rule, each):
                place, first, spread = missing
                places[position].append(place)
                floors[position].append((start + first, spread))

    for fitted in () if plain else fit.strata:
        fitted.residuals  # noqa: B018 - cached here, or two threads would both work them out
    for _, sharing in groupby(with_averaging(fit, components), key=lambda item: id(item[2])):
        in_threads(record, list(sharing), len(fit.unit_group))

    floor, every = None, list(chain(*notes))
    if any(places):
        spreads = _sparse(fit, floors)
        floor = (spreads @ spreads.T).toarray()
        every.append(floor_note(list(dict.fromkeys(chain(*places)))))
    by_outcome = _sparse(fit, loadings)
    if fit.adjustment is not None:
        through_adjustment, by_outcome = fit.adjustment.trace(by_outcome, fit.n_groups)
        influence += 0.0 if plain else through_adjustment
    return Scores(values, influence, by_outcome, poor, floor, tuple(dict.fromkeys(every)))


def _score_strata(
    fit: Fit, rule: Rule, averagings: list[Averaging], plain: bool
) -> list[StratumScore]:
    mixture = WholeScore if is_whole(fit, rule) else MixtureScore
    return [
        rule.score(fit, averaging, plain) or mixture(fit, averaging, rule, plain)
        for averaging in averagings
    ]


def _value(strata: list[StratumScore]) -> tuple[float, float]:
    """The estimate, and the part of it that is predicted."""
    predicted = sum(float(each.averaging.target @ each.predicted) for each in strata)
    return (predicted + sum(each.correction for each in strata) if strata else np.nan), predicted


def _add_influence(
    total: Floats, fit: Fit, score: StratumScore, centre: float, plain: bool
) -> None:
    """Add each error group's influence through one stratum. This uses up the predictions."""
    averaging = score.averaging
    deviations = np.subtract(score.predicted, centre, out=score.predicted)
    by_unit = averaging.influence(deviations)
    score.add_noise(by_unit)
    by_group = averaging.fitted.by_group.sums(by_unit)
    total[: len(by_group)] += by_group
    counted = not plain and _counts_propensity(fit, averaging)
    if counted and (by_cluster := score.through_propensity()) is not None:
        total += np.bincount(fit.groups, by_cluster, fit.n_groups)


def _counts_propensity(fit: Fit, averaging: Averaging) -> bool:
    """Whether the estimation of the propensity enters the variance.

    It has no first-order effect when the outcome model is right. Otherwise leaving it out errs on
    the wide side, and by much only if the propensity knows terms that the outcome model does not.
    For an effect on the treated, whose target it also shapes, it can err on either side.
    """
    propensity = averaging.fitted.propensity
    return propensity is not None and (
        fit.settings.estimator == "ipw"
        or averaging.treated
        or propensity.always_counted
        or fit.propensity_knows_more
    )


def _sparse(fit: Fit, lines: list[list[_Run]]) -> csr_array:
    """Components by averaged units, from each component's runs."""
    from scipy.sparse import csr_array

    ends = np.cumsum([0, *(sum(len(values) for _, values in line) for line in lines)])
    length = len(fit.unit_group)
    index = index_type(max(ends[-1], length))
    runs, every = list(chain(*lines)), np.arange(length, dtype=index)
    values = np.concatenate([np.empty(0), *(values for _, values in runs)])
    units = np.concatenate([every[:0], *(every[first : first + len(run)] for first, run in runs)])
    return csr_array((values, units, ends.astype(index)), shape=(len(lines), length))
