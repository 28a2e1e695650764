"""Pivoted Cholesky factors, which also pick out the lines of a matrix that are not redundant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints


class Pivoted(NamedTuple):
    """``matrix[order][:, order]`` is ``factor @ factor.T``; the factor has a column per rank."""

    order: Ints
    factor: Floats

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def kept(self) -> Ints:
        return self.order[: self.rank]

    def whiten(self, values: Floats) -> Floats:
        """Lines of values, one for each kept line of the matrix, made uncorrelated."""
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor[: self.rank], values, lower=True, check_finite=False)

    def inverse(self) -> Floats:
        """The inverse of the kept lines' block."""
        from scipy.linalg.lapack import dpotri

        lower, _ = dpotri(self.factor[: self.rank], lower=1)
        return lower + np.tril(lower, -1).T


def pivoted(matrix: Floats, tolerance: float) -> Pivoted:
    """Factor a semidefinite matrix, until no line has more than ``tolerance`` of its own left."""
    from scipy.linalg.lapack import dpstrf

    factor, order, rank, _ = dpstrf(matrix, tol=tolerance, lower=1)
    return Pivoted(order - 1, np.tril(factor[:, :rank]))
