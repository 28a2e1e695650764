"""A scikit-learn estimator as the outcome model, cross-fitted by cluster."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pyhetint._parallel import run_tasks
from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.nuisance.crossfit import Job, Learner, collected_warnings, features_of, task_folds
from pyhetint.nuisance.outcome.common import Corrected, common_part, fit_common
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.nuisance.protocols import OutcomeFit, Task
from pyhetint.sample.strata import Cell, Stratum

# The fewest training units for an arm.
_MIN_ARM = 10
# Up to this many exposures are all predicted at once, and the fitted estimators let go.
_MAX_EXPOSURES = 32
_MAX_STORED = 20_000_000


class _Predictor(NamedTuple):
    """One arm's fitted estimator for the ``units`` of one fold; without one, a ``mean``."""

    units: Ints
    learner: Learner | None = None
    model: Any = None
    mean: float = 0.0

    def predict(self, terms: Floats, exposures: Floats) -> Floats:
        """Exposures by units."""
        if self.learner is None:
            return np.full((len(exposures), len(self.units)), self.mean)
        own, lines = terms[self.units], []
        n_classes = 2 if self.learner.classifies else None
        for batch in np.array_split(exposures, min(len(exposures), 1 + own.size // 30_000)):
            features = np.hstack([np.tile(own, (len(batch), 1)), batch.repeat(len(own), axis=0)])
            values = self.learner.predict(self.model, features, n_classes)
            lines.append((values[:, 1] if n_classes else values).reshape(len(batch), -1))
        return np.vstack(lines)


class _RegressorFit(OutcomeFit):
    def __init__(self, stratum: Stratum, terms: Floats) -> None:
        self._stratum, self._terms = stratum, terms
        self._predictors: dict[int, list[_Predictor]] = {0: [], 1: []}
        self._stored: dict[Cell, Floats] = {}

    def add(self, z: int, predictor: _Predictor, ready: dict[tuple[int, ...], Floats]) -> None:
        """Take one fold's predictor, or its predictions at every exposure."""
        if not ready:
            self._predictors[z].append(predictor)
        for exposure, values in ready.items():
            line = self._stored.setdefault(Cell(z, exposure), np.empty(len(self._stratum)))
            line[predictor.units] = values

    def predict(self, cell: Cell) -> Floats:
        if cell in self._stored:
            return self._stored[cell].copy()
        values = np.full(len(self._stratum), np.nan)
        exposure = _exposure_features(self._stratum, cell)[None]
        for predictor in self._predictors[cell.z]:
            values[predictor.units] = predictor.predict(self._terms, exposure)[0]
        if len(self._stored) * len(values) < _MAX_STORED:
            self._stored[cell] = values.copy()
        return values


class _Regression(NamedTuple):
    """A job with the units' ``exposure``, those ``wanted`` at once, and a mean of last resort."""

    job: Job
    exposure: Floats
    wanted: dict[tuple[int, ...], Floats]
    spare: float


class RegressorModel:
    """``outcome=`` an estimator, fitted per own treatment on the terms and the exposure."""

    def __init__(self, estimator: Any) -> None:
        self._learner = Learner(estimator, "outcome")
        if self._learner.classifies:
            self._learner.require_probabilities()

    @property
    def classifies(self) -> bool:
        return self._learner.classifies

    @property
    def description(self) -> str:
        return f"{self._learner.name} by own treatment, cross-fitted"

    def fit(self, task: Task) -> tuple[list[OutcomeFit], list[Note]]:
        sample = task.sample
        if self._learner.classifies and sample.unadjusted is not None:
            raise DataError(
                'A classifier cannot be fitted to the outcome that missing="adjust" completes. Use '
                'outcome="logit", or a regressor.'
            )
        if self._learner.classifies and not np.isin(sample.outcome[sample.averaged], (0, 1)).all():
            raise DataError(
                f"outcome={self._learner.name} is a classifier, which needs an outcome of 0s and "
                "1s. Recode the outcome, or use a regressor."
            )
        if not task.matrix.absorbed:
            return self._cross_fit(task, [stratum.outcome for stratum in task.strata])
        terms = [OutcomeTerms(stratum, task.matrix, task.min_clusters) for stratum in task.strata]
        commons = [common_part(each, task.matrix.absorbed) for each in terms]
        # A classifier needs the 0s and 1s as they are.
        outcomes = [stratum.outcome for stratum in task.strata]
        if not self._learner.classifies:
            outcomes = [
                outcome - (fit_common(own, common, outcome).values() if common else 0.0)
                for own, common, outcome in zip(terms, commons, outcomes, strict=True)
            ]
        fits, notes = self._cross_fit(task, outcomes)
        text = (
            "The fixed effects are not among the outcome estimator's features. They are fitted by "
            "least squares, on all folds together."
        )
        corrected = [
            Corrected.of(fit, each, common, each.stratum.outcome)
            for fit, each, common in zip(fits, terms, commons, strict=True)
        ]
        return list(corrected), [*notes, Note(text)]

    def _cross_fit(self, task: Task, outcomes: list[Floats]) -> tuple[list[OutcomeFit], list[Note]]:
        sample, folds = task.sample, task_folds(task)
        everyone = np.concatenate(outcomes)
        fold = np.concatenate([folds[stratum.rows] for stratum in task.strata])
        spare = [everyone[fold != k].mean() for k in range(task.folds)]
        fits, jobs = [], []
        for number, stratum in enumerate(task.strata):
            terms, order = features_of(stratum, task)
            if task.matrix.factors:
                # Without its own column, a reference level would stand for any that a fold lacks.
                own = OutcomeTerms(stratum, task.matrix, task.min_clusters)
                terms = np.vstack([own.points, own.curve]).round(10).T
            fits.append(_RegressorFit(stratum, terms))
            exposure = np.array([_exposure_features(stratum, cell) for cell in stratum.cells])
            exposure, wanted = exposure[stratum.cell], _all_exposures(stratum)
            fold, arm = folds[stratum.rows[order]], sample.treatment[stratum.rows[order]]
            data = terms, outcomes[number], stratum.weights
            for z, held in itertools.product(np.unique(arm).tolist(), np.unique(fold).tolist()):
                train, test = order[(fold != held) & (arm == z)], order[fold == held]
                job = Job(self._learner, (task.seed, number, z, held), *data, train, test)
                jobs.append(_Regression(job, exposure, wanted, spare[held]))
        results = run_tasks(
            _regress, jobs, n_jobs=task.n_jobs, progress=task.progress, description="Outcome"
        )

        for (job, *_), (predictor, ready, _) in zip(jobs, results, strict=True):
            fits[job.key[1]].add(job.key[2], predictor, ready)
        notes = self._learner.notes(task, [each for *_, warned in results for each in warned])
        if plain := sum(predictor.learner is None for predictor, *_ in results):
            text = (
                f"In {plain:,} of {len(jobs):,} fits a mean from the other folds stands in for the "
                f"outcome estimator: the arm has under {_MIN_ARM} training units, or nothing "
                "varies."
            )
            notes.append(Note(text))
        return list(fits), notes


def _exposure_features(stratum: Stratum, cell: Cell) -> Floats:
    """A cell's exposure as numbers; one indicator per level where the levels are text."""
    exposure_map = stratum.sample.exposure_map
    if exposure_map.numeric:
        return stratum.exposure_values(cell)
    return (np.arange(len(exposure_map.labels)) == cell.exposure[0]).astype(float)


def _all_exposures(stratum: Stratum) -> dict[tuple[int, ...], Floats]:
    """Every exposure with its values, if there are few enough to predict them all."""
    counts = [len(edges) for edges in stratum.sample.exposure_map.levels]
    if math.prod(counts) > min(_MAX_EXPOSURES, _MAX_STORED // len(stratum)):
        return {}
    exposures = itertools.product(*map(range, counts))
    return {each: _exposure_features(stratum, Cell(0, each)) for each in exposures}


def _regress(
    regression: _Regression,
) -> tuple[_Predictor, dict[tuple[int, ...], Floats], list[tuple[str, bool]]]:
    job, exposure, wanted, spare = regression
    features, outcome = np.hstack([job.terms, exposure])[job.train], job.target[job.train]
    with collected_warnings() as warned:
        if not len(outcome):
            predictor = _Predictor(job.test, mean=spare)
        elif len(outcome) < _MIN_ARM or not np.ptp(outcome) or (features == features[0]).all():
            weights = None if job.weights is None else job.weights[job.train]
            predictor = _Predictor(job.test, mean=float(np.average(outcome, weights=weights)))
        else:
            predictor = _Predictor(job.test, job.learner, job.fit(features))
        if not wanted:
            return predictor, {}, warned
        predicted = predictor.predict(job.terms, np.array(list(wanted.values())))
    return predictor._replace(model=None), dict(zip(wanted, predicted, strict=True)), warned
