"""A two-stage design, stated in numbers or read from the data, checked against that data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, PyhetintError, listing
from pyhetint.nuisance.experiments.arms import ReadArms, StatedArms, by_cluster, shares_treated
from pyhetint.nuisance.experiments.balance import check_arm_odds, check_treatment_odds
from pyhetint.nuisance.experiments.checks import (
    among,
    check_arms,
    check_clusters,
    check_subsets,
    check_total,
    never_treated,
    note_ineligible,
    read_eligible,
    refuse,
)
from pyhetint.nuisance.experiments.propensities import BlockDesign
from pyhetint.nuisance.experiments.schemes import CommonRates, FixedNumbers, Scheme, log_choose
from pyhetint.nuisance.experiments.suggested_call import NOT_AN_ARM, working_call
from pyhetint.numerics.grouping import joint_codes
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source


class Saturations(NamedTuple):
    """The rates that have a chance. ``text`` is the design as the user wrote it."""

    text: str
    rates: Floats
    chances: Floats
    complete: bool


def bind_read(strata: str | None, column: str | None, source: Source, sample: Sample) -> ReadArms:
    """The design whose arms are read from the data; ``column`` marks the eligible."""
    _check_clusters_and_arms(sample)
    if not sample.exposure_map.given:
        raise PyhetintError(
            "TwoStage without saturations needs each cluster's arm, as given= in exposure(). "
            + working_call(source, column, strata)
        )
    eligible, notes = read_eligible(column, source), []
    if subsets := never_treated(sample, _chances(sample, eligible)):
        eligible[sample.position[np.isin(sample.subset, subsets)]] = False
        names = listing(sample.subset_names[k] for k in subsets)
        notes.append(Note(f"Nobody in the subset {names} is treated: it is taken as ineligible."))
    notes += note_ineligible(sample, eligible[sample.position])

    block, within = np.zeros(len(eligible), dtype=np.intp), ""
    if strata is not None:
        block, within = source.ids(strata, "TwoStage(strata)").codes, f" within {strata}"
        name = f"The stratum {strata!r}"
        remedy = "Give each cluster the block that it was drawn in."
        present = np.zeros(len(block), dtype=bool)
        present[sample.position] = True
        refuse(name, (block < 0) & present, "is missing", remedy)
        own = block[sample.position]
        present[sample.position] = by_cluster(sample, own)[sample.cluster] != own
        refuse(name, present, "differs from the rest of the cluster", remedy)
    notes += check_arm_odds(sample, by_cluster(sample, block[sample.position]))
    notes += check_treatment_odds("TwoStage", sample, _chances(sample, eligible), "CustomDesign")
    description = f"known, two-stage, read from the data{within}{among(column)}"
    return ReadArms(description, block, eligible, tuple(notes))


def bind_stated(
    stated: Saturations, column: str | None, source: Source, sample: Sample
) -> BlockDesign | StatedArms:
    """The design with these saturations; ``column`` marks the eligible."""
    _check_clusters_and_arms(sample)
    eligible = read_eligible(column, source)
    # The ineligible, and the rows without a cluster, make up block 0, which has a kind of its own.
    block = (source.cluster.astype(np.intp) + 1) * eligible
    rows = np.bincount(block, minlength=source.cluster.max() + 2)
    sizes, kind = np.unique(rows[1:], return_inverse=True)
    sizes, kind = np.append(rows[0], sizes), np.append(0, kind + 1)
    scheme: Scheme = CommonRates(stated.rates, stated.chances, never=0)
    if stated.complete:
        quotas = np.round(np.round(np.outer(stated.rates, sizes), 9)).astype(np.intp)
        quotas[:, 0] = 0
        scheme = FixedNumbers(sizes, quotas, stated.chances)
    how = "a fixed number" if stated.complete else "independently"
    listed = ", ".join(f"{rate:g}" for rate in stated.rates)
    description = f"known, two-stage at saturations {listed} ({how}){among(column)}"

    own = by_cluster(sample, source.cluster[sample.position]) + 1
    arm, levels = np.zeros(len(rows), np.intp), np.zeros(len(stated.rates), np.intp)
    notes: list[Note] = []
    if sample.exposure_map.given:
        arm[own] = by_cluster(sample, sample.exposure[0])
        levels, notes = _match_arms(stated, column, source, sample, eligible)
        notes += check_arm_odds(sample, np.zeros(sample.n_clusters, dtype=np.intp))
    clusters = _Clusters(block, kind, arm, own)
    notes += _check_counts(stated, scheme, levels, clusters, column, source)
    chance = _chances(sample, eligible)
    notes += check_subsets("TwoStage", sample, chance) or check_treatment_odds(
        "TwoStage", sample, chance, "CustomDesign"
    )
    notes += note_ineligible(sample, eligible[sample.position])
    if sample.exposure_map.given:
        of_cluster = kind[source.cluster + 1]
        return StatedArms(description, scheme, levels, of_cluster, eligible, tuple(notes))
    return BlockDesign(description, block, kind, scheme, tuple(notes))


def _chances(sample: Sample, eligible: Bools) -> Floats:
    """Each sample row's chance of treatment, given its cluster's number treated."""
    own = eligible[sample.position]
    return shares_treated(sample, own)[sample.cluster] * own


def _check_clusters_and_arms(sample: Sample) -> None:
    if not sample.clustered:
        raise PyhetintError(
            "TwoStage draws a saturation for each cluster, and exposure() names no cluster. Name "
            "one, or use Bernoulli, CompleteRandomization or CustomDesign."
        )
    if sample.ties_cross_clusters and not sample.exposure_map.given:
        raise PyhetintError(
            "TwoStage needs every tie of network= to lie within a cluster. Drop the ties that "
            "cross clusters, or use CustomDesign or KnownPropensity."
        )
    if sample.exposure_map.given and not sample.exposure_map.arm:
        raise PyhetintError(
            "TwoStage gives each cluster one arm, but the given= exposure varies within clusters. "
            + NOT_AN_ARM
        )


def _match_arms(
    stated: Saturations, column: str | None, source: Source, sample: Sample, eligible: Bools
) -> tuple[Ints, list[Note]]:
    """The level of the given exposure that each saturation leads to; -1 for one not seen."""
    exposure_map, rates, notes = sample.exposure_map, stated.rates, []
    edges, names = exposure_map.levels[0], exposure_map.names[0]
    levels = np.searchsorted(edges, rates + 1e-6) - 1
    if not exposure_map.binned:
        levels[np.abs(edges[levels] - rates) > 1e-6] = -1
    counts = np.bincount(by_cluster(sample, sample.exposure[0]), minlength=len(edges))
    seen = np.flatnonzero(counts)
    complete = exposure_map.binned or len(seen) >= len(rates)
    if not (exposure_map.numeric and complete and np.isin(seen, levels).all()):
        # The arms may be names or codes: each then goes with the rate nearest its share treated.
        able = np.bincount(sample.exposure[0], eligible[sample.position])[seen]
        shares = np.bincount(sample.exposure[0], sample.treatment)[seen] / np.maximum(able, 1)
        nearest = np.abs(shares[:, None] - rates).argmin(axis=1)
        if exposure_map.binned or len(set(nearest)) < len(seen):
            raise DataError(
                f"The arms {listing(names[k] for k in seen)} do not match the saturations of "
                f"{stated.text} one to one. {working_call(source, column)}"
            )
        levels[:] = -1
        levels[nearest] = seen
        pairs = [f"{names[k]} is {rate:g}" for k, rate in zip(seen, rates[nearest], strict=True)]
        notes = [
            Note(f"Arms were matched to saturations by their shares treated: {listing(pairs)}.")
        ]
    chances = np.bincount(levels + 1, stated.chances, len(edges) + 1)[1:]
    return levels, notes + check_arms(chances, counts, names)


class _Clusters(NamedTuple):
    """Each row's block, each block's kind and arm, and the blocks that the sample has."""

    block: Ints
    kind: Ints
    arm: Ints
    used: Ints


def _check_counts(
    stated: Saturations,
    scheme: Scheme,
    levels: Ints,
    clusters: _Clusters,
    column: str | None,
    source: Source,
) -> list[Note]:
    """Refuse numbers treated that cannot be, and note those that are very unlikely."""
    block, kind, arm, used = clusters
    drawn, treated = (
        np.bincount(block[marked], minlength=len(kind))
        for marked in (source.treatment >= 0, source.treatment == 1)
    )
    law, _ = joint_codes([arm[used], kind[used], drawn[used]])
    example = used[np.unique(law, return_index=True)[1]]
    counts = np.arange(drawn[example].max() + 1)[:, None]
    logs = scheme.log_chances(kind[example], drawn[example], np.minimum(counts, drawn[example]))
    chances = stated.chances[:, None] * (levels[:, None] == arm[example])
    with np.errstate(divide="ignore"):
        logs += np.log(chances / chances.sum(axis=0))[:, None]
    logs = np.logaddexp.reduce(logs, axis=0) + log_choose(drawn[example], counts)
    misfits = used[np.isneginf(logs[treated[used], law])]
    if len(misfits):
        first = block == misfits[0]
        raise DataError(
            f"{len(misfits):,} clusters fit no saturation of {stated.text}: the one with row "
            f"{np.argmax(first)} (counting from 0) has {treated[misfits[0]]} of its "
            f"{first.sum()} units treated. {working_call(source, column)} Otherwise check the "
            "saturations, within= and eligible=, and that the data holds each cluster in full."
        )
    masses = np.exp(logs)
    notes = check_total("TwoStage", masses, np.bincount(law), treated[used])
    notes = notes or check_clusters(masses, law, treated[used], drawn[used])
    return [Note(f"{note.text} {working_call(source, column)}", serious=True) for note in notes]
