"""A linear or logistic regression with one intercept per class and slopes in common."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.numerics.leverage import correct
from pyhetint.numerics.logit import expit
from pyhetint.numerics.standardize import inverse_root

_MAX_STEPS = 30
# A fitted log odds past this is taken for separation.
_MAX_INDEX = 18.0


@dataclass(frozen=True, eq=False)
class Regression:
    """A weighted least-squares fit; for a logit, the last of the reweighted ones.

    Attributes
    ----------
    sizes, totals, centres
        Per class: its units, which are consecutive; its weight; its mean terms.
    kept, root, basis
        The terms that are not aliased, the matrix that makes them orthonormal once centred,
        and the result.
    variance
        For a logit, each unit's p(1 - p), which ``weights`` and ``residual`` already allow for.
    """

    response: Floats
    sizes: Ints
    weights: Floats | None
    totals: Floats
    centres: Floats
    kept: Ints
    root: Floats
    basis: Floats
    intercepts: Floats
    slopes: Floats
    residual: Floats
    variance: Floats | None = None

    def loadings(self, group: int, total: float, gap: Floats) -> Floats:
        """The derivative of ``total * intercepts[group] + gap @ slopes`` in each outcome."""
        loadings = (self.root @ (gap - total * self.centres[:, group])[self.kept]) @ self.basis
        end = self.sizes[: group + 1].sum()
        loadings[end - self.sizes[group] : end] += total / self.totals[group]
        if self.weights is not None:
            loadings *= self.weights
        return loadings if self.variance is None else loadings / self.variance

    def corrected(self, groups: Ints, power: float = 0.5) -> Floats:
        """The residuals corrected for the leverage of their error group within their class."""
        basis = np.concatenate([(self.totals**-0.5).repeat(self.sizes)[None], self.basis])
        if len(self.sizes) > 1:
            groups = np.repeat(np.arange(len(self.sizes)), self.sizes) * (groups.max() + 1) + groups
        if self.weights is None:
            residual, saturated = correct(basis, self.residual, groups, power)
        else:
            root = np.sqrt(self.weights)
            residual, saturated = correct(basis * root, self.residual * root, groups, power)
            residual /= root
        if self.variance is not None:
            residual *= self.variance
        if saturated.any() and not saturated.all():
            # Such a unit's residual is zero but its error is not: give it a typical one.
            side = np.sign(self.response[saturated] - self.response.mean())
            residual[saturated] = side * np.sqrt(np.mean(residual[~saturated] ** 2))
        return residual


def least_squares(
    terms: Floats, response: Floats, sizes: Ints, weights: Floats | None
) -> Regression:
    """Regress on standardised terms within classes of the given sizes."""
    starts = sizes.cumsum() - sizes
    totals = sizes.astype(float) if weights is None else np.add.reduceat(weights, starts)

    def centre(values: Floats) -> tuple[Floats, Floats]:
        weighted = values if weights is None else values * weights
        means = np.add.reduceat(weighted, starts, axis=-1) / totals
        return means, values - (means if len(sizes) == 1 else np.repeat(means, sizes, axis=-1))

    centres, centred = centre(terms)
    means, deviation = centre(response)
    weighted = centred if weights is None else centred * weights
    kept, root = inverse_root(weighted @ centred.T, 1e-12 * totals.sum())
    basis = root @ (centred if len(kept) == len(terms) else centred[kept])
    along = basis @ (deviation if weights is None else deviation * weights)
    slopes = np.zeros(len(terms))
    slopes[kept] = along @ root
    intercepts, residual = means - slopes @ centres, deviation - along @ basis
    return Regression(
        response, sizes, weights, totals, centres, kept, root, basis, intercepts, slopes, residual
    )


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
