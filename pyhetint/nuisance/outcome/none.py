"""The outcome model of plain inverse-propensity weighting: none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.nuisance.outcome.cell_fits import RegressionFit
from pyhetint.nuisance.outcome.common import fit_around, levels_and_slopes
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.sample.strata import Cell, Stratum


@dataclass(frozen=True, eq=False)
class _Constants(OutcomeFit):
    stratum: Stratum
    trend: RegressionFit | None

    def predict(self, cell: Cell) -> Floats:
        return np.zeros(len(self.stratum)) if self.trend is None else self.trend.predict(cell)

    def on_trend(self, cell: Cell) -> bool:
        return self.trend is None or self.trend.on_trend(cell)


@dataclass(frozen=True)
class NoOutcomeModel:
    """Predicts zero or, under normalised weights, a constant per cell.

    Such a constant cancels in any cell with support. It keeps an allocation's weight on unseen
    cells from counting as an outcome of zero. Fixed effects are absorbed here too: the propensity
    shrinks them, so its weights alone would leave small levels unbalanced.
    """

    normalize: bool
    description = "none"

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits: list[OutcomeFit] = []
        for stratum in task.strata:
            terms = OutcomeTerms(stratum, None, task.min_clusters)
            if task.matrix.absorbed:
                common = levels_and_slopes(terms, task.matrix)
                fits.append(fit_around(terms, common, stratum.outcome)[0])
            else:
                trend = RegressionFit(terms, stratum.outcome) if self.normalize else None
                fits.append(_Constants(stratum, trend))
        text = "Beside weighting, ipw takes the fixed effects and linear terms out of the outcome."
        return fits, [Note(text)] if task.matrix.absorbed else []
