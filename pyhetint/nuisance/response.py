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

from pyhetint._memo import Memo
from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import SupportError, plural
from pyhetint.nuisance.outcome.common import Corrected, common_part
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.protocols import OutcomeFit, OutcomeModel, Task
from pyhetint.numerics.grouping import compress, joint_codes
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.arrays import FixedEffect, ModelMatrix, Sample
from pyhetint.sample.strata import Stratum, split_strata

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The weight of a unit without an outcome in the fit of m, which must still predict for it. A term
# that only such units tell apart is so slight that it counts as aliased.
_UNSEEN = 1e-14
_LEAST_CHANCE = 0.02
_LOW_CHANCE = 0.05
# The response rate of a level with fewer units is too noisy to divide by.
_LEAST_LEVEL = 20


@dataclass(frozen=True, eq=False)
class _WorkingModel:
    """The fit of m or q on one stratum; ``group`` is each unit's error group."""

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
        """The derivative of ``gradient @ fitted`` in each unit's dependent variable."""
        total = np.zeros(len(self.stratum))
        spans = {cell: own for cell, own in self.stratum.cells.items() if gradient[own].any()}
        if spans:
            units, loadings = self.fit.loadings(
                {cell: Imbalance.on(own, gradient[own], len(total)) for cell, own in spans.items()}
            )
            total[units] = loadings
        return total


@dataclass(frozen=True, eq=False)
class _AdjustedStratum:
    """One stratum's imputation model, m, and response model, q."""

    imputation: _WorkingModel
    response: _WorkingModel

    @cached_property
    def responded(self) -> Bools:
        return self.response.stratum.outcome > 0

    @cached_property
    def inverse(self) -> Floats:
        """R / q."""
        return self.responded / np.clip(self.response.fitted, _LEAST_CHANCE, 1.0)

    @cached_property
    def correction(self) -> Floats:
        return self.inverse * (self.imputation.stratum.outcome - self.imputation.fitted)

    def trace(self, loadings: Floats) -> tuple[Floats, Floats]:
        """For a statistic with these loadings on the adjusted outcome: each unit's influence
        through the fits of m and q, and the loadings on the outcome itself.
        """
        chance = self.response.fitted
        by_chance = self.correction * self.inverse * ((chance > _LEAST_CHANCE) & (chance < 1))
        through_mean = self.imputation.loadings(loadings * (1 - self.inverse)) * self.responded
        through_chance = self.response.loadings(-loadings * by_chance)
        influence = through_mean * self.imputation.residuals
        influence += through_chance * self.response.residuals
        return influence, loadings * self.inverse + through_mean


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The ``raw`` sample, the ``sample`` with the adjusted outcome, and the models between them."""

    raw: Sample
    sample: Sample
    strata: tuple[_AdjustedStratum, ...]
    notes: tuple[Note, ...]

    @cached_property
    def residuals(self) -> Floats:
        """The respondents' ``y - m``, and 0 for the others, with the strata end to end."""
        return np.concatenate([each.imputation.residuals * each.responded for each in self.strata])

    def outcome_model(self, model: OutcomeModel) -> OutcomeModel:
        """What stands for ``model`` on the adjusted outcome, which no logit can be fitted to."""
        if isinstance(model, RegressionModel) and model.logit:
            return _AroundImputation(model.description, self.strata)
        return model

    def trace(self, loadings: csr_array, n_groups: int) -> tuple[Floats, csr_array]:
        """Follow statistics back from the adjusted outcomes, on which they have ``loadings``.

        Gives each error group's influence through the two fits, and the loadings on the outcomes
        that were seen.
        """
        from scipy.sparse import csr_array, vstack

        influence, lines = np.zeros((loadings.shape[0], n_groups)), []
        ends = np.cumsum([len(each.responded) for each in self.strata])[:-1]
        for row, total in enumerate(influence):
            line = loadings[[row]].toarray()
            for each, part in zip(self.strata, np.split(line[0], ends), strict=True):
                if part.any():
                    by_unit, part[:] = each.trace(part)
                    total += np.bincount(each.imputation.group, by_unit, n_groups)
            lines.append(csr_array(line))
        return influence, csr_array(vstack(lines, format="csr")) if lines else loadings


@dataclass(frozen=True, eq=False)
class _AroundImputation:
    """The imputation model, plus a linear fit to what it leaves of the adjusted outcome."""

    description: str
    strata: tuple[_AdjustedStratum, ...]

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        fits: list[OutcomeFit] = []
        for stratum, each in zip(task.strata, self.strata, strict=True):
            terms = OutcomeTerms(stratum, task.matrix, task.min_clusters)
            common = common_part(terms, task.matrix.absorbed)
            fits.append(Corrected.of(each.imputation.fit, terms, common, stratum.outcome))
        return fits, []


def adjust_outcome(
    sample: Sample, outcome: OutcomeModel, separate: bool, min_clusters: int, groups: Ints | None
) -> Adjustment | None:
    """``None`` where there is nothing to adjust. ``groups`` gives each cluster's error group."""
    responded, matrix = sample.responded, sample.response_matrix
    if responded is None or matrix is None:
        return None
    if not responded.any():
        raise SupportError("No unit of these clusters has an outcome.")
    units, notes = split_strata(sample, separate), list[Note]()

    def regress(
        model: RegressionModel, variant: Sample, terms: ModelMatrix, name: str
    ) -> list[_WorkingModel]:
        # The variants have the same units and terms, so those are sorted and standardised once.
        strata = tuple(replace(each, sample=variant, memo=Memo()) for each in units)
        fits, found = model.fit(Task(variant, strata, terms, min_clusters, groups=groups))
        notes.extend(_renamed(note, name) for note in found)
        return [
            _WorkingModel(each, fit, each.cluster if groups is None else groups[each.cluster])
            for each, fit in zip(strata, fits, strict=True)
        ]

    model = outcome if isinstance(outcome, RegressionModel) else RegressionModel()
    weights = np.where(responded, 1.0, _UNSEEN) * (1 if sample.weights is None else sample.weights)
    filled = replace(sample, outcome=_filled(sample, responded, model.logit), weights=weights)
    asked = replace(sample, outcome=responded.astype(float), responded=None)
    imputations = regress(model, filled, matrix, "Imputation model")
    coarser = _without_small_levels(matrix, sample.averaged)
    responses = regress(RegressionModel(logit=True), asked, coarser, "Response model")
    strata = tuple(map(_AdjustedStratum, imputations, responses))

    adjusted = np.zeros(sample.n_rows)
    for each in strata:
        adjusted[each.imputation.stratum.rows] = each.imputation.fitted + each.correction
    notes += _overlap_notes(strata, min_clusters)
    # Without its response matrix, the new sample is not adjusted a second time.
    complete = replace(sample, outcome=adjusted, unadjusted=sample.outcome, response_matrix=None)
    return Adjustment(sample, complete, strata, tuple(notes))


def _filled(sample: Sample, responded: Bools, binary: bool) -> Floats:
    """The outcome, with its cell's usual value where it is missing."""
    cell, count = joint_codes([sample.subset, sample.treatment, *sample.exposure])
    seen = np.bincount(cell, responded)
    usual = np.full(count, sample.outcome[responded].mean())
    np.divide(np.bincount(cell, sample.outcome * responded), seen, out=usual, where=seen > 0)
    return np.where(responded, sample.outcome, (usual.round() if binary else usual)[cell])


def _without_small_levels(matrix: ModelMatrix, asked: Bools) -> ModelMatrix:
    """The terms of q, in which each set of fixed effects has one level for all its small ones."""
    absorbed = []
    for effect in matrix.absorbed:
        large = np.bincount(effect.codes, asked) >= _LEAST_LEVEL
        if large.any():
            codes, count = compress((large.cumsum() * large)[effect.codes])
            absorbed.append(FixedEffect(effect.name, codes, count))
    return replace(matrix, absorbed=tuple(absorbed)) if matrix.absorbed else matrix


def _renamed(note: Note, name: str) -> Note:
    text = note.text.replace("Outcome model", name).replace("outcome logit", name.lower())
    return Note(text.replace(" Simplify outcome_terms to avoid it.", ""))


def _overlap_notes(strata: tuple[_AdjustedStratum, ...], min_clusters: int) -> list[Note]:
    chances = np.concatenate([each.response.fitted for each in strata])
    if not (count := int(np.count_nonzero(chances < _LOW_CHANCE))):
        return []
    text = (
        f"The chance of having an outcome is under {_LOW_CHANCE:g} for {plural(count, 'unit')}, "
        f"and is taken to be at least {_LEAST_CHANCE:g}, so their part rests on the imputation "
        "model. If they only serve as neighbours, leave them out with focal=."
    )
    return [Note(text, serious=count > max(0.02 * len(chances), min_clusters))]
