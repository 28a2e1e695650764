"""Overall effects: everyone's mean outcome at a given exposure, less that at the baseline.

Own treatment is left as it falls at each exposure, so the exposure alone is the treatment here.
With s a unit's chance of treatment at it, the prediction is ``s mu(1) + (1 - s) mu(0)``, and the
weights are one over the probability of the exposure.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import PyhetintError
from pyhetint.estimation.cells import Levels, axes_of, values_of
from pyhetint.estimation.components import Component, Rule, StratumScore
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.plan import Estimand, Plan, Term, make_label
from pyhetint.estimation.population import Averaging, Population, Scope, averaging_of
from pyhetint.estimation.scoring.centring import centring, mean_scale
from pyhetint.estimation.support import Support
from pyhetint.numerics.glm import least_squares
from pyhetint.numerics.grouping import count_distinct
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.strata import Cell, Stratum, name_cell, name_exposure

# So small a share of an exposure's units may rest on imputed outcomes alone.
_SLIVER = 0.05


@dataclass(frozen=True)
class InArm(Rule):
    """The mean outcome at an exposure, over the treated and the untreated as it makes them."""

    exposure: Levels

    def cells(self, stratum: Stratum) -> list[Cell]:
        return [cell for z in (0, 1) if (cell := Cell(z, self.exposure)) in stratum.cells]

    def units(self, stratum: Stratum) -> Ints:
        return np.r_[tuple(stratum.span(Cell(z, self.exposure)) for z in (0, 1))]

    def score(self, fit: Fit, averaging: Averaging, plain: bool) -> StratumScore:
        return _ArmScore(fit, averaging, self, plain)


class _ArmScore(StratumScore):
    def __init__(self, fit: Fit, averaging: Averaging, rule: InArm, plain: bool) -> None:
        super().__init__(averaging)
        fitted, target = averaging.fitted, averaging.target
        stratum, self._plain = fitted.stratum, plain
        self._centred = fit.settings.normalize and fitted.propensity is not None
        self._units = units = rule.units(stratum)
        if not target[units].any():
            self.predicted = np.full(len(stratum), np.nan)
            return
        cells = rule.cells(stratum)
        chance, least = _probability(fitted, cells)[units], fitted.trim or 1e-100
        self._mixing, self._trimmed = target[units] / np.maximum(chance, least), chance < least
        if fit.settings.normalize:
            self._mixing *= target.sum() / self._mixing.sum()
        # The predictions stand in for the outcomes of a regression, which has no weights.
        if fitted.propensity is not None:
            self.weights[units] = self._mixing

        self.predicted, own = np.zeros((2, len(stratum)))
        self._shares = list(zip(cells, _own_shares(fit, stratum, cells, units), strict=True))
        for cell, share in self._shares:
            span, prediction = stratum.span(cell), fitted.outcome.predict(cell)
            own[span] = prediction[span]
            self.predicted += share * prediction
            self.cover(span)
            if not plain and fitted.residuals is not None:
                self._add_pull(cell, share)
        self.loadings += self.weights
        self._errors = stratum.outcome[units] - own[units]
        self._apart = own[units] - self.predicted[units]
        self.correction = float(self.weights[units] @ self._errors + self._mixing @ self._apart)
        self._shift = self.correction / target.sum() if fit.settings.normalize else 0.0
        self.predicted += self._shift
        self.correction -= self._shift * target.sum()

    def _add_pull(self, cell: Cell, share: Floats) -> None:
        """Add the outcomes' pull on a cell's predictions to the loadings."""
        fitted, mixing = self.averaging.fitted, np.zeros(len(self.weights))
        span, mixing[self._units] = fitted.stratum.span(cell), self._mixing
        imbalance = (self.averaging.target - mixing) * share
        imbalance[span] += mixing[span] - self.weights[span]
        span, loadings = fitted.outcome.loadings({cell: Imbalance.of(imbalance)})
        self.loadings[span] += loadings
        self.cover(span)

    def add_noise(self, by_unit: Floats) -> None:
        fitted, units, mixing = self.averaging.fitted, self._units, self._mixing
        noise = mixing * (self._apart - self._shift)
        if self._plain or fitted.residuals is None:
            noise += self.weights[units] * self._errors
        else:
            by_unit += self.loadings * fitted.residuals
            if self._centred:
                mean = float(mixing @ self._errors / mixing.sum())
                spans = {cell: fitted.stratum.span(cell) for cell, _ in self._shares}
                by_unit[units] += centring(self, spans, fitted.residuals, mean)
                noise += mixing * mean
        if not self._plain and fitted.propensity is not None:
            noise *= mean_scale(fitted.group[units], mixing)
        by_unit[units] += noise

    def through_propensity(self) -> Floats | None:
        fitted, units = self.averaging.fitted, self._units
        assert fitted.propensity is not None
        terms = np.zeros(len(self.weights))
        terms[units] = self._mixing * (self._errors + self._apart - self._shift) * ~self._trimmed
        return fitted.propensity.exposure_influence(-terms)

    def mixture(self) -> Iterator[tuple[Cell, Floats]]:
        return iter(self._shares)

    def rest(self) -> Floats:
        by_unit = super().rest()
        by_unit[self._units] = self._mixing * (self._apart - self._shift)
        return by_unit


def _probability(fitted: FittedStratum, cells: list[Cell]) -> Floats:
    """Each unit's probability of being in one of the cells; constant for a regression."""
    if fitted.propensity is None:
        return np.ones(len(fitted.stratum))
    both = [Cell(z, cells[0].exposure) for z in (0, 1)]
    chances = {cell: fitted.propensity.probability(cell) for cell in both}
    if any(chances[cell] is None for cell in cells):
        raise PyhetintError(
            "overall() needs each unit's probability of its exposure, but KnownPropensity gives "
            "only that of its cell. Use TwoStage or an estimated propensity."
        )
    total: Floats = np.sum([chance for chance in chances.values() if chance is not None], axis=0)
    return total


def _own_shares(fit: Fit, stratum: Stratum, cells: list[Cell], units: Ints) -> list[Floats]:
    """Every unit's chance of each own treatment at the exposure, as a line in the covariates."""
    if len(cells) == 1:
        return [np.ones(1)]
    terms = stratum.terms(fit.outcome_task.matrix)
    if min(stratum.cell_clusters[cell] for cell in cells) < 2 * (len(terms) + 1):
        terms = terms[:0]
    treatment = stratum.sample.treatment[stratum.rows[units]].astype(float)
    weights = None if stratum.weights is None else stratum.weights[units]
    line = least_squares(terms[:, units], treatment, np.array([len(units)]), weights)
    treated = np.clip(line.intercepts + line.slopes @ terms, 0.0, 1.0)
    return [1 - treated, treated]


def plan_overall(
    support: Support, scopes: Sequence[Scope], by_subset: bool, baseline: Levels | None
) -> Plan:
    """Each given exposure against the baseline, for everyone or for each subset."""
    sample = support.fit.sample
    if not sample.exposure_map.given:
        raise PyhetintError(
            "overall() compares the arms of exposure(..., given=arm). For an exposure that counts "
            "treated neighbours, allocation([0.3, 0.6]) gives the overall effect of a policy."
        )
    if scopes[0].treated:
        raise PyhetintError(
            'Who is treated differs between arms, so overall() has no target="treated". Use '
            'target="all", or total(target="treated").'
        )
    plan, baseline = Plan("cells", axes_of(sample)), baseline or (0,)
    exposures = [(k,) for k in range(len(sample.exposure_map.levels[0])) if (k,) != baseline]
    blocks = [[subset] for subset in support.subsets] if by_subset else [support.subsets]
    for subsets, scope, exposure in itertools.product(blocks, scopes, exposures):
        who = (sample.subset_names[subsets[0]] or None if by_subset else None), scope.name
        label = make_label("overall", None, who, name_exposure(sample, exposure))
        values = values_of(sample, exposure), values_of(sample, baseline)
        term = Term(label, "overall", *who, None, *values)
        found = _estimand(support, term, subsets, scope, (InArm(exposure), InArm(baseline)))
        if isinstance(found, str):
            plan.skipped.append((term, found))
        elif found is not None:
            plan.estimands.append(found)
    return plan


def _estimand(
    support: Support, term: Term, subsets: list[int], scope: Scope, rules: Sequence[InArm]
) -> Estimand | str | None:
    """The effect on the units that could be at both exposures, or why it lacks support."""
    fit, least = support.fit, support.fit.settings.min_clusters
    units = {
        fitted: inside
        for fitted in fit.strata
        if fitted.stratum.subset in subsets
        and (inside := scope.covers(fitted) & _reaches(fitted, rules)).any()
    }
    if not units:
        return None
    groups = {
        fitted: [
            fitted.supporting(at, inside[at]) for at in (r.units(fitted.stratum) for r in rules)
        ]
        for fitted, inside in units.items()
    }
    kept = {f: units[f] for f, seen in groups.items() if min(map(count_distinct, seen)) >= least}
    if not kept:
        count = max(min(map(count_distinct, seen)) for seen in groups.values())
        return f"{count} cluster{'s' * (count != 1)} at one of its exposures, fewer than {least}"
    if lacking := _short_of_outcomes(kept, rules, least):
        return f"fewer than {least} clusters {name_cell(fit.sample, lacking[0])} have an outcome"
    averagings = averaging_of(fit, Population.of(fit, units, scope))
    omitted = float(sum(each.target.sum() for each in averagings if each.fitted not in kept))
    count = min(count_distinct(np.concatenate([groups[f][k] for f in kept])) for k in (0, 1))
    population = Population.of(fit, kept, scope)
    form = {Component(population, rules[0]): 1.0, Component(population, rules[1]): -1.0}
    return Estimand(term, (form,), count, omitted=omitted)


def _short_of_outcomes(
    units: dict[FittedStratum, Bools], rules: Sequence[InArm], least: int
) -> list[Cell]:
    """The cells that hold more than a sliver of an exposure's units, and too few outcomes."""
    return [
        cell
        for fitted, inside in units.items()
        for rule, cell in itertools.product(rules, fitted.short_of_outcomes(least))
        if cell.exposure == rule.exposure
        and inside[fitted.stratum.span(cell)].sum()
        > _SLIVER * inside[rule.units(fitted.stratum)].sum()
    ]


def _reaches(fitted: FittedStratum, rules: Sequence[InArm]) -> Bools:
    """The units that a known design can put at every exposure, treated or not."""
    reaches = np.ones(len(fitted.stratum), dtype=bool)
    for rule in rules:
        cells = [Cell(z, rule.exposure) for z in (0, 1)]
        masks = [fitted.propensity.allows(cell) if fitted.propensity else None for cell in cells]
        if masks[0] is not None and masks[1] is not None:
            reaches &= masks[0] | masks[1]
    return reaches
