"""Ratios of estimates: the delta method, and Fieller's sets for a denominator near zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import check_fraction
from pyhetint.estimation.plan import Term
from pyhetint.inference.estimates import Estimates, Ratios
from pyhetint.inference.intervals import critical_value

# Staiger and Stock's rule of thumb for the F statistic of a denominator.
WEAK = 10.0


class FiellerSets(NamedTuple):
    """Per effect, an interval; or, where ``outside``, all but that interval."""

    low: Floats
    high: Floats
    outside: Floats

    @property
    def limits(self) -> Floats:
        """The smallest intervals that hold the sets."""
        return np.where(self.outside[:, None], [-np.inf, np.inf], np.c_[self.low, self.high])


def divide(
    estimates: Estimates, terms: Sequence[Term], numerators: Floats, denominators: Floats
) -> Estimates:
    """Ratios of combinations of effects. Each combination is a row, and ends with a constant."""
    top, bottom = (rows @ np.append(estimates.values, 1.0) for rows in (numerators, denominators))
    above, below = (rows[:, :-1] @ estimates.contrasts for rows in (numerators, denominators))
    values = top / bottom
    contrasts = (above - values[:, None] * below) / bottom[:, None]
    used = (numerators[:, :-1] != 0) | (denominators[:, :-1] != 0)
    return replace(
        estimates,
        terms=tuple(terms),
        values=values,
        contrasts=contrasts,
        n_clusters=np.where(used, estimates.n_clusters, estimates.n_clusters.max()).min(axis=1),
        omitted=(used * estimates.omitted).max(axis=1),
        skipped=(),
        notes=tuple(estimates.basis.doubts(contrasts, [term.label for term in terms])),
        ratios=Ratios(bottom, below),
        degrees_from=(),
    )


def strength(estimates: Estimates) -> Floats:
    """Each denominator's F statistic; infinite if it has no sampling error."""
    denominators, contrasts = estimates.as_ratios()
    variance = estimates.basis.variances(contrasts)
    return np.divide(denominators**2, variance, np.full(len(variance), np.inf), where=variance > 0)


def fieller_sets(estimates: Estimates, alpha: float) -> FiellerSets:
    """The values b for which ``numerator - b * denominator = 0`` is not rejected.

    With d = b - estimate and u the denominator over its own value, that restriction is the ratio's
    linearisation less d u, so the set solves a quadratic in d. Without a denominator it is the
    usual interval.
    """
    check_fraction("alpha", alpha)
    denominators, contrasts = estimates.as_ratios()
    relative = contrasts / denominators[:, None]
    critical = critical_value(alpha, estimates.degrees) ** 2
    square = 1 - critical / strength(estimates)
    cross = critical * (estimates.contrasts @ estimates.basis.matrix * relative).sum(axis=1)
    discriminant = cross**2 + square * critical * estimates.errors**2
    with np.errstate(all="ignore"):
        roots = (np.sqrt(discriminant)[:, None] * [-1, 1] - cross[:, None]) / square[:, None]
    everything = ~np.isfinite(roots).all(axis=1)
    roots[everything] = -np.inf, np.inf
    low, high = estimates.values + np.sort(roots).T
    return FiellerSets(low, high, (square < 0) & ~everything)
