"""The summary, which reads like R's ``summary(lm)``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, listing, plural
from pyhetint.estimation.linear.linear import EFFECTS, regression_spec
from pyhetint.estimation.plan import Term
from pyhetint.inference.estimates import Estimates
from pyhetint.report import frames, wording
from pyhetint.report.document import Document, Grid, Paragraph, Section
from pyhetint.report.joint_tests import standard_tests
from pyhetint.report.linear_table import describe_coefficient, linear_table
from pyhetint.report.response_rates import response_table
from pyhetint.report.spreadsheet import csv_text
from pyhetint.report.study import Advice, View

_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_HEADER = ["Estimate", "Std. Error", "t value", "Pr(>|t|)"]
_MOST_NOTES = 12
# Wider figures would leave the labels no room, so the t values give way.
_FIGURES_WIDTH = 78
_AVERAGED = {
    "aggregate": "weighted means of the effects that have support",
    "allocation": "neighbours treated independently, with the probability in the label",
    "smoothed": "kernel-weighted means around each share",
    "linear": "the best line through the cells, each weighted by its share of the units",
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Document):
    """What `Effects.summary` returns: print it, or take one of its formats."""

    _facts: Sequence[tuple[str, str]]
    _effects: pd.DataFrame

    @property
    def tables(self) -> list[Any]:
        """The description and all the effects, as two of statsmodels' ``SimpleTable``."""
        from pyhetint.report.simple_table import facts_table, figures_table

        return [facts_table(self._facts), figures_table(self._effects)]

    def as_csv(self) -> str:
        """The effects with their intervals, as comma-separated text."""
        return csv_text(["", *self._effects.columns], self._effects.itertuples(name=None))


def summarize(
    view: View,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float | None,
    slim: bool,
) -> Summary:
    effects, facts = figures_of(view, xname, alpha), facts_of(view, yname)
    tests = tests_of(view) if view.main and not slim else []
    # A bootstrap would refit the models for the line, which a glance at the results should not.
    line = None if slim and view.study.analysis.variance.cov_type == "bootstrap" else view.opening
    sections: list[Section] = [
        [Paragraph(call_of(view), "Call: ")],
        [Paragraph(text, f"{name}:".ljust(12)) for name, text in facts],
        *(() if line is None else linear_table(view, line)),
        *blocks_of(view, effects if alpha is not None else effects[_HEADER]),
        [Paragraph(_LEGEND)],
        tests,
        *response_table(view.study.analysis.fit.sample),
        notes_of(view, None if line is None else _with_those_of(view, line)),
    ]
    return Summary(str(title or ""), sections, facts, effects)


def _with_those_of(view: View, line: Estimates) -> list[Note]:
    """The view's notes, and what its linear summary adds to them."""
    notes = list(view.notes)
    # A note that opens as one on the cells does is the same doubt, with other labels in it.
    said = {_opening_words(note) for note in notes}
    fresh = [note for note in line.notes if _opening_words(note) not in said]
    notes += [replace(note, text=f"Linear summary: {note.text}") for note in fresh]
    if line.skipped:
        reasons: dict[str, list[str]] = {}
        for term, reason in line.skipped:
            reasons.setdefault(reason, []).append(term.label)
        shown = "; ".join(f"{listing(labels, 3)} ({why})" for why, labels in reasons.items())
        notes.append(Note(f"The linear summary skips {shown}."))
    return notes


def _opening_words(note: Note) -> tuple[str, ...]:
    return tuple(note.text.split()[:3])


def figures_of(view: View, xname: Sequence[str] | None, alpha: float | None) -> pd.DataFrame:
    """The effects with their intervals, under the summary's heads."""
    level = 0.05 if alpha is None else alpha
    tidy = frames.tidy(view, level)
    if xname is not None and (isinstance(xname, str) or len(xname) != len(tidy)):
        raise PyhetintError(f"xname must be a list of {len(tidy)} names, one for each effect.")
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    effects = tidy[columns].set_axis(
        [*_HEADER, f"{50 * level:g}%", f"{100 - 50 * level:g}%"], axis=1
    )
    effects.index = pd.Index(tidy["term"].tolist() if xname is None else [*map(str, xname)])
    return effects


def call_of(view: View) -> str:
    study = view.study
    text = study.source.specification.text
    formula = f"'{text}'" if '"' in text else f'"{text}"'
    options = "".join(f", {name}={value}" for name, value in study.options.items())
    return f"{study.analysis.fit.settings.estimator}({formula}{options})"


def facts_of(view: View, yname: str | None) -> list[tuple[str, str]]:
    study, fit = view.study, view.study.analysis.fit
    settings, source = fit.settings, study.source
    clustered = fit.sample.clustered
    where = f"{study.n_clusters:,} clusters ({source.cluster_name})" if clustered else "one network"
    counted = settings.average if clustered and regression_spec(fit) in (None, "full") else "unit"
    sample = (
        f"{study.nobs:,} units in {where}; each {counted} counts "
        f"{'once' if fit.sample.weights is None else 'by its weight'}"
    )
    errors = study.analysis.variance.describe(settings.estimator)
    if study.groups is not None:
        errors += f", in {fit.n_averaged_groups:,} groups of {study.groups.name}"
    low, high = view.estimates.degrees.min(), view.estimates.degrees.max()
    degrees = " to ".join(dict.fromkeys(f"{end:,.0f}" for end in (low, high)))
    facts = {
        "Outcome": str(yname or source.outcome_name),
        "Treatment": source.treatment_name,
        "Sample": sample,
        "Target": "the treated units" * view.selection.treated,
        "Exposure": wording.describe_exposure(view),
        "Estimand": _estimand(view) + wording.describe_alphas(view),
        "Propensity": settings.propensity.description if settings.propensity else "",
        "Regression": settings.outcome.description * (settings.estimator != "ipw"),
        "Errors": f"{errors}; t with {degrees} degree{'s' * (degrees != '1')} of freedom",
    }
    return [(name, text) for name, text in facts.items() if text]


def _estimand(view: View) -> str:
    spec = regression_spec(view.study.analysis.fit)
    if view.estimates.kind == "linear" and spec not in (None, "saturated"):
        return "the regression's coefficients" + ", at the mean covariates" * (spec == "full")
    return _AVERAGED.get(view.estimates.kind, "")


def blocks_of(view: View, effects: pd.DataFrame) -> Iterator[Grid]:
    """One table per subset, group and kind of effect."""
    terms = list(view.estimates.terms)
    blocks: dict[str, list[int]] = {}
    for position, term in enumerate(terms):
        blocks.setdefault(wording.describe_block(view, term), []).append(position)
    number = wording.number_format(view.estimates.values, view.estimates.errors, 3)
    for title, positions in blocks.items():
        rows = []
        for estimate, error, statistic, pvalue, *limits in effects.iloc[positions].to_numpy():
            t = f"{statistic:.2f}" if abs(statistic) < 1e5 else f"{statistic:.1e}"
            shown = [number(estimate), number(error), t, wording.format_pvalue(pvalue)]
            rows.append([*shown, *map(number, limits), wording.stars(pvalue)])
        figures = Grid([*effects.columns, ""], rows, "r" * effects.shape[1] + "l", f"{title}:")
        if sum(figures.widths) > _FIGURES_WIDTH:
            figures = _without(figures, _HEADER.index("t value"))
        labels = effects.index[positions].tolist()
        yield _labelled(figures, labels, *_exposures(view, [terms[k] for k in positions]))


def _without(grid: Grid, column: int) -> Grid:
    header, *rows = ([*row[:column], *row[column + 1 :]] for row in (grid.header, *grid.rows))
    return Grid(header, rows, grid.align[:column] + grid.align[column + 1 :], grid.title)


def _exposures(view: View, terms: list[Term]) -> tuple[list[str], list[list[str]]]:
    """The heads and the cells of the columns that spell out the exposure."""
    if all(term.effect in EFFECTS for term in terms):
        return [""], [[describe_coefficient(view, term)] for term in terms]
    if view.estimates.kind == "allocation" or terms[0].exposure is None:
        return [], [[] for _ in terms]
    heads = [axis or "exposure" for axis in view.estimates.axes]
    return heads, [wording.level_names(view, term.exposure or ()) for term in terms]


def _labelled(figures: Grid, labels: list[str], heads: list[str], cells: list[list[str]]) -> Grid:
    """The figures after their labels and exposures, in the fullest form that fits the width."""

    def joined(front: list[list[str]], heads: list[str]) -> Grid:
        rows = [[*left, *right] for left, right in zip(front, figures.rows, strict=True)]
        align = "l" + "".join("r" if head else "l" for head in heads) + figures.align
        return replace(figures, header=["", *heads, *figures.header], rows=rows, align=align)

    grid = joined([[label, *row] for label, row in zip(labels, cells, strict=True)], heads)
    if grid.fits:
        return grid
    grid = joined([[label] for label in labels], [])
    if len(heads) > 1:
        grid = replace(grid, title=f"{grid.title[:-1]}, by exposure to ({', '.join(heads)}):")
    return grid


def tests_of(view: View) -> list[Paragraph]:
    tests = standard_tests(view)
    lines, width = [Paragraph("Joint tests:")], max(map(len, tests), default=0) + 2
    for title, test in tests.items():
        if isinstance(test, str):
            text = f"not available. {test}"
        else:
            pvalue = wording.format_pvalue(test.pvalue)
            text = (
                f"F({test.df_num}, {test.df_denom:.1f}) = {test.statistic:.4g}, "
                f"p {'< ' + pvalue[1:] if pvalue[0] == '<' else '= ' + pvalue}"
            ) + f". {test.note}" * bool(test.note)
        lines.append(Paragraph(text, f"  {title}:".ljust(width + 2)))
    return lines


def notes_of(view: View, notes: Sequence[Note] | None = None) -> list[Paragraph]:
    """The footer. ``notes`` stand in for the view's own."""
    notes = view.notes if notes is None else notes
    dropped, texts = view.study.source.dropped, [n.text for n in notes if isinstance(n, Advice)]
    if dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
        texts.append(f"{plural(sum(dropped.values()), 'row')} not averaged ({reasons}).")
    if skipped := view.estimates.skipped:
        most = 3 if len(skipped) <= 3 else 1
        shown = listing((f"{term.label} ({reason})" for term, reason in skipped), most)
        more = " See .skipped." * (len(skipped) > most)
        texts.append(f"{plural(len(skipped), 'effect')} skipped: {shown}.{more}")
    notes = sorted((n for n in notes if not isinstance(n, Advice)), key=lambda n: not n.serious)
    texts += [f"{'Warning: ' * note.serious}{note.text}" for note in notes[:_MOST_NOTES]]
    if len(notes) > _MOST_NOTES:
        texts.append(f"And {len(notes) - _MOST_NOTES:,} more, in .notes.")
    return [Paragraph("Notes:"), *(Paragraph(text, "- ") for text in texts)] if texts else []
