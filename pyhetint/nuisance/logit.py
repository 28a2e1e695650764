"""Each row's own probability of treatment, by a logit within its subset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._grouping import blocks, groups_of, joint_codes
from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.newton import Solver, maximize
from pyhetint.nuisance.protocols import Task
from pyhetint.nuisance.terms import standardize, whiten
from pyhetint.sample.arrays import Sample

# Too weak to move a regular fit; it keeps a separated one finite.
_RIDGE = 1e-9
_SEPARATED = 1e-7
# A score test's z past which the composition is taken to predict treatment.
_PREDICTS = 3.3


def expit(index: Floats) -> Floats:
    """The logistic function, kept strictly between 0 and 1."""
    return 1.0 / (1.0 + np.exp(-np.clip(index, -30.0, 30.0)))


@dataclass(frozen=True, eq=False)
class Logit:
    """A logit fitted to some of the sample's ``rows``; ``terms`` are whitened."""

    rows: Ints
    terms: Floats
    treatment: Floats
    weights: Floats | None
    coefficients: Floats
    converged: bool

    def probability(self, shift: Floats | float = 0.0) -> Floats:
        """The fitted probabilities, with ``shift`` added to the coefficients."""
        return expit((self.coefficients + shift) @ self.terms)

    def influence(self, gradient: Floats) -> Floats:
        """Each row's influence on a statistic that has this gradient in the coefficients."""
        fitted = self.probability()
        direction = np.linalg.solve(_information(self.terms, fitted, self.weights), gradient)
        return _weigh(self.treatment - fitted, self.weights) * (direction @ self.terms)


@dataclass(frozen=True, eq=False)
class UnitLogits:
    """The logits of every subset, and the probability that they give each row."""

    logits: tuple[Logit, ...]
    probability: Floats
    notes: tuple[Note, ...]


def fit_logit(rows: Ints, values: Floats, treatment: Floats, weights: Floats | None) -> Logit:
    """Maximum likelihood on raw terms, which are overwritten."""
    terms = whiten(standardize(values))
    totals = terms @ _weigh(treatment, weights)

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        value = coefficients @ (totals - _RIDGE / 2 * coefficients)
        gradient = totals - _RIDGE * coefficients
        for part in blocks(len(rows), len(terms), 4096):
            index, some = coefficients @ terms[:, part], None if weights is None else weights[part]
            capped = np.minimum(index, 700.0)
            odds = np.exp(capped)
            total = odds + 1.0
            value -= _weigh(np.log(total) + (index - capped), some).sum()
            gradient -= terms[:, part] @ _weigh(odds / total, some)
        return value, gradient

    def curvature(coefficients: Floats) -> Solver:
        return np.linalg.inv(_information(terms, expit(coefficients @ terms), weights)).dot

    # On whitened terms, the first Newton step from the constant model is free.
    rate = totals[0] / len(rows)
    start = np.clip(totals / (len(rows) * rate * (1 - rate)), -1.0, 1.0)
    start[0] = np.log(rate / (1 - rate))
    coefficients, converged = maximize(objective, curvature, start, len(rows))
    return Logit(rows, terms, treatment, weights, coefficients, converged)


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
        usable = task.design.complete[members]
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
        logit = fit_logit(rows, task.design.values.take(rows, axis=1), treatment, weights)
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
        along = sizes * _weigh(fitted * (1 - fitted), logit.weights) @ logit.terms.T
        slopes = np.linalg.solve(_information(logit.terms, fitted, logit.weights), along.T)
        for left in sizes - slopes.T @ logit.terms:
            scores = np.bincount(cluster, left * _weigh(logit.treatment - fitted, logit.weights))
            if np.abs(left).max() > 1e-4 and abs(scores.sum()) > _PREDICTS * np.linalg.norm(scores):
                text = (
                    "The number of neighbours predicts treatment, and this propensity model leaves "
                    "it out. Add count() to the covariates, with by= if there are subsets."
                )
                return [Note(text, serious=True)]
    return []


def _weigh(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights


def _information(terms: Floats, fitted: Floats, weights: Floats | None) -> Floats:
    information = _RIDGE * np.eye(len(terms))
    root = np.sqrt(_weigh(fitted * (1 - fitted), weights))
    for part in blocks(len(root), len(terms), 4096):
        scaled = terms[:, part] * root[part]
        information += scaled @ scaled.T
    return information
