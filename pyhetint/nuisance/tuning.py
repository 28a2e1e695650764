"""Choosing a sieve's degree by leaving out one cluster at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.propensity.unit_logits import fit_unit_logits
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.leverage import correct
from pyhetint.numerics.logit import expit
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.arrays import ModelMatrix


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
        errors = model.fit_stratum(stratum, task).residuals(origin, power=1.0)
        total += _total(errors**2, stratum.weights)
    return total


def propensity_loss(task: Task) -> float:
    """The log loss of the treatment logits, each refitted by one Newton step without a cluster."""
    total = 0.0
    for logit in fit_unit_logits(task).logits:
        fitted = logit.probability()
        variance = fitted * (1 - fitted)
        root = np.sqrt(variance if logit.weights is None else variance * logit.weights)
        scaled = logit.terms * root
        kept, inverse = inverse_root(scaled @ scaled.T)
        working = root * (logit.response - fitted) / variance
        left_out, _ = correct(inverse @ scaled[kept], working, task.sample.origin[logit.rows], 1.0)
        index = logit.coefficients @ logit.terms - (left_out - working) / root
        total -= _total(np.log(expit(index * (2 * logit.response - 1))), logit.weights)
    return total


def _total(losses: Floats, weights: Floats | None) -> float:
    return float(losses.sum() if weights is None else losses @ weights)
