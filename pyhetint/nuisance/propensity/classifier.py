"""A scikit-learn classifier as the propensity model, cross-fitted by cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyhetint._parallel import run_tasks
from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.crossfit import Job, Learner, collected_warnings, features_of, task_folds
from pyhetint.nuisance.propensity.independent import TINY
from pyhetint.nuisance.propensity.offsets import fit_offsets
from pyhetint.nuisance.propensity.tabulated import Offset, TableFit, offset_table
from pyhetint.nuisance.protocols import PropensityFit, Task

# The fewest training units for a class, enough for an estimator's own five folds.
_MIN_CLASS = 5


class ClassifierModel:
    """``propensity=`` a classifier, which predicts the cell from the terms."""

    def __init__(self, estimator: Any) -> None:
        self._learner = Learner(estimator, "propensity")
        self._learner.require_probabilities()

    @property
    def description(self) -> str:
        return f"{self._learner.name}, cross-fitted"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        folds, jobs = task_folds(task), []
        offsets, troubles = fit_offsets(task)
        bases = [offset_table(offset) for offset in offsets]
        for number, stratum in enumerate(task.strata):
            terms, order = features_of(stratum, task)
            fold, data = folds[stratum.rows[order]], (terms, stratum.cell, stratum.weights)
            for held in np.unique(fold).tolist():
                train = order[fold != held]
                train = train[np.bincount(stratum.cell[train])[stratum.cell[train]] >= _MIN_CLASS]
                key = (task.seed, number, held)
                jobs.append(Job(self._learner, key, *data, train, order[fold == held]))
        results = run_tasks(
            _classify, jobs, n_jobs=task.n_jobs, progress=task.progress, description="Propensity"
        )

        learned = [np.full_like(base, np.nan) for base in bases]
        for job, (classes, predicted, _) in zip(jobs, results, strict=True):
            learned[job.key[1]][np.ix_(classes, job.test)] = predicted.T
        notes = self._learner.notes(task, [each for *_, warned in results for each in warned])
        notes += _fallback_notes(task, bases, learned)
        if task.matrix.absorbed:
            notes.append(_add_fixed_effects(task, bases, learned))
        fits = [_blend(*parts) for parts in zip(offsets, bases, learned, strict=True)]
        return list(fits), [*troubles, *notes]


def _add_fixed_effects(task: Task, bases: list[Floats], learned: list[Floats]) -> Note:
    """Scale the learned probabilities as the fixed effects scale those of the offset."""
    without, _ = fit_offsets(replace(task, matrix=replace(task.matrix, absorbed=())))
    for table, base, offset in zip(learned, bases, without, strict=True):
        table *= base / np.maximum(offset_table(offset), TINY)
    return Note(
        "The classifier does not see the fixed effects: they scale its probabilities as they do "
        "those of the unit-level logit."
    )


def _classify(job: Job) -> tuple[Ints, Floats, list[tuple[str, bool]]]:
    """The cells that were learned, and their probabilities: test units by cells."""
    classes, target = np.unique(job.target[job.train], return_inverse=True)
    if len(classes) < 2 or not job.terms.shape[1]:
        shares = np.bincount(target, None if job.weights is None else job.weights[job.train])
        return classes, np.tile(shares, (len(job.test), 1)), []
    # Some estimators insist on classes 0, 1, ... without gaps.
    job = job._replace(target=np.searchsorted(classes, job.target))
    with collected_warnings() as warned:
        model = job.fit(job.terms[job.train])
        predicted = job.learner.predict(model, job.terms[job.test], len(classes))
    return classes, predicted, warned


def _blend(offset: Offset, base: Floats, learned: Floats) -> PropensityFit:
    """Cells without a positive prediction keep ``base``; the others share what is left."""
    usable = (base > 0) & (learned > 0)
    kept = np.where(usable, 0.0, base)
    left = np.maximum(1 - kept.sum(axis=0), (base * usable).sum(axis=0))
    shares = np.where(usable, learned, 0.0)
    table = kept + shares / np.where(usable.any(axis=0), shares.sum(axis=0), 1.0) * left
    treated = np.array([cell.z for cell in offset.stratum.cells]) @ table / table.sum(axis=0)
    return TableFit(offset, table, treated)


def _fallback_notes(task: Task, bases: list[Floats], learned: list[Floats]) -> list[Note]:
    rare = rare_units = zeros = own_zeros = 0
    for stratum, base, table in zip(task.strata, bases, learned, strict=True):
        own = table[stratum.cell, np.arange(len(stratum))]
        rare += int(np.count_nonzero(np.isnan(table).any(axis=1)))
        rare_units += int(np.count_nonzero(np.isnan(own)))
        zeros += int(np.count_nonzero((table <= 0) & (base > 0)))
        own_zeros += int(np.count_nonzero(own <= 0))
    texts = []
    if rare:
        texts.append(
            f"{rare:,} cells have fewer than {_MIN_CLASS} training units in some fold, and there "
            f"take the unit-level logit's probability; this sets {rare_units:,} units' weights."
        )
    if zeros:
        texts.append(
            f"The classifier gave a possible cell probability 0 in {zeros:,} cases, which take the "
            f"unit-level logit's instead; this sets {own_zeros:,} units' weights."
        )
    if not all(len(stratum.terms(task.matrix)) for stratum in task.strata):
        texts.append("Where no term varies, cell frequencies stand in for the classifier.")
    return [Note(text) for text in texts]
