"""Effects that mix many cells: allocations, and kernel-smoothed effects at a share."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import PyhetintError, check_fraction
from pyhetint.estimation.cells import axes_of, per_subset
from pyhetint.estimation.components import Allocated, Component, Smoothed, by_unit
from pyhetint.estimation.fit import FittedStratum
from pyhetint.estimation.plan import Estimand, Exposure, Plan, Term, make_label
from pyhetint.estimation.population import EVERYONE, Averaging, Population, Scope, averaging_of
from pyhetint.estimation.support import Support
from pyhetint.estimation.within_bins import bin_of, is_coarse
from pyhetint.numerics.grouping import count_distinct
from pyhetint.sample.arrays import Sample
from pyhetint.sample.levels import distinct_numbers
from pyhetint.sample.strata import Cell

# An effect is skipped when this share of its weight falls on cells all but never seen...
_MAX_UNSEEN = 0.2
# ...and warns when this share falls on thin ones.
_MUCH_THIN = 0.05
BANDWIDTH = 0.1
# A share that was never seen is as good as seen between two that lie this near it.
_NEAR = 0.05


class _Reach(NamedTuple):
    """How far the data carry a mixture of cells.

    Attributes
    ----------
    n_clusters
        The error groups in its thinner arm.
    unseen
        The share of its weight on cells that were all but never seen, or cannot be.
    thin
        That share, and the one on thin cells and on counts past those seen in their bin.
    """

    n_clusters: int
    unseen: float
    thin: float


class _Planner:
    """Adds effects to a plan, checking each mixture's support once."""

    def __init__(self, support: Support, plan: Plan) -> None:
        self._fit, self.plan = support.fit, plan
        self._checked: dict[Component, _Reach | str] = {}
        self.thin: dict[str, float] = {}
        self.unseen: dict[str, float] = {}

    def add(self, term: Term, *components: Component) -> None:
        """The first component less the second, if there is one."""
        checks = []
        for component in components:
            if component not in self._checked:
                self._checked[component] = self._check(component)
            check = self._checked[component]
            if isinstance(check, str):
                self.plan.skipped.append((term, check))
                return
            checks.append(check)
        form = dict(zip(components, (1.0, -1.0), strict=False))
        self.plan.estimands.append(Estimand(term, (form,), min(each.n_clusters for each in checks)))
        self.thin[term.label] = max(each.thin for each in checks)
        self.unseen[term.label] = max(each.unseen for each in checks)

    def note(self, shares: dict[str, float], remedy: str) -> None:
        """Say how much of the weight rests on extrapolation, for the effect that has most."""
        label, share = max(shares.items(), key=lambda item: item[1], default=("", 0.0))
        text = (
            f"Up to {share:.1%} of the weight, for {label}, is on exposures without support, "
            f"which are estimated jointly and by extrapolation. {remedy}"
        )
        if share >= 5e-4:
            self.plan.notes.append(Note(text, serious=share > _MUCH_THIN))

    def _check(self, component: Component) -> _Reach | str:
        """The mixture's support, or why it must go."""
        fit, rule = self._fit, component.rule
        least, thin, unseen = fit.settings.min_clusters, 0.0, 0.0
        groups: dict[int, list[Any]] = {}
        for averaging in averaging_of(fit, component.population):
            fitted, stratum = averaging.fitted, averaging.fitted.stratum
            masses = averaging.masses
            thin_cells: dict[int, list[tuple[Ints, float]]] = {}
            for cell, mix in rule.mixture(stratum):
                if cell.z not in fitted.arms:
                    return f"no unit is {'treated' if cell.z else 'untreated'}{stratum.where}"
                span = stratum.span(cell)
                seen = fitted.group[span][
                    averaging.expected[span] * mix[stratum.composition[span]] > 0
                ]
                groups.setdefault(cell.z, []).append(seen)
                mass, ruled_out = float(mix @ masses), 0.0
                if not _among_seen_shares(fitted, cell):
                    ruled_out = _ruled_out(averaging, cell, mix) if len(seen) else mass
                unseen += ruled_out
                thin += ruled_out
                if count_distinct(seen) < least:
                    thin_cells.setdefault(cell.z, []).append((seen, mass - ruled_out))
                elif isinstance(rule, Allocated) and (found := bin_of(fit, fitted, cell)):
                    thin += float(mix * found.beyond(cell.z, rule.alphas) @ masses)
            for of_arm in thin_cells.values():
                # An arm's thin cells share one mean residual, whose noise few clusters cannot show.
                mass = sum(mass for _, mass in of_arm)
                thin += mass
                unseen += mass * (count_distinct(np.concatenate([s for s, _ in of_arm])) < least)
        count = min((count_distinct(np.concatenate(arm)) for arm in groups.values()), default=0)
        if unseen > _MAX_UNSEEN:
            return (
                f"{unseen:.0%} of its weight is on cells never seen, seen in fewer than {least} "
                "clusters together, or ruled out by the design"
            )
        if count < least:
            return f"{count} clusters near it, fewer than {least}"
        return _Reach(count, unseen, min(thin, 1.0))


def _among_seen_shares(fitted: FittedStratum, cell: Cell) -> bool:
    """Whether a share has others near it on both sides, as when clusters have many sizes."""
    stratum, exposure_map = fitted.stratum, fitted.stratum.sample.exposure_map
    if exposure_map.measure != "share" or exposure_map.binned or cell in stratum.cells:
        return False
    if (key := (_among_seen_shares, cell.z)) not in fitted.memory:
        seen = [stratum.exposure_values(each) for each in stratum.cells if each.z == cell.z]
        fitted.memory[key] = np.array(seen)
    apart = fitted.memory[key] - stratum.exposure_values(cell)
    apart = apart[(np.abs(apart) <= _NEAR + 1e-9).all(axis=1)]
    return bool(((apart <= 0).any(axis=0) & (apart >= 0).any(axis=0)).all())


def _ruled_out(averaging: Averaging, cell: Cell, mix: Floats) -> float:
    """The weight on a cell among the units that a known design never puts there."""
    allowed = averaging.fitted.propensity.allows(cell) if averaging.fitted.propensity else None
    if allowed is None:
        return 0.0
    return float((averaging.target * by_unit(averaging.fitted.stratum, mix)) @ ~allowed)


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
    planner = _Planner(support, Plan("allocation", names))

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
    planner = _Planner(support, Plan("smoothed", axes_of(sample)))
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
