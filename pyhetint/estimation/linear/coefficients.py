"""A line's coefficients as components, which are all scored in one pass over the cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from threading import Lock

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.components import Component, Rule, StratumScore
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.linear.line import Line
from pyhetint.estimation.linear.line_outcome import refit_for
from pyhetint.estimation.linear.projection import Part
from pyhetint.estimation.linear.regressors import Spread
from pyhetint.estimation.linear.unbinning import by_instruments
from pyhetint.estimation.population import Averaging
from pyhetint.sample.strata import Cell

# Overlap is poor when weighting leaves this share of the effective sample.
_POOR = 0.1
# Influence values this small beside the outcomes are rounding error.
_ROUNDING = 1e-11
# A curve is seen at the rarest exposures, where one cluster's weight could decide a test. Where
# the outcome model controls for the propensity, a test therefore caps pi / p at this.
_CAP = 2.0
# Threads score a line's coefficients side by side, and only the first should do the work.
_SCORING = Lock()


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A line's coefficients, NaN where they are not identified, and its part in each stratum."""

    values: Floats
    parts: dict[FittedStratum, Part]
    poor_overlap: bool
    controlled: bool


@dataclass(frozen=True)
class Coefficient(Rule):
    """One coefficient of a line."""

    line: Line
    index: int

    def score(self, fit: Fit, averaging: Averaging, plain: bool) -> StratumScore:
        with _SCORING:
            if (found := self.line.scored.get((fit, plain))) is None:
                found = self.line.scored[fit, plain] = _estimate(fit, self.line, plain)
            averaging.memo[self.line] = found
        return _Score(averaging, found, self.index)


def coefficients_of(line: Line, indices: Sequence[int]) -> dict[int, Component]:
    """Some of a line's coefficients, by their regressors' positions."""
    return {k: Component(line.population, Coefficient(line, k)) for k in indices}


class _Score(StratumScore):
    """Every unit predicts the coefficient itself, so all of its influence counts as noise."""

    def __init__(self, averaging: Averaging, found: _Estimate, index: int) -> None:
        super().__init__(averaging)
        self._part, self._index = found.parts[averaging.fitted], index
        self.predicted = np.full(len(averaging.target), found.values[index])
        self.weights, self.loadings = self._part.weights[index], self._part.loadings[index]
        self.touched, self.poor_overlap = slice(0, len(self.weights)), found.poor_overlap
        # Once the outcome model controls for the propensity, the weights have little left to
        # remove, and counting their estimation would only fit the residuals' noise.
        self._held = found.controlled and not averaging.treated
        self._held |= not self._part.influence[index].any()

    def add_noise(self, by_unit: Floats) -> None:
        by_unit[:] = self._part.influence[self._index]

    def weighted_errors(self) -> Floats | None:
        return None if self._held else self.weights * self._part.errors

    def mixture(self) -> Iterator[tuple[Cell, Floats]]:
        return self._part.mixture(self._index)

    def rest(self) -> Floats:
        return self._part.rest[self._index]


def _estimate(fit: Fit, line: Line, plain: bool) -> _Estimate:
    clouds = line.clouds(fit)
    refit = refit_for(fit, clouds, line.regression)
    models = refit.strata(fit) if refit else {fitted: fitted for fitted in fit.strata}
    controlled = refit is not None and refit.controlled
    cap = _CAP if controlled and line.for_test else np.inf
    strata, solved = [models[cloud.pi.fitted] for cloud in clouds], None
    if clouds[0].unbinned is not None:
        solved, strata = by_instruments(fit, line, clouds, strata, refit, cap)
    fit = refit.applied(fit) if refit else fit
    parts = [Part(fit, *pair, line, plain, cap) for pair in zip(strata, clouds, strict=True)]
    spread = Spread.total(part.spread for part in parts)
    inverse = solved.inverse if solved else spread.inverse()
    shares = [part.estimate(inverse) for part in parts]
    coefficients = solved.coefficients if solved else np.sum(shares, axis=0)
    for part in parts:
        part.finish(coefficients)

    largest = max(np.abs(part.averaging.fitted.stratum.outcome).max() for part in parts)
    moved = np.sum([np.abs(part.influence).sum(axis=1) for part in parts], axis=0)
    for part in parts:
        part.influence[moved < _ROUNDING * largest * np.sqrt(np.abs(inverse.diagonal()))] = 0.0
    values = np.full(len(coefficients), np.nan)
    values[spread.rank.identified] = coefficients[spread.rank.identified]
    poor = fit.settings.propensity is not None and _overlap_is_poor(parts)
    return _Estimate(values, {part.averaging.fitted: part for part in parts}, poor, controlled)


def _overlap_is_poor(parts: Sequence[Part]) -> bool:
    """Whether weighting leaves little of Kish's effective sample."""
    after = np.concatenate([part.unsigned for part in parts])
    before = np.concatenate([part.averaging.expected for part in parts])
    return bool(after.sum() ** 2 * (before @ before) < _POOR * before.sum() ** 2 * (after @ after))
