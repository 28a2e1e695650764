"""The default and the factored propensity: independence as an offset, corrected by softmaxes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.propensity.independent import TINY, Independent, logit_influence, nudged
from pyhetint.nuisance.propensity.unit_logits import UnitLogits, fit_unit_logits
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.newton import Solver
from pyhetint.numerics.softmax import Softmax, probabilities
from pyhetint.numerics.standardize import whiten
from pyhetint.sample.strata import Cell, Stratum


class _Choice(NamedTuple):
    """One factor of the probability: which of ``classes`` the units in ``span`` fell in.

    A class with an empty exposure stands for a whole arm. ``own`` is false where the arm is given.
    """

    classes: list[Cell]
    span: slice
    chosen: Ints
    own: bool

    def offset(self, model: Independent, stratum: Stratum) -> Floats:
        base = model.cells(stratum.rows, self.classes, self.own)
        starts = self.span.start + np.searchsorted(self.chosen, np.arange(len(base) + 1))
        for line, start, end in zip(base, starts, starts[1:], strict=False):
            np.maximum(line[start:end], TINY, out=line[start:end])
        return base


@dataclass(frozen=True, eq=False)
class _Stage:
    """A fitted choice. ``base`` and ``terms`` cover all the stratum's units."""

    choice: _Choice
    model: Softmax
    coefficients: Floats
    converged: bool
    base: Floats
    terms: Floats

    @cached_property
    def table(self) -> Floats:
        """Classes by all the stratum's units. The default estimator does without it."""
        return probabilities(self.base, self.terms, self.coefficients)

    @cached_property
    def solve(self) -> Solver:
        return self.model.curvature(self.coefficients)

    def through(self, by_log: Floats) -> Floats:
        """Turn derivatives in the log probabilities into derivatives in the linear indices."""
        return by_log - self.table * by_log.sum(axis=0)


def _fit_stage(choice: _Choice, offset: Independent, stratum: Stratum, terms: Floats) -> _Stage:
    base, span = choice.offset(offset, stratum), choice.span
    weights = None if stratum.weights is None else stratum.weights[span]
    model = Softmax(base[:, span], terms[:, span], choice.chosen, weights)
    coefficients, converged = model.fit()
    return _Stage(choice, model, coefficients, converged, base, terms)


@dataclass(frozen=True, eq=False)
class _StagedFit(PropensityFit):
    stratum: Stratum
    terms: Floats
    logits: UnitLogits
    stages: list[_Stage]

    @cached_property
    def observed(self) -> Floats:
        product = np.ones(len(self.stratum))
        for stage in self.stages:
            product[stage.choice.span] *= stage.model.observed(stage.coefficients)
        return np.maximum(product, TINY, out=product)

    def probability(self, cell: Cell) -> Floats:
        product = np.ones(len(self.stratum))
        for stage in self.stages:
            for line, option in zip(stage.table, stage.choice.classes, strict=True):
                if option in (cell, Cell(cell.z, ())):
                    product *= line
        return product

    @property
    def _treated_classes(self) -> Floats:
        return np.array([float(cell.z) for cell in self.stages[0].choice.classes])

    def treated(self) -> Floats:
        return self._treated_classes @ self.stages[0].table

    def _score_terms(self, stage: _Stage, change: Floats) -> Floats:
        """The change in a stage's total score when its probabilities change by ``change``."""
        return -stage.model.total_score(change[:, stage.choice.span])

    @cached_property
    def _slopes(self) -> Floats:
        """Per logit coefficient, the total derivatives of log observed and of log treated."""
        sample, slopes = self.stratum.sample, []
        for model, step in nudged(sample, self.logits):
            slope = np.zeros((2, len(self.stratum)))
            for stage in self.stages:
                moved = stage.choice.offset(model, self.stratum) - stage.base
                index = moved / np.maximum(stage.base, 1e-300) / step
                change = stage.table * (index - (stage.table * index).sum(axis=0))
                index += stage.solve(self._score_terms(stage, change)) @ self.terms
                index -= (stage.table * index).sum(axis=0)
                span, chosen = stage.choice.span, stage.choice.chosen
                slope[0, span] += index[chosen, np.arange(span.start, span.stop)]
                if stage is self.stages[0]:
                    slope[1] = (self._treated_shares * index).sum(axis=0)
            slopes.append(slope)
        return np.reshape(slopes, (-1, 2, len(self.stratum)))

    @property
    def _treated_shares(self) -> Floats:
        """The first stage's classes by units: each one's share of the probability of treatment."""
        table = self._treated_classes[:, None] * self.stages[0].table
        return table / np.maximum(table.sum(axis=0), TINY)

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        stratum, sample = self.stratum, self.stratum.sample
        by_unit = np.zeros(len(stratum))
        for stage in self.stages:
            span, chosen = stage.choice.span, stage.choice.chosen
            by_log = np.zeros_like(stage.table)
            by_log[chosen, np.arange(span.start, span.stop)] = by_observed[span]
            if by_treated is not None and stage is self.stages[0]:
                by_log += by_treated * self._treated_shares
            index = stage.solve(stage.through(by_log) @ self.terms.T) @ self.terms[:, span]
            score = index[chosen, np.arange(len(chosen))] - (stage.table[:, span] * index).sum(0)
            score = score if stratum.weights is None else score * stratum.weights[span]
            by_unit[span] += score
        gradient = self._slopes[:, 0] @ by_observed
        if by_treated is not None:
            gradient += self._slopes[:, 1] @ by_treated
        own = np.bincount(stratum.cluster, by_unit - by_unit.mean(), sample.n_clusters)
        return own + logit_influence(sample, self.logits, gradient)


@dataclass(frozen=True)
class MultinomialModel:
    """One softmax over the cells or, if ``factored``, one for treatment and one per arm."""

    factored: bool = False

    @property
    def description(self) -> str:
        if self.factored:
            return "logit for treatment, then multinomial logit for exposure"
        return "multinomial logit over the cells"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        logits = fit_unit_logits(task)
        offset = Independent(task.sample, logits.probability)
        fits: list[PropensityFit] = []
        notes = list(logits.notes)
        for stratum in task.strata:
            terms = whiten(stratum.terms(task.matrix))
            stages = [_fit_stage(c, offset, stratum, terms) for c in self._choices(stratum)]
            fits.append(_StagedFit(stratum, terms, logits, stages))
            if not all(stage.converged for stage in stages):
                text = (
                    f"The propensity model{stratum.where} did not converge. Group the exposures "
                    "with bins=, or simplify propensity_terms."
                )
                notes.append(Note(text, serious=True))
        return fits, notes

    def _choices(self, stratum: Stratum) -> list[_Choice]:
        everyone = slice(0, len(stratum))
        if not self.factored:
            return [_Choice(list(stratum.cells), everyone, stratum.cell, own=True)]
        arms = sorted({cell.z for cell in stratum.cells})
        treatment = stratum.sample.treatment[stratum.rows].astype(np.intp) - arms[0]
        choices = [_Choice([Cell(z, ()) for z in arms], everyone, treatment, own=True)]
        for z in arms:
            cells, span = [cell for cell in stratum.cells if cell.z == z], stratum.arm(z)
            choices.append(
                _Choice(cells, span, stratum.cell[span] - stratum.cell[span.start], False)
            )
        return choices
