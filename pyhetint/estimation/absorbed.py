"""Finding the effects that fixed effects leave unidentified.

Where fixed effects and cells span the same function, many outcome models fit the data equally
well. An effect is identified if they all give it the same value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import SupportError, listing
from pyhetint.estimation.components import Component, Form, combine
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.scoring.scores import estimate
from pyhetint.nuisance.outcome.common import UNMOVED
from pyhetint.nuisance.outcome.counting import fixes_number_treated, joined
from pyhetint.nuisance.protocols import OutcomeFit
from pyhetint.sample.arrays import FixedEffect
from pyhetint.sample.strata import Cell, Stratum


class Unidentified(SupportError):
    """The fixed effects leave none of a plan's effects identified."""


@dataclass(frozen=True)
class _Zero(OutcomeFit):
    n_units: int

    def predict(self, cell: Cell) -> Floats:
        return np.zeros(self.n_units)


class _ByCell(OutcomeFit):
    """The change in the predictions when the cells take over a function of them from the levels."""

    def __init__(self, stratum: Stratum, values: Floats) -> None:
        self._values = dict(zip(stratum.cells, values.tolist(), strict=True))
        self._observed = values[stratum.cell]

    def predict(self, cell: Cell) -> Floats:
        return self._values.get(cell, self._observed) - self._observed


def identified_plan(fit: Fit, plan: Plan) -> Plan:
    """The plan, with the effects that the fixed effects leave unidentified among the skipped."""
    if not plan.estimands or not _has_alternatives(fit):
        return plan
    known = _values(fit, (c for estimand in plan.estimands for c in estimand.components()))
    moved = _unidentified(fit, [estimand.linearize(known)[1] for estimand in plan.estimands])
    lost = [each.term for each, out in zip(plan.estimands, moved, strict=True) if out]
    if moved.all():
        text = (
            f"The fixed effects for {_names(fit)} leave {listing(term.label for term in lost)} "
            "unidentified: their levels fix own treatment, the exposure or a sum of them. Use "
            "coarser ones, or none."
        )
        if any(_within_clusters(fit, fitted.stratum) for fitted in fit.strata):
            text += ' measure="none" compares the treated with the untreated of their own cluster.'
        raise Unidentified(text)
    kept = [each for each, out in zip(plan.estimands, moved, strict=True) if not out]
    reason = f"the fixed effects for {_names(fit)} leave it unidentified"
    return replace(plan, estimands=kept, skipped=[*((t, reason) for t in lost), *plan.skipped])


def check_identified(fit: Fit, null: Null) -> None:
    """Refuse a null of which the fixed effects leave any part unidentified."""
    if not null.equalities or not _has_alternatives(fit):
        return
    if _unidentified(fit, [combine((1.0, a), (-1.0, b)) for a, b in null.equalities]).any():
        raise SupportError(
            f'The fixed effects for {_names(fit)} leave "{null.text}" unidentified. Use coarser '
            "ones, or test the effects that are reported with wald_test()."
        )


def _has_alternatives(fit: Fit) -> bool:
    return any(_alternatives(fit, fitted) for fitted in fit.strata)


def _alternatives(fit: Fit, fitted: FittedStratum) -> list[OutcomeFit]:
    """Those that the outcome model knows of, and those that its cells' form would hide.

    The form of ``ols`` is its assumption, so it answers for itself.
    """

    def find() -> list[OutcomeFit]:
        stratum, functions = fitted.stratum, list[Floats]()
        if fit.settings.propensity is not None:
            apart = (_groups_of_cells(fit, stratum, effect) for effect in _categories(fit))
            functions += [np.sqrt(groups + 2.0) for groups in apart if groups is not None]
            if _within_clusters(fit, stratum):
                # Any function of the number treated will do; bins and shares only blur it.
                treated = stratum.edges.sum(axis=0) + [cell.z for cell in stratum.cells]
                functions.append(np.log1p(treated))
        by_cell = (_ByCell(stratum, values) for values in functions)
        return [*fitted.outcome.alternatives(), *by_cell]

    return fitted.memo.once(_alternatives, find)


def _categories(fit: Fit) -> list[FixedEffect]:
    """The categorical covariates that have dummies, in either model."""
    tasks = fit.outcome_task, fit.propensity_task
    return list({each.name: each for task in tasks for each in task.matrix.categories}.values())


def _within_clusters(fit: Fit, stratum: Stratum) -> bool:
    sets = *fit.outcome_task.matrix.absorbed, *_categories(fit)
    return any(fixes_number_treated(stratum, effect) for effect in sets)


def _groups_of_cells(fit: Fit, stratum: Stratum, effect: FixedEffect) -> Ints | None:
    """Each cell's group, if the cells with support fall into groups that share no level."""
    counts = np.array(list(stratum.cell_clusters.values()))
    supported, codes = counts >= fit.settings.min_clusters, effect.codes[stratum.rows]
    held = np.zeros((len(counts), effect.n_levels), dtype=bool)
    held[stratum.cell, codes] = True
    if held[supported].all(axis=0).any():
        return None
    groups = joined(np.nonzero(held), held.shape)[: len(counts)]
    return groups if np.ptp(groups[supported]) else None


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
        changed = replace(fit, strata=strata, stand_in=True)
        return _values(changed, (c for form in forms for c in form))

    plain, moved = under(zeros), np.zeros(len(forms), dtype=bool)
    error = {component: UNMOVED + 1e-13 * abs(value) for component, value in plain.items()}
    rounding = [sum(abs(k) * error[c] for c, k in form.items()) for form in forms]
    for changes in zip_longest(*(_alternatives(fit, fitted) for fitted in fit.strata)):
        shifted = under(change or zero for change, zero in zip(changes, zeros, strict=True))
        gaps = [sum(k * (shifted[c] - plain[c]) for c, k in form.items()) for form in forms]
        moved |= np.abs(gaps) > rounding
    return moved


def _names(fit: Fit) -> str:
    dividing = [
        effect
        for effect in _categories(fit)
        if any(_groups_of_cells(fit, f.stratum, effect) is not None for f in fit.strata)
    ]
    sets = [*fit.outcome_task.matrix.absorbed, *dividing] or _categories(fit)
    return listing(effect.name for effect in sets)
