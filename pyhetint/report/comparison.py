"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import PyhetintError, check_count, check_fraction, listing, nearest, plural
from pyhetint.report import drawing, frames, wording
from pyhetint.report.document import Document, Grid, Paragraph
from pyhetint.report.study import View

# Facts that get a row only if some fit departs from them.
_USUAL = {"Target": "all", "Average": "by cluster", "Weighted": "no"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Document):
    """What `compare` returns: print it, take one of its formats, or plot it."""

    _views: dict[str, View]
    _terms: dict[str, str]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fits' `Effects.tidy` rows for the terms shown, after a column ``model``."""
        stacked = pd.concat(self._rows(alpha, False), names=["model"])
        return stacked.reset_index(level="model").reset_index(drop=True)

    def plot(self, ax: Any = None, *, alpha: float = 0.05, joint: bool = False) -> Any:
        """Each fit's estimates and intervals, term by term. Takes and returns matplotlib axes."""
        label = f"Estimate, with {drawing.coverage(alpha, joint)}"
        return drawing.forest(ax, self._rows(alpha, joint), self._terms, label)

    def _rows(self, alpha: float, joint: bool) -> dict[str, pd.DataFrame]:
        found = {name: frames.tidy(view, alpha, joint) for name, view in self._views.items()}
        order = pd.DataFrame({"term": list(self._terms)})
        return {name: order.merge(rows, on="term") for name, rows in found.items()}


def set_side_by_side(
    views: dict[str, View],
    terms: Sequence[str] | Mapping[str, str] | None,
    digits: int,
    stars: Sequence[float],
    title: str | None,
) -> Comparison:
    """One column per view. The other arguments are those of `compare`."""
    check_count("digits", digits, 0)
    if not pd.api.types.is_list_like(stars):
        raise PyhetintError("stars must list p-values, such as (0.1, 0.05, 0.01), or be empty.")
    for level in stars:
        check_fraction("stars", level)
    levels = sorted(stars, reverse=True)
    shown = _read_terms(views, terms)
    printed = {term: str(terms[term]) if isinstance(terms, Mapping) else term for term in shown}

    columns = [_column(view, shown, digits, levels) for view in views.values()]
    stubs = [stub for name in printed.values() for stub in (name, "")]
    facts = [_facts(view) for view in views.values()]
    rows = [*zip(stubs, *columns, strict=True)]
    telling = [name for name in facts[0] if any(each[name] != _USUAL.get(name) for each in facts)]
    rows += [(name, *(each[name] for each in facts)) for name in telling]
    grid = Grid(["", *views], rows, "l" + "c" * len(views), rule=len(stubs))
    legend = ", ".join(f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
    texts = [f"Standard errors in parentheses. {legend}".strip(), *_notes(views, shown)]
    return Comparison(str(title or ""), [grid, [*map(Paragraph, texts)]], views, printed)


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


def _column(view: View, terms: list[str], digits: int, levels: list[float]) -> list[str]:
    rows = frames.tidy(view, 0.05).set_index("term").reindex(terms)
    smallest = np.nanmin([*rows["std_error"], np.inf])
    needed = int(np.ceil(-np.log10(smallest))) + 1 if smallest < 10.0**-digits else digits
    fixed = needed <= max(digits, 8) and smallest < 1e9
    spec, cells = f".{needed}f" if fixed else f".{digits}e", []
    for estimate, error, pvalue in rows[["estimate", "std_error", "p_value"]].to_numpy():
        marks = "*" * sum(pvalue < level for level in levels)
        cells += (
            ["", ""] if np.isnan(estimate) else [f"{estimate:{spec}}{marks}", f"({error:{spec}})"]
        )
    return cells


def _facts(view: View) -> dict[str, str]:
    study, fit = view.study, view.study.analysis.fit
    exposure_map, subsets = fit.sample.exposure_map, study.source.specification.exposure.subsets
    exposure = "binned " * exposure_map.binned + exposure_map.measure
    return {
        "Estimator": fit.settings.estimator.upper(),
        "Outcome": study.source.outcome_name,
        "Exposure": exposure + (f" by {subsets.name}" if subsets and exposure_map.levels else ""),
        "Target": "treated" if view.selection.treated else "all",
        "Average": f"by {fit.settings.average}",
        "Weighted": "no" if fit.sample.weights is None else "yes",
        "Errors": study.analysis.variance.cov_type
        + (f" ({study.groups.name})" if study.groups else ""),
        "Units": f"{study.nobs:,}",
        "Clusters": f"{study.n_clusters:,}",
    }


def _notes(views: dict[str, View], terms: list[str]) -> list[str]:
    notes = []
    meanings: dict[str, set[Any]] = {term: set() for term in terms}
    for name, view in views.items():
        exposure = wording.describe_exposure(view)
        for term in (each for each in view.estimates.terms if each.label in meanings):
            meanings[term.label].add((term.exposure and exposure, term.baseline))
        if skipped := [term.label for term, _ in view.estimates.skipped if term.label in meanings]:
            notes.append(f"{name}: blank for lack of support: {listing(skipped, 3)}.")
        if serious := sum(note.serious for note in view.notes):
            notes.append(f"{name}: its summary has {plural(serious, 'warning')}.")
    if mixed := [term for term, found in meanings.items() if len(found) > 1]:
        notes.append(
            f"The columns define exposure or its baseline differently in {listing(mixed)}."
        )
    return notes
