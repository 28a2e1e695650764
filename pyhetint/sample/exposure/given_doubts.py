"""Warnings for a given exposure that fits, but probably answers another question."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyhetint._types import Ints, Note
from pyhetint.sample.arrays import Sample
from pyhetint.sample.frame.table import Table

_TRIAL_ROWS = 200
# With fewer units than these, in all and for each level, a pattern can be chance.
_FEWEST_UNITS = 30
_FEWEST_PER_LEVEL = 5


def given_doubts(sample: Sample, name: str, table: Table, used: Collection[str]) -> list[Note]:
    """``name`` is the exposure's, and ``used`` the columns that already have a role."""
    if _counts_own_treatment(sample):
        text = (
            f"{name} is the number treated in the whole cluster, the unit itself included, so each "
            "ADE also takes one treated neighbour away. Leave out given= to count only the others."
        )
    elif _spells_own_treatment(sample):
        text = (
            f"Each level of {name} is all treated or all untreated, so it seems to hold the unit's "
            "own treatment too. Give only what reaches the unit from others."
        )
    elif column := _deciding_column(sample, table, used):
        text = (
            f"Where anyone is treated, {column} decides who, so the effects compare units that "
            f"differ in {column}. If it marks who was eligible, add subsets={column} to exposure()."
        )
    else:
        return []
    return [Note(text, serious=True)]


def _counts_own_treatment(sample: Sample) -> bool:
    levels = sample.exposure_map.levels[0]
    # An arm of 0 and 1 that treats one member is a design, not a count.
    if not (sample.exposure_map.arm and sample.exposure_map.numeric and levels[-1] > 1):
        return False
    treated = np.bincount(sample.cluster, sample.treatment)[sample.cluster]
    stated = levels[sample.exposure[0]] if sample.given_values is None else sample.given_values
    return bool((stated == treated).all())


def _spells_own_treatment(sample: Sample) -> bool:
    """As a code such as 00, 01, 10, 11 does."""
    size, treated = _by_level(sample)
    # Clusters may well be treated as wholes, unless each is a single unit.
    wholes = sample.exposure_map.arm and np.bincount(sample.cluster).max() > 1
    if wholes or size.sum() < max(_FEWEST_UNITS, _FEWEST_PER_LEVEL * len(size)):
        return False
    return bool((treated == size).any() and (treated == 0).any() and not (treated % size).any())


def _by_level(sample: Sample) -> tuple[Ints, Ints]:
    """The numbers of units and of treated units. Every level of a given exposure has units."""
    level = sample.exposure[0]
    size = np.bincount(level)
    return size, np.bincount(level[sample.treatment == 1], minlength=len(size))


def _deciding_column(sample: Sample, table: Table, used: Collection[str]) -> str | None:
    """A binary column that fixes treatment in the treated arms and varies in the controls."""
    if not sample.exposure_map.arm:
        return None
    control = (_by_level(sample)[1] == 0)[sample.exposure[0]]
    controls, others = sample.averaged & control, sample.averaged & ~control
    rows, treatment = sample.position[others], sample.treatment[others]
    cells = np.bincount(
        2 * sample.subset[others] + treatment, minlength=2 * len(sample.subset_names)
    )
    # Within subsets or focal units that are all treated or all not, eligibility is dealt with.
    some_subset_mixed = cells.reshape(-1, 2).all(axis=1).any()
    if not controls.any() or len(rows) < _FEWEST_UNITS or not some_subset_mixed:
        return None
    for name, codes in table.discrete_columns(2, rows[:_TRIAL_ROWS], used):
        known = codes[rows] >= 0
        agrees = codes[rows][known] == treatment[known]
        decides = codes.max() == 1 and known.mean() > 0.5 and agrees.min() == agrees.max()
        if decides and np.isin([0, 1], codes[sample.position[controls]]).all():
            return name
    return None
