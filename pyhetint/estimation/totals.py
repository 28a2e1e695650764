"""Total effects, where the data can hardly tell direct effects from spillovers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.cells import KINDS, Entry, entries, entries_at, plan_entries
from pyhetint.estimation.components import Allocated, Component, Rule
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.plan import Estimand, Term, make_label
from pyhetint.estimation.population import EVERYONE
from pyhetint.estimation.scoring.weighting import CellGroup, MixtureScore
from pyhetint.estimation.scoring.within_bins import Bin
from pyhetint.estimation.support import Support
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell

# A cell is a stray one when it has under this share of the units at its exposure.
_STRAY = 0.1
# More total effects than this for one subset are left to total().
_MOST_TOTALS = 6


def treated_as_wholes(sample: Sample) -> bool:
    """Whether nearly every unit's neighbours all have its own treatment, in both arms."""
    if not len(sample.exposure) or sample.exposure_map.given:
        return False
    # Most samples show otherwise at a glance, by how many of the untreated are exposed.
    untreated = sample.treatment == 0
    if 2 * np.count_nonzero(sample.exposure.any(axis=0) & untreated) > np.count_nonzero(untreated):
        return False
    sizes, counts = sample.composition.sum(axis=0), sample.counts.sum(axis=0)
    arms = [(sample.treatment == z) & (sizes > 0) for z in (0, 1)]
    return all(
        arm.any() and np.mean(counts[arm] == z * sizes[arm]) > 1 - 2 * _STRAY
        for z, arm in enumerate(arms)
    )


def is_whole(fit: Fit, rule: Rule) -> bool:
    """Whether a rule treats everyone or nobody, in a sample whose clusters are all like that."""
    if not isinstance(rule, Allocated) or {*rule.alphas} != {rule.z}:
        return False
    return fit.settings.propensity is not None and treated_as_wholes(fit.sample)


class WholeScore(MixtureScore):
    """Own treatment then fixes the cell, so its probability gives the weights at every size."""

    def _weigh(self, mixture: list[tuple[Cell, Floats]], single: bool) -> list[CellGroup]:
        fitted, stratum = self.averaging.fitted, self.averaging.fitted.stratum
        assert fitted.propensity is not None
        self._z, self._treated = mixture[0][0].z, fitted.propensity.treated()
        self._own = np.maximum(
            self._treated if self._z else 1 - self._treated, fitted.trim or 1e-12
        )
        cells = CellGroup(np.ones(len(self.averaging.masses)), float(self.averaging.masses.sum()))
        for cell, mix in mixture:
            span = stratum.span(cell)
            aimed = self.averaging.expected[span] * mix[stratum.composition[span]]
            self.weights[span] = aimed / self._own[span]
            if aimed.any():
                cells.spans[cell] = span
        return [cells] if cells.spans else []

    def _move_within(self, found: Bin, z: int, mix: Floats) -> None:
        return None

    def through_propensity(self) -> Floats | None:
        propensity, terms = self.averaging.fitted.propensity, self.weighted_errors()
        assert propensity is not None
        by_treated = -terms if self._z else terms * self._treated / self._own
        return propensity.influence(0 * terms, by_treated + terms * self.averaging.treated)


def plan_totals(support: Support, found: Sequence[Entry]) -> list[Estimand]:
    """The total effects that belong beside some ADEs and ASEs; for most studies, none."""
    sample, estimands = support.fit.sample, list[Estimand]()
    wholes = treated_as_wholes(sample)
    for subset in support.subsets if len(sample.exposure) else ():
        compared, treated = _compared(support, subset, found), _treated(support, subset)
        if sample.exposure_map.given:
            chosen = [e for e in _totals(support, subset) if e.cells[0] not in compared]
        elif wholes and len(highest := _highest(support, subset)) > 1:
            estimands += _all_against_none(support, subset)
            continue
        elif wholes:
            chosen = [e for e in _totals(support, subset) if e.cells[0].exposure in highest]
        elif _units(support, subset, compared) < _STRAY * treated:
            chosen = [e for e in _totals(support, subset) if e.cells[0] not in compared]
            covered = _units(support, subset, [entry.cells[0] for entry in chosen])
            if 2 * covered < treated or len(chosen) > _MOST_TOTALS:
                continue
        else:
            continue
        estimands += plan_entries(support, iter(chosen)).estimands
    return estimands


def share_compared(support: Support) -> float:
    """The share of the treated units whose cells give a direct effect."""
    found, subsets = list(entries(support, KINDS["ade"], [EVERYONE])), support.subsets
    compared = sum(_units(support, k, _compared(support, k, found, strays=True)) for k in subsets)
    return compared / max(sum(_treated(support, subset) for subset in subsets), 1)


def _compared(
    support: Support, subset: int, found: Sequence[Entry], strays: bool = False
) -> list[Cell]:
    """The treated cells with a direct effect, by default only where the other is no stray one."""
    direct = [e.cells for e in found if e.subset == subset and e.term.effect == "ADE" and e.form]
    return [
        cells[0]
        for cells in direct
        if strays or _units(support, subset, cells[1:]) >= _STRAY * _units(support, subset, cells)
    ]


def _totals(support: Support, subset: int) -> list[Entry]:
    """Those with support, other than at the baseline itself, where they are direct effects."""
    least, baseline = support.fit.settings.min_clusters, (0,) * len(support.fit.sample.exposure)
    exposures = support.exposures(subset)[0]
    seen = [g for g in exposures if any(g) and support.clusters(subset, Cell(1, g)) >= least]
    found = entries_at(support, subset, ("total", None), seen, EVERYONE, baseline)
    return [entry for entry in found if entry.form]


def _units(support: Support, subset: int, cells: Sequence[Cell]) -> int:
    spans = [stratum.span(cell) for stratum in support.strata(subset) for cell in cells]
    return sum(span.stop - span.start for span in spans)


def _treated(support: Support, subset: int) -> int:
    return sum(len(stratum) - stratum.arm(1).start for stratum in support.strata(subset))


def _highest(support: Support, subset: int) -> set[tuple[int, ...]]:
    """The exposure of each composition when every neighbour is treated."""
    level = support.fit.sample.exposure_map.level
    compositions = np.hstack([stratum.compositions for stratum in support.strata(subset)])
    levels = [level(axis, sizes, sizes).tolist() for axis, sizes in enumerate(compositions)]
    return set(zip(*levels, strict=True))


def _all_against_none(support: Support, subset: int) -> list[Estimand]:
    """Everyone treated less nobody treated, which is a different cell at each cluster size."""
    sample, population = support.fit.sample, support.population([subset], (), EVERYONE)
    count = min(support.arm_clusters(population, z) for z in (0, 1))
    if count < support.fit.settings.min_clusters:
        return []
    name, axes = sample.subset_names[subset] or None, len(sample.exposure)
    form = {Component(population, Allocated(z, (float(z),) * axes)): 2.0 * z - 1 for z in (1, 0)}
    return [Estimand(Term(make_label("total", None, [name]), "total", name), (form,), count)]
