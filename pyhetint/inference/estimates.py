"""Labelled estimates with their influence values, which need no single fit behind them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import check_fraction, listing
from pyhetint.estimation.plan import Term
from pyhetint.inference.basis import Basis
from pyhetint.inference.intervals import critical_value, pointwise_level, two_sided

_FEW_DEGREES = 3


class Ratios(NamedTuple):
    """The denominators of effects that are ratios, and those denominators' contrasts."""

    denominators: Floats
    contrasts: Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimated effects. Each has a value, and a row of ``contrasts`` for its uncertainty.

    Attributes
    ----------
    kind, axes
        As in the plan.
    contrasts
        Effects by the averages of ``basis``: each effect's derivative in each of them.
    n_clusters, omitted
        Per effect, as in its estimand.
    degrees_from
        In a stack, the members, whose effects keep their own degrees of freedom.
    """

    kind: str
    axes: tuple[str, ...]
    terms: tuple[Term, ...]
    values: Floats
    contrasts: Floats
    basis: Basis
    n_clusters: Ints
    omitted: Floats
    skipped: tuple[tuple[Term, str], ...] = ()
    notes: tuple[Note, ...] = ()
    ratios: Ratios | None = None
    degrees_from: tuple[Estimates, ...] = ()

    def take(self, rows: Ints) -> Estimates:
        """Some of the effects, by position."""
        return replace(
            self,
            terms=tuple(self.terms[row] for row in rows),
            values=self.values[rows],
            contrasts=self.contrasts[rows],
            n_clusters=self.n_clusters[rows],
            omitted=self.omitted[rows],
            ratios=self.ratios and Ratios(*(part[rows] for part in self.ratios)),
            degrees_from=(),
        )

    def as_ratios(self) -> Ratios:
        """An effect that is no ratio has the denominator one."""
        return self.ratios or Ratios(np.ones(len(self.values)), np.zeros_like(self.contrasts))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(term.label for term in self.terms)

    @cached_property
    def covariance(self) -> Floats:
        return self.basis.covariance_of(self.contrasts)

    @property
    def influence(self) -> Floats:
        """Effects by error groups."""
        return self.contrasts @ self.basis.influence

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(self.basis.variances(self.contrasts))

    @cached_property
    def degrees(self) -> Floats:
        if self.degrees_from:
            return np.concatenate([member.degrees for member in self.degrees_from])
        return self.basis.degrees(self.contrasts)

    @property
    def pvalues(self) -> Floats:
        return two_sided(self.values / self.errors, self.degrees)

    def margins(self, alpha: float, joint: bool = False) -> Floats:
        """Half the width of each interval, alone or in a ``joint`` band."""
        check_fraction("alpha", alpha)
        level = pointwise_level(alpha, self.covariance) if joint else alpha
        return critical_value(level, self.degrees) * self.errors

    @property
    def fragile(self) -> list[Note]:
        """A note on the effects whose intervals are wide for want of degrees of freedom."""
        labels = [self.labels[k] for k in np.flatnonzero(self.degrees < _FEW_DEGREES).tolist()]
        text = (
            f"A few clusters carry most of the weight for {listing(labels)}, which leaves under "
            f"{_FEW_DEGREES} degrees of freedom and widens the intervals. See diagnostics()."
        )
        return [Note(text)] if labels else []
