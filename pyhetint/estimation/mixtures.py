"""Effects that mix many cells: allocations, and kernel-smoothed effects at a share."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, check_fraction
from pyhetint.estimation.cells import axes_of, per_subset
from pyhetint.estimation.components import Allocated, Component, Smoothed
from pyhetint.estimation.plan import Exposure, Plan, Term, make_label
from pyhetint.estimation.population import EVERYONE, Population, Scope
from pyhetint.estimation.reach import Planner
from pyhetint.estimation.scoring.within_bins import is_coarse
from pyhetint.estimation.support import Support
from pyhetint.sample.arrays import Sample
from pyhetint.sample.levels import distinct_numbers

BANDWIDTH = 0.1


def read_points(
    sample: Sample, names: Sequence[str], given: object, option: str
) -> list[tuple[float, ...]]:
    """One or several points, each a probability for all axes or one for each."""
    many = isinstance(given, Sequence | np.ndarray) or hasattr(given, "to_list")
    listed: Any = given if many and not isinstance(given, str) else [given]
    points = list(dict.fromkeys(per_subset(names, _by_axis(sample, p), option) for p in listed))
    if not points or not all(0 <= value <= 1 for point in points for value in point):
        raise PyhetintError(f"{option}={given!r} must hold one or more numbers from 0 to 1.")
    return points


def _by_axis(sample: Sample, point: Any) -> Any:
    """Where ties have kinds, spread a point given by subset, or by kind, over the axes."""
    exposure_map = sample.exposure_map
    if exposure_map.kinds and hasattr(point, "keys"):
        by_name = {str(name): value for name, value in dict(point).items()}
        for names, place in (
            (sample.subset_names, exposure_map.subset_of),
            (exposure_map.kinds, exposure_map.kind_of),
        ):
            if set(by_name) == set(names):
                return [by_name[names[place(axis)]] for axis in range(len(exposure_map.axes))]
    return point


def _spell(points: list[tuple[float, ...]]) -> dict[float, str]:
    values = sorted({value for point in points for value in point})
    return dict(zip(values, distinct_numbers(np.array(values), 6), strict=True))


def plan_allocation(
    support: Support,
    alphas: object,
    baseline: object,
    scopes: Sequence[Scope],
    by_subset: bool,
) -> Plan:
    """Means and effects under each allocation, and between them or against a ``baseline``."""
    fit, sample = support.fit, support.fit.sample
    if sample.exposure_map.given:
        raise PyhetintError(
            "An allocation sets how many neighbours are treated, and an exposure from given= does "
            "not count them. overall() compares its levels as policies."
        )
    names, kinds = axes_of(sample) or sample.subset_names, len(sample.exposure_map.kinds) or 1
    points = read_points(sample, names, alphas, "alphas")
    seconds = points if baseline is None else read_points(sample, names, [baseline], "baseline")
    points = list(dict.fromkeys([*points, *seconds]))
    pairs = [(first, second) for first in points for second in seconds if first != second]
    spelled = _spell(points)
    planner = Planner(support, Plan("allocation", names))

    blocks = [[subset] for subset in support.subsets] if by_subset else [support.subsets]
    for subsets, scope in itertools.product(blocks, scopes):
        population = support.population(subsets, (), scope)
        who = (sample.subset_names[subsets[0]] or None if by_subset else None), scope.name
        effects: list[tuple[str, int | None, list[Allocated]]] = []
        effects += [("mean", z, [Allocated(z, a)]) for z in (0, 1, None) for a in points]
        effects += [("direct", None, [Allocated(1, a), Allocated(0, a)]) for a in points]
        for effect, z, other in (("indirect", 0, 0), ("total", 1, 0), ("overall", None, None)):
            effects += [(effect, None, [Allocated(z, a), Allocated(other, b)]) for a, b in pairs]
        for effect, z, rules in effects if population.subsets else ():
            shown = [_collapse(point) for point in dict.fromkeys(rule.alphas for rule in rules)]
            inside = ["/".join(spelled[value] for value in point) for point in shown]
            term = Term(make_label(effect, z, who, inside), effect, *who, z, shown[0])
            term = replace(term, baseline=shown[1]) if len(shown) > 1 else term
            own = [rule.alphas[j * kinds : (j + 1) * kinds] for rule in rules for j in subsets]
            if rules[0].z is None and any(len(set(chances)) > 1 for chances in own):
                reason = "its probabilities differ by kind of tie, so a unit has none of its own"
                planner.plan.skipped.append((term, reason))
            else:
                planner.add(term, *(Component(population, rule) for rule in rules))

    fewer = "" if is_coarse(fit) else ", or bins=,"
    planner.note(
        planner.thin, f"Allocations nearer the observed treatment rate{fewer} lower that share."
    )
    if is_coarse(fit) and fit.settings.estimator == "ols":
        text = (
            "The regression gives every count within a level of exposure the same outcome, so the "
            "allocations add a curve in the count, fitted to its residuals."
        )
        planner.plan.notes.append(Note(text))
    return planner.plan


def _collapse(point: tuple[float, ...]) -> Exposure:
    return point[:1] if len(set(point)) == 1 else point


def plan_smoothed(support: Support, at: object, bandwidth: object, scopes: Sequence[Scope]) -> Plan:
    """The ADE at each target share, and the ASEs against the first."""
    sample = support.fit.sample
    if sample.exposure_map.given:
        raise PyhetintError(
            'Smoothing needs measure="share" in exposure(). Group the levels of given= with '
            "bins=, or put a line through them with linear()."
        )
    if sample.exposure_map.measure != "share" or sample.exposure_map.binned:
        raise PyhetintError('Smoothing needs measure="share" in exposure(), without bins=.')
    check_fraction("bandwidth", bandwidth)
    assert isinstance(bandwidth, numbers.Real)
    width, points = float(bandwidth), read_points(sample, axes_of(sample), at, "at")
    spelled = _spell(points)
    planner = Planner(support, Plan("smoothed", axes_of(sample)))
    planner.plan.notes.append(Note(f"Shares within {width:g} of each target are kernel-weighted."))

    effects = [
        ("ADE", None, Smoothed(1, point, width), Smoothed(0, point, width)) for point in points
    ]
    spillovers = [
        ("ASE", z, Smoothed(z, point, width), Smoothed(z, points[0], width))
        for z in (0, 1)
        for point in points[1:]
    ]
    for subset, scope in itertools.product(support.subsets, scopes):
        who = sample.subset_names[subset] or None, scope.name
        for effect, z, first, second in [*effects, *spillovers]:
            population = _within_reach(support, subset, scope, (first, second))
            if population.members.any():
                label = make_label(effect, z, who, [spelled[value] for value in first.at])
                term = Term(label, effect, *who, z, first.at, None if z is None else second.at)
                planner.add(term, Component(population, first), Component(population, second))
    planner.note(planner.unseen, "Targets nearer the observed shares lower that share.")
    return planner.plan


def plan_quartiles(support: Support) -> Plan:
    """Smoothed effects at the observed shares' quartiles, for when no single share has support."""
    sample = support.fit.sample
    seen = zip(sample.exposure_map.levels, sample.exposure[:, sample.averaged], strict=True)
    points = [np.quantile(shares[level], [0.25, 0.5, 0.75]).round(2) for shares, level in seen]
    plan = plan_smoothed(support, np.transpose(points).tolist(), BANDWIDTH, [EVERYONE])
    text = (
        "No single share has support, so these effects are smoothed around the quartiles of the "
        "observed shares. Choose other shares with smoothed(), or group them with bins=."
    )
    plan.notes.append(Note(text, serious=True))
    return plan


def _within_reach(
    support: Support, subset: int, scope: Scope, rules: Sequence[Smoothed]
) -> Population:
    """The units of a subset that could have a share within every rule's window."""
    units = {}
    for fitted in support.fit.strata:
        if fitted.stratum.subset == subset:
            tables = [table for rule in rules for table in rule.tables(fitted.stratum)]
            compositions = np.all([table.any(axis=0) for table in tables], axis=0)
            units[fitted] = compositions[fitted.stratum.composition] & scope.covers(fitted)
    return Population.of(support.fit, units, scope)
