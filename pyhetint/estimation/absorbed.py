"""Finding the effects that fixed effects leave unidentified.

Where fixed effects and cells span the same function, many outcome models fit the data equally
well. An effect is identified if they all give it the same value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhetint._types import Bools, Floats
from pyhetint.errors import listing
from pyhetint.estimation.components import Component
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.scores import estimate
from pyhetint.nuisance.outcome.common import UNMOVED
from pyhetint.nuisance.protocols import OutcomeFit
from pyhetint.sample.strata import Cell


@dataclass(frozen=True)
class _Zero(OutcomeFit):
    n_units: int

    def predict(self, cell: Cell) -> Floats:
        return np.zeros(self.n_units)


def unidentified(fit: Fit, components: Sequence[Component], contrasts: Floats) -> Bools:
    """Which contrasts of the components would change under an equally good outcome model."""
    alternatives = [fitted.outcome.alternatives() for fitted in fit.strata]
    moved = np.zeros(len(contrasts), dtype=bool)
    if not (count := max(map(len, alternatives))):
        return moved

    def under(number: int) -> Floats:
        strata = tuple(
            replace(fitted, outcome=[*found, *[_Zero(len(fitted.stratum))] * (count + 1)][number])
            for fitted, found in zip(fit.strata, alternatives, strict=True)
        )
        return np.nan_to_num(estimate(replace(fit, strata=strata), components))

    plain = under(count)
    rounding = np.abs(contrasts) @ (UNMOVED + 1e-13 * np.abs(plain))
    for number in range(count):
        moved |= np.abs(contrasts @ (under(number) - plain)) > rounding
    return moved


def why_unidentified(fit: Fit) -> str:
    """The reason for skipping such an effect."""
    names = listing(effect.name for effect in fit.outcome_task.matrix.absorbed)
    return (
        f"the fixed effects for {names} leave it unidentified: their levels fix own treatment, "
        "the exposure or a sum of them, so absorb coarser ones"
    )
