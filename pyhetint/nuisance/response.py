"""``missing="adjust"``: a doubly robust stand-in for outcomes that are missing at random.

With R marking a response, q its probability and m the respondents' mean outcome, both given the
cell and the covariates, the *adjusted outcome* is ``m + R (y - m) / q``. It has the mean of y if
either model is right, so every estimator can take it for a complete outcome.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import SupportError, plural
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.protocols import OutcomeFit, OutcomeModel, Task
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Stratum, split_strata

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The weight of a unit without an outcome in the fit of m, which must still predict for it.
_UNSEEN = 1e-14
_LEAST_CHANCE = 0.02
_LOW_CHANCE = 0.05


@dataclass(frozen=True, eq=False)
class _Model:
    """A regression on one stratum; ``group`` is each unit's error group."""

    stratum: Stratum
    fit: OutcomeFit
    group: Ints

    @cached_property
    def fitted(self) -> Floats:
        """Each unit's prediction in its own cell."""
        cells = self.stratum.cells.items()
        return np.concatenate([self.fit.predict(cell)[span].copy() for cell, span in cells])

    @cached_property
    def residuals(self) -> Floats:
        corrected = self.fit.residuals(self.group)
        return self.stratum.outcome - self.fitted if corrected is None else corrected

    def loadings(self, gradient: Floats) -> Floats:
        """The derivative of ``gradient @ fitted`` in each unit's response variable."""
        total = np.zeros(len(self.stratum))
        for cell, own in self.stratum.cells.items():
            if gradient[own].any():
                imbalance = np.zeros(len(total))
                imbalance[own] = gradient[own]
                units, loadings = self.fit.loadings(cell, imbalance)
                total[units] += loadings
        return total


@dataclass(frozen=True, eq=False)
class _Adjusted:
    """One stratum's models of the outcome, m, and of responding, q."""

    mean: _Model
    response: _Model

    @cached_property
    def inverse(self) -> Floats:
        """R / q."""
        return self.response.stratum.outcome / np.maximum(self.response.fitted, _LEAST_CHANCE)

    @cached_property
    def correction(self) -> Floats:
        return self.inverse * (self.mean.stratum.outcome - self.mean.fitted)

    def influence(self, loadings: Floats) -> Floats:
        """By unit, what fitting m and q adds for a statistic with these loadings."""
        chance = self.response.fitted
        by_chance = self.correction * self.inverse * (chance > _LEAST_CHANCE)
        through_mean = self.mean.loadings(loadings * (1 - self.inverse))
        through_chance = self.response.loadings(-loadings * by_chance)
        return through_mean * self.mean.residuals + through_chance * self.response.residuals


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The ``raw`` sample, the ``sample`` with the adjusted outcome, and the models between them."""

    raw: Sample
    sample: Sample
    strata: tuple[_Adjusted, ...]
    notes: tuple[Note, ...]

    def influence(self, loadings: csr_array, n_groups: int) -> Floats:
        """Statistics by error groups: the influence that comes through fitting the two models.

        ``loadings`` are on the adjusted outcomes, with the strata end to end.
        """
        influence, start = np.zeros((loadings.shape[0], n_groups)), 0
        for each in self.strata:
            group = each.mean.group
            block = loadings[:, start : start + len(group)]
            for row in np.flatnonzero(np.diff(block.indptr)):
                by_unit = each.influence(block[[row]].toarray()[0])
                influence[row] += np.bincount(group, by_unit, n_groups)
            start += len(group)
        return influence


def adjust_outcome(
    sample: Sample, outcome: OutcomeModel, separate: bool, min_clusters: int, groups: Ints | None
) -> Adjustment | None:
    """``None`` where there is nothing to adjust. ``groups`` gives each cluster's error group."""
    responded, matrix = sample.responded, sample.response_matrix
    if responded is None or matrix is None:
        return None

    def regress(model: RegressionModel, variant: Sample, name: str) -> list[_Model]:
        strata = split_strata(variant, separate)
        fits, found = model.fit(Task(variant, strata, matrix, min_clusters, groups=groups))
        notes.extend(_renamed(note, name) for note in found)
        return [
            _Model(stratum, fit, stratum.cluster if groups is None else groups[stratum.cluster])
            for stratum, fit in zip(strata, fits, strict=True)
        ]

    if not responded.any():
        raise SupportError("No unit of these clusters has an outcome.")
    notes: list[Note] = []
    weights = np.where(responded, 1.0, _UNSEEN) * (1 if sample.weights is None else sample.weights)
    typical = np.quantile(sample.outcome[responded], 0.5, method="lower")
    seen = replace(sample, outcome=np.where(responded, sample.outcome, typical), weights=weights)
    model = outcome if isinstance(outcome, RegressionModel) else RegressionModel()
    means = regress(model, seen, "Imputation model")
    asked = replace(sample, outcome=responded.astype(float), responded=None)
    responses = regress(RegressionModel(logit=True), asked, "Response model")
    strata = tuple(map(_Adjusted, means, responses))

    adjusted = np.zeros(sample.n_rows)
    for each in strata:
        adjusted[each.mean.stratum.rows] = each.mean.fitted + each.correction
    notes += _overlap_notes(strata, min_clusters)
    # Without its response matrix, the new sample is not adjusted a second time.
    complete = replace(sample, outcome=adjusted, response_matrix=None)
    return Adjustment(sample, complete, strata, tuple(notes))


def _renamed(note: Note, name: str) -> Note:
    text = note.text.replace("Outcome model", name).replace("outcome logit", name.lower())
    return Note(text.replace(" Simplify outcome_terms to avoid it.", ""))


def _overlap_notes(strata: tuple[_Adjusted, ...], min_clusters: int) -> list[Note]:
    chances = np.concatenate([each.response.fitted for each in strata])
    if not (count := int(np.count_nonzero(chances < _LOW_CHANCE))):
        return []
    text = (
        f"The chance of having an outcome is under {_LOW_CHANCE:g} for {plural(count, 'unit')}, "
        f"and is taken to be at least {_LEAST_CHANCE:g}, so their part rests on the imputation "
        "model. If they only serve as neighbours, leave them out with focal=."
    )
    return [Note(text, serious=count > max(0.02 * len(chances), min_clusters))]
