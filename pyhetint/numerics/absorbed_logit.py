"""A binary logit with sets of penalised fixed effects, which never become dummies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.logit import LogitLikelihood
from pyhetint.numerics.newton import Solver

# Past this many parameters outside the largest set, conjugate gradients replace an inverse.
_MAX_DENSE = 600


class Levels(NamedTuple):
    """One set of fixed effects: each row's level, and the penalty on each level's effect."""

    codes: Ints
    ridge: Floats

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.ridge))


@dataclass(frozen=True, eq=False)
class AbsorbedLikelihood(LogitLikelihood):
    """The parameters are the terms' coefficients, then each set's effects; the largest is last."""

    sets: tuple[Levels, ...] = ()

    def index(self, point: Floats, part: slice = slice(None)) -> Floats:
        index = point[: len(self.terms)] @ self.terms[:, part]
        for levels, start in zip(self.sets, self._starts, strict=False):
            index += point[start:].take(levels.codes[part])
        return index

    def gradient(self, by_index: Floats) -> Floats:
        return np.concatenate([self.terms @ by_index, *(s.total(by_index) for s in self.sets)])

    def curvature(self, point: Floats) -> Solver:
        """The last set's block is diagonal, so the rest is solved by its Schur complement."""
        variance, last = self._variance(point), self.sets[-1]
        diagonal = last.total(variance) + last.ridge
        block, cross = self._blocks(variance)
        solve_rest = _complement_solver(block, cross, diagonal)

        def solve(gradient: Floats) -> Floats:
            rest, own = np.split(gradient, [self._starts[-2]])
            step = solve_rest(rest - cross @ (own / diagonal))
            return np.concatenate([step, (own - cross.T @ step) / diagonal])

        return solve

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum([len(self.terms), *(len(levels.ridge) for levels in self.sets)])

    @cached_property
    def _penalty(self) -> Floats:
        return np.concatenate([super()._penalty, *(levels.ridge for levels in self.sets)])

    def _blocks(self, variance: Floats) -> tuple[Any, Any]:
        """The information without the last set, and that between the rest and the last set."""
        by_term = [np.array([s.total(term * variance) for term in self.terms]) for s in self.sets]
        if len(self.sets) == 1:
            return self._information(variance), by_term[0]
        from scipy import sparse

        def crossed(first: Levels, second: Levels) -> Any:
            if first is second:
                return sparse.diags(first.total(variance) + first.ridge)
            shape = len(first.ridge), len(second.ridge)
            return sparse.csr_array((variance, (first.codes, second.codes)), shape=shape)

        lines = [[sparse.csr_array(block) for block in (self._information(variance), *by_term)]]
        for first, along in zip(self.sets[:-1], by_term, strict=False):
            lines.append([sparse.csr_array(along.T), *(crossed(first, s) for s in self.sets)])
        whole = sparse.csr_array(sparse.bmat(lines))
        return whole[:, : whole.shape[0]], whole[:, whole.shape[0] :]


def _complement_solver(block: Any, cross: Any, diagonal: Floats) -> Solver:
    """Applies the inverse of ``block - cross @ diag(1 / diagonal) @ cross.T``."""
    if isinstance(block, np.ndarray):
        return np.linalg.inv(block - (cross / diagonal) @ cross.T).dot
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, cg

    scaled = cross @ sparse.diags(1 / diagonal)
    if block.shape[0] <= _MAX_DENSE:
        return np.linalg.inv((block - scaled @ cross.T).toarray()).dot
    complement = LinearOperator(
        block.shape, lambda step: block @ step - scaled @ (step @ cross), dtype=float
    )
    own = block.diagonal() - scaled.multiply(cross) @ np.ones(len(diagonal))
    jacobi = sparse.diags(1 / np.maximum(own, 1e-12 * block.diagonal()))
    return lambda gradient: cg(complement, gradient, rtol=1e-5, maxiter=300, M=jacobi)[0]
