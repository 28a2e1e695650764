"""Correcting residuals for the leverage of their cluster, as in CR2."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import groups_of

# Below this summed leverage a power series beats eigenvalues. It is cut off at this accuracy.
_SMALL = 0.15
_ACCURACY = 1e-9
_MAX_ORDER = 14
_SATURATED = 1 - 1e-8


def correct(basis: Floats, residual: Floats, block: Ints, power: float) -> tuple[Floats, Bools]:
    """Multiply each block's residuals by ``(I - H) ** -power``, H its part of the hat matrix.

    A power of 1/2 is CR2; a power of 1 gives the errors of leaving the block out.

    Parameters
    ----------
    basis
        Terms by units, such that ``basis.T @ basis`` agrees with the hat matrix within blocks.

    Returns
    -------
    corrected, saturated
        The new residuals, and the units that are fitted exactly whatever their outcome.
    """
    if (block[1:] < block[:-1]).any():
        order = np.argsort(block, kind="stable")
        corrected, saturated = correct(basis[:, order], residual[order], block[order], power)
        back = np.argsort(order)
        return corrected[back], saturated[back]

    own = np.einsum("ij,ij->j", basis, basis)
    saturated = own > _SATURATED
    corrected = residual / np.where(saturated, 1.0, 1 - own) ** power
    # Only runs of two or more units need a matrix; these are their first and last places.
    joined = np.concatenate([[False], block[1:] == block[:-1], [False]])
    firsts, lasts = (joined[1:] != joined[:-1]).nonzero()[0].reshape(-1, 2).T
    if not len(firsts):
        return corrected, saturated
    sizes, summed = lasts - firsts + 1, own.cumsum()
    leverage = summed[lasts] - summed[firsts] + own[firsts]
    if (small := leverage < _SMALL).any():
        lengths = sizes[small]
        starts = lengths.cumsum() - lengths
        units = np.arange(lengths.sum()) + np.repeat(firsts[small] - starts, lengths)
        corrected[units] = _by_series(basis.take(units, axis=1), residual[units], starts, power)
    firsts = firsts[~small]
    for size, blocks in groups_of(sizes[~small]):
        units = firsts[blocks] + np.arange(size)[:, None]
        corrected[units] = _by_eigenvalues(basis.take(units, axis=1), residual[units], power)
    return corrected, saturated


def _by_series(basis: Floats, residual: Floats, starts: Ints, power: float) -> Floats:
    """The binomial series in H, for all the blocks that begin at ``starts`` at once."""
    from scipy.sparse import csr_array

    # H is the cross-product of this factor, which has a line for each term and block.
    n_terms, n_units = basis.shape
    units = np.tile(np.arange(n_units), n_terms)
    ends = np.append(starts + n_units * np.arange(n_terms)[:, None], basis.size)
    factor = csr_array((basis.ravel(), units, ends), shape=(len(ends) - 1, n_units))
    transposed, total, term = factor.T, residual.copy(), residual
    enough = _ACCURACY * np.abs(residual).max()
    for order in range(1, _MAX_ORDER):
        term = transposed @ (factor @ term)
        term *= (power + order - 1) / order
        total += term
        if np.abs(term).max() <= enough:
            break
    return total


def _by_eigenvalues(basis: Floats, residual: Floats, power: float) -> Floats:
    """``basis`` is terms by units by blocks, and ``residual`` units by blocks."""
    factor = basis.transpose(2, 1, 0)
    wide = factor.shape[1] <= factor.shape[2]
    if wide:
        values, vectors = np.linalg.eigh(factor @ factor.transpose(0, 2, 1))
    else:
        values, vectors = np.linalg.eigh(factor.transpose(0, 2, 1) @ factor)
        vectors = factor @ vectors / np.sqrt(np.maximum(values, 1e-12))[:, None]
    # The residuals have no part along a direction of leverage one, so it needs no scaling.
    gain = np.where(values > _SATURATED, 1.0, 1 - values) ** -power - 1
    along = np.einsum("bue,ub->be", vectors, residual)
    return residual + np.einsum("bue,be->ub", vectors, gain * along)
