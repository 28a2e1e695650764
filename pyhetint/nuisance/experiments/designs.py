"""The randomised designs that ``propensity=`` accepts."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from pyhetint._types import Ints, Note
from pyhetint.errors import PyhetintError, check_choice, check_fraction
from pyhetint.nuisance.experiments.balance import check_treatment_odds
from pyhetint.nuisance.experiments.checks import (
    among,
    check_independence,
    check_subsets,
    check_total,
    needed,
    note_ineligible,
    read_eligible,
    refuse,
)
from pyhetint.nuisance.experiments.propensities import (
    ROUNDING,
    BlockDesign,
    IndependentDesign,
    ObservedDesign,
)
from pyhetint.nuisance.experiments.schemes import FixedNumbers
from pyhetint.nuisance.experiments.suggested_call import NOT_AN_ARM, read_call
from pyhetint.nuisance.experiments.two_stage import Saturations, bind_read, bind_stated
from pyhetint.nuisance.protocols import PropensityModel
from pyhetint.numerics.grouping import compress, joint_codes
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source


class KnownDesign(ABC):
    """A design whose probabilities are known rather than estimated."""

    @abstractmethod
    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        """Check the design against the data, and give the model for it and its resamples."""

    def __post_init__(self) -> None:
        for option in ("column", "strata", "eligible"):
            value = getattr(self, option, "")
            if not isinstance(value, str) and (value is not None or option == "column"):
                raise PyhetintError(
                    f"{type(self).__name__}'s {option} must be a column's name, not a "
                    f"{type(value).__name__}."
                )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._shown().items())})"

    def _shown(self) -> dict[str, object]:
        """The arguments that were given."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, repr=False)
class Bernoulli(KnownDesign):
    """Each unit was treated independently of all others.

    Parameters
    ----------
    p
        The probability of treatment: a number strictly between 0 and 1, or the name of a column
        of them. A column may hold 0 and 1, for units that were never or always treated.
    eligible
        The name of a column that marks who could be treated. The others have probability 0.

    Examples
    --------
    >>> Bernoulli(0.5)
    Bernoulli(p=0.5)
    """

    p: float | str
    eligible: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.p, str):
            if np.ndim(self.p):
                raise PyhetintError("Bernoulli takes one number, or the name of a column of them.")
            check_fraction("Bernoulli's p", self.p)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        _need_counted("Bernoulli", self.eligible, sample)
        treatment, eligible = source.treatment, read_eligible(self.eligible, source)
        if isinstance(self.p, str):
            p = np.where(eligible, source.numbers(self.p, "Bernoulli(p)"), 0.0)
            name = f"Bernoulli({self.p!r})"
            remedy = "The column must hold each row's probability of treatment, from 0 to 1."
            refuse(name, np.isnan(p) & needed(sample, len(p)), "is missing", remedy)
            refuse(name, ((p < 0) | (p > 1)) & (treatment >= 0), "is outside [0, 1]", remedy)
            refuse(name, (p == 0) & (treatment == 1), "is 0 for a treated unit", remedy)
            refuse(name, (p == 1) & (treatment == 0), "is 1 for an untreated unit", remedy)
        else:
            p, name = float(self.p) * eligible, f"Bernoulli({float(self.p):g})"

        notes: list[Note] = []
        random = (treatment >= 0) & (p > 0) & (p < 1)
        if random.any():
            # Pooling nearly equal probabilities can only raise the p-value, and barely does.
            odds = np.log(p[random]) - np.log1p(-p[random])
            pool, _ = compress((10 * (odds - odds.min())).astype(np.intp))
            copies = np.bincount(pool)
            rates = np.bincount(pool, p[random]) / copies
            notes = check_total(name, np.array([1 - rates, rates]), copies, treatment[random])
        random &= source.cluster >= 0
        if not notes and len(sample.exposure):
            notes = check_independence(name, source.cluster[random], p[random], treatment[random])
        p = np.where(np.isnan(p), 0.5, p)
        chance = p[sample.position]
        notes = (
            check_subsets(name, sample, chance)
            or check_treatment_odds(name, sample, chance, "a column of probabilities") + notes
        )
        notes += note_ineligible(sample, eligible[sample.position])
        return IndependentDesign(f"known, {name}{among(self.eligible)}", p, tuple(notes))


@dataclass(frozen=True, repr=False)
class CompleteRandomization(KnownDesign):
    """A fixed number of units was treated, in the whole frame or in each stratum.

    That number is read from the data. It counts every row with a treatment, whether or not the
    row is used later.

    Parameters
    ----------
    strata
        The name of the column of strata. They may equal the clusters, hold them, lie within them
        or cut across them.
    eligible
        The name of a column that marks who could be treated. The number is fixed among them.

    Examples
    --------
    >>> CompleteRandomization(strata="school")
    CompleteRandomization(strata='school')
    """

    strata: str | None = None
    eligible: str | None = field(default=None, kw_only=True)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        _need_counted("CompleteRandomization", self.eligible, sample)
        treatment, eligible = source.treatment, read_eligible(self.eligible, source)
        block: Ints = np.zeros(len(treatment), dtype=np.intp)
        description = "known, complete randomization"
        if self.strata is not None:
            block = source.ids(self.strata, "CompleteRandomization(strata)").codes.astype(np.intp)
            lacking = (block < 0) & eligible & needed(sample, len(block))
            remedy = "Give every unit and every neighbour the stratum that it was randomised in."
            refuse(f"The stratum {self.strata!r}", lacking, "is missing", remedy)
            description += f" within {self.strata}"
        # Block 0 has the ineligible, and 1 the rows without a stratum, on which nothing depends.
        block = (block + 2) * eligible
        sizes, quotas = (
            np.bincount(block[rows], minlength=block.max() + 1)
            for rows in (treatment >= 0, treatment == 1)
        )
        kind, count = joint_codes([sizes, quotas])
        by_kind = np.empty((2, count), dtype=np.intp)
        by_kind[:, kind] = sizes, quotas
        scheme = FixedNumbers(by_kind[0], by_kind[1:], np.ones(1))
        chance = scheme.rate(kind)[0, block[sample.position]]
        name = "CompleteRandomization"
        if not (notes := check_subsets(name, sample, chance)):
            notes = check_treatment_odds(name, sample, chance, "strata=")
            if len(sample.exposure):
                notes += check_independence(name, sample.cluster, chance, sample.treatment)
        notes += note_ineligible(sample, eligible[sample.position])
        return BlockDesign(description + among(self.eligible), block, kind, scheme, tuple(notes))


@dataclass(frozen=True, repr=False)
class TwoStage(KnownDesign):
    """Each cluster drew a saturation, and then its units were treated at that rate.

    With ``exposure(cluster, given=arm)`` no numbers are needed: the arms and their shares of the
    clusters are read from the data, and each cluster's number treated is taken as fixed.

    Parameters
    ----------
    saturations
        The rates, from 0 to 1.
    probabilities
        Each saturation's chance of being drawn. They sum to 1.
    within
        ``"bernoulli"`` if units were treated independently. ``"complete"`` if a fixed number was:
        the saturation times the cluster's rows, rounded as ``round`` does, with halves to even.
    strata
        For a design read from the data, the name of the column of blocks of clusters within which
        the arms were drawn.
    eligible
        The name of a column that marks who could be treated. A saturation is a share of them.

    Examples
    --------
    >>> TwoStage(strata="district")
    TwoStage(strata='district')
    >>> TwoStage([0, 0.5], [0.25, 0.75])
    TwoStage(saturations=(0.0, 0.5), probabilities=(0.25, 0.75), within='bernoulli')
    """

    saturations: Sequence[float] | None = None
    probabilities: Sequence[float] | None = None
    within: str = "bernoulli"
    strata: str | None = field(default=None, kw_only=True)
    eligible: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("within", self.within, ("bernoulli", "complete"))
        if self.saturations is None and self.probabilities is None:
            return
        if self.saturations is None or self.probabilities is None or self.strata is not None:
            raise PyhetintError(
                "TwoStage takes both saturations and probabilities, which hold for every cluster, "
                "or neither. With neither, and exposure(cluster, given=arm), it reads them from "
                "the data, within strata= if there are any."
            )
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

    def _shown(self) -> dict[str, object]:
        shown = super()._shown()
        if self.saturations is None:
            del shown["within"]
        return shown

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        if self.saturations is None:
            return bind_read(self.strata, self.eligible, source, sample)
        rates, chances = np.array(self.saturations), np.array(self.probabilities)
        possible = chances > 0
        chances = chances[possible] / chances.sum()
        stated = Saturations(repr(self), rates[possible], chances, self.within == "complete")
        return bind_stated(stated, self.eligible, source, sample)


@dataclass(frozen=True, repr=False)
class KnownPropensity(KnownDesign):
    """Each unit's probability of the cell that it is in was worked out elsewhere.

    Parameters
    ----------
    column
        The name of the column with the joint probability of the unit's own observed treatment and
        its observed exposure. This is not the probability of being treated: for that, see
        `Bernoulli`. The column cannot show that another cell has probability zero, so keep units
        that could not have been in an effect's cells out of it, with ``focal=`` or ``by=``.
    eligible
        The name of a column that marks who could be treated. The others enter no effect
        that has a treated cell.

    Examples
    --------
    >>> KnownPropensity("p_cell")
    KnownPropensity(column='p_cell')
    """

    column: str
    eligible: str | None = field(default=None, kw_only=True)

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        name = f"KnownPropensity({self.column!r})"
        p = source.numbers(self.column, "KnownPropensity(column)")
        averaged = np.zeros(len(p), dtype=bool)
        averaged[sample.position[sample.averaged]] = True
        remedy = "The column must hold each unit's probability of the cell that it is in."
        refuse(name, np.isnan(p) & averaged, "is missing", remedy)
        refuse(name, ((p <= 0) | (p > 1 + ROUNDING)) & averaged, "is outside (0, 1]", remedy)
        description = f"known, from {self.column}{among(self.eligible)}"
        return ObservedDesign(description, p, read_eligible(self.eligible, source))


def _need_counted(name: str, eligible: str | None, sample: Sample) -> None:
    """Refuse a given exposure, for a design that tells only how units were treated."""
    if not sample.exposure_map.given:
        return
    remedy = NOT_AN_ARM
    if sample.exposure_map.arm:
        remedy = (
            f"It is an arm, so write propensity={read_call(eligible)}, with strata= if the arms "
            "were drawn within blocks of clusters."
        )
    raise PyhetintError(
        f"{name} says how units were treated, but not how the given= exposure came about. {remedy}"
    )


def _fractions(name: str, given: object) -> tuple[float, ...]:
    listed = isinstance(given, Sequence) or np.ndim(given) == 1  # type: ignore[arg-type]
    values = list(given) if listed and isinstance(given, Iterable) else []
    if not values or not all(isinstance(v, numbers.Real) and 0 <= float(v) <= 1 for v in values):
        raise PyhetintError(f"TwoStage's {name}={given!r} must be a list of numbers from 0 to 1.")
    return tuple(float(value) for value in values)
