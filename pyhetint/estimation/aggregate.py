"""Weighted means of effects over subsets, exposures or both."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, check_choice
from pyhetint.estimation.cells import KINDS, Entry, Levels, axes_of, entries, unlisted_notes
from pyhetint.estimation.components import Among, Component, Exposed, Form, Rule, ShareScore
from pyhetint.estimation.partition import Partition
from pyhetint.estimation.plan import Estimand, Plan, Term, make_label
from pyhetint.estimation.population import Averaging, Population, Scope, averaging_of
from pyhetint.estimation.support import CONSTANT, CommonSupport, Support
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, name_exposure


class _Share(NamedTuple):
    """One effect's part in an aggregate.

    Attributes
    ----------
    size
        Its weight, the units without support included.
    weight, form
        The weight and the effect as the estimand holds them.
    """

    size: float
    weight: float | Component
    form: Form


_Weigher = Callable[[list[Entry]], list[_Share]]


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

    possible = entries(support, KINDS[effect.lower()], scopes, baseline)
    found = [_even_if_constant(support, entry) for entry in possible]
    gathered: dict[Term, list[Entry]] = {}
    for entry in found:
        gathered.setdefault(_term(support, entry, over, onto), []).append(entry)
    observed = _seen_at_exposure if "exposure" in over else _able_to_be_there
    weigh = _weigher(weights, found, partial(_seen_when_merged if onto else observed, support))

    axes = axes_of(support.fit.sample) if "exposure" not in over else onto.names if onto else ()
    plan = Plan("aggregate", axes, notes=unlisted_notes(support))
    if baseline and any(baseline) and any(entry.term.baseline for entry in found):
        against = ",".join(name_exposure(support.fit.sample, baseline))
        plan.notes.append(Note(f"The effects being averaged are against exposure ({against})."))
    blocks = list(dict.fromkeys((term.subset, term.group) for term in gathered))
    for term, members in sorted(gathered.items(), key=lambda item: _order(blocks, *item)):
        shares = weigh(members)
        kept = [
            (entry.comparison, share)
            for entry, share in zip(members, shares, strict=True)
            if share.size > 0 and share.form and isinstance(entry.comparison, CommonSupport)
        ]
        if not kept:
            plan.skipped.append((term, "none of the effects with a weight in it has support"))
            continue
        covered = sum(share.size * (1 - comparison.omitted) for comparison, share in kept)
        plan.estimands.append(
            Estimand(
                term,
                tuple(share.form for _, share in kept),
                min(comparison.n_clusters for comparison, _ in kept),
                tuple(share.weight for _, share in kept),
                omitted=1 - covered / sum(share.size for share in shares),
            )
        )
    return plan


def _even_if_constant(support: Support, entry: Entry) -> Entry:
    """Leaving out the effects whose cells have no events would select on the outcome."""
    if entry.comparison != CONSTANT:
        return entry
    comparison = support.compare(entry.subset, entry.cells, entry.scope, constant=True)
    return entry._replace(comparison=comparison or CONSTANT)


def _order(blocks: list[Any], term: Term, members: list[Entry]) -> tuple[Any, ...]:
    """By subset and group, own treatment, and exposure; one given as text keeps its own order."""
    exposure = term.exposure or ()
    if any(isinstance(level, str) for level in exposure):
        exposure = members[0].cells[0].exposure
    return blocks.index((term.subset, term.group)), term.z or 0, exposure


def _term(support: Support, entry: Entry, over: Sequence[str], onto: Partition | None) -> Term:
    """The aggregate that an entry belongs to."""
    term, levels = entry.term, entry.cells[0].exposure
    inside = name_exposure(support.fit.sample, levels)
    if "subset" in over:
        term = replace(term, subset=_merged(support.fit.sample, entry.subset, onto))
    if "exposure" in over:
        coarse = onto.coarsen(levels) if onto else ()
        against = onto.coarsen(entry.cells[-1].exposure) if onto and term.baseline else None
        term, inside = (
            replace(term, exposure=coarse or None, baseline=against),
            tuple(map(str, coarse)),
        )
    return replace(term, label=make_label(term.effect, term.z, (term.subset, term.group), inside))


def _merged(sample: Sample, subset: int, onto: Partition | None) -> str | None:
    """The name of the subsets that a partition puts with this one; ``None`` for all of them."""
    if onto is None:
        return None
    if not sample.exposure_map.kinds:
        return onto.names[onto.part_of(subset)] or None
    parts = [set(map(sample.exposure_map.subset_of, part)) for part in onto.parts]
    together = sorted({other for part in parts if subset in part for other in part})
    names = [sample.subset_names[other] for other in together]
    return "_".join(names) if len(names) < len(sample.subset_names) else None


def _weigher(weights: object, found: list[Entry], observed: _Weigher) -> _Weigher:
    if isinstance(weights, str):
        check_choice("weights", weights, ("observed", "uniform"))
        if weights == "observed":
            return observed
        return lambda members: [_Share(1.0, 1.0, entry.form) for entry in members]
    given = _read_weights(weights, found)
    return lambda members: [_Share(given[e.term], given[e.term], e.form) for e in members]


def _seen_at_exposure(support: Support, members: list[Entry]) -> list[_Share]:
    """Weight exposures by their shares within each composition, and then the compositions.

    An effect's own population is all who could have its exposure, which favours large clusters.
    """
    subsets = sorted({entry.subset for entry in members})
    everyone = support.population(subsets, (), members[0].scope)
    averagings = averaging_of(support.fit, everyone)
    shares = []
    for entry in members:
        exposure = entry.cells[0].exposure
        if not _was_seen(support, entry):
            shares.append(_Share(0.0, 0.0, {}))
            continue
        able = support.population([entry.subset], entry.cells, entry.scope)
        size = _share(averagings, Exposed(entry.subset, exposure, able))
        kept = entry.comparison.population if isinstance(entry.comparison, CommonSupport) else able
        rule = Exposed(entry.subset, exposure, kept)
        form = _on(entry, support.part(kept, everyone, exposure))
        seen = kept is able or _share(averagings, rule) > 0
        shares.append(_Share(size, Component(everyone, rule), form if seen else {}))
    return shares


def _seen_when_merged(support: Support, members: list[Entry]) -> list[_Share]:
    """Weight the exposures that merge into one by their shares of it within each composition.

    The result averages all who could have the merged exposure, as a fit on merged subsets does.
    """
    shares = {entry.term: _Share(0.0, 0.0, {}) for entry in members}
    seen = [entry for entry in members if _was_seen(support, entry)]
    if not seen:
        return list(shares.values())
    able = [support.population([entry.subset], entry.cells, entry.scope) for entry in seen]
    everyone = Population.union(able)
    averagings = averaging_of(support.fit, everyone)

    def weighted(entry: Entry, population: Population) -> tuple[float, Population]:
        within = tuple(each.cells[0].exposure for each in seen if each.subset == entry.subset)
        part = support.part(population, everyone, entry.cells[0].exposure, within)
        scores = [ShareScore(each, part) for each in averagings]
        return sum(float(each.averaging.target @ each.predicted) for each in scores), part

    for entry, population in zip(seen, able, strict=True):
        size, part = weighted(entry, population)
        kept = size
        if isinstance(entry.comparison, CommonSupport) and entry.comparison.omitted:
            kept, part = weighted(entry, entry.comparison.population)
        weight = Component(everyone, Exposed(entry.subset, entry.cells[0].exposure, part))
        shares[entry.term] = _Share(size, weight, _on(entry, part) if kept > 0 else {})
    return list(shares.values())


def _was_seen(support: Support, entry: Entry) -> bool:
    strata = support.strata(entry.subset)
    return any(Cell(z, entry.cells[0].exposure) in each.cells for each in strata for z in (0, 1))


def _able_to_be_there(support: Support, members: list[Entry]) -> list[_Share]:
    """Weight each subset by its share of the units that could be in the effect's cells."""
    subsets, (*_, scope, cells, _) = [entry.subset for entry in members], members[0]
    everyone = support.population(subsets, cells, scope)
    if not any(entry.form for entry in members):
        return [_Share(0.0, 0.0, {})] * len(members)
    averagings = averaging_of(support.fit, everyone)
    shares = []
    for entry in members:
        able = support.population([entry.subset], cells, scope)
        kept = entry.comparison.population if isinstance(entry.comparison, CommonSupport) else able
        weight, form = Component(everyone, Among(kept)), _on(entry, support.part(kept, everyone))
        shares.append(_Share(_share(averagings, Among(able)), weight, form))
    return shares


def _share(averagings: list[Averaging], rule: Rule) -> float:
    return sum(float(each.target @ rule.observed(each.fitted)) for each in averagings)


def _on(entry: Entry, population: Population) -> Form:
    """An entry's effect on another population."""
    return {Component(population, rule): sign for (_, rule), sign in entry.form.items()}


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
