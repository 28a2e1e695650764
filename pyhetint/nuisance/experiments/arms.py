"""Two-stage designs as propensity models, when the exposure is the cluster's arm.

A cell's probability is that of the arm, times that of own treatment given the arm. The designs'
arrays run over all the caller's rows, so that one model serves the sample and its resamples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import plural
from pyhetint.nuisance.experiments.propensities import if_narrower
from pyhetint.nuisance.experiments.schemes import Scheme
from pyhetint.nuisance.propensity.independent import TINY, check_table
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import compress
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum

# Matched sets with one cluster in an arm give a variance between them, if there are so many.
_MATCHED_SETS = 10
# Losing more than this share of an arm's clusters from a cell is worth a warning. So is losing
# fewer, if their outcomes lie so many standard errors from the others'.
_MANY_LOST = 0.1
_UNLIKE = 3.0


class _Arms(NamedTuple):
    """One sample's probabilities.

    Attributes
    ----------
    chance, rate
        Arms by blocks: the arm's probability, and an eligible unit's of treatment in it.
    block, arm, own_rate
        Per cluster. ``own_rate`` takes the place of ``rate`` in the arm that the cluster drew.
    eligible
        Per sample row.
    """

    chance: Floats
    rate: Floats
    block: Ints
    arm: Ints
    own_rate: Floats
    eligible: Bools


@dataclass(frozen=True, eq=False)
class StatedArms:
    """Saturation j of the ``scheme`` is the arm ``levels[j]``. ``kind`` is of a row's cluster."""

    description: str
    scheme: Scheme
    levels: Ints
    kind: Ints
    eligible: Bools
    notes: tuple[Note, ...]

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        sample = task.sample
        kinds, block = np.unique(
            by_cluster(sample, self.kind[sample.position]), return_inverse=True
        )
        leads = np.arange(len(sample.exposure_map.levels[0]))[:, None] == self.levels
        joint = leads * self.scheme.chances
        chance = joint @ np.ones((len(self.levels), len(kinds)))
        rate = (joint / np.maximum(chance[:, :1], TINY)) @ self.scheme.rate(kinds)
        arm = by_cluster(sample, sample.exposure[0])
        arms = _Arms(chance, rate, block, arm, rate[arm, block], self.eligible[sample.position])
        return [_ArmFit(stratum, arms) for stratum in task.strata], list(self.notes)


@dataclass(frozen=True, eq=False)
class ReadArms:
    """Each ``block`` has a fixed number of clusters in each arm, and each cluster of treated."""

    description: str
    block: Ints
    eligible: Bools
    notes: tuple[Note, ...]

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        sample, eligible = task.sample, self.eligible[task.sample.position]
        block, n_blocks = compress(by_cluster(sample, self.block[sample.position]))
        arm, n_arms = by_cluster(sample, sample.exposure[0]), len(sample.exposure_map.levels[0])
        check_table(n_arms, n_blocks)

        def total(values: Floats | Bools | None) -> Floats:
            totals = np.bincount(arm * n_blocks + block, values, n_arms * n_blocks)
            return totals.reshape(n_arms, n_blocks).astype(float)

        shares, able = shares_treated(sample, eligible), np.bincount(sample.cluster, eligible) > 0
        counts = total(None)
        rate = total(shares) / np.maximum(total(able), 1)
        arms = _Arms(counts / counts.sum(axis=0), rate, block, arm, shares, eligible)
        notes = [*self.notes, *_absent_arms(counts), *_lost_clusters(task, arms, able)]
        grouped = task.groups is not None
        return [_ReadFit(stratum, arms, counts, grouped) for stratum in task.strata], notes


@dataclass(frozen=True, eq=False)
class _ArmFit(PropensityFit):
    stratum: Stratum
    arms: _Arms

    @cached_property
    def _eligible(self) -> Bools:
        return self.arms.eligible[self.stratum.rows]

    @cached_property
    def observed(self) -> Floats:
        arms, cluster = self.arms, self.stratum.cluster
        rate = arms.own_rate[cluster] * self._eligible
        own = np.where(self.stratum.sample.treatment[self.stratum.rows], rate, 1 - rate)
        return np.maximum(arms.chance[arms.arm, arms.block][cluster] * own, TINY)

    def probability(self, cell: Cell) -> Floats:
        arms, (level,) = self.arms, cell.exposure
        rates = np.where(arms.arm == level, arms.own_rate, arms.rate[level, arms.block])
        return self._in_cell(cell, rates)

    def treated(self) -> Floats:
        by_block = (self.arms.chance * self.arms.rate).sum(axis=0)
        return by_block[self.arms.block][self.stratum.cluster] * self._eligible

    def allows(self, cell: Cell) -> Bools | None:
        # Who is compared must not depend on the arm that a unit's own cluster drew.
        rates = self.arms.rate[cell.exposure[0], self.arms.block]
        return if_narrower(self.stratum, cell, self._in_cell(cell, rates) > 0)

    def _in_cell(self, cell: Cell, rates: Floats) -> Floats:
        cluster = self.stratum.cluster
        rate = rates[cluster] * self._eligible
        chance = self.arms.chance[cell.exposure[0], self.arms.block][cluster]
        return chance * (rate if cell.z else 1 - rate)


@dataclass(frozen=True, eq=False)
class _ReadFit(_ArmFit):
    """``counts`` is arms by blocks. ``grouped`` says that errors are clustered more coarsely."""

    counts: Floats
    grouped: bool

    @property
    def always_counted(self) -> bool:
        return True

    def influence(self, by_observed: Floats, by_treated: Floats | None) -> Floats:
        """With the arms' numbers fixed, differences between blocks add nothing to a contrast.

        So a cluster's term counts only as far as it departs from those of its block and arm, and
        the block's total is shared out among the block's clusters.
        """
        arms, counts, cluster = self.arms, self.counts, self.stratum.cluster
        own, sizes = (arms.arm, arms.block), counts.sum(axis=0)
        terms = -np.bincount(cluster, by_observed, len(arms.arm))
        totals = np.zeros_like(counts)
        np.add.at(totals, own, terms)
        means = totals / np.maximum(counts, 1)
        within, between = self._scales
        influence = within[own] * (terms - means[own]) - terms
        influence += (between * totals.sum(axis=0) / sizes)[arms.block]
        influence *= (between > 0)[arms.block]
        if by_treated is not None:
            expected = np.maximum((arms.chance * arms.rate).sum(axis=0), TINY)
            slopes = np.bincount(arms.block[cluster], by_treated, len(sizes)) / sizes
            influence += slopes[arms.block] * (arms.rate / expected - 1)[own]
        return influence

    @cached_property
    def _scales(self) -> tuple[Floats, Floats]:
        """The factors that restore the degrees of freedom that the blocks' means take.

        They are on the departures, by arm and block, and on each block's total. A block with one
        cluster in some arm has no departures there. If it is one of many matched sets its total
        carries all of its variance; else it gets a zero, and its clusters count as independent.
        """
        counts = self.counts
        if self.grouped:
            return np.ones_like(counts), np.ones(counts.shape[1])
        lost = (1 - self.arms.chance) * (1 - 1 / counts.shape[1])
        single, sizes = (counts == 1).any(axis=0), counts.sum(axis=0)
        within = np.sqrt(1 + lost / np.maximum(counts - 1, 1)) * ~single
        matched = single & (sizes <= 2 * (counts > 0).sum(axis=0))
        matched &= len(sizes) >= _MATCHED_SETS
        return within, np.where(single, np.sqrt(sizes) * matched, 1.0)


def by_cluster(sample: Sample, values: Ints) -> Ints:
    """Each cluster's value of something that its rows share."""
    shared = np.empty(sample.n_clusters, dtype=np.intp)
    shared[sample.cluster] = values
    return shared


def shares_treated(sample: Sample, eligible: Bools) -> Floats:
    """The share of each cluster's eligible rows that is treated; 0 if it has none."""
    able = np.bincount(sample.cluster, eligible)
    return np.bincount(sample.cluster, sample.treatment) / np.maximum(able, 1)


def _absent_arms(counts: Floats) -> list[Note]:
    lacking = (counts[counts.any(axis=1)] == 0).any(axis=0)
    if not lacking.any():
        return []
    text = (
        f"Some arm is absent from {lacking.sum():,} of {len(lacking):,} strata. Each effect is "
        "about the strata that have both of its cells."
    )
    return [Note(text)]


def _lost_clusters(task: Task, arms: _Arms, able: Bools) -> list[Note]:
    """A note on the clusters that lack a cell which others of their arm have."""
    lost, serious = np.zeros(len(able), dtype=bool), False
    for shared, has in enumerate((able & (arms.own_rate > 0), able & (arms.own_rate < 1))):
        having, total = np.bincount(arms.arm, has), np.bincount(arms.arm, able)
        reported = having >= task.min_clusters
        lacking = able & ~has & reported[arms.arm]
        lost |= lacking
        serious |= bool(lacking.any()) and _are_unlike(task.sample, arms, lacking, shared)
        serious |= bool((reported & (having < (1 - _MANY_LOST) * total)).any())
    if not lost.any():
        return []
    text = (
        f"In {plural(int(lost.sum()), 'cluster')} nobody or everybody is treated, unlike in the "
        "rest of the arm. TwoStage() takes that number as fixed, so the others stand in for the "
        "cell that such a cluster lacks, which misleads if small clusters differ. Where chance, "
        "rounding or sampling left the cell empty, leave out propensity= and put any blocks in "
        "the formula, or state the saturations and their probabilities."
    )
    return [Note(text, serious)]


def _are_unlike(sample: Sample, arms: _Arms, marked: Bools, z: int) -> bool:
    """Whether the ``marked`` clusters stand out in their arms, by the outcomes at treatment z."""
    rows = sample.averaged & (sample.treatment == z) & arms.eligible
    sizes = np.bincount(sample.cluster[rows], minlength=len(marked))
    totals = np.bincount(sample.cluster[rows], sample.outcome[rows], len(marked))
    seen = sizes > 0
    if not marked[seen].any():
        return False
    means, (arm, _) = totals[seen] / sizes[seen], compress(arms.arm[seen])
    departures = means - (np.bincount(arm, means) / np.bincount(arm))[arm]
    own = departures[marked[seen]]
    # The marked clusters are small, so their means may vary more than the others'.
    spread = max(own.std(), departures.std())
    return bool(abs(own.mean()) > _UNLIKE * spread / np.sqrt(len(own)))
