"""Plots of the linear summary: through the cells' effects, and ring by ring."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation.cells import KINDS, entries, has_rings, plan_entries
from pyhetint.estimation.linear.linear import plan_linear
from pyhetint.estimation.linear.unbinning import mean_exposures
from pyhetint.estimation.plan import Exposure, Term
from pyhetint.report import drawing, wording
from pyhetint.report.drawing import plain
from pyhetint.report.study import View


def of_cells(view: View) -> View:
    """The effects that a line is drawn through: a linear summary's ADEs and ASEs, or these."""
    estimates, analysis, selection = view.estimates, view.study.analysis, view.selection
    if estimates.kind == "linear":
        kinds = KINDS["ade"] + KINDS["ase"]
        found = entries(analysis.support, kinds, selection.scopes, selection.baseline)
        try:
            estimates = analysis.estimate(plan_entries(analysis.support, found))
        except SupportError:
            raise SupportError(
                'No cell has support, so the line has none to run through. Use kind="effects".'
            ) from None
    if estimates.kind not in ("cells", "smoothed") or not all(
        term.effect in ("ADE", "ASE", "total") and term.exposure for term in estimates.terms
    ):
        raise PyhetintError(
            "The line runs through direct, spillover and total effects by exposure. Plot the "
            "results of fit(), ade(), ase() or total()."
        )
    return replace(view, estimates=estimates)


def through_cells(view: View, ax: Any, rows: pd.DataFrame, label: str) -> Any:
    """Each effect with its interval, and what the line makes of it."""
    line = view.study.analysis.estimate(view.linear_plan)
    coefficients = {
        (term.effect, term.subset, term.group, term.axis): value
        for term, value in zip(line.terms, line.values, strict=True)
    }
    coefficients |= {(t.effect, t.subset, t.group, t.axis): np.nan for t, _ in line.skipped}
    shown = [g for term in rows["entry"] for g in (term.exposure, term.baseline) if g is not None]
    places = wording.spell_exposures(view, shown)
    numeric = len(line.axes) == 1 and view.study.analysis.fit.sample.exposure_map.numeric
    compared, at = _compared(view), {g: float(k) for k, g in enumerate(places)}
    for term in rows["entry"] if numeric else ():
        at[term.baseline or term.exposure] = compared[term][1][0]
        at[term.exposure] = compared[term][0][0]
    series = list(rows.groupby("series", sort=False))
    gap = np.diff(sorted(at.values())).min() if len(at) > 1 else 1.0
    apart = gap * min(0.8 / len(series), 0.06 if numeric else 0.25)

    ax = drawing.axes(ax, width=8 if numeric else max(8, 2.5 + 0.11 * len(places) * len(series)))
    for number, (name, own) in enumerate(series):
        look, terms = drawing.style(number), list(own["entry"])
        shift = (number - (len(series) - 1) / 2) * apart
        x = np.array([compared[t][0][0] if numeric else at[t.exposure] for t in terms]) + shift
        estimate = own["estimate"].to_numpy()
        spread = np.abs(own[["conf_low", "conf_high"]].to_numpy().T - estimate)
        ax.errorbar(x, estimate, spread, **{**look, "linestyle": "none"}, label=plain(name))
        y = np.array(
            [_on_the_line(term, line.axes, coefficients, *compared[term]) for term in terms]
        )
        if numeric and terms[0].effect == "ASE":
            x, y = np.append(x, compared[terms[0]][1][0] + shift), np.append(y, 0.0)
        if numeric and len(x) > 1:
            order = np.argsort(x)
            ax.plot(x[order], y[order], color=look["color"], linestyle=look["linestyle"], lw=1)
        else:
            ax.hlines(y, x - 0.12 * gap, x + 0.12 * gap, color=look["color"], linewidth=1)
    ax.plot([], [], color="0.4", linewidth=1, label="linear summary")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if not numeric:
        drawing.stripe(ax, len(places), across=True)
    if not numeric or (len(places) <= 8 and not _is_unbinned(view)):
        ax.set_xticks(list(at.values()), [plain(name) for name in places.values()])
    drawing.legend(ax)
    xlabel = wording.exposure_label(view) + " (each bin's mean)" * (numeric and _is_unbinned(view))
    ax.set(xlabel=plain(textwrap.fill(xlabel, 80)), ylabel=plain(textwrap.fill(label, 50)))
    return ax


def _is_unbinned(view: View) -> bool:
    """Whether the line runs through the numbers behind bins. A regression's takes their edges."""
    fit = view.study.analysis.fit
    return fit.sample.exposure_map.binned and fit.settings.propensity is not None


def _compared(view: View) -> dict[Term, tuple[Floats, Floats]]:
    """The two exposures that each effect compares, as the numbers that the line takes them for.

    A bin stands at the mean that it would have among the units that the effect averages.
    """
    estimates, fit = view.estimates, view.study.analysis.fit
    if _is_unbinned(view):
        means = mean_exposures(fit, estimates.basis.components).T
        first, second = (np.maximum(sign * estimates.contrasts, 0) @ means for sign in (1, -1))
        return dict(zip(estimates.terms, zip(first, second, strict=True), strict=True))
    labels = fit.sample.exposure_map.labels

    def numbers(exposure: Exposure | None) -> Floats:
        assert exposure is not None
        return np.array([labels.index(exposure[0])] if labels else exposure, dtype=float)

    return {t: (numbers(t.exposure), numbers(t.baseline or t.exposure)) for t in estimates.terms}


def _on_the_line(
    term: Term,
    axes: tuple[str, ...],
    coefficients: dict[Any, float],
    exposure: Floats,
    baseline: Floats,
) -> float:
    """The effect that the line implies; NaN if that needs a coefficient that was skipped."""

    def times(effect: str, axis: str | None, step: float) -> float:
        keys = [(effect, subset, term.group, axis) for subset in (term.subset, None)]
        found = next((coefficients[key] for key in keys if key in coefficients), 0.0)
        return found * step if step else 0.0

    first, second = (1, 0) if term.z is None else (term.z, term.z)
    return times("own", None, first - second) + sum(
        times("peer", axis or None, g - h) + times("own_peer", axis or None, first * g - second * h)
        for axis, g, h in zip(axes, exposure, baseline, strict=True)
    )


def by_ring(view: View) -> View:
    """A linear summary as it is; for other results, the additive one."""
    analysis = view.study.analysis
    if not analysis.fit.sample.exposure_map.kinds:
        raise PyhetintError('kind="rings" needs rings= or kinds of tie in exposure().')
    if view.estimates.kind == "linear":
        return view
    plan = plan_linear(analysis.support, view.selection.scopes, "additive")
    return replace(view, estimates=analysis.estimate(plan))


def rings(view: View, ax: Any, rows: pd.DataFrame, label: str) -> Any:
    """The slopes in the exposure, from the nearest ring outward."""
    sample, axes = view.study.analysis.fit.sample, view.estimates.axes
    exposure_map = sample.exposure_map
    rows = rows[[term.axis is not None for term in rows["entry"]]]
    if rows.empty:
        raise PyhetintError('No slope in the exposure is left to plot. Use kind="effects".')
    positions = [axes.index(term.axis) for term in rows["entry"]]
    sources = [sample.subset_names[exposure_map.subset_of(axis)] for axis in positions]
    rows = rows.assign(
        place=[exposure_map.kind_of(axis) for axis in positions],
        series=rows["series"] + [f", from {name}" * bool(name) for name in sources],
    )
    distances = has_rings(sample)
    names = [kind.replace("to", " to ") if distances else kind for kind in exposure_map.kinds]
    ax = drawing.axes(ax)
    series = dict(list(rows.groupby("series", sort=False)))
    drawing.intervals(ax, series, dict(enumerate(names)), across=True, zero=True)
    step = {"count": "each treated neighbour", "share": "a unit of share treated"}
    what = step.get(exposure_map.measure, "any treated neighbour")
    ax.set_title(f"Spillover of {what}", fontsize="medium")
    ax.set(
        xlabel="Distance" if distances else "Kind of tie", ylabel=plain(textwrap.fill(label, 50))
    )
    return ax
