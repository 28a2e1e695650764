"""Each row's own probability of treatment, by a logit within its subset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.grouping import groups_of, joint_codes
from pyhetint.numerics.logit import Logit, fit_logit, information, weigh
from pyhetint.sample.arrays import Sample

_SEPARATED = 1e-7
# A score test's z past which the composition is taken to predict treatment.
_PREDICTS = 3.3


@dataclass(frozen=True, eq=False)
class UnitLogits:
    """The logits of every subset, and the probability that they give each row."""

    logits: tuple[Logit, ...]
    probability: Floats
    notes: tuple[Note, ...]


def fit_unit_logits(task: Task) -> UnitLogits:
    """One logit per subset or, with separate sizes, per subset and composition.

    A row without covariates, or without a weight, gets its group's treatment rate.
    """
    sample = task.sample
    group = sample.subset
    if task.strata[0].separate:
        group, _ = joint_codes([sample.subset, *sample.composition])
    probability = np.empty(sample.n_rows)
    logits, notes = [], []
    for _, members in groups_of(group):
        usable = task.matrix.complete[members]
        if sample.weights is not None:
            usable &= sample.weights[members] > 0
        rows = members[usable]
        treatment = sample.treatment[rows].astype(float)
        varies = len(rows) and treatment.min() < treatment.max()
        if not (varies and usable.all()):
            probability[members] = sample.treatment[members].mean()
        if not varies:
            continue
        weights = None if sample.weights is None else sample.weights[rows]
        weights = None if weights is None else weights / weights.mean()
        logit = fit_logit(rows, task.matrix.values.take(rows, axis=1), treatment, weights)
        probability[rows] = fitted = logit.probability()
        logits.append(logit)
        name = sample.subset_names[sample.subset[rows[0]]]
        notes += _troubles(logit, fitted, f" for {name}" if name else "")
    return UnitLogits(tuple(logits), probability, tuple(notes))


def _troubles(logit: Logit, fitted: Floats, where: str) -> list[Note]:
    if certain := np.count_nonzero(np.abs(fitted - 0.5) > 0.5 - _SEPARATED):
        text = (
            f"Separation: the covariates predict treatment perfectly in {certain:,} rows{where}, "
            "so their other cells have no overlap. Simplify propensity_terms or narrow focal=."
        )
        return [Note(text, serious=True)]
    if not logit.converged:
        text = f"The treatment logit{where} did not converge. Simplify propensity_terms."
        return [Note(text, serious=True)]
    return []


def size_notes(sample: Sample, logits: UnitLogits) -> list[Note]:
    """A warning, for models that rest on the logits alone, if the composition belongs in them."""
    for logit in logits.logits:
        sizes = sample.composition[:, logit.rows].astype(float)
        fitted, cluster = logit.probability(), sample.cluster[logit.rows]
        along = sizes * weigh(fitted * (1 - fitted), logit.weights) @ logit.terms.T
        slopes = np.linalg.solve(information(logit.terms, fitted, logit.weights), along.T)
        for left in sizes - slopes.T @ logit.terms:
            scores = np.bincount(cluster, left * weigh(logit.response - fitted, logit.weights))
            if np.abs(left).max() > 1e-4 and abs(scores.sum()) > _PREDICTS * np.linalg.norm(scores):
                text = (
                    "The number of neighbours predicts treatment, and this propensity model leaves "
                    "it out. Add count() to the covariates, with by= if there are subsets."
                )
                return [Note(text, serious=True)]
    return []
