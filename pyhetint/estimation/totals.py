"""Total effects, where the data can hardly tell direct effects from spillovers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyhetint.estimation.cells import KINDS, Entry, entries, plan_entries
from pyhetint.estimation.components import Allocated, Component
from pyhetint.estimation.plan import Estimand, Plan, Term, make_label
from pyhetint.estimation.population import EVERYONE
from pyhetint.estimation.support import Support
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum

# A cell is a stray one when it has under this share of the units at its exposure.
_STRAY = 0.1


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


def plan_totals(support: Support, found: Sequence[Entry]) -> Plan:
    """The total effects that belong beside some ADEs and ASEs; for most studies, none."""
    sample = support.fit.sample
    if sample.exposure_map.given:
        return plan_entries(support, _unreported(support, found))
    plan = Plan("cells", sample.exposure_map.axes)
    for subset in support.subsets if treated_as_wholes(sample) else ():
        strata = [f.stratum for f in support.fit.strata if f.stratum.subset == subset]
        highest = {exposure for stratum in strata for exposure in _highest(stratum)}
        if len(highest) > 1:
            plan.estimands += _all_against_none(support, subset)
            continue
        totals = entries(support, KINDS["total"], [EVERYONE])
        chosen = (e for e in totals if e.subset == subset and e.cells[0].exposure in highest)
        plan.estimands += plan_entries(support, chosen).estimands
    return plan


def _unreported(support: Support, found: Sequence[Entry]) -> Iterator[Entry]:
    """Totals at the levels where the treated have no untreated to compare with, or only strays."""
    direct = {(e.subset, e.cells[0]) for e in found if e.term.effect == "ADE" and e.form}
    for entry in entries(support, KINDS["total"], [EVERYONE]):
        treated = entry.cells[0]
        if entry.form and any(treated.exposure):
            sizes = [_units(support, entry.subset, Cell(z, treated.exposure)) for z in (0, 1)]
            if (entry.subset, treated) not in direct or sizes[0] < _STRAY * sum(sizes):
                yield entry


def _units(support: Support, subset: int, cell: Cell) -> int:
    spans = [f.stratum.span(cell) for f in support.fit.strata if f.stratum.subset == subset]
    return sum(span.stop - span.start for span in spans)


def _highest(stratum: Stratum) -> set[tuple[int, ...]]:
    """The exposure of each composition when every neighbour is treated."""
    level = stratum.sample.exposure_map.level
    levels = [level(axis, sizes, sizes).tolist() for axis, sizes in enumerate(stratum.compositions)]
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
