"""Hypotheses about the line: that the cells lie on it, and the joint tests in its coefficients."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from pyhetint.errors import SupportError
from pyhetint.estimation import nulls
from pyhetint.estimation.cells import Kind
from pyhetint.estimation.components import Form
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.linear.coefficients import coefficients_of
from pyhetint.estimation.linear.identification import faults
from pyhetint.estimation.linear.line import Line
from pyhetint.estimation.linear.linear import lines_of, regression_spec
from pyhetint.estimation.linear.regressors import Regressor, Spread, curved
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.partition import Partition
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.population import Scope
from pyhetint.estimation.support import Support

# Each cell is tested against the line while there are this many error groups per restriction...
_PER_RESTRICTION = 25
# ...and at most this many restrictions for one line.
_MOST_CELLS = 40
# Cubes lean on the few clusters at the ends, so each slope needs this many for them.
_PER_CUBIC = 400
_IN_THE_LINE = " in the linear summary"


def on_the_line(
    support: Support, scopes: Sequence[Scope], spec: str | None = None, over: str | None = None
) -> Null:
    """Further terms add nothing to the line: a dummy per cell or, if those are many, a curve."""
    fit = support.fit
    if regression_spec(fit) not in (None, "saturated") and spec != "additive":
        raise SupportError(
            "This regression imposes the line, so there is nothing to test. Fit aipw(), or ols() "
            'with spec="saturated".'
        )
    lines = [line for _, line in lines_of(support, scopes, spec, over)]
    further = [_beyond(line, _dummies(line), supported=True) for line in lines]
    counts = [len(each) for each in further]
    few = max(counts) <= _MOST_CELLS and sum(counts) * _PER_RESTRICTION <= fit.n_averaged_groups
    text = "the cells lie on the line"
    forms = _added(fit, lines, further) if few and _mostly_supported(lines) else []
    if not forms:
        axes = len(fit.sample.exposure)
        cubic = fit.n_averaged_groups >= _PER_CUBIC * axes * len(lines)
        curves = [Regressor(True, (axis,)) for axis in range(axes)]
        curves += [each for each in curved(axes) if cubic or len(each.axes) < 3]
        forms = _added(fit, lines, [_beyond(line, curves, supported=False) for line in lines])
        text += f", against a {'cubic' if cubic else 'quadratic'} in the exposure"
    if not forms:
        if all(reasons := [reason for line in lines for reason in faults(fit, line)]):
            raise SupportError(f"There is no line to test ({reasons[0]}).")
        raise SupportError(
            "The line has a coefficient for every cell, so there is nothing to test."
        )
    return Null(text, [(form, {}) for form in forms])


def _dummies(line: Line) -> list[Regressor]:
    """The cells with support, the best supported last, so that those pin the line down."""
    groups: dict[Regressor, int] = {}
    for pi in (cloud.pi for cloud in line.planned):
        for (cell, count), supported in zip(pi.fitted.support.items(), pi.supported, strict=True):
            if supported:
                groups[Regressor(cell=cell)] = groups.get(Regressor(cell=cell), 0) + count
    return sorted(groups, key=groups.__getitem__)[: 4 * _MOST_CELLS]


def _mostly_supported(lines: Sequence[Line]) -> bool:
    clouds = [cloud for line in lines for cloud in line.planned]
    return sum(float(cloud.pi.seen[cloud.pi.supported].sum()) for cloud in clouds) > 0.8 * len(
        lines
    )


def _beyond(line: Line, candidates: list[Regressor], supported: bool) -> list[Regressor]:
    """The candidates that the line does not explain, if asked within the cells with support."""
    regressors, spreads = [*line.regressors, *candidates], []
    for cloud in line.planned:
        table = cloud.pi.seen * (cloud.pi.supported[:, None] if supported else 1.0)
        spreads.append(cloud.observed(cloud.by_cell(regressors, line.centre), table))
    kept = Spread.total(spreads).rank.kept
    return [regressors[k] for k in kept[kept >= len(line.regressors)]]


def _added(fit: Fit, lines: Sequence[Line], further: list[list[Regressor]]) -> list[Form]:
    """The further terms' coefficients, where enough clusters bear on them."""
    forms: list[Form] = []
    for line, more in zip(lines, further, strict=True):
        wider = replace(line, regressors=(*line.regressors, *more), regression=None, for_test=True)
        sound = np.flatnonzero([reason is None for reason in faults(fit, wider)])
        added = coefficients_of(wider, sound[sound >= len(line.regressors)].tolist())
        forms += [{component: 1.0} for component in added.values()]
    return forms


def _zero(text: str, *effects: str) -> Callable[[Support, Plan], Null]:
    """The null hypothesis that coefficients of some kinds are zero; it needs the first kind."""

    def null(support: Support, plan: Plan) -> Null:
        if not any(each.term.effect == effects[0] for each in plan.estimands):
            return Null(text + _IN_THE_LINE, [])
        forms = [each.forms[0] for each in plan.estimands if each.term.effect in effects]
        return Null(text + _IN_THE_LINE, [(form, {}) for form in forms])

    return null


def _same_slopes(support: Support, plan: Plan, partition: Partition) -> Null:
    gathered: dict[Hashable, list[Form]] = {}
    for each in plan.estimands:
        if (term := each.term).axis is not None:
            part = partition.part_of(plan.axes.index(term.axis))
            key = term.effect, term.subset, term.group, part
            gathered.setdefault(key, []).append(each.forms[0])
    return _all_equal(gathered, nulls.describe_merger(support, partition))


def _same_lines(support: Support, plan: Plan, kinds: Sequence[Kind]) -> Null:
    effects = {"own_peer", *("own" if effect == "ADE" else "peer" for effect, _ in kinds)}
    gathered: dict[Hashable, list[Form]] = {}
    for each in plan.estimands:
        if each.term.effect in effects:
            gathered.setdefault((each.term.effect, each.term.axis), []).append(each.forms[0])
    groups = len({each.term.group for each in plan.estimands})
    subsets = len({each.term.subset for each in plan.estimands})
    return _all_equal(gathered, nulls.describe_sameness(kinds, subsets, groups))


def _all_equal(gathered: dict[Hashable, list[Form]], text: str) -> Null:
    equalities = [(other, first) for first, *others in gathered.values() for other in others]
    return Null(text + _IN_THE_LINE, equalities)


# What each null hypothesis about the cells implies for the line's coefficients.
IN_COEFFICIENTS: dict[Callable[..., Null], Callable[..., Null]] = {
    nulls.no_direct_effect: _zero("no direct effect", "own", "own_peer"),
    nulls.no_spillover: _zero("no spillover", "peer", "own_peer"),
    nulls.same_across_exposures: _zero(nulls.SAME_AT_EVERY_EXPOSURE, "own_peer"),
    nulls.mergeable: _same_slopes,
    nulls.same_across_subsets: _same_lines,
}
