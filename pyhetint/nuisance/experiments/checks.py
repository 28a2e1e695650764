"""Whether a known design could have produced the data."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing
from pyhetint.nuisance.experiments.schemes import clustering_pvalue, total_pvalue
from pyhetint.numerics.grouping import compress
from pyhetint.sample.arrays import Sample
from pyhetint.sample.frame.column import where
from pyhetint.sample.source import Source

_IMPROBABLE = 1e-6


def read_eligible(column: str | None, source: Source) -> Bools:
    """The caller's rows that could be treated."""
    if column is None:
        return np.ones(len(source.treatment), dtype=bool)
    marks, name = source.table.read(column, "eligible=").binary(), f"eligible={column!r}"
    remedy = "The column must be 1 for those who could have been treated, and 0 for the others."
    refuse(name, (marks < 0) & (source.treatment >= 0), "is missing", remedy)
    refuse(name, (marks == 0) & (source.treatment == 1), "is 0 for a treated unit", remedy)
    return marks != 0


def among(eligible: str | None) -> str:
    """Words that end a design's description."""
    return f", among those marked by {eligible}" if eligible else ""


def note_ineligible(sample: Sample, eligible: Bools) -> list[Note]:
    """A note if some subset averages both sample rows that are ``eligible`` and others."""
    subset, eligible = sample.subset[sample.averaged], eligible[sample.averaged]
    if eligible.all() or not np.bincount(subset, eligible)[subset[~eligible]].any():
        return []
    text = (
        "Each effect is about the units that could be in both of its cells. So one with a treated "
        "cell leaves out the ineligible, and a spillover on the untreated may be about them alone. "
        "To report the two groups apart, put eligibility in subsets= or by=."
    )
    return [Note(text)]


def needed(sample: Sample, n_rows: int) -> Bools:
    """The caller's rows that are averaged or are the neighbour of one that is."""
    used = sample.averaged
    if len(sample.composition) and sample.ties is None:
        used = np.bincount(sample.cluster, used)[sample.cluster] > 0
    elif len(sample.composition) and sample.ties is not None:
        used = used | (sample.ties.T @ used.astype(np.intp) > 0)
    rows = np.zeros(n_rows, dtype=bool)
    rows[sample.position[used]] = True
    return rows


def refuse(name: str, faulty: Bools, fault: str, remedy: str) -> None:
    if faulty.any():
        raise DataError(f"{name} {fault} in {where(faulty)}. {remedy}")


def check_total(name: str, masses: Floats, copies: Ints, treated: Ints) -> list[Note]:
    total = int(treated.sum())
    if total_pvalue(masses, copies, total) >= _IMPROBABLE:
        return []
    expected = np.arange(len(masses)) @ masses @ copies
    text = (
        f"The data is very unlikely under {name}: {total:,} units were treated at random where "
        f"about {expected:,.0f} are expected (p < {_IMPROBABLE:g}). Check the design."
    )
    return [Note(text, serious=True)]


def check_independence(name: str, cluster: Ints, p: Floats, treated: Ints) -> list[Note]:
    """A note if rows that were to be assigned one by one, with chance ``p``, move together."""
    random = (p > 0) & (p < 1)
    if not random.any():
        return []
    if clustering_pvalue(compress(cluster[random])[0], p[random], treated[random]) >= _IMPROBABLE:
        return []
    text = (
        f"The data is very unlikely under {name}: treatments are too alike within clusters to be "
        f"independent (p < {_IMPROBABLE:g}). If each cluster drew a saturation, or was treated "
        "as a whole, use TwoStage."
    )
    return [Note(text, serious=True)]


def check_clusters(masses: Floats, law: Ints, treated: Ints, drawn: Ints) -> list[Note]:
    """A note if the least likely cluster is too unlikely, allowing for how many there are."""
    own = masses[treated, law]
    worst = np.argmin(own)
    if np.where(masses <= own[worst], masses, 0).sum(axis=0) @ np.bincount(law) >= _IMPROBABLE:
        return []
    text = (
        f"The data is very unlikely under TwoStage: a cluster has {treated[worst]:,} of "
        f"{drawn[worst]:,} units treated (p < {_IMPROBABLE:g}). Check the saturations."
    )
    return [Note(text, serious=True)]


def check_arms(chances: Floats, counts: Ints, names: tuple[str, ...]) -> list[Note]:
    """A note if some arm has far too many or too few clusters for its chance."""
    from scipy.special import bdtr, bdtrc

    total, chances = int(counts.sum()), np.minimum(chances, 1.0)
    tails = np.minimum(bdtr(counts, total, chances), bdtrc(counts - 1, total, chances))
    worst = tails.argmin()
    if 2 * len(counts) * tails[worst] >= _IMPROBABLE:
        return []
    text = (
        f"The data is very unlikely under TwoStage: arm {names[worst]} has {counts[worst]:,} of "
        f"{total:,} clusters where about {chances[worst] * total:,.0f} are expected (p < "
        f"{_IMPROBABLE:g}). Check the probabilities, or read them from the data with TwoStage()."
    )
    return [Note(text, serious=True)]


def never_treated(sample: Sample, chance: Floats) -> list[int]:
    """The subsets that have no treated row, although each row's ``chance`` says that they would."""
    with np.errstate(divide="ignore"):
        logs = np.bincount(sample.subset, np.log1p(-chance))
    none = np.bincount(sample.subset, sample.treatment) == 0
    return np.flatnonzero(none & (logs < np.log(_IMPROBABLE))).tolist()


def check_subsets(name: str, sample: Sample, chance: Floats) -> list[Note]:
    """A note on subsets that look ineligible."""
    subsets = never_treated(sample, chance)
    if not subsets:
        return []
    text = (
        f"The data is very unlikely under {name}: nobody in the subset "
        f"{listing(sample.subset_names[k] for k in subsets)} was treated (p < {_IMPROBABLE:g}). "
        "Name the column of those who could be with eligible=."
    )
    return [Note(text, serious=True)]
