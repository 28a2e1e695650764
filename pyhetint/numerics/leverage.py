"""Correcting residuals for the leverage of their cluster, as in CR2."""

from __future__ import annotations

import math

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import groups_of

# Below this summed leverage a power series beats eigenvalues. It is cut off at this accuracy.
_SMALL = 0.15
_ACCURACY = 1e-11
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
    for size, blocks in groups_of(lasts - firsts + 1):
        units = firsts[blocks] + np.arange(size)[:, None]
        small = own[units].sum(axis=0) < _SMALL
        for chosen, method in ((small, _by_series), (~small, _by_eigenvalues)):
            if count := np.count_nonzero(chosen):
                part = units if count == len(chosen) else units[:, chosen]
                corrected[part] = method(basis.take(part, axis=1), residual[part], power)
    return corrected, saturated


def _by_series(basis: Floats, residual: Floats, power: float) -> Floats:
    """``basis`` is terms by units by blocks, and ``residual`` units by blocks."""
    largest = np.einsum("tub,tub->b", basis, basis).max()
    narrow = basis.shape[1] <= basis.shape[0]
    hat = np.einsum("tub,tvb->uvb", basis, basis) if narrow else basis.transpose(1, 0, 2)
    total = residual
    for order in range(math.ceil(math.log(_ACCURACY) / math.log(largest)) - 1, 0, -1):
        inner = total if narrow else np.einsum("tub,ub->tb", basis, total)
        total = residual + (power + order - 1) / order * np.einsum("uvb,vb->ub", hat, inner)
    return total


def _by_eigenvalues(basis: Floats, residual: Floats, power: float) -> Floats:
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
