"""Outcome models by least squares or logit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhetint._parallel import in_threads
from pyhetint._types import Note
from pyhetint.errors import DataError
from pyhetint.nuisance.outcome.cell_fits import RegressionFit
from pyhetint.nuisance.outcome.common import Corrected, WithCommon, common_part, fit_around
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.sample.strata import Stratum


@dataclass(frozen=True)
class RegressionModel:
    """``outcome="cells"``, ``"pooled"`` and ``"logit"``."""

    pooled: bool = False
    logit: bool = False

    @property
    def description(self) -> str:
        if self.pooled:
            return "least squares, cell intercepts and slopes by own treatment"
        return f"{'logit' if self.logit else 'least squares'} within each cell"

    def fit_stratum(
        self, stratum: Stratum, task: Task
    ) -> tuple[RegressionFit | WithCommon | Corrected, list[Note]]:
        terms = OutcomeTerms(stratum, task.matrix, task.min_clusters)
        absorbed = task.matrix.absorbed
        rungs = ("arm", "all") if self.pooled else ("own", "arm", "all")
        if not self.logit:
            common = common_part(terms, absorbed, self.pooled)
            fit, cells = fit_around(terms, common, stratum.outcome, rungs)
            return fit, cells.notes
        if not np.isin(stratum.outcome, (0, 1)).all():
            raise DataError(
                'outcome="logit" needs an outcome of 0s and 1s. Recode it, or use outcome="cells".'
            )
        logit = RegressionFit(terms, stratum.outcome, rungs, logit=True)
        if not absorbed:
            return logit, logit.notes
        text = (
            "Fixed effects would bias or separate the outcome logit, so they are fitted to its "
            "errors by least squares. A prediction can then fall outside 0 to 1."
        )
        corrected = Corrected.of(logit, terms, common_part(terms, absorbed), stratum.outcome)
        return corrected, [*logit.notes, Note(text)]

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        found = in_threads(partial(self.fit_stratum, task=task), task.strata, task.sample.n_rows)
        return [fit for fit, _ in found], [note for _, notes in found for note in notes]
