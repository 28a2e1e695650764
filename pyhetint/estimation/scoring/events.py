"""A floor under the variance of a cell whose outcome hardly varies, as with a rare event.

A cell's *events* are its outcomes other than its usual one. With few or none, its residuals say
that its mean is nearly certain. It is then given the variance of up to three more events, which
is about what exact Poisson limits imply, but no more than the stratum's rate would give it.
"""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.errors import listing
from pyhetint.estimation.components import At, Rule, StratumScore
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.sample.strata import name_cell

_FEW = 10
_MOST_ADDED = 3.0
_PROBE = 64


def missing_variance(fit: Fit, rule: Rule, score: StratumScore) -> tuple[str, int, Floats] | None:
    """A place short of events, its first unit, and its loadings times the missing spread.

    A single cell is judged alone, and a mix of cells by all the units that it weights.
    """
    fitted = score.averaging.fitted
    if not fit.settings.floor or not _has_usual_value(fitted):
        return None
    stratum, single = fitted.stratum, isinstance(rule, At)
    span = stratum.span(rule.cell) if isinstance(rule, At) else score.touched
    ols = fitted.propensity is None
    counted = score.averaging.expected[span] if ols else score.weights[span]
    # A line's signed weights can be zero but for rounding.
    asked = span.start + np.flatnonzero(np.abs(counted) > 1e-10 * np.abs(counted).max(initial=0))
    units = asked[~np.isnan(stratum.seen_outcome[asked])]
    # A regression is left as it is, unless it fits an empty cell by that cell alone.
    if not len(units) or (ols and not (single and abs(score.loadings[span].sum() - 1) < 1e-6)):
        return None
    outcome = stratum.seen_outcome[units]
    usual = np.sort(outcome[: 2 * _FEW + 1])[min(len(outcome) // 2, _FEW)]
    events = int(np.count_nonzero(outcome != usual))
    if events >= (1 if ols else min(_FEW, len(units) / 4)):
        return None
    rate, square = _events_of(fitted, float(usual))
    expected = len(units) * rate * (1 - rate)
    added = min(_MOST_ADDED * (1 - events / _FEW), expected - events * (1 - events / len(units)))
    # A cell that is only one of many in an average is no surer than they are together.
    if not events and score.averaging.share_influence is None:
        added = max(added, 1.0)
    if not (added > 0 and square):
        return None
    place = name_cell(fit.sample, rule.cell) if isinstance(rule, At) else "a mix of cells"
    spread = np.zeros(span.stop - span.start)
    spread[units - span.start] = np.sqrt(added * square / len(units)) * len(asked) / len(units)
    return place + stratum.where, span.start, spread * score.loadings[span]


def floor_note(places: list[str]) -> Note:
    return Note(
        f"The outcome hardly varies, as with few or no events, in: {listing(places, 3)}. The "
        "standard errors allow for up to three more unusual values there."
    )


def _seen(fitted: FittedStratum) -> Floats:
    outcome = fitted.stratum.seen_outcome
    return outcome if fitted.stratum.sample.responded is None else outcome[~np.isnan(outcome)]


def _has_usual_value(fitted: FittedStratum) -> bool:
    """Whether one value is common enough for a cell to hold little else, judged on a few units."""

    def judge() -> bool:
        outcome = _seen(fitted)
        probe = outcome[:: max(len(outcome) // _PROBE, 1)]
        commonest = np.unique(probe, return_counts=True)[1].max(initial=0)
        return bool(commonest >= max(len(probe) / 8, 3))

    return fitted.memo.once(_has_usual_value, judge)


def _events_of(fitted: FittedStratum, usual: float) -> tuple[float, float]:
    """The stratum's share of outcomes other than ``usual``, and their mean squared distance."""

    def measure() -> tuple[float, float]:
        distance = _seen(fitted) - usual
        count = int(np.count_nonzero(distance))
        return count / len(distance), float(distance @ distance) / max(count, 1)

    return fitted.memo.once((_events_of, usual), measure)
