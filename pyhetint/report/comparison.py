"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Note
from pyhetint.errors import PyhetintError, check_count, check_fraction, listing, nearest, plural
from pyhetint.nuisance.outcome.ols import OlsModel
from pyhetint.report import drawing, frames, wording
from pyhetint.report.document import Document, Grid, Paragraph
from pyhetint.report.spreadsheet import csv_text
from pyhetint.report.study import View

# Facts that get a row only if some fit departs from them.
_USUAL = {"Target": "all", "Average": "by cluster", "Weighted": "no", "Clusters": ""}


class TableColumn(NamedTuple):
    """Some effects, the fits behind them and, for compliers, the reduced form and first stage."""

    view: View
    fits: tuple[View, ...]
    notes: tuple[Note, ...]
    stages: tuple[View, View] | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Document):
    """What `compare` returns: print it, take one of its formats, or plot it."""

    _views: dict[str, View]
    _terms: dict[str, str]

    def as_csv(self) -> str:
        """The table as it prints, as comma-separated text. `tidy` has the figures in full."""
        grid = self._sections[0]
        assert isinstance(grid, Grid)
        return csv_text(grid.header, grid.rows)

    def tidy(self, alpha: float = 0.05, *, flat: bool = False) -> pd.DataFrame:
        """The fits' `Effects.tidy` rows for the terms shown, after a column ``model``."""
        stacked = pd.concat(self._rows(alpha, False), names=["model"])
        stacked = stacked.reset_index(level="model").reset_index(drop=True)
        return frames.flatten(stacked) if flat else stacked

    def plot(self, ax: Any = None, *, alpha: float = 0.05, joint: bool = False) -> Any:
        """Each fit's estimates and intervals, term by term. Takes and returns matplotlib axes."""
        label = f"Estimate, with {drawing.coverage(alpha, joint)}"
        return drawing.forest(ax, self._rows(alpha, joint), self._terms, label)

    def _rows(self, alpha: float, joint: bool) -> dict[str, pd.DataFrame]:
        found = {name: frames.tidy(view, alpha, joint) for name, view in self._views.items()}
        order = pd.DataFrame({"term": list(self._terms)})
        return {name: order.merge(rows, on="term") for name, rows in found.items()}


def set_side_by_side(
    columns: dict[str, TableColumn],
    terms: Sequence[str] | Mapping[str, str] | None,
    digits: int,
    stars: Sequence[float],
    title: str | None,
) -> Comparison:
    """The other arguments are those of `compare`."""
    check_count("digits", digits, 0)
    if not pd.api.types.is_list_like(stars):
        raise PyhetintError("stars must list p-values, such as (0.1, 0.05, 0.01), or be empty.")
    for level in stars:
        check_fraction("stars", level)
    views = {name: column.view for name, column in columns.items()}
    shown = _read_terms(views, terms)
    printed = {term: str(terms[term]) if isinstance(terms, Mapping) else term for term in shown}
    grid, legend = comparison_grid(columns, printed, digits, stars)
    texts = [legend, *_notes(columns, shown)]
    return Comparison(str(title or ""), [grid, [*map(Paragraph, texts)]], views, printed)


def comparison_grid(
    columns: dict[str, TableColumn],
    printed: dict[str, str],
    digits: int,
    stars: Sequence[float],
    alpha: float | None = None,
) -> tuple[Grid, str]:
    """Estimates over their errors and, given ``alpha``, their intervals; and the legend."""
    levels, under = sorted(stars, reverse=True), [""] * (1 if alpha is None else 2)
    cells = [
        _cells(column.view, list(printed), digits, levels, alpha) for column in columns.values()
    ]
    stubs = [stub for name in printed.values() for stub in (name, *under)]
    facts = [_shared_facts(column) for column in columns.values()]
    rows = [*zip(stubs, *cells, strict=True)]
    telling = [name for name in facts[0] if any(each[name] != _USUAL.get(name) for each in facts)]
    rows += [(name, *(each[name] for each in facts)) for name in telling]
    marks = ", ".join(f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
    intervals = "" if alpha is None else f", {drawing.coverage(alpha, False)} in brackets"
    grid = Grid(["", *columns], rows, "l" + "c" * len(columns), rule=len(stubs))
    return grid, f"Standard errors in parentheses{intervals}. {marks}".strip()


def _read_terms(views: dict[str, View], given: Iterable[str] | None) -> list[str]:
    estimated = [label for view in views.values() for label in view.estimates.labels]
    if given is None:
        # A label that only a later fit has goes after the last one of its kind.
        blocks: dict[str, dict[str, None]] = {}
        for label in estimated:
            blocks.setdefault(label.partition("(")[0], {})[label] = None
        return [label for block in blocks.values() for label in block]
    skipped = [term.label for view in views.values() for term, _ in view.estimates.skipped]
    terms = [given] if isinstance(given, str) else list(dict.fromkeys(map(str, given)))
    for term in terms or [""]:
        if term not in estimated and term not in skipped:
            raise PyhetintError(
                f"No fit has {term!r}. The nearest is {nearest(term, estimated)!r}."
            )
    return terms


def _cells(
    view: View, terms: list[str], digits: int, levels: list[float], alpha: float | None
) -> list[str]:
    rows = frames.tidy(view, alpha or 0.05).set_index("term").reindex(terms)
    smallest = np.nanmin([*rows["std_error"], np.inf])
    needed = int(np.ceil(-np.log10(smallest))) + 1 if smallest < 10.0**-digits else digits
    fixed = needed <= max(digits, 8) and smallest < 1e9
    spec, cells = f".{needed}f" if fixed else f".{digits}e", []
    figures = rows[["estimate", "std_error", "p_value", "conf_low", "conf_high"]].to_numpy()
    for estimate, error, pvalue, low, high in figures:
        marks = "*" * sum(pvalue < level for level in levels)
        lines = [f"{estimate:{spec}}{marks}", f"({error:{spec}})"]
        lines += [] if alpha is None else [f"[{low:{spec}}, {high:{spec}}]"]
        cells += [""] * len(lines) if np.isnan(estimate) else lines
    return cells


def _shared_facts(column: TableColumn) -> dict[str, str]:
    each = [_facts(fit) for fit in column.fits]
    return {name: ", ".join(dict.fromkeys(facts[name] for facts in each)) for name in each[0]}


def _facts(view: View) -> dict[str, str]:
    study, fit = view.study, view.study.analysis.fit
    exposure_map, subsets = fit.sample.exposure_map, study.source.specification.exposure.subsets
    exposure = "binned " * exposure_map.binned + exposure_map.measure
    return {
        "Estimator": fit.settings.estimator.upper(),
        "Outcome": study.source.outcome_name,
        "Exposure": exposure + (f" by {subsets.name}" if subsets and exposure_map.levels else ""),
        "Target": "treated" if view.selection.treated else "all",
        "Average": _average(view),
        "Weighted": "no" if fit.sample.weights is None else "yes",
        "Errors": study.analysis.variance.cov_type
        + (f" ({study.groups.name})" if study.groups else ""),
        "Units": f"{study.nobs:,}",
        "Clusters": f"{study.n_clusters:,}" if fit.sample.clustered else "",
    }


def _average(view: View) -> str:
    """A regression counts every unit; ``average=`` only sets the covariates that it is read at."""
    settings = view.study.analysis.fit.settings
    if not isinstance(settings.outcome, OlsModel):
        return f"by {settings.average}"
    matters = settings.outcome.spec == "full" and settings.average == "cluster"
    return "by unit" + ", at clusters' x" * matters


def _notes(columns: dict[str, TableColumn], terms: list[str]) -> list[str]:
    notes = []
    meanings: dict[str, set[Any]] = {term: set() for term in terms}
    for name, (view, _, own_notes, _) in columns.items():
        exposure = wording.describe_exposure(view)
        for term in (each for each in view.estimates.terms if each.label in meanings):
            meanings[term.label].add((term.exposure and exposure, term.baseline))
        if skipped := [term.label for term, _ in view.estimates.skipped if term.label in meanings]:
            notes.append(f"{name}: blank for lack of support: {listing(skipped, 3)}.")
        if serious := sum(note.serious for note in own_notes):
            notes.append(f"{name}: its summary has {plural(serious, 'warning')}.")
    if mixed := [term for term, found in meanings.items() if len(found) > 1]:
        notes.append(
            f"The columns define exposure or its baseline differently in {listing(mixed)}."
        )
    return notes
