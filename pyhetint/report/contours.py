"""The contour plot of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhetint.errors import import_extra
from pyhetint.inference.bias_bounds import Bounds, strength
from pyhetint.report import drawing

_POINTS = 81
_WIDEST = 0.95


def draw_contours(
    ax: Any,
    label: str,
    bounds: Bounds,
    rho: float,
    alpha: float | None,
    marks: Mapping[str, tuple[float, float]],
) -> Any:
    """One effect's bound nearer to zero or, given ``alpha``, that limit of its interval.

    ``marks`` names some confounders, each as its cf_d and cf_y.
    """
    ax = drawing.axes(ax, 4.8, 7.2)
    robust = float(bounds.robustness(rho, alpha)[0])
    furthest = np.max([(robust, robust), (0.02, 0.02), *marks.values()], axis=0)
    widths = np.minimum(1.6 * furthest, (_WIDEST, 1.0))
    cf_d, cf_y = np.meshgrid(*(np.linspace(0, width, _POINTS) for width in widths))
    size, positive = strength(cf_y, cf_d, rho), bounds.values[0] >= 0
    low, high = bounds.bounds(size) if alpha is None else bounds.interval(size, alpha)
    heights = low if positive else high

    if np.ptp(heights):
        ticks = import_extra("matplotlib.ticker", "plot").MaxNLocator(8)
        levels = ticks.tick_values(heights.min(), heights.max())
        levels = levels[np.abs(levels) > 1e-9 * np.ptp(heights)]
        lines = ax.contour(
            cf_d, cf_y, heights, levels, colors="0.55", linewidths=0.8, linestyles="solid"
        )
        ax.clabel(lines, fontsize=8, fmt="%g")
    if heights.min() < 0 < heights.max():
        zero = ax.contour(cf_d, cf_y, heights, [0], colors="#D55E00", linewidths=2)
        ax.clabel(zero, fontsize=9, fmt="%g")
    points = {f"robustness value, {robust:.1%}": (robust, robust), **marks}
    for series, (name, point) in enumerate(points.items()):
        look = {**drawing.style(series), "linestyle": "none", "markersize": 7}
        ax.plot(*np.minimum(point, widths), label=drawing.plain(name), clip_on=False, **look)
    drawing.legend(ax)
    what = "bound" if alpha is None else f"{100 * (1 - alpha):g}% limit"
    ax.set(
        title=drawing.plain(f"{'Lower' if positive else 'Upper'} {what} of {label}"),
        xlabel="cf_d: the confounder's share in treatment and exposure",
        ylabel="cf_y: its share in the outcome",
        xlim=(0, widths[0]),
        ylim=(0, widths[1]),
    )
    return ax
