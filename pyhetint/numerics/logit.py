"""A binary logit by maximum likelihood, on whitened terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.newton import Solver, maximize
from pyhetint.numerics.standardize import standardize, whiten

# Too weak to move a regular fit; it keeps a separated one finite.
_RIDGE = 1e-9


def expit(index: Floats) -> Floats:
    """The logistic function, kept strictly between 0 and 1."""
    return 1.0 / (1.0 + np.exp(-np.clip(index, -30.0, 30.0)))


@dataclass(frozen=True, eq=False)
class Logit:
    """A logit fitted to some ``rows``; ``terms`` are whitened."""

    rows: Ints
    terms: Floats
    response: Floats
    weights: Floats | None
    coefficients: Floats
    converged: bool

    def probability(self, shift: Floats | float = 0.0) -> Floats:
        """The fitted probabilities, with ``shift`` added to the coefficients."""
        return expit((self.coefficients + shift) @ self.terms)

    def influence(self, gradient: Floats) -> Floats:
        """Each row's influence on a statistic that has this gradient in the coefficients."""
        fitted = self.probability()
        direction = np.linalg.solve(information(self.terms, fitted, self.weights), gradient)
        return weigh(self.response - fitted, self.weights) * (direction @ self.terms)


def fit_logit(rows: Ints, values: Floats, response: Floats, weights: Floats | None) -> Logit:
    """Maximum likelihood on raw terms, which are overwritten."""
    terms = whiten(standardize(values))
    totals = terms @ weigh(response, weights)

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        value = coefficients @ (totals - _RIDGE / 2 * coefficients)
        gradient = totals - _RIDGE * coefficients
        for part in blocks(len(rows), len(terms), 4096):
            index, some = coefficients @ terms[:, part], None if weights is None else weights[part]
            capped = np.minimum(index, 700.0)
            odds = np.exp(capped)
            total = odds + 1.0
            value -= weigh(np.log(total) + (index - capped), some).sum()
            gradient -= terms[:, part] @ weigh(odds / total, some)
        return value, gradient

    def curvature(coefficients: Floats) -> Solver:
        return np.linalg.inv(information(terms, expit(coefficients @ terms), weights)).dot

    # On whitened terms, the first Newton step from the constant model is free.
    rate = totals[0] / len(rows)
    start = np.clip(totals / (len(rows) * rate * (1 - rate)), -1.0, 1.0)
    start[0] = np.log(rate / (1 - rate))
    coefficients, converged = maximize(objective, curvature, start, len(rows))
    return Logit(rows, terms, response, weights, coefficients, converged)


def weigh(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights


def information(terms: Floats, fitted: Floats, weights: Floats | None) -> Floats:
    total = _RIDGE * np.eye(len(terms))
    root = np.sqrt(weigh(fitted * (1 - fitted), weights))
    for part in blocks(len(root), len(terms), 4096):
        scaled = terms[:, part] * root[part]
        total += scaled @ scaled.T
    return total
