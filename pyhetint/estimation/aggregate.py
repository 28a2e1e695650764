"""Weighted means of effects over subsets, exposures or both."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, check_choice
from pyhetint.estimation.cells import KINDS, Entry, Levels, axes_of, entries, unlisted_notes
from pyhetint.estimation.components import Among, Component, Exposed, Rule
from pyhetint.estimation.partition import Partition
from pyhetint.estimation.plan import Estimand, Plan, Term, make_label
from pyhetint.estimation.population import Scope, averaging_of
from pyhetint.estimation.support import CommonSupport, Support
from pyhetint.sample.strata import name_exposure

# For the entries of one aggregate: each weight's value, and the weight as the estimand holds it.
_Weigher = Callable[[list[Entry]], list[tuple[float, float | Component]]]


def plan_aggregate(
    support: Support,
    effect: str,
    over: str | Sequence[str],
    weights: object,
    onto: Partition | None,
    scopes: Sequence[Scope],
    baseline: Levels | None,
) -> Plan:
    """One weighted mean for each combination of what is not averaged ``over``."""
    check_choice("effect", effect.lower() if isinstance(effect, str) else effect, KINDS)
    over = list(over) if isinstance(over, list | tuple | set) else [str(over)]
    for axis in over or [""]:
        check_choice("over", axis, ("subset", "exposure"))
    if onto is not None and "exposure" not in over:
        raise PyhetintError('onto= merges exposures, so over= must include "exposure".')

    found = list(entries(support, KINDS[effect.lower()], scopes, baseline))
    gathered: dict[Term, list[Entry]] = {}
    for entry in found:
        gathered.setdefault(_term(support, entry, over, onto), []).append(entry)
    weigh = _weigher(support, weights, found, "exposure" in over)

    axes = axes_of(support.fit.sample) if "exposure" not in over else onto.names if onto else ()
    plan = Plan("aggregate", axes, notes=unlisted_notes(support))
    if baseline and any(baseline) and any(entry.term.baseline for entry in found):
        against = ",".join(name_exposure(support.fit.sample, baseline))
        plan.notes.append(Note(f"The effects being averaged are against exposure ({against})."))
    for term, members in sorted(gathered.items(), key=lambda item: _order(item[0], gathered)):
        weighted = list(zip(members, weigh(members), strict=True))
        kept = [
            (entry, entry.comparison, size, weight)
            for entry, (size, weight) in weighted
            if size > 0 and isinstance(entry.comparison, CommonSupport)
        ]
        if not kept:
            plan.skipped.append((term, "none of the effects with a weight in it has support"))
            continue
        covered = sum(size * (1 - comparison.omitted) for _, comparison, size, _ in kept)
        plan.estimands.append(
            Estimand(
                term,
                tuple(entry.form for entry, *_ in kept),
                min(comparison.n_clusters for _, comparison, *_ in kept),
                tuple(weight for *_, weight in kept),
                omitted=1 - covered / sum(size for _, (size, _) in weighted),
            )
        )
    return plan


def _order(term: Term, gathered: dict[Term, list[Entry]]) -> tuple[Any, ...]:
    blocks = list(dict.fromkeys((each.subset, each.group) for each in gathered))
    return blocks.index((term.subset, term.group)), term.z or 0, term.exposure or ()


def _term(support: Support, entry: Entry, over: Sequence[str], onto: Partition | None) -> Term:
    """The aggregate that an entry belongs to."""
    term, levels = entry.term, entry.cells[0].exposure
    inside = name_exposure(support.fit.sample, levels)
    if "subset" in over:
        term = replace(
            term, subset=onto.names[onto.part_of(entry.subset)] or None if onto else None
        )
    if "exposure" in over:
        coarse = onto.coarsen(levels) if onto else ()
        against = onto.coarsen(entry.cells[-1].exposure) if onto and term.baseline else None
        term, inside = (
            replace(term, exposure=coarse or None, baseline=against),
            tuple(map(str, coarse)),
        )
    return replace(term, label=make_label(term.effect, term.z, (term.subset, term.group), inside))


def _weigher(support: Support, weights: object, found: list[Entry], by_exposure: bool) -> _Weigher:
    if isinstance(weights, str):
        check_choice("weights", weights, ("observed", "uniform"))
        if weights == "observed":
            return lambda members: _observed(support, members, by_exposure)
        return lambda members: [(1.0, 1.0)] * len(members)
    given = _read_weights(weights, found)
    return lambda members: [(given[entry.term],) * 2 for entry in members]


def _observed(
    support: Support, members: list[Entry], by_exposure: bool
) -> list[tuple[float, float | Component]]:
    """Each effect's share of the units: those seen at its exposure, or all that it averages."""
    scope = members[0].scope
    everyone = support.population(sorted({entry.subset for entry in members}), (), scope)
    averagings = averaging_of(support.fit, everyone)
    weights: list[tuple[float, float | Component]] = []
    for entry in members:
        rule: Rule = Exposed(entry.subset, entry.cells[0].exposure)
        if not by_exposure:
            rule = Among(support.population([entry.subset], entry.cells, scope))
        share = sum(
            float(averaging.target @ rule.observed(averaging.fitted)) for averaging in averagings
        )
        weights.append((share, Component(everyone, rule)))
    return weights


def _read_weights(weights: Any, found: list[Entry]) -> dict[Term, float]:
    """Weights keyed by label, subset, exposure or (subset, exposure), or listed in order."""
    if not hasattr(weights, "keys"):
        reported = [entry.term.label for entry in found if entry.form]
        if np.ndim(np.asarray(weights, dtype=object)) != 1 or len(weights) != len(reported):
            raise PyhetintError(
                'weights= must be "observed", "uniform", a mapping from labels, subsets or '
                f"exposures to numbers, or a list of {len(reported)} numbers, one per effect."
            )
        weights = zip(reported, weights, strict=True)
    given = dict(weights)
    for key, value in given.items():
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
            raise PyhetintError(f"weights= has {value!r} for {key!r}. Use a number, 0 or more.")
    keys = {entry.term: _keys(entry.term) for entry in found}
    if unknown := given.keys() - {key for names in keys.values() for key in names}:
        raise PyhetintError(
            f"weights= has the key {next(iter(unknown))!r}, which is not a label, subset or "
            "exposure of the effects being averaged."
        )
    return {
        term: next((float(given[key]) for key in names if key in given), 0.0)
        for term, names in keys.items()
    }


def _keys(term: Term) -> list[Hashable]:
    """The keys that can name an effect, the most specific first."""
    exposures: list[Hashable] = [term.exposure]
    if term.exposure and len(term.exposure) == 1:
        exposures.append(term.exposure[0])
    return [term.label, *((term.subset, each) for each in exposures), *exposures, term.subset]
