"""How much of an effect that mixes many cells rests on cells that the data hardly hold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.estimation.components import Allocated, Component, by_unit
from pyhetint.estimation.fit import FittedStratum
from pyhetint.estimation.plan import Estimand, Plan, Term
from pyhetint.estimation.population import Averaging, averaging_of
from pyhetint.estimation.scoring.within_bins import bin_of
from pyhetint.estimation.support import Support
from pyhetint.numerics.grouping import count_distinct
from pyhetint.sample.strata import Cell

# An effect is skipped when this share of its weight falls on cells all but never seen...
_MAX_UNSEEN = 0.2
# ...and warns when this share falls on thin ones.
_MUCH_THIN = 0.05
# A share that was never seen is as good as seen between two that lie this near it.
_NEAR = 0.05


class _Reach(NamedTuple):
    """How far the data carry a mixture of cells.

    Attributes
    ----------
    n_clusters
        The error groups in its thinner arm.
    unseen
        The share of its weight on cells that were all but never seen, or cannot be.
    thin
        That share, and the one on thin cells and on counts past those seen in their bin.
    """

    n_clusters: int
    unseen: float
    thin: float


class Planner:
    """Adds effects to a plan, checking each mixture's support once."""

    def __init__(self, support: Support, plan: Plan) -> None:
        self._fit, self.plan = support.fit, plan
        self._checked: dict[Component, _Reach | str] = {}
        self.thin: dict[str, float] = {}
        self.unseen: dict[str, float] = {}

    def add(self, term: Term, *components: Component) -> None:
        """The first component less the second, if there is one."""
        checks = []
        for component in components:
            if component not in self._checked:
                self._checked[component] = self._check(component)
            check = self._checked[component]
            if isinstance(check, str):
                self.plan.skipped.append((term, check))
                return
            checks.append(check)
        form = dict(zip(components, (1.0, -1.0), strict=False))
        self.plan.estimands.append(Estimand(term, (form,), min(each.n_clusters for each in checks)))
        self.thin[term.label] = max(each.thin for each in checks)
        self.unseen[term.label] = max(each.unseen for each in checks)

    def note(self, shares: dict[str, float], remedy: str) -> None:
        """Say how much of the weight rests on extrapolation, for the effect that has most."""
        label, share = max(shares.items(), key=lambda item: item[1], default=("", 0.0))
        text = (
            f"Up to {share:.1%} of the weight, for {label}, is on exposures without support, "
            f"which are estimated jointly and by extrapolation. {remedy}"
        )
        if share >= 5e-4:
            self.plan.notes.append(Note(text, serious=share > _MUCH_THIN))

    def _check(self, component: Component) -> _Reach | str:
        """The mixture's support, or why it must go."""
        fit, rule = self._fit, component.rule
        least, thin, unseen = fit.settings.min_clusters, 0.0, 0.0
        groups: dict[int, list[Any]] = {}
        for averaging in averaging_of(fit, component.population):
            fitted, stratum = averaging.fitted, averaging.fitted.stratum
            masses = averaging.masses
            thin_cells: dict[int, list[tuple[Ints, float]]] = {}
            for cell, mix in rule.mixture(stratum):
                if cell.z not in fitted.arms:
                    return f"no unit is {'treated' if cell.z else 'untreated'}{stratum.where}"
                span = stratum.span(cell)
                aimed = averaging.expected[span] * mix[stratum.composition[span]]
                seen = fitted.supporting(span, aimed > 0)
                groups.setdefault(cell.z, []).append(seen)
                mass, ruled_out = float(mix @ masses), 0.0
                if not _among_seen_shares(fitted, cell):
                    ruled_out = _ruled_out(averaging, cell, mix) if len(seen) else mass
                unseen += ruled_out
                thin += ruled_out
                if count_distinct(seen) < least:
                    thin_cells.setdefault(cell.z, []).append((seen, mass - ruled_out))
                elif isinstance(rule, Allocated) and (found := bin_of(fit, fitted, cell)):
                    thin += float(mix * found.beyond(cell.z, rule.alphas) @ masses)
            for of_arm in thin_cells.values():
                # An arm's thin cells share one mean residual, whose noise few clusters cannot show.
                mass = sum(mass for _, mass in of_arm)
                thin += mass
                unseen += mass * (count_distinct(np.concatenate([s for s, _ in of_arm])) < least)
        count = min((count_distinct(np.concatenate(arm)) for arm in groups.values()), default=0)
        if unseen > _MAX_UNSEEN:
            return (
                f"{unseen:.0%} of its weight is on cells never seen, seen in fewer than {least} "
                "clusters together, or ruled out by the design"
            )
        if count < least:
            return f"{count} clusters near it, fewer than {least}"
        return _Reach(count, unseen, min(thin, 1.0))


def _among_seen_shares(fitted: FittedStratum, cell: Cell) -> bool:
    """Whether a share has others near it on both sides, as when clusters have many sizes."""
    stratum, exposure_map = fitted.stratum, fitted.stratum.sample.exposure_map
    if exposure_map.measure != "share" or exposure_map.binned or cell in stratum.cells:
        return False

    def gather() -> tuple[Floats, dict[Cell, bool]]:
        return stratum.edges.compress([each.z == cell.z for each in stratum.cells], axis=1), {}

    shares, known = fitted.memo.once((_among_seen_shares, cell.z), gather)
    if cell not in known:
        apart = shares - stratum.exposure_values(cell)[:, None]
        apart = apart[:, (np.abs(apart) <= _NEAR + 1e-9).all(axis=0)]
        known[cell] = bool(((apart <= 0).any(axis=1) & (apart >= 0).any(axis=1)).all())
    return known[cell]


def _ruled_out(averaging: Averaging, cell: Cell, mix: Floats) -> float:
    """The weight on a cell among the units that a known design never puts there."""
    allowed = averaging.fitted.propensity.allows(cell) if averaging.fitted.propensity else None
    if allowed is None:
        return 0.0
    return float((averaging.target * by_unit(averaging.fitted.stratum, mix)) @ ~allowed)
