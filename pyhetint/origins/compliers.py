"""Complier effects: an offer's effect on the outcome over its effect on take-up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, SupportError, listing
from pyhetint.estimation.components import At
from pyhetint.estimation.plan import Plan, Term
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.inference.ratios import divide
from pyhetint.inference.stacking import stack_estimates
from pyhetint.origins.origin import NullOf, OneFit, Origin, Planner
from pyhetint.origins.stack import Stack
from pyhetint.report.comparison import TableColumn
from pyhetint.report.ratio_tables import summarize_compliers, weak_note
from pyhetint.report.study import Study, View
from pyhetint.report.summary import Summary
from pyhetint.sample.strata import name_cell

# These compare no two assignments, so they have no compliers.
_NO_RATIO = ("mean", "own_peer")
# An effect is zero just if its reduced form is. No other null carries over.
_CARRY_OVER = ("no direct effect", "no spillover")
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Compliers(Origin):
    """The ``ratios`` of the ``reduced_form``'s effects to those of the ``first_stage``.

    The first stage has the same rows as the ratios, even where it has no sampling error.
    """

    ratios: View
    reduced_form: View
    first_stage: View

    @property
    def view(self) -> View:
        return self.ratios

    @property
    def column(self) -> TableColumn:
        return TableColumn(self.view, self.fits, self.notes, (self.reduced_form, self.first_stage))

    def only_fit(self, what: str) -> View:
        raise PyhetintError(
            f"{what} is not defined for complier effects, which are ratios of two fits. Use it on "
            ".reduced_form or .first_stage."
        )

    def derive(self, planner: Planner) -> Compliers:
        study, (plan, selection) = self.reduced_form.study, planner(self.reduced_form)
        reduced_form = View(study, study.analysis.estimate(plan), selection, main=False)
        return find_compliers(reduced_form, self.first_stage.study, plan)

    def restrictions(self, null: NullOf) -> Restrictions:
        return OneFit(self.reduced_form).restrictions(self._checked(null))

    def test(self, null: NullOf, method: str, seed: int) -> JointTest:
        return OneFit(self.reduced_form).test(self._checked(null), method, seed)

    def summary(self, options: Mapping[str, Any]) -> Summary:
        return summarize_compliers(self.ratios, self.reduced_form, self.first_stage, **options)

    def _checked(self, null: NullOf) -> NullOf:
        stated = null(self.reduced_form)
        if not stated.text.startswith(_CARRY_OVER):
            raise PyhetintError(
                f"That {stated.text} is a hypothesis on the offer's effects: test it on "
                ".reduced_form. For complier effects, write it out in wald_test()."
            )
        return lambda view: stated


def find_compliers(reduced_form: View, take_up: Study, plan: Plan) -> Compliers:
    """Score the reduced form's plan on take-up too, and divide."""
    top = reduced_form.estimates
    planned = take_up.analysis.evaluate(plan)
    bottom = planned.take(np.array([planned.labels.index(label) for label in top.labels]))
    rows, skipped = [], [(_for_compliers(t), why) for t, why in top.skipped if _has_compliers(t)]
    unknown = _short_of_take_up(take_up, plan)
    for row, term in enumerate(top.terms):
        if not _has_compliers(term):
            continue
        reason = _zero_by_design(take_up, term, bottom.values[row], bottom.errors[row])
        if term.label in unknown:
            reason = f"too few clusters in one of its cells have {take_up.source.outcome_name}"
        if reason:
            skipped.append((_for_compliers(term), reason))
        else:
            rows.append(row)
    if not rows:
        raise _none_left(skipped)

    groups = np.arange(top.basis.influence.shape[1])
    both = stack_estimates({"outcome": top, "take-up": bottom}, [groups, groups])
    terms, pick = [_for_compliers(top.terms[row]) for row in rows], np.eye(len(both.values) + 1)
    ratios = divide(both, terms, pick[rows], pick[np.add(rows, len(top.values))])
    ratios = replace(ratios, kind=top.kind, axes=top.axes, skipped=tuple(skipped))
    bottom = bottom.take(np.array(rows))
    doubts = (
        *ratios.notes,
        *_imputed_note(take_up, plan),
        *_falling_note(take_up, bottom),
        *weak_note(ratios, "first stage"),
    )
    view = replace(reduced_form, estimates=replace(ratios, notes=(*top.notes, *doubts)), main=False)
    return Compliers(view, reduced_form, View(take_up, bottom, view.selection, main=False))


def stage_of(origin: Origin, name: str) -> Origin:
    """The ``"reduced_form"`` or the ``"first_stage"`` of compliers, or of a stack of them."""
    if isinstance(origin, Stack):
        return origin.each(lambda member: stage_of(member, name))
    if not isinstance(origin, Compliers):
        raise AttributeError(f"Only a formula with [took ~ offer] gives a {name}.")
    view: View = getattr(origin, name)
    if not (varies := view.estimates.errors > 0).any():
        raise SupportError(
            "The first stage has no sampling error: the offer decides take-up exactly. summary() "
            "shows it."
        )
    return OneFit(replace(view, estimates=view.estimates.take(np.flatnonzero(varies))))


def _has_compliers(term: Term) -> bool:
    return term.effect not in _NO_RATIO


def _for_compliers(term: Term) -> Term:
    prefix = "C" if term.effect in ("ADE", "ASE") else "complier_"
    return replace(term, label=prefix + term.label, effect=prefix + term.effect)


def _short_of_take_up(take_up: Study, plan: Plan) -> set[str]:
    """The effects on a cell that lacks support once units with a missing take-up do not count."""
    support = take_up.analysis.support
    if support.fit.sample.responded is None:
        return set()
    return {
        estimand.term.label
        for estimand in plan.estimands
        for component in estimand.components()
        if isinstance(component.rule, At) and not support.carries(component)
    }


def _imputed_note(take_up: Study, plan: Plan) -> list[Note]:
    """A warning if effects that mix cells may take in one whose take-up is all but unknown."""
    fit, name = take_up.analysis.fit, take_up.source.outcome_name
    rules = (component.rule for estimand in plan.estimands for component in estimand.components())
    if all(isinstance(rule, At) for rule in rules):
        return []
    least = fit.settings.min_clusters
    cells = [
        name_cell(fit.sample, cell) + fitted.stratum.where
        for fitted in fit.strata
        for cell in fitted.short_of_outcomes(least)
    ]
    text = (
        f"Fewer than {least} clusters have {name} in: {listing(cells, 3)}. The first stage is "
        "extrapolated there, so complier effects that give those cells weight may be far off."
    )
    return [Note(text, serious=True)] if cells else []


def _zero_by_design(take_up: Study, term: Term, value: float, error: float) -> str | None:
    """Why the first stage is no estimate but zero; ``None`` if it is one."""
    sample, name = take_up.analysis.fit.sample, take_up.source.outcome_name
    # Spillovers hold the unit's own offer fixed.
    offer = 0 if term.effect in ("indirect", "peer") else term.z if term.effect == "ASE" else None
    units = sample.averaged if offer is None else sample.averaged & (sample.treatment == offer)
    if term.subset in sample.subset_names:
        units = units & (sample.subset == sample.subset_names.index(term.subset))
    took = sample.outcome[units]
    if len(took) and took.min() == took.max():
        who = "" if offer is None else " with an offer" if offer else " without an offer"
        return f"its first stage is zero by design: {name} is {took[0]:g} for every unit{who}"
    if abs(value) < _ROUNDING:
        return f"its first stage is zero{' by design' * (not error)}: {name} is alike in its cells"
    return None


def _none_left(skipped: list[tuple[Term, str]]) -> SupportError:
    if not skipped:
        return SupportError("Mean outcomes have no compliers. Use .reduced_form.means().")
    reasons = listing((f"{term.label}: {reason}" for term, reason in skipped[::-1]), 3)
    return SupportError(
        f"No complier effect can be estimated ({reasons}). The offer's own effects need only the "
        "offer as the treatment."
    )


def _falling_note(take_up: Study, first_stage: Estimates) -> list[Note]:
    direct = np.array([term.effect in ("ADE", "direct", "own") for term in first_stage.terms])
    falls = direct & (first_stage.values < -2 * first_stage.errors)
    labels = [first_stage.labels[row] for row in np.flatnonzero(falls)]
    text = (
        f"Take-up, {take_up.source.outcome_name}, falls with the offer in {listing(labels)}. "
        "Complier effects need an offer that never lowers it. Check how both are coded: treated= "
        "names the level that is the offer."
    )
    return [Note(text, serious=True)] if labels else []
