"""Bounds on the bias from a hidden confounder, with their intervals and robustness values.

The bias of an effect is at most ``|rho| sqrt(cf_y cf_d / (1 - cf_d)) sigma nu`` (Chernozhukov,
Cinelli, Newey, Sharma and Syrgkanis 2022). The root is the confounder's *strength*, and
``sigma nu`` the effect's *scale*: sigma^2 is the mean squared residual, and nu^2 the second moment
of the Riesz representer, which is the outcomes' loadings over their weights in the population.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats
from pyhetint.estimation.components import Component
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.population import Population, averaging_of
from pyhetint.inference.estimates import Estimates

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_HALVINGS = 44


class Moments(NamedTuple):
    """Per effect: sigma^2, nu^2, and each error group's influence on ``log(sigma nu)``."""

    sigma2: Floats
    nu2: Floats
    influence: Floats


def moments(
    fit: Fit, components: Sequence[Component], loadings: csr_array, contrasts: Floats
) -> Moments:
    """Both moments of each contrast, over the units that it averages."""
    squares = residuals(fit) ** 2
    sigma2, nu2 = np.zeros((2, len(contrasts)))
    influence = np.zeros((len(contrasts), fit.n_groups))
    for rows, weights in by_population(fit, components, loadings, contrasts):
        # A pooled outcome model also loads, lightly, on units outside the population.
        divisor = np.where(weights > 0, weights, 1 / np.count_nonzero(weights))
        sigma2[rows] = noise = weights @ squares
        relative = squares / noise - 1 if noise else squares
        for row in rows:
            used = np.flatnonzero(contrasts[row])
            parts = (contrasts[row, used] @ loadings[used]) ** 2 / divisor
            nu2[row] = parts.sum()
            by_unit = weights * relative + (parts / nu2[row] - weights if nu2[row] else 0.0)
            influence[row] = np.bincount(fit.unit_group, by_unit / 2, fit.n_groups)
    return Moments(sigma2, nu2, influence)


def by_population(
    fit: Fit, components: Sequence[Component], loadings: csr_array, contrasts: Floats
) -> Iterator[tuple[list[int], Floats]]:
    """The contrasts that average the same units, and the weights of those with an outcome."""
    loaded = np.asarray(abs(loadings).sum(axis=1)).ravel() > 0
    sharing: dict[frozenset[Population], list[int]] = {}
    for row, contrast in enumerate(contrasts):
        if used := np.flatnonzero(loaded & (contrast != 0)).tolist():
            sharing.setdefault(frozenset(components[k].population for k in used), []).append(row)
    for populations, rows in sharing.items():
        weights = _weights(fit, populations)
        if fit.adjustment is not None:
            weights *= np.concatenate([each.responded for each in fit.adjustment.strata])
        yield rows, weights / weights.sum()


def residuals(fit: Fit) -> Floats:
    """Corrected for leverage or cross-fitted, so that many terms do not shrink them."""
    if fit.adjustment is not None:
        return fit.adjustment.residuals
    return np.concatenate([_stratum_residuals(fitted) for fitted in fit.strata])


def _stratum_residuals(fitted: FittedStratum) -> Floats:
    if fitted.residuals is not None:
        return fitted.residuals
    errors = fitted.stratum.outcome.astype(float)
    for cell, span in fitted.stratum.cells.items():
        errors[span] -= fitted.outcome.predict(cell)[span]
    return errors


def _weights(fit: Fit, populations: frozenset[Population]) -> Floats:
    """The weights of everyone in some populations, treated or not."""
    members = np.logical_or.reduce([each.members for each in populations])
    subsets = frozenset().union(*(each.subsets for each in populations))
    weights = np.zeros(len(fit.unit_group))
    for averaging in averaging_of(fit, Population(members, subsets, False)):
        start = averaging.fitted.start
        weights[start : start + len(averaging.target)] = averaging.target
    return weights


def strength(cf_y: Floats | float, cf_d: Floats | float, rho: float) -> Floats:
    """The largest bias, in units of an effect's scale; infinite where ``cf_d`` is one."""
    product, rest = np.asarray(rho**2 * cf_y * cf_d), np.asarray(1 - cf_d)
    with np.errstate(divide="ignore"):
        return np.sqrt(product / np.where(product > 0, rest, 1.0))


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the bounds of some effects rest on. Each array has one entry per effect.

    Attributes
    ----------
    scale, scale_errors, correlation
        Sigma times nu, its standard error, and its correlation with the estimate.
    """

    values: Floats
    errors: Floats
    degrees: Floats
    scale: Floats
    scale_errors: Floats
    correlation: Floats

    @classmethod
    def of(cls, estimates: Estimates, found: Moments) -> Bounds:
        scale = np.sqrt(found.sigma2 * found.nu2)
        variances = np.empty((len(scale), 2, 2))
        for row, pair in enumerate(zip(estimates.influence, found.influence, strict=True)):
            both = np.array(pair)
            linked = estimates.basis.covariance_from(both)
            variances[row] = linked if np.linalg.eigvalsh(linked)[0] > 0 else both @ both.T
        spread = np.sqrt(variances.diagonal(axis1=1, axis2=2))
        correlation = variances[:, 0, 1] / np.maximum(spread.prod(axis=1), 1e-300)
        # The estimate keeps its own standard error, whichever cov_type gave it.
        errors, degrees = estimates.errors, estimates.degrees
        return cls(estimates.values, errors, degrees, scale, scale * spread[:, 1], correlation)

    def one(self, row: int) -> Bounds:
        """One effect's, whose arrays broadcast against any strengths."""
        return Bounds(*(part[row : row + 1] for part in vars(self).values()))

    def bounds(self, strength: Floats) -> tuple[Floats, Floats]:
        return self.values - strength * self.scale, self.values + strength * self.scale

    def interval(self, strength: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Imbens and Manski's interval, which covers an effect anywhere between the bounds.

        Its critical value falls from the two-sided one to the one-sided one as they move apart.
        """
        from scipy.special import stdtr, stdtrit

        low, high = self.bounds(strength)
        finite = np.where(np.isfinite(strength), strength, 0.0)
        below, above = self._errors(-finite), self._errors(finite)
        width, df = (high - low) / np.maximum(below, above), self.degrees
        critical = -stdtrit(df, alpha / 2) + np.zeros_like(width)
        # Newton's steps on the chance of a miss, which is convex in the critical value.
        for _ in range(50):
            excess = stdtr(df, -critical) + stdtr(df, -critical - width) - alpha
            step = excess / (_t_density(critical, df) + _t_density(critical + width, df))
            critical = np.maximum(critical + step, -stdtrit(df, alpha))
            if np.abs(excess).max() < 1e-12:
                break
        return low - critical * below, high + critical * above

    def robustness(self, rho: float, alpha: float | None = None) -> Floats:
        """The common value of cf_y and cf_d that brings a bound, or its interval, to zero."""

        def excludes_zero(share: Floats) -> Bools:
            size = strength(share, share, rho)
            low, high = self.bounds(size) if alpha is None else self.interval(size, alpha)
            return (low > 0) | (high < 0)

        return _last_true(excludes_zero, len(self.values))

    def _errors(self, shift: Floats) -> Floats:
        """The standard errors of the estimates plus ``shift`` times their scales."""
        added = shift * self.scale_errors
        variances = self.errors**2 + 2 * self.correlation * self.errors * added + added**2
        return np.sqrt(np.maximum(variances, 1e-300))


def _t_density(value: Floats, df: Floats) -> Floats:
    from scipy.special import beta

    return (1 + value**2 / df) ** (-(df + 1) / 2) / (np.sqrt(df) * beta(0.5, df / 2))


def _last_true(holds: Callable[[Floats], Bools], count: int) -> Floats:
    """Where, between 0 and 1, each of some conditions stops holding."""
    last = np.zeros(count)
    for halving in range(1, _HALVINGS):
        last += 0.5**halving * holds(last + 0.5**halving)
    return last.round(12) * holds(np.zeros(count))
