"""The columns that decide who is averaged: weights, take-up and the outcome itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.formula.specification import Specification
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.attrition import never_asked, selection_notes
from pyhetint.sample.column import where
from pyhetint.sample.namespace import Namespace
from pyhetint.sample.roster import Roster
from pyhetint.sample.table import Table

# A weight this small beside the largest adds nothing to any sum, and could overflow a ratio.
_NO_WEIGHT = 1e-30


def read_take_up(
    specification: Specification, namespace: Namespace, rosters: list[Roster]
) -> Ints | None:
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
    for roster in rosters:
        roster.lacking(take_up < 0, column.name)
    return take_up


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
    sample: Sample,
    outcome: Floats,
    name: str,
    matrices: list[tuple[ModelMatrix, ...]],
    roster: Roster,
    everyone: Roster,
) -> Sample:
    """Settle who is averaged. ``sample`` and ``everyone`` still hold those without the outcome.

    ``matrices`` has a third model's only under ``missing="adjust"``.
    """
    seen = sample.averaged & ~np.isnan(outcome)
    outcome = np.where(seen, outcome, 0.0)
    if np.array_equal(seen, sample.averaged):
        return replace(sample, outcome=outcome)
    # Of a cross-validated sieve's candidates, the quadratic one serves here.
    terms = list(dict.fromkeys(candidates[:2][-1] for candidates in matrices))
    never = never_asked(sample, sample.averaged, seen, terms)
    asked, lacking = sample.averaged & ~never, sample.averaged & ~never & ~seen
    sample = replace(sample, outcome=outcome, averaged=seen)
    if not lacking.any():
        return sample
    sample = replace(sample, unanswered=lacking)
    if len(matrices) < 3:
        roster.notes += selection_notes(sample, name, terms)
        return sample
    roster.dropped = dict(everyone.dropped)
    text = (
        f'missing="adjust": {int(lacking.sum()):,} of {int(asked.sum()):,} units lack {name}, which '
        "is taken to be missing at random given the cell and the covariates."
    )
    if count := int(never.sum()):
        roster.dropped[f"missing {name}"] = count
        text += f" Another {count:,}, of a kind that never has it, only serve as neighbours."
    roster.notes.append(Note(text))
    return replace(sample, averaged=asked, responded=seen, response_matrix=matrices[2][:2][-1])
