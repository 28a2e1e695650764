"""The sensitivity analysis as it is printed, tabulated and drawn."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, check_fraction, listing, nearest, warn
from pyhetint.inference.benchmark import Benchmark, benchmark
from pyhetint.inference.bias_bounds import Bounds, moments, strength
from pyhetint.nuisance.experiments.designs import KnownDesign
from pyhetint.report import wording
from pyhetint.report.contours import draw_contours
from pyhetint.report.document import Document, Grid, Paragraph, Section
from pyhetint.report.frames import flatten
from pyhetint.report.spreadsheet import csv_text
from pyhetint.report.study import View

_HEADER = {
    "estimate": "Estimate",
    "bound_low": "Bound low",
    "bound_high": "Bound high",
    "conf_low": "CI low",
    "conf_high": "CI high",
}
_MEASURES = ["cf_y", "cf_d", "rho", "shift"]
_NOTHING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Document):
    """What `Effects.sensitivity` returns: print it, take one of its formats, or plot it.

    Attributes
    ----------
    cf_y, cf_d : pandas.Series
        The confounder that each effect's bounds allow for.
    rho, alpha : float
    """

    cf_y: pd.Series
    cf_d: pd.Series
    rho: float
    alpha: float
    _table: pd.DataFrame
    _bounds: Bounds
    _benchmarks: pd.DataFrame

    def tidy(self, *, flat: bool = False) -> pd.DataFrame:
        """One row per effect: its bounds, their interval, and the robustness values.

        ``rv`` is the common value of ``cf_y`` and ``cf_d`` that brings a bound to zero, and
        ``rva`` the one that brings the interval there. Under ``benchmark=``, ``cf_y`` and
        ``cf_d`` follow. ``flat`` is as in `Effects.tidy`.
        """
        return flatten(self._table) if flat else self._table.copy()

    @property
    def benchmarks(self) -> pd.DataFrame:
        """One row per benchmark and effect, with the ``cf_y`` and ``cf_d`` that it measures.

        ``shift`` is what leaving its terms out adds to the estimate, and ``rho`` is that shift as
        a share of the largest that their strength allows.
        """
        return self._benchmarks.copy()

    def as_csv(self) -> str:
        """The rows of `tidy`, as comma-separated text."""
        return csv_text(list(self._table), self._table.to_numpy().tolist())

    def plot(self, ax: Any = None, *, term: str | None = None, interval: bool = False) -> Any:
        """Contours of the bound nearer to zero, over ``cf_d`` and ``cf_y``. Returns the axes.

        Parameters
        ----------
        term
            The effect's label; by default, the weakest significant effect's.
        interval
            Draw the limit of the bound's interval instead.
        """
        if isinstance(ax, str):
            ax, term = None, ax
        labels = self._table["term"].tolist()
        if term is not None and term not in labels:
            meant = nearest(str(term), labels)
            raise PyhetintError(f"There is no effect {term!r}. The nearest is {meant!r}.")
        row = _weakest(self._table) if term is None else labels.index(term)
        measured = self._benchmarks[self._benchmarks["term"] == labels[row]]
        marks = {name: (d, y) for name, d, y in measured[["benchmark", "cf_d", "cf_y"]].to_numpy()}
        marks = marks or {"assumed": (self.cf_d.iloc[row], self.cf_y.iloc[row])}
        alpha = self.alpha if interval else None
        return draw_contours(ax, labels[row], self._bounds.one(row), self.rho, alpha, marks)


def assess(
    view: View, cf_y: float, cf_d: float, rho: float, named: Any, alpha: float
) -> Sensitivity:
    """The arguments are those of `Effects.sensitivity`, with ``named`` for its ``benchmark``."""
    _check(view, cf_y, cf_d, rho, alpha)
    analysis, estimates = view.study.analysis, view.estimates
    basis, labels = estimates.basis, list(estimates.labels)
    found = moments(analysis.fit, basis.components, basis.loadings, estimates.contrasts)
    benchmarks = {
        name: benchmark(analysis, estimates, found, terms)
        for name, terms in _read_benchmarks(named).items()
    }
    # Each effect is bounded against the strongest of the benchmarks.
    given = np.full(len(labels), float(cf_y)), np.full(len(labels), float(cf_d))
    candidates = np.array([(each.cf_y, each.cf_d) for each in benchmarks.values()] or [given])
    strongest = strength(candidates[:, 0], candidates[:, 1], 1.0).argmax(axis=0)
    shares_y, shares_d = candidates[strongest, :, np.arange(len(labels))].T

    bounds, size = Bounds.of(estimates, found), strength(shares_y, shares_d, rho)
    figures = estimates.values, *bounds.bounds(size), *bounds.interval(size, alpha)
    table = pd.DataFrame({"term": labels, **dict(zip(_HEADER, figures, strict=True))})
    table = table.assign(rv=bounds.robustness(rho), rva=bounds.robustness(rho, alpha))
    measured = _benchmark_frame(labels, benchmarks)
    if benchmarks:
        table = table.assign(cf_y=shares_y, cf_d=shares_d)
    assumed = f"cf_y = {cf_y:g}, cf_d = {cf_d:g}"
    if benchmarks:
        assumed = f"as strong as {' or '.join(benchmarks)}"
    sections: list[Section] = [
        [Paragraph(_sentence(view, table, rho, alpha))],
        _bounds_grid(view, table, f"Bounds for a confounder ({assumed}, rho = {rho:g}):"),
        *_benchmark_grids(view, measured),
        [Paragraph(text, "- ") for text in _notes(view, benchmarks, size, alpha)],
    ]
    return Sensitivity(
        "Sensitivity to a hidden confounder",
        sections,
        pd.Series(shares_y, labels),
        pd.Series(shares_d, labels),
        float(rho),
        alpha,
        table,
        bounds,
        measured,
    )


def _check(view: View, cf_y: float, cf_d: float, rho: float, alpha: float) -> None:
    estimator = view.study.analysis.fit.settings.estimator
    if estimator != "aipw":
        raise PyhetintError(
            f"sensitivity() needs both a propensity and an outcome model, and {estimator} has "
            "only one. Fit the same formula with phi.aipw."
        )
    if view.estimates.ratios is not None or not view.estimates.basis.components:
        raise PyhetintError(
            "sensitivity() bounds effects that are linear in the outcomes of one fit, which ratios "
            "and stacks are not. Call it on the effects that they were made from."
        )
    ranges = {
        "cf_y": (cf_y, lambda value: 0 <= value <= 1, "a share from 0 to 1"),
        "cf_d": (cf_d, lambda value: 0 <= value < 1, "a share from 0 to under 1"),
        "rho": (rho, lambda value: abs(value) <= 1, "a correlation, from -1 to 1"),
    }
    for name, (value, holds, wanted) in ranges.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not holds(value):
            raise PyhetintError(f"{name}={value!r} must be {wanted}.")
    check_fraction("alpha", alpha)


def _read_benchmarks(given: Any) -> dict[str, list[str]]:
    """Each benchmark's name and terms."""
    if given is None:
        return {}
    found = {}
    for name, terms in given.items() if isinstance(given, Mapping) else [(None, given)]:
        listed = list(terms) if pd.api.types.is_list_like(terms) else [terms]
        if not listed or not all(isinstance(term, str) for term in listed):
            raise PyhetintError(
                'benchmark= must list terms of the formula, such as ["x", "mean(x)"], or be a '
                "dict of such lists by name."
            )
        found[" + ".join(listed) if name is None else str(name)] = listed
    return found


def _benchmark_frame(labels: list[str], benchmarks: dict[str, Benchmark]) -> pd.DataFrame:
    rows = [
        (name, *row)
        for name, each in benchmarks.items()
        for row in zip(labels, each.cf_y, each.cf_d, each.rho, each.shift, strict=True)
    ]
    return pd.DataFrame(rows, columns=["benchmark", "term", *_MEASURES])


def _weakest(table: pd.DataFrame) -> int:
    """The significant effect that is the easiest to overturn or, if none is, the hardest."""
    significant = table[table["rva"] > 0]
    return int(significant["rva"].idxmin() if len(significant) else table["rv"].idxmax())


def _sentence(view: View, table: pd.DataFrame, rho: float, alpha: float) -> str:
    row, level = table.iloc[_weakest(table)], f"{100 * alpha:g}%"
    if not row["rva"]:
        return f"No effect is significant at {level}, even without a hidden confounder."
    if not rho:
        return "With rho = 0, a hidden confounder of any strength biases nothing."
    source, count = view.study.source, int((table["rva"] > 0).sum())
    which = "the weakest significant effect" if count > 1 else "the one significant effect"
    exposed = " and exposure" * bool(len(view.study.analysis.fit.sample.exposure))
    return (
        f"To explain away {row['term']}, {which}, a hidden confounder would have to account for "
        f"{_percent(row['rv'])} of what the covariates leave unexplained, both in "
        f"{source.outcome_name} and in treatment{exposed}; {_percent(row['rva'])} would make it "
        f"insignificant at {level}."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share == 0 or share >= 5e-4 else "<0.1%"


def _bounds_grid(view: View, table: pd.DataFrame, title: str) -> Grid:
    number = wording.number_format(view.estimates.values, view.estimates.errors, 2)
    rows = [
        [label, *map(number, figures), _percent(rv), _percent(rva)]
        for label, *figures, rv, rva in table[["term", *_HEADER, "rv", "rva"]].to_numpy()
    ]
    return Grid(["", *_HEADER.values(), "RV", "RVa"], rows, "l" + "r" * 7, title)


def _benchmark_grids(view: View, measured: pd.DataFrame) -> Iterator[Grid]:
    number = wording.number_format(view.estimates.values, view.estimates.errors, 2)
    for name, block in measured.groupby("benchmark", sort=False):
        rows = [
            [label, _percent(y), _percent(d), "" if np.isnan(rho) else f"{rho:.2f}", number(shift)]
            for label, y, d, rho, shift in block[["term", *_MEASURES]].to_numpy()
        ]
        yield Grid(["", *_MEASURES], rows, "lrrrr", f"Refitted without {name}:")


def _notes(
    view: View, benchmarks: dict[str, Benchmark], size: Floats, alpha: float
) -> Iterator[str]:
    errors = view.study.analysis.variance.describe("aipw")
    yield (
        f"CI: a {100 * (1 - alpha):g}% interval for an effect anywhere within the bounds. Errors: "
        f"{errors}."
    )
    yield "RV, RVa: the value of both cf_y and cf_d that brings a bound, or the CI, to zero."
    for name, each in benchmarks.items():
        if " + ".join(each.terms) != name:
            yield f"The benchmark {name} leaves out {listing(each.terms, 8)}."
        if max(each.cf_y.max(), each.cf_d.max()) < _NOTHING:
            text = (
                f"Leaving out {name} changes neither model, so it measures no strength. The other "
                "terms, or the number of neighbours, which both always hold, may stand in for it."
            )
            warn(text)
            yield text
        elif each.related:
            yield (
                f"The refit without {name} keeps {listing(each.related)}, made from the same "
                "columns. Name those too for the columns' whole strength."
            )
    if unbounded := [view.estimates.labels[k] for k in np.flatnonzero(np.isinf(size))]:
        text = (
            f"The benchmark predicts the cells of {listing(unbounded)} so well that one more "
            "confounder as strong could cause any bias."
        )
        warn(text)
        yield text
    if isinstance(view.study.analysis.fit.settings.propensity, KnownDesign):
        yield "The design is known, so a hidden confounder can matter only if it was not followed."
