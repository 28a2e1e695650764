"""Plots of one set of effects and of its diagnostics. Each takes and returns matplotlib axes."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import PyhetintError, check_choice, listing
from pyhetint.estimation.cells import has_rings
from pyhetint.estimation.plan import make_label
from pyhetint.report import drawing, frames, line_plots, wording
from pyhetint.report.diagnostics import cell_weights, diagnose
from pyhetint.report.drawing import plain
from pyhetint.report.study import View

_BALANCED = 0.1
_MOST_COVARIATES = 30


def plot(
    view: View, ax: Any, kind: str | None, effect: Any, subset: Any, alpha: float, joint: bool
) -> Any:
    """``kind=None`` gives curves for allocations that have them, and else intervals."""
    check_choice("kind", kind, (None, *_OF_EFFECTS, *_OF_FIT))
    if kind in _OF_FIT:
        if effect is not None:
            raise PyhetintError(f'kind="{kind}" describes the cells, so it takes no effect=.')
        return _OF_FIT[kind](view, ax, subset)
    if kind is None and view.estimates.kind == "linear":
        kind = "rings" if has_rings(view.study.analysis.fit.sample) else "effects"
    if kind == "rings":
        view = line_plots.by_ring(view)
    elif kind == "linear":
        view = line_plots.of_cells(view)
    rows = frames.tidy(view, alpha, joint)
    terms = list(view.estimates.terms)
    rows["entry"] = terms
    rows["kind"] = [make_label(term.effect, term.z, ()) for term in terms]
    groups = [f", {view.selection.by_name} = {t.group}" * (t.group is not None) for t in terms]
    rows["family"] = [make_label(t.effect, t.z, (t.subset,)) for t in terms]
    rows["series"] = rows["family"] + groups
    if kind is None:
        kind = "allocation" if _has_curves(view, rows) else "effects"
    if kind == "rings" and effect is None and (rows["effect"] == "peer").any():
        effect = ["peer", "own_peer"] if (rows["effect"] == "own_peer").any() else "peer"
    if kind == "allocation" and effect is None and (rows["effect"] == "mean").any():
        effect = "mean"
    rows = rows[_chosen(rows, "effect", effect, "kind", "family")]
    rows = rows[_chosen(rows, "subset", subset)]
    means = rows["effect"] == "mean"
    what = "Mean of" if means.all() else "Mean of or effect on" if means.any() else "Effect on"
    label = f"{what} {view.study.source.outcome_name}, with {drawing.coverage(alpha, joint)}"
    return _OF_EFFECTS[kind](view, ax, rows, label)


def _chosen(rows: pd.DataFrame, option: str, given: Any, *also: str) -> pd.Series:
    """The rows that have one of the given names in the option's column, or in the others."""
    if given is None:
        return pd.Series(True, rows.index)
    names = rows[[option, *also]].astype(object).map(lambda name: str(name).lower())
    wanted = [str(name).lower() for name in np.atleast_1d(given).tolist()]
    if not wanted or set(wanted) - set(names.to_numpy().ravel()):
        known = listing(rows[also[0] if also else option].dropna().unique(), 8) or "none"
        raise PyhetintError(f"{option}={given!r} is not among those to plot: {known}.")
    return names.isin(wanted).any(axis=1)


def _effects(view: View, ax: Any, rows: pd.DataFrame, label: str) -> Any:
    exposures = [term.exposure for term in rows["entry"]]
    zero = not (rows["effect"] == "mean").all()
    if (
        view.estimates.kind == "allocation"
        or None in exposures
        or (rows["effect"] == "contrast").any()
    ):
        ax = drawing.forest(ax, {"": rows}, {term: term for term in rows["term"]}, label, zero)
        ax.set_ylabel(plain(f"Effect{wording.describe_alphas(view).replace(' as', ' alphas as')}"))
        return ax
    places = wording.spell_exposures(view, exposures)
    series = dict(list(rows.assign(place=exposures).groupby("series", sort=False)))
    ax = drawing.axes(ax, width=max(8, 2.5 + 0.11 * len(places) * len(series)))
    drawing.intervals(ax, series, places, across=True, zero=zero)
    baselines = {term.baseline for term in rows["entry"]} - {None}
    if len(series) == 1:
        _title(view, ax, rows)
    elif baselines:
        against = wording.spell_exposure(view, baselines.pop())
        ax.get_legend().set_title(f"Baseline: {against}")
    ax.set(xlabel=_fill(wording.exposure_label(view) + _edge(view), 80), ylabel=_fill(label, 50))
    return ax


def _edge(view: View) -> str:
    binned = (
        view.study.analysis.fit.sample.exposure_map.binned and view.estimates.kind != "smoothed"
    )
    return " (each bin's lower edge)" * binned


def _fill(text: str, width: int) -> str:
    return plain(textwrap.fill(text, width))


def _title(view: View, ax: Any, rows: pd.DataFrame) -> None:
    ax.set_title(_fill(wording.describe_block(view, rows["entry"].iloc[0]), 80), fontsize="medium")


def _heatmap(view: View, ax: Any, rows: pd.DataFrame, label: str) -> Any:
    """The first kind of effect among the rows; the title says which that is."""
    rows = rows[rows["series"] == rows["series"].iloc[0]]
    first = rows["entry"].iloc[0]
    if len(first.exposure or ()) != 2 or view.estimates.kind == "allocation":
        raise PyhetintError(
            'A heat map needs exposure to two subsets, kinds of tie or rings. Use kind="effects".'
        )
    exposures = np.array([term.exposure for term in rows["entry"]])
    (down, row), (across, column) = (np.unique(line, return_inverse=True) for line in exposures.T)
    grid = np.full((len(down), len(across)), np.nan)
    grid[row, column] = rows["estimate"]
    ax = drawing.axes(ax)
    image = ax.imshow(grid, cmap="cividis", origin="lower", aspect="auto")
    roomy = max(grid.shape) <= 5
    ax.figure.colorbar(image, ax=ax, label=_fill(label if roomy else label.rpartition(",")[0], 50))
    number = wording.number_format(rows["estimate"].to_numpy(), rows["std_error"].to_numpy(), 2)
    figures = rows[["estimate", "conf_low", "conf_high"]].to_numpy()
    for y, x, (estimate, low, high) in zip(row, column, figures, strict=True):
        text = number(estimate) + f"\n[{number(low)}, {number(high)}]" * roomy
        colour = "black" if image.norm(estimate) > 0.5 else "white"
        ax.text(x, y, text, ha="center", va="center", color=colour, fontsize=9)
    for y, x in np.argwhere(np.isnan(grid)):
        text = "baseline" if (down[y], across[x]) == first.baseline else "no estimate" * roomy
        ax.text(x, y, text, ha="center", va="center", color="0.4", fontsize=9)
    ax.set_yticks(range(len(down)), [f"{value:.3g}" for value in down])
    ax.set_xticks(range(len(across)), [f"{value:.3g}" for value in across])
    ylabel, xlabel = (_fill(f"Exposure to {axis}{_edge(view)}", 50) for axis in view.estimates.axes)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    _title(view, ax, rows)
    return ax


def _has_curves(view: View, rows: pd.DataFrame) -> bool:
    points = {term.exposure for term in rows["entry"]}
    return view.estimates.kind == "allocation" and all(len(point) == 1 for point in points)


def _allocation(view: View, ax: Any, rows: pd.DataFrame, label: str) -> Any:
    if not _has_curves(view, rows):
        raise PyhetintError(
            "Curves need the results of allocation(), with one alpha for all subsets. Use "
            'kind="effects".'
        )
    ax = drawing.axes(ax)
    against = [f" against {t.baseline[0]:g}" if t.baseline else "" for t in rows["entry"]]
    for number, (name, curve) in enumerate(rows.groupby(rows["series"] + against)):
        curve, look = curve.sort_values("exposure"), drawing.style(number)
        at = curve["exposure"].to_numpy(float)
        ax.plot(at, curve["estimate"].to_numpy(), label=plain(name), **look)
        band = at, curve["conf_low"].to_numpy(), curve["conf_high"].to_numpy()
        draw = ax.fill_between if len(at) > 1 else ax.vlines
        draw(*band, color=look["color"], alpha=0.15 if len(at) > 1 else 1, linewidth=len(at) == 1)
    if not (rows["effect"] == "mean").all():
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    drawing.legend(ax)
    ax.set(xlabel="Allocation: the probability of treatment", ylabel=_fill(label, 50))
    return ax


def _overlap(view: View, ax: Any, subset: Any) -> Any:
    settings = view.study.analysis.fit.settings
    if settings.propensity is None:
        raise PyhetintError("ols() has no propensities to plot. Fit aipw() to see the overlap.")
    cells = [found for found in cell_weights(view) if found.n_clusters >= settings.min_clusters]
    if not cells:
        raise PyhetintError("No cell has support. diagnostics().cells has their propensities.")
    chosen = _chosen(pd.DataFrame({"subset": [found.subset for found in cells]}), "subset", subset)
    cells = [found for found, wanted in zip(cells, chosen, strict=True) if wanted]
    ax = drawing.axes(ax, 1.5 + 0.22 * len(cells))
    spread = np.array([np.quantile(found.propensity, [0, 0.25, 0.5, 0.75, 1]) for found in cells])
    at, colour = np.arange(len(cells)), drawing.style(3)["color"]
    ax.hlines(at, spread[:, 0], spread[:, 4], color="black", linewidth=0.8, label="range")
    ax.hlines(at, spread[:, 1], spread[:, 3], color=colour, linewidth=6, label="middle half")
    ax.plot(spread[:, 2], at, "o", color="black", markersize=4, label="median")
    if settings.trim is not None:
        ax.axvline(settings.trim, color="0.4", linestyle="--", label="trim")
    ax.set_yticks(at, [plain(f"{found.subset or ''} {found.name}".strip()) for found in cells])
    ax.set(xscale="log", xlabel="Propensity of the unit's own cell", ylabel="Cell")
    ax.set_ylim(len(cells) - 0.5, -0.5)
    ax.xaxis.set_major_formatter("{x:g}")
    low, high = ax.get_xlim()
    named = "23456789" if high < 10 * low else "25" if high < 1000 * low else ""
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in named))
    drawing.legend(ax)
    return ax


def _balance(view: View, ax: Any, subset: Any) -> Any:
    balance = diagnose(view, 1).balance
    if balance.empty:
        raise PyhetintError("There are no covariates whose balance could be plotted.")
    balance = balance[_chosen(balance, "subset", subset)]
    worst = balance[["before", "after"]].abs().groupby(balance["covariate"], sort=False).max()
    shown = worst.sort_values("before", ascending=False).index[:_MOST_COVARIATES]
    ax = drawing.axes(ax, 2 + 0.45 * len(shown))
    balance = balance[balance["covariate"].isin(shown)]
    at = shown.get_indexer(balance["covariate"])
    for number, when in enumerate(["before", "after"]):
        look = {**drawing.style(1 - number), "linestyle": "none", "label": f"{when} weighting"}
        if balance[when].notna().any():
            ax.plot(balance[when].to_numpy(), at + 0.3 * number - 0.15, alpha=0.7, **look)
    ax.axvspan(-_BALANCED, _BALANCED, color="0.92", zorder=0, label=f"within {_BALANCED:g}")
    ax.set_yticks(range(len(shown)), [plain(name) for name in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    cut = f" (the {len(shown)} least balanced of {len(worst)})" if len(worst) > len(shown) else ""
    ax.set(
        xlabel="Each cell's standardised difference from its population", ylabel=f"Covariate{cut}"
    )
    drawing.legend(ax)
    return ax


_OF_EFFECTS: dict[str, Callable[[View, Any, pd.DataFrame, str], Any]] = {
    "effects": _effects,
    "heatmap": _heatmap,
    "allocation": _allocation,
    "linear": line_plots.through_cells,
    "rings": line_plots.rings,
}
_OF_FIT: dict[str, Callable[[View, Any, Any], Any]] = {"overlap": _overlap, "balance": _balance}
