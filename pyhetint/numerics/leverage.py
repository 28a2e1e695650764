"""Correcting residuals for the leverage of their cluster, as in CR2."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import count

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import groups_of, index_type

# Below this summed leverage a polynomial beats eigenvalues. It has this relative accuracy.
_SMALL = 0.15
_ACCURACY = 1e-10
_SATURATED = 1 - 1e-8


class Correction:
    """Multiplies each block's residuals by ``(I - H) ** -power``, H its part of the hat matrix.

    A power of 1/2 is CR2; a power of 1 gives the errors of leaving the block out. ``basis`` is
    terms by units, such that ``basis.T @ basis`` agrees with the hat matrix within blocks. Nothing
    here depends on the outcome, so several can share it.

    Attributes
    ----------
    saturated
        The units that are fitted exactly whatever their outcome.
    """

    def __init__(self, basis: Floats, block: Ints, power: float) -> None:
        own = np.einsum("ij,ij->j", basis, basis)
        self.saturated: Bools = own > _SATURATED
        self._alone = 1 / np.where(self.saturated, 1.0, 1 - own) ** power
        self._together: list[tuple[Ints, Callable[[Floats], Floats]]] = []
        order = np.arange(len(block))
        if (block[1:] < block[:-1]).any():
            order = np.argsort(block, kind="stable")
            block, own = block[order], own[order]
        # Only runs of two or more units need a matrix; these are their first and last places.
        joined = np.concatenate([[False], block[1:] == block[:-1], [False]])
        firsts, lasts = (joined[1:] != joined[:-1]).nonzero()[0].reshape(-1, 2).T
        if not len(firsts):
            return
        sizes, summed = lasts - firsts + 1, own.cumsum()
        leverages = summed[lasts] - summed[firsts] + own[firsts]
        if (small := leverages < _SMALL).any():
            lengths = sizes[small]
            starts = lengths.cumsum() - lengths
            units = order[np.arange(lengths.sum()) + np.repeat(firsts[small] - starts, lengths)]
            polynomial = _polynomial(power, _degree(leverages[small].max()))
            self._together.append((units, _in_hat(polynomial, basis.take(units, axis=1), starts)))
        firsts = firsts[~small]
        for size, blocks in groups_of(sizes[~small]):
            units = order[firsts[blocks] + np.arange(size)[:, None]]
            self._together.append((units, _by_eigenvalues(basis.take(units, axis=1), power)))

    def __call__(self, residual: Floats) -> Floats:
        corrected = residual * self._alone
        for units, correct_blocks in self._together:
            corrected[units] = correct_blocks(residual[units])
        return corrected


def correct(basis: Floats, residual: Floats, block: Ints, power: float) -> tuple[Floats, Bools]:
    """The corrected residuals of one outcome, and the saturated units."""
    correction = Correction(basis, block, power)
    return correction(residual), correction.saturated


def _degree(leverage: float) -> int:
    """Of a polynomial that is accurate up to this leverage."""
    return next(degree for degree in count(1) if _reach(degree) >= leverage)


def _reach(degree: int) -> float:
    """Interpolating up to a leverage h errs by about ``2 (h / 4 (1 - h)) ** (degree + 1)``."""
    odds = 4 * (_ACCURACY / 2) ** (1 / (degree + 1))
    return float(odds / (1 + odds))


@cache
def _polynomial(power: float, degree: int) -> Floats:
    """The coefficients, highest first, of Chebyshev's interpolation of ``(1 - h) ** -power``."""
    from numpy.polynomial import Chebyshev, Polynomial

    series = Chebyshev.interpolate(lambda h: (1 - h) ** -power, degree, (0, _reach(degree)))
    return series.convert(kind=Polynomial).coef[::-1]


def _in_hat(polynomial: Floats, basis: Floats, starts: Ints) -> Callable[[Floats], Floats]:
    """Apply a polynomial in H, for all the blocks that begin at ``starts`` at once."""
    from scipy.sparse import csr_array

    # H is the cross-product of this factor, which has a line for each term and block.
    n_terms, n_units = basis.shape
    index = index_type(basis.size)
    units = np.tile(np.arange(n_units, dtype=index), n_terms)
    ends = np.append(starts + n_units * np.arange(n_terms)[:, None], basis.size).astype(index)
    factor = csr_array((basis.ravel(), units, ends), shape=(len(ends) - 1, n_units))
    transposed = factor.T

    def apply(residual: Floats) -> Floats:
        total = polynomial[0] * residual
        for coefficient in polynomial[1:]:
            total = transposed @ (factor @ total)
            total += coefficient * residual
        return total

    return apply


def _by_eigenvalues(basis: Floats, power: float) -> Callable[[Floats], Floats]:
    """``basis`` is terms by units by blocks, and the residuals are units by blocks."""
    factor = basis.transpose(2, 1, 0)
    wide = factor.shape[1] <= factor.shape[2]
    if wide:
        values, vectors = np.linalg.eigh(factor @ factor.transpose(0, 2, 1))
    else:
        values, vectors = np.linalg.eigh(factor.transpose(0, 2, 1) @ factor)
        vectors = factor @ vectors / np.sqrt(np.maximum(values, 1e-12))[:, None]
    # The residuals have no part along a direction of leverage one, so it needs no scaling.
    gain = np.where(values > _SATURATED, 1.0, 1 - values) ** -power - 1

    def rescale(residual: Floats) -> Floats:
        along = np.einsum("bue,ub->be", vectors, residual)
        return residual + np.einsum("bue,be->ub", vectors, gain * along)

    return rescale
