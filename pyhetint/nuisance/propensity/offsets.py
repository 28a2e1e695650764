"""The cell probabilities that follow from unit-level logits, and the model that stops at them.

The other estimated models take these as an offset, and correct them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.nuisance.propensity.dispersion import shared_deviation, steepening
from pyhetint.nuisance.propensity.given_exposure import fit_given
from pyhetint.nuisance.propensity.independent import Cells, Independent
from pyhetint.nuisance.propensity.quadrature import ROUGH, RandomIntercept
from pyhetint.nuisance.propensity.tabulated import Offset, OffsetFit
from pyhetint.nuisance.propensity.unit_logits import UnitLogits, fit_plain_logits, fit_unit_logits
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.sample.strata import Stratum

# Where the probabilities are final, counts are exact up to this many neighbours on an axis.
_EXACT = 250


@dataclass(frozen=True, eq=False)
class _Counted:
    """A stratum's cells when exposure counts the treated neighbours.

    ``scale`` turns the logits' log odds into the model's.
    """

    stratum: Stratum
    model: Independent | RandomIntercept
    logits: UnitLogits
    scale: float = 1.0

    def cells(self, cells: Cells) -> Floats:
        return self.model.cells(self.stratum.rows, cells)

    @cached_property
    def within_cell(self) -> Floats:
        if isinstance(self.model, Independent):
            return self.model.within_cell[self.stratum.rows]
        return self.model.within_cell(self.stratum.rows)

    def influence(self, cells: Cells, by_log: Floats) -> Floats:
        by_index = self.model.pull_back(self.stratum.rows, cells, by_log)
        return self.logits.influence(self.scale * by_index)


def fit_offsets(task: Task) -> tuple[Sequence[Offset], list[Note]]:
    """Each stratum's offset: independent treatments, unless they clearly move together."""
    sample = task.sample
    if sample.exposure_map.given:
        return fit_given(task)
    logits = fit_unit_logits(task, composition=True)
    if deviation := shared_deviation(sample, logits.probability):
        # Clusters then differ much by chance, and a curve in their size would follow that.
        logits = fit_plain_logits(task)
        deviation = shared_deviation(sample, logits.probability) or deviation
    probability, notes, scale = logits.probability, list(logits.notes), 1.0
    model: Independent | RandomIntercept = Independent(sample, probability, ROUGH.exact)
    if deviation:
        scale = float(steepening(deviation))
        with np.errstate(divide="ignore"):
            index = scale * (np.log(probability) - np.log1p(-probability))
        model = RandomIntercept(sample, index, deviation, ROUGH)
        text = (
            "Neighbours' treatments move together, so the propensity starts from a logit with a "
            f"shared intercept of standard deviation {deviation:.2g}."
        )
        notes.append(Note(text))
    return [_Counted(stratum, model, logits, scale) for stratum in task.strata], notes


class LogitModel:
    """``propensity="logit"``: treatments independent given the covariates."""

    description = "logit, independent treatments"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        logits = fit_plain_logits(task)
        model = Independent(task.sample, logits.probability, _EXACT)
        notes = list(logits.notes)
        if shared_deviation(task.sample, logits.probability):
            text = (
                'Neighbours\' treatments move together, and propensity="logit" takes them to be '
                'independent. The default and "mixed" allow for it.'
            )
            notes.append(Note(text))
        return [OffsetFit(_Counted(stratum, model, logits)) for stratum in task.strata], notes
