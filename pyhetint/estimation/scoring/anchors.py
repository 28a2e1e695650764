"""The few cells whose predictions give those of many.

Thin cells read one regression per arm that is affine in the exposure. A mix of thousands of them,
as unbinned shares make, thus needs only one prediction more than the exposure has axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.fit import FittedStratum
from pyhetint.nuisance.outcome.layout import trend_values
from pyhetint.sample.strata import Cell

# Up to this many cells of an arm are quicker to predict one by one.
_FEW = 8


class Anchor(NamedTuple):
    """A cell to predict, and its share in the predictions of the cells that it stands for.

    Attributes
    ----------
    places, shares
        Those cells' places in the list that was given, and its share in each.
    units, part
        Their units, and its share in each unit's own prediction.
    """

    cell: Cell
    places: list[int]
    shares: Floats
    units: slice | Ints
    part: Floats | float


def anchors_of(fitted: FittedStratum, cells: Sequence[Cell], merge: bool = True) -> list[Anchor]:
    """Without ``merge``, or off the trend, each cell stands for itself."""
    anchors, alone = [], dict(enumerate(cells))
    for z in (0, 1) if merge and len(cells) > _FEW else ():
        on_trend = {k: c for k, c in alone.items() if c.z == z and fitted.outcome.on_trend(c)}
        if len(on_trend) > _FEW:
            anchors += _spanning(fitted, on_trend)
            alone = {k: cell for k, cell in alone.items() if k not in on_trend}
    span = fitted.stratum.span
    return [*(Anchor(c, [k], np.ones(1), span(c), 1.0) for k, c in alone.items()), *anchors]


def _spanning(fitted: FittedStratum, found: dict[int, Cell]) -> list[Anchor]:
    from scipy.linalg import qr

    stratum, places, cells = fitted.stratum, list(found), list(found.values())
    exposures = np.array([trend_values(stratum, cell) for cell in cells]).T
    exposures = exposures - exposures.mean(axis=1, keepdims=True)
    exposures /= np.maximum(np.abs(exposures).max(axis=1, keepdims=True), 1e-9)
    values = np.vstack([np.ones(len(cells)), exposures])
    upper, order = qr(values, mode="r", pivoting=True)
    chosen = order[: np.count_nonzero(np.abs(upper.diagonal()) > 1e-6)]
    shares = np.linalg.pinv(values[:, chosen]) @ values
    starts, stops = np.array([(s.start, s.stop) for s in map(stratum.span, cells)]).T
    cell_of = np.repeat(np.arange(len(cells)), stops - starts)
    units = np.arange(len(cell_of)) + (stops - np.cumsum(stops - starts))[cell_of]
    return [
        Anchor(cells[k], places, line, units, line[cell_of])
        for k, line in zip(chosen, shares, strict=True)
    ]
