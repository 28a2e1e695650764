"""A binary logit by maximum likelihood, on whitened terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhetint._types import Floats
from pyhetint.numerics.grouping import blocks
from pyhetint.numerics.newton import WORTH_ROUGH, Solver, maximize
from pyhetint.numerics.standardize import cross_products

# Too weak to move a regular fit; it keeps a separated one finite.
_RIDGE = 1e-9


def expit(index: Floats) -> Floats:
    """The logistic function, kept strictly between 0 and 1."""
    odds = np.exp(-np.clip(index, -30.0, 30.0))
    odds += 1.0
    return 1.0 / odds


@dataclass(frozen=True, eq=False)
class LogitLikelihood:
    """The likelihood of a response of 0 and 1.

    Attributes
    ----------
    terms
        Whitened, with the constant first.
    ridge
        The penalty on each term's coefficient.
    """

    terms: Floats
    response: Floats
    weights: Floats | None
    ridge: Floats | float = 0.0

    def fit(self) -> Logit:
        size = len(self.response)
        rough = partial(self._objective, precision=np.float32) if size >= WORTH_ROUGH else None
        return Logit(self, *maximize(self._objective, self.curvature, self._start(), size, rough))

    def index(self, point: Floats, part: slice = slice(None)) -> Floats:
        """The log odds of some rows."""
        return point @ self.terms[:, part]

    def gradient(self, by_index: Floats) -> Floats:
        """Turn a derivative in each row's log odds into one in the parameters."""
        return self.terms @ by_index

    def curvature(self, point: Floats) -> Solver:
        """A function that applies the inverse of the information."""
        return np.linalg.inv(self._information(self._variance(point))).dot

    @cached_property
    def _penalty(self) -> Floats:
        return np.full(len(self.terms), _RIDGE) + self.ridge

    @cached_property
    def _totals(self) -> Floats:
        return self.gradient(weigh(self.response, self.weights))

    def _start(self) -> Floats:
        total = len(self.response) if self.weights is None else self.weights.sum()
        rate, start = self._totals[0] / total, np.zeros(len(self._totals))
        if self.weights is None:
            # On whitened terms, the first Newton step from the constant model is free.
            slopes = slice(1, len(self.terms))
            start[slopes] = np.clip(self._totals[slopes] / (total * rate * (1 - rate)), -1.0, 1.0)
        start[0] = np.log(rate / (1 - rate))
        return start

    def _objective(self, point: Floats, precision: type = float) -> tuple[float, Floats]:
        shrink, expected = self._penalty * point, np.empty(len(self.response))
        value = point @ (self._totals - shrink / 2)
        for part in blocks(len(expected), len(self.terms), 4096):
            weights = None if self.weights is None else self.weights[part]
            index: Floats = self.index(point, part).astype(precision, copy=False)
            capped = np.minimum(index, 80.0)
            odds = np.exp(capped)
            total = odds + 1.0
            value -= float(weigh(np.log(total) + (index - capped), weights).sum())
            np.divide(weigh(odds, weights), total, out=expected[part])
        return value, self._totals - shrink - self.gradient(expected)

    def _variance(self, point: Floats) -> Floats:
        fitted = expit(self.index(point))
        return weigh(fitted * (1 - fitted), self.weights)

    def _information(self, variance: Floats) -> Floats:
        """The terms' block of the information."""
        total, root = np.diag(self._penalty[: len(self.terms)]), np.sqrt(variance)
        for part in blocks(len(root), len(self.terms), 4096):
            total += cross_products(self.terms[:, part] * root[part])
        return total


@dataclass(frozen=True, eq=False)
class Logit:
    """A fitted logit. ``point`` holds the terms' coefficients, then any fixed effects."""

    likelihood: LogitLikelihood
    point: Floats
    converged: bool

    @property
    def coefficients(self) -> Floats:
        return self.point[: len(self.likelihood.terms)]

    @cached_property
    def fitted(self) -> Floats:
        """Each row's probability of a 1."""
        return expit(self.likelihood.index(self.point))

    def project(self, by_index: Floats) -> Floats:
        """The change in each row's log odds when the rows' scores change by ``by_index``."""
        return self.likelihood.index(self._solve(self.likelihood.gradient(by_index)))

    def influence(self, by_index: Floats) -> Floats:
        """Each row's influence on a statistic with this derivative in the rows' log odds."""
        residual = weigh(self.likelihood.response - self.fitted, self.likelihood.weights)
        return residual * self.project(by_index)

    @cached_property
    def _solve(self) -> Solver:
        return self.likelihood.curvature(self.point)


def weigh(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights
