"""The randomised designs that ``propensity=`` accepts, and their checks against the data."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, PyhetintError, check_choice, check_fraction
from pyhetint.nuisance.experiments.propensities import (
    ROUNDING,
    BlockDesign,
    IndependentDesign,
    ObservedDesign,
)
from pyhetint.nuisance.experiments.schemes import (
    CommonRates,
    FixedNumbers,
    clustering_pvalue,
    log_choose,
    total_pvalue,
)
from pyhetint.nuisance.protocols import PropensityModel
from pyhetint.numerics.grouping import compress, joint_codes
from pyhetint.sample.arrays import Sample
from pyhetint.sample.column import where
from pyhetint.sample.source import Source

_IMPROBABLE = 1e-6


class KnownDesign(ABC):
    """A design whose probabilities are known rather than estimated."""

    @abstractmethod
    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        """Check the design against the data, and give the model for it and its resamples."""


@dataclass(frozen=True)
class Bernoulli(KnownDesign):
    """Each unit was treated independently of all others.

    Parameters
    ----------
    p
        The probability of treatment: a number strictly between 0 and 1, or the name of a column
        of them. A column may hold 0 and 1, for units that were never or always treated.

    Examples
    --------
    >>> Bernoulli(0.5)
    Bernoulli(p=0.5)
    """

    p: float | str

    def __post_init__(self) -> None:
        if not isinstance(self.p, str):
            if np.ndim(self.p):
                raise PyhetintError("Bernoulli takes one number, or the name of a column of them.")
            check_fraction("Bernoulli's p", self.p)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        treatment = source.treatment
        if isinstance(self.p, str):
            p, name = source.numbers(self.p, "Bernoulli(p)"), f"Bernoulli({self.p!r})"
            remedy = "The column must hold each row's probability of treatment, from 0 to 1."
            _refuse(name, np.isnan(p) & _needed(sample, len(p)), "is missing", remedy)
            _refuse(name, ((p < 0) | (p > 1)) & (treatment >= 0), "is outside [0, 1]", remedy)
            _refuse(name, (p == 0) & (treatment == 1), "is 0 for a treated unit", remedy)
            _refuse(name, (p == 1) & (treatment == 0), "is 1 for an untreated unit", remedy)
        else:
            p, name = np.full(len(treatment), float(self.p)), f"Bernoulli({float(self.p):g})"

        notes: list[Note] = []
        random = (treatment >= 0) & (p > 0) & (p < 1)
        if random.any():
            # Pooling nearly equal probabilities can only raise the p-value, and barely does.
            odds = np.log(p[random]) - np.log1p(-p[random])
            pool, _ = compress((10 * (odds - odds.min())).astype(np.intp))
            copies = np.bincount(pool)
            rates = np.bincount(pool, p[random]) / copies
            notes = _check_total(name, np.array([1 - rates, rates]), copies, treatment[random])
        random &= source.cluster >= 0
        if not notes and len(sample.exposure) and random.any():
            notes = _check_independence(name, source.cluster[random], p[random], treatment[random])
        return IndependentDesign(f"known, {name}", np.where(np.isnan(p), 0.5, p), tuple(notes))


@dataclass(frozen=True)
class CompleteRandomization(KnownDesign):
    """A fixed number of units was treated, in the whole frame or in each stratum.

    That number is read from the data. It counts every row with a treatment, whether or not the
    row is used later.

    Parameters
    ----------
    strata
        The name of the column of strata. They may equal the clusters, hold them, lie within them
        or cut across them.

    Examples
    --------
    >>> CompleteRandomization(strata="school")
    CompleteRandomization(strata='school')
    """

    strata: str | None = None

    def __post_init__(self) -> None:
        if self.strata is not None:
            _check_name("CompleteRandomization's strata", self.strata)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        treatment = source.treatment
        block: Ints = np.zeros(len(treatment), dtype=np.intp)
        description = "known, complete randomization"
        if self.strata is not None:
            block = source.ids(self.strata, "CompleteRandomization(strata)").codes.astype(np.intp)
            name = f"The stratum {self.strata!r}"
            remedy = "Give every unit and every neighbour the stratum that it was randomised in."
            _refuse(name, (block < 0) & _needed(sample, len(block)), "is missing", remedy)
            # Rows without a stratum make up block 0, which no probability depends on.
            block += 1
            description += f" within {self.strata}"
        sizes, quotas = (
            np.bincount(block[rows], minlength=block.max() + 1)
            for rows in (treatment >= 0, treatment == 1)
        )
        kind, count = joint_codes([sizes, quotas])
        by_kind = np.empty((2, count), dtype=np.intp)
        by_kind[:, kind] = sizes, quotas
        scheme = FixedNumbers(by_kind[0], by_kind[1:], np.ones(1))
        return BlockDesign(description, block, kind, scheme)


@dataclass(frozen=True)
class TwoStage(KnownDesign):
    """Each cluster drew a saturation, and then its units were treated at that rate.

    Parameters
    ----------
    saturations
        The rates, from 0 to 1.
    probabilities
        Each saturation's chance of being drawn. They sum to 1.
    within
        ``"bernoulli"`` if units were treated independently. ``"complete"`` if a fixed number was:
        the saturation times the cluster's rows, rounded as ``round`` does, with halves to even.

    Examples
    --------
    >>> TwoStage([0, 0.5], [0.25, 0.75])
    TwoStage(saturations=(0.0, 0.5), probabilities=(0.25, 0.75), within='bernoulli')
    """

    saturations: Sequence[float]
    probabilities: Sequence[float]
    within: str = "bernoulli"

    def __post_init__(self) -> None:
        check_choice("within", self.within, ("bernoulli", "complete"))
        for name in ("saturations", "probabilities"):
            object.__setattr__(self, name, _fractions(name, getattr(self, name)))
        if len(self.saturations) != len(self.probabilities):
            raise PyhetintError(
                f"TwoStage has {len(self.saturations)} saturations but {len(self.probabilities)} "
                "probabilities. Give one probability for each saturation."
            )
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise PyhetintError(
                f"TwoStage's probabilities sum to {sum(self.probabilities):.7g}. They must sum to "
                "1: write a third as 1/3."
            )

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        if sample.ties_cross_clusters:
            raise PyhetintError(
                "TwoStage needs every tie of network= to lie within a cluster. Drop the ties that "
                "cross clusters, or give each unit's probability with KnownPropensity."
            )
        chances = np.array(self.probabilities)
        rates, chances = np.array(self.saturations)[chances > 0], chances[chances > 0]
        chances /= chances.sum()
        block = source.cluster.astype(np.intp) + 1
        rows, drawn, treated = (
            np.bincount(block[marked], minlength=block.max() + 1)
            for marked in (block > 0, source.treatment >= 0, source.treatment == 1)
        )
        sizes, kind = np.unique(rows, return_inverse=True)
        scheme: FixedNumbers | CommonRates = CommonRates(rates, chances)
        if self.within == "complete":
            quotas = np.round(np.round(np.outer(rates, sizes), 9)).astype(np.intp)
            scheme = FixedNumbers(sizes, quotas, chances)

        used = np.unique(block[sample.position])
        law, _ = joint_codes([kind[used], drawn[used]])
        example = used[np.unique(law, return_index=True)[1]]
        logs = scheme.log_chance(kind[example], drawn[example])
        logs += log_choose(drawn[example], np.arange(len(logs))[:, None])
        if len(misfits := used[np.isneginf(logs[treated[used], law])]):
            first = misfits[0]
            raise DataError(
                f"{len(misfits):,} clusters fit no saturation of {self!r}: the one with row "
                f"{np.argmax(block == first)} (counting from 0) has {treated[first]} of its "
                f"{rows[first]} units treated. Check the saturations and within=, and that the "
                "data holds every unit of each cluster."
            )
        masses = np.exp(logs)
        notes = _check_total("TwoStage", masses, np.bincount(law), treated[used])
        notes = notes or _check_clusters(masses, law, treated[used], drawn[used])
        how = "a fixed number" if self.within == "complete" else "independently"
        listed = ", ".join(f"{rate:g}" for rate in rates)
        description = f"known, two-stage at saturations {listed} ({how})"
        return BlockDesign(description, block, kind, scheme, tuple(notes))


@dataclass(frozen=True)
class KnownPropensity(KnownDesign):
    """Each unit's probability of the cell that it is in was worked out elsewhere.

    Parameters
    ----------
    column
        The name of the column with the joint probability of the unit's own observed treatment and
        its observed exposure. This is not the probability of being treated: for that, see
        `Bernoulli`. The column cannot show that another cell has probability zero, so keep units
        that could not have been in an effect's cells out of it, with ``focal=`` or ``by=``.

    Examples
    --------
    >>> KnownPropensity("p_cell")
    KnownPropensity(column='p_cell')
    """

    column: str

    def __post_init__(self) -> None:
        _check_name("KnownPropensity's column", self.column)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        name = f"KnownPropensity({self.column!r})"
        p = source.numbers(self.column, "KnownPropensity(column)")
        averaged = np.zeros(len(p), dtype=bool)
        averaged[sample.position[sample.averaged]] = True
        remedy = "The column must hold each unit's probability of the cell that it is in."
        _refuse(name, np.isnan(p) & averaged, "is missing", remedy)
        _refuse(name, ((p <= 0) | (p > 1 + ROUNDING)) & averaged, "is outside (0, 1]", remedy)
        return ObservedDesign(f"known, from {self.column}", p)


def _check_name(what: str, value: object) -> None:
    if not isinstance(value, str):
        raise PyhetintError(f"{what} must be a column's name, not a {type(value).__name__}.")


def _fractions(name: str, given: object) -> tuple[float, ...]:
    listed = isinstance(given, Sequence) or np.ndim(given) == 1  # type: ignore[arg-type]
    values = list(given) if listed and isinstance(given, Iterable) else []
    if not values or not all(isinstance(v, numbers.Real) and 0 <= float(v) <= 1 for v in values):
        raise PyhetintError(f"TwoStage's {name}={given!r} must be a list of numbers from 0 to 1.")
    return tuple(float(value) for value in values)


def _needed(sample: Sample, n_rows: int) -> Bools:
    """The caller's rows that are averaged or are the neighbour of one that is."""
    used = sample.averaged
    if len(sample.composition) and sample.ties is None:
        used = np.bincount(sample.cluster, used)[sample.cluster] > 0
    elif len(sample.composition) and sample.ties is not None:
        used = used | (sample.ties.T @ used.astype(np.intp) > 0)
    needed = np.zeros(n_rows, dtype=bool)
    needed[sample.position[used]] = True
    return needed


def _refuse(name: str, faulty: Bools, fault: str, remedy: str) -> None:
    if faulty.any():
        raise DataError(f"{name} {fault} in {where(faulty)}. {remedy}")


def _check_total(name: str, masses: Floats, copies: Ints, treated: Ints) -> list[Note]:
    total = int(treated.sum())
    if total_pvalue(masses, copies, total) >= _IMPROBABLE:
        return []
    expected = np.arange(len(masses)) @ masses @ copies
    text = (
        f"The data is very unlikely under {name}: {total:,} units were treated at random where "
        f"about {expected:,.0f} are expected (p < {_IMPROBABLE:g}). Check the design."
    )
    return [Note(text, serious=True)]


def _check_independence(name: str, cluster: Ints, p: Floats, treated: Ints) -> list[Note]:
    if clustering_pvalue(compress(cluster)[0], p, treated) >= _IMPROBABLE:
        return []
    text = (
        f"The data is very unlikely under {name}: treatments are too alike within clusters to be "
        f"independent (p < {_IMPROBABLE:g}). If each cluster drew a saturation, use TwoStage."
    )
    return [Note(text, serious=True)]


def _check_clusters(masses: Floats, law: Ints, treated: Ints, drawn: Ints) -> list[Note]:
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
