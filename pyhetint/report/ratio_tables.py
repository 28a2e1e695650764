"""Summaries of ratios and of complier effects, with their first stage and Fieller's sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import listing
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.ratios import WEAK, fieller_sets, strength
from pyhetint.report import summary, wording
from pyhetint.report.document import Grid, Paragraph, Section
from pyhetint.report.study import View
from pyhetint.report.summary import Summary

_USE_FIELLER = (
    'The usual errors and p-values mislead there: use Fieller\'s set, conf_int(method="fieller").'
)


def weak_note(estimates: Estimates, what: str) -> list[Note]:
    """A warning on the ratios whose denominator, called ``what``, may be zero."""
    statistics = strength(estimates)
    weak = [
        f"{estimates.labels[row]} (F = {statistics[row]:.2g})"
        for row in np.flatnonzero(statistics < WEAK)
    ]
    text = f"The {what} is weak, with F under {WEAK:g}, for {listing(weak)}. {_USE_FIELLER}"
    return [Note(text, serious=True)] if weak else []


def is_weak_note(note: Note) -> bool:
    """Whether `weak_note` wrote it, for one fit or for a member of a stack."""
    return note.text.endswith(_USE_FIELLER)


def fieller_grid(estimates: Estimates, alpha: float | None, weak_only: bool) -> Section:
    """Fieller's sets as they are: an interval, two rays, or the whole line."""
    level = 0.05 if alpha is None else alpha
    sets, statistics = fieller_sets(estimates, level), strength(estimates)
    number = wording.number_format(estimates.values, estimates.errors, 3)
    rows = [
        [label, _statistic(statistic), _spell_set(low, high, outside, number)]
        for label, statistic, low, high, outside in zip(
            estimates.labels, statistics, *sets, strict=True
        )
        if statistic < WEAK or not weak_only
    ]
    title = f"Fieller's {100 * (1 - level):g}% sets, which hold however weak the denominator:"
    return Grid(["", "F", "Set"], rows, "lrl", title) if rows else []


def _statistic(value: float) -> str:
    return f"{value:.1f}" if np.isfinite(value) else "exact"


def _spell_set(low: float, high: float, outside: bool, number: Callable[[float], str]) -> str:
    if outside:
        return f"unbounded: (-inf, {number(low)}] and [{number(high)}, inf)"
    return f"[{number(low)}, {number(high)}]" if np.isfinite(low) else "unbounded: (-inf, inf)"


def first_stage_grid(first_stage: View, ratios: Estimates) -> Grid:
    estimates, source = first_stage.estimates, first_stage.study.source
    columns = estimates.labels, estimates.values, estimates.errors, strength(ratios)
    rows = [
        [label, f"{value:.4f}", f"{error:.4f}", _statistic(statistic)]
        for label, value, error, statistic in zip(*columns, strict=True)
    ]
    title = f"First stage: effects of {source.treatment_name} on {source.outcome_name}:"
    return Grid(["", "Estimate", "Std. Error", "F"], rows, "lrrr", title)


def summarize_compliers(
    view: View,
    reduced_form: View,
    first_stage: View,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float | None,
    slim: bool,
) -> Summary:
    plain = summary.summarize(view, yname, xname, title, alpha, slim)
    *effects, notes = plain._sections
    sections = [
        *effects,
        first_stage_grid(first_stage, view.estimates),
        fieller_grid(view.estimates, alpha, weak_only=True),
        offer_tests(reduced_form) if reduced_form.main and not slim else [],
        notes,
    ]
    return replace(plain, _sections=sections)


def offer_tests(reduced_form: View, whose: str = "") -> list[Paragraph]:
    """The reduced form's joint tests, which need no strong first stage."""
    _, *tests = summary.tests_of(reduced_form)
    return [Paragraph(f"Joint tests of the offer's effects{whose}:"), *tests]


def summarize_ratios(
    view: View,
    fits: Sequence[View],
    notes: Sequence[Note],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float | None,
    slim: bool,
) -> Summary:
    figures, facts = summary.figures_of(view, xname, alpha), shared_facts(fits, yname)
    sections: list[Section] = [
        *heading(fits, facts),
        *summary.blocks_of(view, figures if alpha is not None else figures.iloc[:, :4]),
        fieller_grid(view.estimates, alpha, weak_only=False),
        summary.notes_of(view, notes),
    ]
    return Summary(str(title or ""), sections, facts, figures)


def shared_facts(fits: Sequence[View], yname: str | None) -> list[tuple[str, str]]:
    """The outcomes of several fits, and whatever else is the same for all of them."""
    first, *others = (summary.facts_of(fit, None) for fit in fits)
    outcomes = ", ".join(dict.fromkeys(fit.study.source.outcome_name for fit in fits))
    common = [fact for fact in first if all(fact in facts for facts in others)]
    return [("Outcome", str(yname or outcomes)), *(f for f in common if f[0] != "Outcome")]


def _whole_call(fit: View) -> str:
    specification = fit.study.source.specification
    return summary.call_of(fit).replace(specification.text, specification.whole_text, 1)


def heading(fits: Sequence[View], facts: Sequence[tuple[str, str]]) -> list[Section]:
    return [
        [Paragraph(call, "Call: ") for call in dict.fromkeys(map(_whole_call, fits))],
        [Paragraph(text, f"{name}:".ljust(12)) for name, text in facts],
    ]
