"""The outcome model of plain inverse-propensity weighting: none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.nuisance.outcome.regression import RegressionFit
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.sample.strata import Cell, Stratum


@dataclass(frozen=True, eq=False)
class _Constants(OutcomeFit):
    stratum: Stratum
    trend: RegressionFit | None

    def predict(self, cell: Cell) -> Floats:
        return np.zeros(len(self.stratum)) if self.trend is None else self.trend.predict(cell)


@dataclass(frozen=True)
class NoOutcomeModel:
    """Predicts zero or, under normalised weights, a constant per cell.

    Such a constant cancels in any cell with support. It keeps an allocation's weight on unseen
    cells from counting as an outcome of zero.
    """

    normalize: bool
    description = "none"

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits: list[OutcomeFit] = []
        for stratum in task.strata:
            nothing = np.empty((0, len(stratum)))
            trend = RegressionFit(stratum, nothing, task.min_clusters) if self.normalize else None
            fits.append(_Constants(stratum, trend))
        return fits, []
