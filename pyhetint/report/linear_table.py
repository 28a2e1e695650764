"""The linear summary in words, as the summary opens with it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyhetint.estimation.cells import has_rings
from pyhetint.estimation.plan import Term
from pyhetint.inference.estimates import Estimates
from pyhetint.report import wording
from pyhetint.report.document import Grid
from pyhetint.report.study import View

_TITLE = "Linear summary, with standard errors (see linear()):"


def linear_table(view: View, line: Estimates) -> Iterator[Grid]:
    """A row for each coefficient and a column for each subset, or a table for each if too wide."""
    number = wording.number_format(line.values, line.errors, 2)
    figures = {
        term: [f"{number(value)} ({number(error)})", wording.stars(pvalue)]
        for term, value, error, pvalue in zip(
            line.terms, line.values, line.errors, line.pvalues, strict=True
        )
    }
    figures |= {term: ["skipped", ""] for term, _ in line.skipped}
    places = [None, *line.axes]
    terms = sorted(figures, key=lambda t: (t.effect == "own_peer", t.effect, places.index(t.axis)))
    rows = list(dict.fromkeys(describe_coefficient(view, term) for term in terms))
    found = {(term.subset, describe_coefficient(view, term)): figures[term] for term in terms}

    def grid(subsets: list[str | None], title: str) -> Grid:
        heads = [cell for name in subsets for cell in (_head(view, name), "")]
        body = [
            [row, *(cell for name in subsets for cell in found.get((name, row), ["", ""]))]
            for row in rows
        ]
        return Grid(["", *heads], body, "l" + "rl" * len(subsets), title)

    subsets = list(dict.fromkeys(term.subset for term in line.terms))
    if (whole := grid(subsets, _TITLE)).fits:
        yield whole
    else:
        for name in subsets:
            title = _TITLE.replace(",", f" of the effects {_head(view, name)},", 1)
            yield replace(grid([name], title), header=["", "Estimate", ""])


def _head(view: View, subset: str | None) -> str:
    column = view.study.source.specification.exposure.subsets
    if subset is None or column is None:
        return "on all units"
    return f"on {subset}" if subset[:1].isalpha() else f"on {column.name} = {subset}"


def describe_coefficient(view: View, term: Term) -> str:
    """What a coefficient multiplies, such as ``each treated parent``."""
    if term.effect == "own":
        return "own treatment"
    return "own treatment x " * (term.effect == "own_peer") + _step(view, term.axis)


def _step(view: View, axis: str | None) -> str:
    """One unit of exposure."""
    exposure_map = view.study.analysis.fit.sample.exposure_map
    if exposure_map.given:
        name, labels = wording.given_name(view), exposure_map.labels
        if not exposure_map.binned and exposure_map.levels[0].tolist() == [0, 1]:
            labels = labels or ("1",)
        return f"{name} = {labels[-1]}" if labels else f"each unit of {name}"
    who = _neighbour(view, axis)
    return {
        "count": f"each treated {who}",
        "share": f"share treated ({who})" if axis else "share of neighbours treated",
        "any": f"any treated {who}",
    }[exposure_map.measure]


def _neighbour(view: View, axis: str | None) -> str:
    sample, column = (
        view.study.analysis.fit.sample,
        view.study.source.specification.exposure.subsets,
    )
    if axis is None:
        return "neighbour"
    exposure_map = sample.exposure_map
    position = exposure_map.axes.index(axis)
    who = sample.subset_names[exposure_map.subset_of(position)] or "neighbour"
    if column is not None and not who[0].isalpha():
        who = f"with {column.name} = {who}"
    if not exposure_map.kinds:
        return who
    kind = exposure_map.kinds[exposure_map.kind_of(position)]
    return f"{who} at {kind.replace('to', ' to ')}" if has_rings(sample) else f"{who} ({kind})"
