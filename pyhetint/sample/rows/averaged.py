"""The columns that decide who is averaged: weights, take-up and the outcome itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.specification import Specification
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.attrition import never_asked, selection_notes, unanswered_levels
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.column import where
from pyhetint.sample.frame.table import Table
from pyhetint.sample.rows.roster import Roster

# A weight this small beside the largest adds nothing to any sum, and could overflow a ratio.
_NO_WEIGHT = 1e-30
# Leaving out a larger share of the units than this can move the target.
_MANY = 0.02


def read_take_up(
    specification: Specification,
    namespace: Namespace,
    offer: Ints,
    rosters: list[Roster],
    adjust: bool,
) -> Floats | None:
    """Zeros and ones. A row without one is set aside unless it is to be adjusted for."""
    if specification.take_up is None:
        return None
    column = namespace.column(specification.take_up)
    try:
        take_up = column.binary()
    except DataError as error:
        raise DataError(
            f"Complier effects need a take-up that is yes or no. {error} For an amount, write "
            f"[I({specification.take_up.span.text} > 0) ~ {specification.treatment.span.text}]."
        ) from None
    known = (take_up >= 0) & rosters[0].averaged
    if known.any() and offer[known].all() and not offer[rosters[0].averaged].all():
        raise DataError(
            f"{column.name!r} is missing for every unit without an offer. If they could not take "
            f'up, fill it in with 0, as with df["{column.name}"].fillna(0).'
        )
    for roster in () if adjust else rosters:
        roster.lacking(take_up < 0, column.name)
    return np.where(take_up < 0, np.nan if adjust else 0.0, take_up)


def take_up_notes(
    sample: Sample, lacking: Bools, name: str, terms: list[ModelMatrix]
) -> list[Note]:
    """A warning if the units that were set aside for ``lacking`` a take-up are not a random few."""
    lacking = np.logical_and.reduce([lacking, *(matrix.complete for matrix in terms)])
    if not lacking.any():
        return []
    return selection_notes(replace(sample, unanswered=lacking), name, terms)


def read_weights(table: Table, given: Any, rosters: list[Roster]) -> Floats:
    column, kept = table.read(given, "weights="), rosters[0].kept
    stated = column.numbers(kept)
    if (negative := (stated < 0) & kept).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {where(negative)}. Sampling weights must "
            "be 0 or more."
        )
    weights = np.where(kept & (stated > 0), stated, 0.0)
    weights /= weights.max() or 1.0
    weights[weights < _NO_WEIGHT] = 0.0
    for roster in rosters:
        roster.lacking(np.isnan(stated), column.name)
        roster.set_aside(weights == 0, "zero weight")
    return weights


def with_outcome(
    sample: Sample, outcome: Floats, name: str, terms: list[ModelMatrix], roster: Roster
) -> Sample:
    """The respondents' sample. ``sample`` still averages those without the outcome."""
    seen = sample.averaged & ~np.isnan(outcome)
    outcome = np.where(seen, outcome, 0.0)
    if np.array_equal(seen, sample.averaged):
        return replace(sample, outcome=outcome)
    lacking = sample.averaged & ~seen & ~never_asked(sample, seen, terms)
    unanswered = lacking if lacking.any() else None
    sample = replace(sample, outcome=outcome, averaged=seen, unanswered=unanswered)
    roster.notes += selection_notes(sample, name, terms)
    return sample


def with_outcome_to_adjust(
    sample: Sample,
    outcome: Floats,
    name: str,
    terms: ModelMatrix,
    roster: Roster,
    everyone: Roster,
) -> Sample:
    """The sample under ``missing="adjust"``, which goes on averaging those without the outcome.

    ``everyone`` is the roster that did not set them aside, and ``terms`` are the adjustment's.
    """
    seen = sample.averaged & ~np.isnan(outcome)
    never = never_asked(sample, seen, [terms])
    beyond = unanswered_levels(terms, sample.averaged & ~never, seen)
    asked = sample.averaged & ~np.logical_or.reduce([never, *beyond.values()])
    lacking = asked & ~seen
    roster.dropped = dict(everyone.dropped)
    if count := int(np.count_nonzero(sample.averaged & ~asked)):
        roster.dropped[f"missing {name}"] = count
    roster.notes += _adjustment_notes(name, asked, lacking, never, beyond)
    sample = replace(sample, outcome=np.where(seen, outcome, 0.0), averaged=asked)
    if lacking.any():
        return replace(sample, responded=seen, unanswered=lacking, response_matrix=terms)
    if sample.take_up is not None and np.isnan(sample.take_up[asked]).any():
        return replace(sample, response_matrix=terms)
    return sample


def _adjustment_notes(
    name: str, asked: Bools, lacking: Bools, never: Bools, beyond: dict[str, Bools]
) -> Iterator[Note]:
    if count := int(lacking.sum()):
        yield Note(
            f'missing="adjust": {count:,} of {int(asked.sum()):,} units lack {name}, which is '
            "taken to be missing at random given the cell and the covariates."
        )
    if count := int(never.sum()):
        yield Note(
            f"No unit of some kind has {name}, so {plural(count, 'such unit')} only serve as "
            "neighbours."
        )
    if beyond:
        count = int(np.logical_or.reduce(list(beyond.values())).sum())
        yield Note(
            f"Some levels of {listing(beyond)} have no {name} to adjust from, so the effects leave "
            f"out their {plural(count, 'unit')}.",
            serious=count > _MANY * asked.sum(),
        )


def out_of_reach_notes(name: str, lacking: Bools, roster: Roster, before: Bools) -> list[Note]:
    """A warning if many who lack an outcome cannot be adjusted for, as they lack more.

    ``before`` marks who was averaged before the weights and the covariates were read.
    """
    lacking = lacking & before
    count = int(np.count_nonzero(lacking & ~roster.averaged))
    expected = np.mean(~roster.averaged[before & ~lacking]) * lacking.sum()
    if count <= max(2 * expected, _MANY * before.sum()):
        return []
    text = (
        f"{plural(count, 'unit')} without {name} also lack a covariate or a weight, so "
        'missing="adjust" cannot count them. Use covariates and weights that were recorded before '
        "they left."
    )
    return [Note(text, serious=True)]
