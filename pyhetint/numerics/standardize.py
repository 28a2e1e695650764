"""Standardising model terms and finding the aliased ones. Arrays are terms by units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints

# A term is aliased when the earlier ones leave less than this share of its variance...
_ALIASED = 1e-10
# ...and constant when its spread is this small beside its size.
_CONSTANT = 1e-13
# BLAS multiplies up to so many lines, if they are this long, faster one at a time.
_FEW, _LONG = 4, 8_000


def cross_products(lines: Floats) -> Floats:
    """``lines @ lines.T``."""
    if 0 < len(lines) <= _FEW and lines.shape[1] >= _LONG:
        return np.array([lines @ line for line in lines])
    return lines @ lines.T


class Standardized(NamedTuple):
    """The terms that are not aliased, their positions among all, and their correlation matrix."""

    values: Floats
    kept: Ints
    correlation: Floats


def standardize(values: Floats) -> Floats:
    """Give each term mean 0 and variance 1, and drop the aliased ones. Overwrites ``values``."""
    return standardized(values).values


def standardized(values: Floats) -> Standardized:
    """As `standardize`, with what it finds on the way."""
    size = np.maximum(values.max(axis=1), -values.min(axis=1))
    values /= np.where(size > 0, size, 1.0)[:, None]
    values -= values.mean(axis=1, keepdims=True)
    covariance = cross_products(values) / values.shape[1]
    spread = np.sqrt(covariance.diagonal())
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > _CONSTANT)
    correlation = covariance * np.outer(scale, scale)
    kept, _ = inverse_root(correlation)
    values *= scale[:, None]
    if len(kept) == len(values):
        return Standardized(values, kept, correlation)
    return Standardized(values[kept], kept, correlation[np.ix_(kept, kept)])


def whiten(terms: Floats, correlation: Floats | None = None) -> Floats:
    """A constant, then standardised terms made uncorrelated.

    A ridge or a distance on these does not depend on how the terms were parametrised.
    """
    if correlation is None:
        correlation = cross_products(terms) / terms.shape[1]
    kept, root = inverse_root(correlation)
    whitened = np.empty((len(kept) + 1, terms.shape[1]))
    whitened[0] = 1.0
    np.matmul(root, terms if len(kept) == len(terms) else terms[kept], out=whitened[1:])
    return whitened


def inverse_root(gram: Floats, floor: float = 0.0) -> tuple[Ints, Floats]:
    """The terms that earlier ones do not explain, and the inverse Cholesky factor of their block.

    A term is also dropped when what is left of its sum of squares is below ``floor``.
    """
    from scipy.linalg.lapack import dpotrf, dtrtri

    if not len(gram):
        return np.arange(0), np.empty((0, 0))
    least = np.maximum(_ALIASED * gram.diagonal(), floor)
    factor, failed = dpotrf(gram, lower=1)
    if not failed and (factor.diagonal() ** 2 > least).all():
        return np.arange(len(gram)), dtrtri(factor, lower=1, overwrite_c=1)[0]
    factor = np.zeros_like(gram)
    for term in range(len(gram)):
        left = gram[term:, term] - factor[term:, :term] @ factor[term, :term]
        if left[0] > least[term]:
            factor[term:, term] = left / np.sqrt(left[0])
    kept = np.flatnonzero(factor.diagonal())
    return kept, np.linalg.inv(factor[np.ix_(kept, kept)])
