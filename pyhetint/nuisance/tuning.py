"""Choosing a sieve's degree by leaving out one cluster at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyhetint._types import Note
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.propensity.loss import propensity_loss
from pyhetint.nuisance.protocols import Task
from pyhetint.sample.arrays import ModelMatrix

__all__ = ["choose_matrix", "outcome_loss", "propensity_loss"]


def choose_matrix(
    task: Task, candidates: tuple[ModelMatrix, ...], loss: Callable[[Task], float], model: str
) -> tuple[Task, list[Note]]:
    """The task with the candidate of least loss; a tie goes to the lower degree."""
    best = candidates[0]
    if len(candidates) > 1:
        losses = np.array([loss(replace(task, matrix=matrix)) for matrix in candidates])
        best = candidates[int(np.argmax(losses <= losses.min() * (1 + 1e-9)))]
    text = f"Cross-validation by cluster chose a sieve of degree {best.degree} for the {model}."
    return replace(task, matrix=best), [] if best.degree is None else [Note(text)]


def outcome_loss(model: RegressionModel, task: Task) -> float:
    """The squared error of predicting each cluster's outcomes from the others'."""
    total = 0.0
    for stratum in task.strata:
        origin = stratum.sample.origin[stratum.rows]
        errors = model.fit_stratum(stratum, task)[0].residuals(origin, power=1.0)
        total += float(errors @ (errors if stratum.weights is None else errors * stratum.weights))
    return total
