"""Both models fitted to a sample: all that is needed to score any effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import SupportError
from pyhetint.nuisance.aliasing import aliasing_notes
from pyhetint.nuisance.outcome.common import with_all_effects
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.protocols import (
    OutcomeFit,
    OutcomeModel,
    PropensityFit,
    PropensityModel,
    Task,
)
from pyhetint.nuisance.response import Adjustment, adjust_outcome
from pyhetint.nuisance.tuning import choose_matrix, outcome_loss, propensity_loss
from pyhetint.numerics.grouping import Groups, compress, count_distinct
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum, split_strata


@dataclass(frozen=True)
class Settings:
    """The options of an estimator.

    ``propensity`` is ``None`` for ``"ols"``. Without ``floor``, a cell that has no events is
    taken to be unable to have any.
    """

    estimator: str
    propensity: PropensityModel | None
    outcome: OutcomeModel
    average: str = "cluster"
    separate: bool = False
    normalize: bool = True
    trim: float | None = None
    min_clusters: int = 5
    folds: int = 5
    seed: int = 0
    n_jobs: int = 1
    progress: bool | str = False
    floor: bool = True


@dataclass(frozen=True, eq=False)
class FittedStratum:
    """A stratum with its two models.

    Attributes
    ----------
    group
        Each unit's error group: its cluster, unless errors are clustered more coarsely.
    start
        Where its units begin when all strata are laid end to end.
    memo
        What scoring works out for one component, kept for the others.
    """

    stratum: Stratum
    propensity: PropensityFit | None
    outcome: OutcomeFit
    group: Ints
    start: int
    trim: float | None
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def position(self) -> Ints:
        """Each unit's row in the caller's frame."""
        return self.stratum.sample.position[self.stratum.rows]

    @cached_property
    def inverse(self) -> Floats:
        """One over each unit's trimmed propensity; zero for an estimator without weights."""
        if self.propensity is None:
            return np.zeros(len(self.stratum))
        return 1 / np.maximum(self.propensity.observed, self.trim or 0.0)

    @cached_property
    def trimmed(self) -> Bools:
        if self.propensity is None or self.trim is None:
            return np.zeros(len(self.stratum), dtype=bool)
        return self.propensity.observed < self.trim

    @cached_property
    def residuals(self) -> Floats | None:
        """The outcome model's residuals, corrected for leverage, if it has such a correction."""
        return self.outcome.residuals(self.group)

    @cached_property
    def within_cell(self) -> Floats | None:
        """Each unit's probability of its counts given its cell, if the propensity can tell."""
        return None if self.propensity is None else self.propensity.within_cell()

    @cached_property
    def arms(self) -> set[int]:
        """The own treatments that were seen."""
        return {cell.z for cell in self.stratum.cells}

    @cached_property
    def by_group(self) -> Groups:
        """For sums within error groups."""
        return Groups(self.group)

    def groups_in(self, units: slice | Ints) -> Ints:
        """Some units' error groups, renumbered without gaps."""
        if not isinstance(units, slice):
            return compress(self.group[units])[0]
        return self.memo.once(
            (compress, units.start, units.stop), lambda: compress(self.group[units])[0]
        )

    @cached_property
    def support(self) -> dict[Cell, int]:
        """The number of error groups with an outcome in each observed cell."""
        return self.stratum.count_groups(self.group)

    def short_of_outcomes(self, least: int) -> list[Cell]:
        """The cells that missing outcomes leave with none, or take below ``least`` error groups."""
        return [
            cell
            for cell, span in self.stratum.cells.items()
            if not self.support[cell]
            or self.support[cell] < least <= count_distinct(self.group[span])
        ]

    def supporting(self, units: slice | Ints, inside: Bools) -> Ints:
        """The error groups of those among some units that are ``inside`` and have an outcome."""
        if (responded := self.stratum.responded) is not None:
            inside = inside & responded[units]
        return self.group[units] if inside.all() else self.group[units][inside]


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted strata of a sample.

    Attributes
    ----------
    groups
        Each cluster's error group, coded without gaps.
    outcome_task, propensity_task
        What each model was fitted to, with the matrix that it used.
    propensity_notes
        Those of the notes that another outcome on the same rows would share.
    adjustment
        Under ``missing="adjust"``, what made the outcome in ``sample`` complete.
    stand_in
        Whether other predictions stand in for the outcome model's, so that it must not be refitted.
    """

    settings: Settings
    strata: tuple[FittedStratum, ...]
    groups: Ints
    outcome_task: Task
    propensity_task: Task
    notes: tuple[Note, ...]
    propensity_notes: tuple[Note, ...] = ()
    adjustment: Adjustment | None = None
    stand_in: bool = False

    @property
    def sample(self) -> Sample:
        return self.outcome_task.sample

    @cached_property
    def unit_group(self) -> Ints:
        """The error group of every averaged unit, with the strata end to end."""
        return np.concatenate([fitted.group for fitted in self.strata])

    @cached_property
    def n_groups(self) -> int:
        """The length of an influence vector."""
        return int(self.groups.max()) + 1

    @cached_property
    def n_averaged_groups(self) -> int:
        return int(np.count_nonzero(np.bincount(self.unit_group)))

    @cached_property
    def propensity_knows_more(self) -> bool:
        """Whether the propensity has a term that the outcome model lacks."""
        propensity, outcome = (
            {*task.matrix.names, *(effect.name for effect in task.matrix.absorbed)}
            for task in (self.propensity_task, self.outcome_task)
        )
        return not propensity <= outcome

    @property
    def recipe(self) -> Recipe:
        sample = replace(
            self.adjustment.raw if self.adjustment else self.sample,
            outcome_matrices=(self.outcome_task.matrix,),
            propensity_matrices=(self.propensity_task.matrix,),
        )
        return Recipe(sample, replace(self.settings, n_jobs=1, progress=False), self.groups)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to repeat a fit on other clusters, keeping the terms that it chose."""

    sample: Sample
    settings: Settings
    groups: Ints

    def fit(self, groups: Ints) -> Fit:
        """Fit to the given error groups, repeats allowed."""
        copies = np.bincount(groups, minlength=self.groups.max() + 1)[self.groups]
        clusters = np.repeat(np.arange(len(self.groups)), copies)
        sample = self.sample.take(clusters)
        if not sample.averaged.any():
            raise SupportError("These clusters have no unit to average.")
        return fit_models(sample, self.settings, self.groups[clusters])


def fit_models(
    sample: Sample, settings: Settings, groups: Ints | None = None, like: Fit | None = None
) -> Fit:
    """Fit the propensity and the outcome model; ``groups`` gives each cluster's error group.

    ``like`` is a fit of another outcome under the same settings. If nothing else differs between
    the two samples, its strata and its propensity are used again.
    """
    model = settings.outcome
    adjustment = adjust_outcome(sample, model, settings.separate, settings.min_clusters, groups)
    if adjustment is not None:
        sample, model = adjustment.sample, adjustment.outcome_model(model)
    if like is not None and not _differ_in_outcome_alone(sample, like):
        like = None
    if like is None:
        strata = split_strata(sample, settings.separate)
    else:
        strata = tuple(fitted.stratum.in_sample(sample) for fitted in like.strata)
    task = Task(
        sample,
        strata,
        sample.outcome_matrices[0],
        settings.min_clusters,
        settings.folds,
        settings.seed,
        settings.n_jobs,
        settings.progress,
        groups,
    )
    if like is None:
        propensity_task, propensities, shared = _fit_propensity(task, settings)
    else:
        propensity_task, shared = like.propensity_task, list(like.propensity_notes)
        propensities = [fitted.propensity for fitted in like.strata]
    outcome_task, outcomes, notes = _fit_outcome(task, replace(settings, outcome=model))
    notes = [*shared, *(adjustment.notes if adjustment else ()), *notes]
    for matrix in dict.fromkeys([outcome_task.matrix, propensity_task.matrix]):
        notes += aliasing_notes(strata, matrix)

    fitted, start = [], 0
    for stratum, propensity, outcome in zip(strata, propensities, outcomes, strict=True):
        group = stratum.cluster if groups is None else groups[stratum.cluster]
        fitted.append(FittedStratum(stratum, propensity, outcome, group, start, settings.trim))
        start += len(stratum)
    if settings.trim is not None:
        touched = sum(int(each.trimmed.sum()) for each in fitted)
        text = f"trim={settings.trim:g} raised the propensity of {touched:,} of {start:,} units"
        notes.append(Note(f"{text} to that threshold."))
    groups = np.arange(sample.n_clusters) if groups is None else groups
    tasks = outcome_task, propensity_task
    every = tuple(dict.fromkeys(notes))
    return Fit(settings, tuple(fitted), groups, *tasks, every, tuple(shared), adjustment)


def _fit_propensity(
    task: Task, settings: Settings
) -> tuple[Task, Sequence[PropensityFit | None], list[Note]]:
    matrices = task.sample.propensity_matrices
    if settings.propensity is None:
        return replace(task, matrix=matrices[0]), [None] * len(task.strata), []
    task, notes = choose_matrix(task, matrices, propensity_loss, "propensity")
    fits, more = settings.propensity.fit(task)
    return task, fits, [*notes, *more]


def _fit_outcome(task: Task, settings: Settings) -> tuple[Task, list[OutcomeFit], list[Note]]:
    model, notes = settings.outcome, list[Note]()
    if settings.estimator != "ipw":
        regression = model if isinstance(model, RegressionModel) else RegressionModel()
        loss = partial(outcome_loss, regression)
        task, notes = choose_matrix(task, task.sample.outcome_matrices, loss, "outcome")
    task, shared = with_all_effects(task, task.sample.propensity_matrices[0])
    fits, more = model.fit(task)
    return task, fits, [*notes, *shared, *more]


def _differ_in_outcome_alone(sample: Sample, like: Fit) -> bool:
    other = like.sample
    rows = "position", "averaged", "responded", "treatment", "exposure", "weights"
    return (
        all(_equal(getattr(sample, name), getattr(other, name)) for name in rows)
        and len(sample.propensity_matrices) == len(other.propensity_matrices)
        and all(
            _equal(mine.values, theirs.values) and _equal(mine.complete, theirs.complete)
            for mine, theirs in zip(
                sample.propensity_matrices, other.propensity_matrices, strict=True
            )
        )
    )


def _equal(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)
