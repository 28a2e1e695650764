"""What the plots share: axes, a style that survives greyscale, and intervals by label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import PyhetintError, import_extra

# Okabe and Ito's colours, alternating dark and light. Markers and lines differ too.
_COLOURS = ("#000000", "#E69F00", "#0072B2", "#56B4E9", "#D55E00", "#009E73", "#CC79A7")
_MARKERS = "os^DvPX*"
_LINES = ("-", "--", ":", "-.")


def axes(ax: Any, height: float = 4.5, width: float = 8) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "errorbar"):
            raise PyhetintError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    ax = pyplot.subplots(figsize=(min(width, 24), min(height, 40)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def style(series: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[series % len(_COLOURS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "markersize": 5,
        "linestyle": _LINES[series % len(_LINES)],
    }


def plain(text: object) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend(ax: Any) -> None:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def stripe(ax: Any, count: int, across: bool) -> None:
    """Shade every other place, to show which marks belong together."""
    for place in range(1, count, 2):
        (ax.axvspan if across else ax.axhspan)(place - 0.5, place + 0.5, color="0.95", zorder=-1)


def intervals(
    ax: Any, series: Mapping[str, pd.DataFrame], places: Mapping[Any, str], across: bool, zero: bool
) -> None:
    """Draw each series' estimates and intervals at its ``place``, side by side.

    ``places`` names them. They run along the x axis if ``across``, and else down the y axis.
    """
    index = {place: position for position, place in enumerate(places)}
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.7 / len(series), 0.22)
    for number, (name, rows) in enumerate(series.items()):
        at, estimate = (
            np.array([index[p] for p in rows["place"]]) + shifts[number],
            rows["estimate"],
        )
        spread = np.array([estimate - rows["conf_low"], rows["conf_high"] - estimate])
        look = {**style(number), "linestyle": "none", "label": plain(name), "elinewidth": 1.2}
        if across:
            ax.errorbar(at, estimate.to_numpy(), yerr=spread, **look)
        else:
            ax.errorbar(estimate.to_numpy(), at, xerr=spread, **look)
    if zero:
        (ax.axhline if across else ax.axvline)(0, color="0.6", linewidth=0.8, zorder=0)
    ticks = range(len(places)), [plain(name) for name in places.values()]
    if across:
        crowded = sum(map(len, places.values())) > 7 * ax.figure.bbox.width / ax.figure.dpi
        ax.set_xticks(*ticks, rotation=90 * crowded)
        ax.set_xlim(-0.5, len(places) - 0.5)
    else:
        ax.set_yticks(*ticks)
        ax.set_ylim(len(places) - 0.5, -0.5)
    if len(series) > 1:
        stripe(ax, len(places), across)
        legend(ax)


def forest(
    ax: Any,
    series: Mapping[str, pd.DataFrame],
    terms: Mapping[str, str],
    label: str,
    zero: bool = True,
) -> Any:
    """Intervals by term, down the page. ``terms`` gives their order and the names to print."""
    ax = axes(ax, 1.5 + len(terms) * (0.15 + 0.12 * len(series)))
    placed = {name: rows.assign(place=rows["term"]) for name, rows in series.items()}
    intervals(ax, placed, terms, across=False, zero=zero)
    ax.set(xlabel=plain(label), ylabel="Effect")
    return ax


def coverage(alpha: float, joint: bool) -> str:
    return f"{100 * (1 - alpha):g}% {'simultaneous ' * joint}intervals"
