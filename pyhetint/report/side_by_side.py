"""The summary and the plot of a stack, whose members stand side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, plural
from pyhetint.estimation.plan import make_label
from pyhetint.report import drawing, summary
from pyhetint.report.comparison import TableColumn, comparison_grid
from pyhetint.report.document import Paragraph, Section
from pyhetint.report.ratio_tables import (
    fieller_grid,
    first_stage_grid,
    heading,
    offer_tests,
    shared_facts,
)
from pyhetint.report.response_rates import response_table
from pyhetint.report.study import View
from pyhetint.report.summary import Summary

_STARS = (0.05, 0.01, 0.001)


def summarize_stack(
    view: View,
    columns: dict[str, TableColumn],
    notes: Sequence[Note],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float | None,
    slim: bool,
) -> Summary:
    fits = [fit for column in columns.values() for fit in column.fits]
    figures, facts = summary.figures_of(view, xname, alpha), shared_facts(fits, yname)
    labels = [label for column in columns.values() for label in column.view.estimates.labels]
    printed = dict(zip(labels, labels if xname is None else map(str, xname), strict=True))
    grid, legend = comparison_grid(columns, printed, 3, _STARS, alpha)
    lost = [
        Note(f"{name}: {plural(sum(dropped.values()), 'row')} not averaged. See .dropped.")
        for name, column in columns.items()
        if (dropped := column.view.study.source.dropped)
    ]
    # Each member has said above what it dropped.
    study = replace(view.study, source=replace(view.study.source, dropped={}))
    sections: list[Section] = [
        *heading(fits, facts),
        _lines(columns),
        grid,
        [Paragraph(legend)],
        *_first_stages(columns),
        fieller_grid(view.estimates, alpha, weak_only=True),
        *(() if slim else _tests(columns)),
        *_response(columns),
        summary.notes_of(replace(view, study=study), [*lost, *notes]),
    ]
    return Summary(str(title or ""), sections, facts, figures)


def _lines(columns: dict[str, TableColumn]) -> Section:
    """The members' linear summaries, if each of their own summaries opens with one."""
    lines = {name: column.view.opening for name, column in columns.items()}
    shown = {
        name: column._replace(view=replace(column.view, estimates=line))
        for name, column in columns.items()
        if (line := lines[name]) is not None
    }
    if len(shown) < len(columns):
        return []
    labels = {label: label for each in shown.values() for label in each.view.estimates.labels}
    grid, _ = comparison_grid(shown, labels, 3, _STARS)
    return replace(grid, rows=grid.rows[: grid.rule], rule=None, title="Linear summary:")


def _first_stages(columns: dict[str, TableColumn]) -> Iterator[Section]:
    """Outcomes on the same rows share one."""
    grids = {
        name: first_stage_grid(column.stages[1], column.view.estimates)
        for name, column in columns.items()
        if column.stages is not None
    }
    for name, grid in grids.items():
        sharing = [other for other in grids if grids[other] == grid]
        if len(sharing) == len(columns) and name == sharing[0]:
            yield grid
        elif name == sharing[0]:
            yield replace(grid, title=grid.title.replace(":", f" for {', '.join(sharing)}:", 1))


def _tests(columns: dict[str, TableColumn]) -> Iterator[Section]:
    for name, column in columns.items():
        if column.stages is not None and column.stages[0].main:
            yield offer_tests(column.stages[0], f" on {name}")
        elif column.view.main:
            yield [Paragraph(f"Joint tests for {name}:"), *summary.tests_of(column.view)[1:]]


def _response(columns: dict[str, TableColumn]) -> Iterator[Section]:
    for name, column in columns.items():
        yield from response_table(column.view.study.analysis.fit.sample, outcome=name)


def plot_intervals(ax: Any, series: Mapping[str, pd.DataFrame], options: Mapping[str, Any]) -> Any:
    """Each series' tidy rows, term by term. ``options`` are those of `Effects.plot`."""
    if options["kind"] not in (None, "effects"):
        raise PyhetintError("That plot is about one fit. Draw it from that fit's own results.")
    series = {name: _chosen(rows, options) for name, rows in series.items()}
    terms = {term: term for rows in series.values() for term in rows["term"]}
    if not terms:
        raise PyhetintError("effect= and subset= leave nothing to plot. See tidy() for the names.")
    label = f"Estimate, with {drawing.coverage(options['alpha'], options['joint'])}"
    return drawing.forest(ax, {name: r for name, r in series.items() if len(r)}, terms, label)


def _chosen(rows: pd.DataFrame, options: Mapping[str, Any]) -> pd.DataFrame:
    def among(option: str, *names: pd.Series) -> Any:
        wanted = [str(name).lower() for name in np.atleast_1d(options[option]).tolist()]
        found = [each.astype(str).str.lower().isin(wanted) for each in names]
        return np.any(found, axis=0) | (options[option] is None)

    pairs = zip(rows["effect"], rows["z"], strict=True)
    kinds = pd.Series([make_label(effect, None if z is pd.NA else z, ()) for effect, z in pairs])
    return rows[among("effect", rows["effect"], kinds) & among("subset", rows["subset"])]
