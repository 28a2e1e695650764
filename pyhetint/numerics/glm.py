"""A linear or logistic regression with one intercept per class and slopes in common."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.grouping import stable_order
from pyhetint.numerics.logit import expit
from pyhetint.numerics.standardize import cross_products, inverse_root

_MAX_STEPS = 30
# A fitted log odds past this is taken for separation.
_MAX_INDEX = 18.0
# The most values of the terms that are copied at once.
_COPIED = 1 << 22


class Projection:
    """The part of a weighted least-squares fit that does not depend on the response.

    Attributes
    ----------
    terms
        Standardised terms by units. They are not copied.
    sizes, totals, centres
        Per class: its units, which are consecutive; its weight; its mean terms.
    gram, kept, root
        The cross-products of the terms once centred within classes, the terms that are not
        aliased, and the matrix that makes those orthonormal.
    """

    def __init__(self, terms: Floats, sizes: Ints, weights: Floats | None) -> None:
        self.terms, self.sizes, self.weights = terms, sizes, weights
        self._starts = sizes.cumsum() - sizes
        self.totals = sizes * 1.0 if weights is None else np.add.reduceat(weights, self._starts)
        self.centres = self._means(terms)
        self._step = max(_COPIED // max(len(terms), 1), 1)
        self.gram = np.zeros((len(terms), len(terms)))
        for first in range(0, terms.shape[1], self._step):
            centred = self._centred(units := slice(first, first + self._step))
            if weights is not None:
                centred *= np.sqrt(weights[units])
            self.gram += cross_products(centred)
        self.kept, self.root = inverse_root(self.gram, 1e-12 * self.totals.sum())

    @property
    def rank(self) -> int:
        return len(self.sizes) + len(self.kept)

    def leading(self, count: int) -> Projection:
        """The same on the first terms alone."""
        part, kept = copy(self), int(np.count_nonzero(self.kept < count))
        part.terms, part.centres = self.terms[:count], self.centres[:count]
        part.gram, part.kept = self.gram[:count, :count], self.kept[:kept]
        part.root = self.root[:kept, :kept]
        return part

    def fit(self, response: Floats) -> Regression:
        """Regress a response, or each of its lines."""
        means = self._means(response)
        residual = response - self._spread(means)
        slopes = self._solve(self._weigh(residual) @ self.terms.T)
        if len(self.kept):
            residual -= self._along(slopes)
        return Regression(self, response, means - slopes @ self.centres, slopes, residual)

    def loadings(self, group: int | Ints, total: Floats, gap: Floats) -> Floats:
        """The derivative of ``total * intercepts[group] + gap @ slopes`` in each response.

        ``total`` has a last axis of length one. Both may have a line for each of several sums.
        Several groups stand for the mean of their intercepts.
        """
        groups = np.ravel(group).tolist()
        total = total / len(groups)
        centre = self.centres[:, groups[0]] if len(groups) == 1 else self.centres[:, groups].sum(1)
        loadings = self._along(self._solve(gap - total * centre))
        for each in groups:
            first = self._starts[each]
            loadings[..., first : first + self.sizes[each]] += total / self.totals[each]
        return self._weigh(loadings)

    def basis(self, units: slice | Ints = slice(None)) -> Floats:
        """An orthonormal basis at some units: each one's own class, and then the kept terms."""
        centred = self._centred(units)
        basis = np.empty((len(self.kept) + 1, centred.shape[1]))
        basis[0] = self._spread(self.totals**-0.5, units)
        whole = len(self.kept) == len(centred)
        np.matmul(self.root, centred if whole else centred[self.kept], out=basis[1:])
        return basis

    def aliased(self) -> Floats:
        """Terms by aliased terms: the changes in the slopes that leave the fit as it is."""
        dropped = np.delete(np.arange(len(self.terms)), self.kept)
        return np.eye(len(self.terms))[:, dropped] - self._solve(self.gram[dropped]).T

    def batches(self, groups: Ints) -> list[slice] | list[Ints]:
        """The units in parts that are small enough to copy, without splitting a group."""
        if len(groups) <= self._step:
            return [slice(None)]
        order = stable_order(groups) if (groups[1:] < groups[:-1]).any() else None
        ordered = groups if order is None else groups[order]
        cuts = np.unique(np.searchsorted(ordered, ordered[:: self._step])).tolist()
        parts = [slice(*ends) for ends in pairwise([*cuts, len(groups)])]
        return parts if order is None else [order[part] for part in parts]

    def _weigh(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def _means(self, values: Floats) -> Floats:
        if len(self.sizes) == 1:
            sums = values.sum(axis=-1) if self.weights is None else values @ self.weights
            return sums[..., None] / self.totals
        means: Floats = np.add.reduceat(self._weigh(values), self._starts, axis=-1) / self.totals
        return means

    def _spread(self, by_class: Floats, units: slice | Ints = slice(None)) -> Floats:
        if len(self.sizes) == 1:
            return by_class
        return by_class.take(np.repeat(np.arange(len(self.sizes)), self.sizes)[units], axis=-1)

    def _centred(self, units: slice | Ints) -> Floats:
        return self.terms[:, units] - self._spread(self.centres, units)

    def _solve(self, products: Floats) -> Floats:
        if len(self.kept) == len(self.terms):
            return products @ self.root.T @ self.root
        slopes = np.zeros_like(products)
        slopes[..., self.kept] = products[..., self.kept] @ self.root.T @ self.root
        return slopes

    def _along(self, slopes: Floats) -> Floats:
        values = slopes @ self.terms
        values -= self._spread(slopes @ self.centres)
        return values


@dataclass(frozen=True, eq=False)
class Regression:
    """A weighted least-squares fit; for a logit, the last of the reweighted ones.

    Attributes
    ----------
    variance
        For a logit, each unit's p(1 - p), which the weights and ``residual`` already allow for.
    """

    projection: Projection
    response: Floats
    intercepts: Floats
    slopes: Floats
    residual: Floats
    variance: Floats | None = None

    @property
    def kept(self) -> Ints:
        return self.projection.kept

    def loadings(self, group: int | Ints, total: Floats, gap: Floats) -> Floats:
        """The derivative of ``total * intercepts[group] + gap @ slopes`` in each outcome."""
        loadings = self.projection.loadings(group, total, gap)
        return loadings if self.variance is None else loadings / self.variance


def least_squares(
    terms: Floats, response: Floats, sizes: Ints, weights: Floats | None
) -> Regression:
    """Regress on standardised terms within classes of the given sizes."""
    return Projection(terms, sizes, weights).fit(response)


def logistic(
    terms: Floats, response: Floats, sizes: Ints, weights: Floats | None
) -> Regression | None:
    """The maximum-likelihood logit, or ``None`` if the outcomes are separated."""
    rates = np.add.reduceat(response, sizes.cumsum() - sizes) / sizes
    # A class of one outcome says nothing of the slopes; softening it keeps its intercept finite.
    soft = np.repeat(np.where(rates * (1 - rates) == 0, (0.5 - rates) / (sizes + 1), 0), sizes)
    start = np.repeat(rates, sizes) + soft
    index = np.log(start / (1 - start))
    for _ in range(_MAX_STEPS):
        fitted = expit(index)
        variance = fitted * (1 - fitted)
        working = index + (response + soft - fitted) / variance
        fit = least_squares(terms, working, sizes, variance * (1 if weights is None else weights))
        index, last = working - fit.residual, index
        if np.abs(index).max() > _MAX_INDEX:
            return None
        if np.abs(index - last).max() < 1e-9:
            return replace(fit, response=response, variance=variance)
    return None
