"""Finding the effects that fixed effects leave unidentified.

Where fixed effects and cells span the same function, many outcome models fit the data equally
well. An effect is identified if they all give it the same value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from pyhetint._types import Bools, Floats
from pyhetint.errors import SupportError, listing
from pyhetint.estimation.components import Component, Form, combine
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.scores import estimate
from pyhetint.nuisance.outcome.common import UNMOVED
from pyhetint.nuisance.protocols import OutcomeFit
from pyhetint.sample.strata import Cell


@dataclass(frozen=True)
class _Zero(OutcomeFit):
    n_units: int

    def predict(self, cell: Cell) -> Floats:
        return np.zeros(self.n_units)


def identified_plan(fit: Fit, plan: Plan) -> Plan:
    """The plan, with the effects that the fixed effects leave unidentified among the skipped."""
    if not plan.estimands or not _has_alternatives(fit):
        return plan
    known = _values(fit, (c for estimand in plan.estimands for c in estimand.components()))
    moved = _unidentified(fit, [estimand.linearize(known)[1] for estimand in plan.estimands])
    lost = [each.term for each, out in zip(plan.estimands, moved, strict=True) if out]
    if moved.all():
        raise SupportError(
            f"The fixed effects for {_names(fit)} leave {listing(term.label for term in lost)} "
            "unidentified: their levels fix own treatment, the exposure or a sum of them. Absorb "
            "coarser ones, or none."
        )
    kept = [each for each, out in zip(plan.estimands, moved, strict=True) if not out]
    reason = f"the fixed effects for {_names(fit)} leave it unidentified"
    return replace(plan, estimands=kept, skipped=[*((t, reason) for t in lost), *plan.skipped])


def check_identified(fit: Fit, null: Null) -> None:
    """Refuse a null of which the fixed effects leave any part unidentified."""
    if not null.equalities or not _has_alternatives(fit):
        return
    if _unidentified(fit, [combine((1.0, a), (-1.0, b)) for a, b in null.equalities]).any():
        raise SupportError(
            f'The fixed effects for {_names(fit)} leave "{null.text}" unidentified. Absorb coarser '
            "ones, or test the effects that are reported with wald_test()."
        )


def _has_alternatives(fit: Fit) -> bool:
    return any(fitted.outcome.alternatives() for fitted in fit.strata)


def _values(fit: Fit, components: Iterable[Component]) -> dict[Component, float]:
    distinct = list(dict.fromkeys(components))
    return dict(zip(distinct, np.nan_to_num(estimate(fit, distinct)).tolist(), strict=True))


def _unidentified(fit: Fit, forms: Sequence[Form]) -> Bools:
    """Which forms would change under an equally good outcome model.

    Estimates are affine in the predictions, so a change is measured against predicting zero.
    """
    zeros = [_Zero(len(fitted.stratum)) for fitted in fit.strata]

    def under(outcomes: Iterable[OutcomeFit]) -> dict[Component, float]:
        strata = tuple(replace(f, outcome=o) for f, o in zip(fit.strata, outcomes, strict=True))
        return _values(replace(fit, strata=strata), (c for form in forms for c in form))

    plain, moved = under(zeros), np.zeros(len(forms), dtype=bool)
    rounding = [sum(abs(k) * (UNMOVED + 1e-13 * abs(plain[c])) for c, k in f.items()) for f in forms]
    for changes in zip_longest(*(fitted.outcome.alternatives() for fitted in fit.strata)):
        shifted = under(change or zero for change, zero in zip(changes, zeros, strict=True))
        gaps = [sum(k * (shifted[c] - plain[c]) for c, k in form.items()) for form in forms]
        moved |= np.abs(gaps) > rounding
    return moved


def _names(fit: Fit) -> str:
    return listing(effect.name for effect in fit.outcome_task.matrix.absorbed)
