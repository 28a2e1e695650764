"""An exposure that is a column of the data, such as an arm or a saturation."""

from __future__ import annotations

import numbers
import re
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.exposure_term import ExposureTerm
from pyhetint.sample.exposure.structure import Structure
from pyhetint.sample.frame.column import Column, check_finite, where
from pyhetint.sample.frame.labels import Labels, spell
from pyhetint.sample.levels import MAX_LEVELS, ExposureMap, is_single
from pyhetint.sample.rows.roster import Roster

# Values this close, as a share of their size, differ only by rounding.
_ROUNDING = 1e-12
# A value this small beside the largest is what rounding left of a zero.
_NOISE = 1e-15
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_CONTROL = re.compile(r"(pure[ _-]?)?control|none|no|zero|untreated|unexposed", re.IGNORECASE)
# An arm whose share treated is lower by this much than the first's is the likelier baseline.
_FEWER_TREATED = 0.1
# So few mixed clusters, as a share of those outside the commonest arm, look like slips.
_SLIPS = 0.1


def read_given(
    column: Column, bins: Any, structure: Structure, term: ExposureTerm, roster: Roster
) -> tuple[Ints, ExposureMap, Floats | None]:
    """Each of the caller's rows' level, -1 where it has none; the levels; the numbers in bins."""
    roster.lacking(column.missing, column.name, remove=True)
    roster.check_left()
    labels = column.kinds(structure.present)
    values = _as_numbers(labels, column)
    stated = None if values is None else np.append(values, np.nan)[labels.codes]
    if values is not None and stated is not None:
        check_finite(column.name, stated)
        edges = _distinct(values) if bins is None else _read_edges(bins, term)
        level = np.searchsorted(edges, values + _ROUNDING * np.abs(values), side="right") - 1
        if (level < 0).any():
            below = np.append(level < 0, False)[labels.codes]
            raise term.written["bins"].error(
                f"{column.name!r} lies below the first bin in {where(below)}. Start bins= at "
                f"{spell(values.min())} or lower."
            )
        labels = Labels(np.append(level, -1)[labels.codes], pd.Index(edges))
    elif bins is not None:
        raise term.written["bins"].error(
            f"bins= cuts numbers, and {column.name!r} holds {listing(map(repr, labels.names))}. "
            "Recode the column, or leave out bins=."
        )
    elif isinstance(labels.values, pd.IntervalIndex):
        # Named as rings are, since a label cannot hold brackets.
        names = [f"{spell(each.left)}to{spell(each.right)}" for each in labels.values]
        labels = Labels(labels.codes, pd.Index(names))
    elif labels.is_text and not isinstance(column.values.dtype, pd.CategoricalDtype):
        labels = _in_reading_order(labels)

    # The levels are those of the kept rows; the other rows keep theirs if it is among them.
    used = np.bincount(labels.codes[roster.kept], minlength=len(labels)) > 0
    labels = labels.among(np.append(used, False)[labels.codes])
    _check_levels(labels, column.name, bins is not None)
    arm = bool(term.cluster) and _is_arm(labels.codes, structure, column.name, roster)
    if values is None:
        roster.notes.append(_baseline_note(column, labels, structure.treatment, roster.kept, arm))
    if not arm and len(labels) == 2 and (labels.codes == structure.treatment)[roster.kept].all():
        raise DataError(
            f"given={column.name} is the same as each unit's own treatment. Give the cluster's "
            "arm or what reaches the unit from others, or leave out given= to count that."
        )
    exposure_map = ExposureMap(
        measure="given",
        levels=(np.arange(float(len(labels))) if values is None else labels.values.to_numpy(),),
        binned=bins is not None,
        axes=("",),
        labels=labels.names if values is None else (),
        arm=arm,
    )
    return labels.codes.astype(np.int32), exposure_map, None if bins is None else stated


def _baseline_note(column: Column, labels: Labels, treatment: Ints, kept: Bools, arm: bool) -> Note:
    """Which word is the baseline; a warning if the alphabet seems to have chosen the wrong one."""
    name, names, codes = column.name, labels.names, labels.codes[kept]
    text = f"The baseline of {name} is its first level, {names[0]}"
    rates = np.bincount(codes, treatment[kept]) / np.bincount(codes)
    likely = [level for level in names if _CONTROL.fullmatch(level)]
    if not likely and arm and rates[0] > rates.min() + _FEWER_TREATED:
        likely = [names[rates.argmin()]]
    if not likely or names[0] in likely:
        return Note(f"{text}. A Categorical sets another order.")
    order = [likely[0], *(level for level in names if level != likely[0])]
    return Note(
        f"{text}, though {likely[0]} looks like the control. To compare with that, make the column "
        f"a Categorical with the categories [{listing(map(repr, order), 6)}].",
        serious=not getattr(column.values.dtype, "ordered", False),
    )


def _as_numbers(labels: Labels, column: Column) -> Floats | None:
    """The distinct values as numbers, unless they are words or were put in another order."""
    values = labels.values
    if values.dtype.kind in "mMc":
        return None
    if is_single(column.values.dtype) or is_single(values.dtype):
        values = pd.Index(values.to_numpy(np.float32).astype(str))
    found = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)
    declared = isinstance(column.values.dtype, pd.CategoricalDtype)
    if np.isnan(found).any() or (declared and (np.diff(found) < 0).any()):
        return None
    size = np.abs(found[np.isfinite(found)]).max(initial=0.0)
    return np.where(np.abs(found) <= _NOISE * size, 0.0, found)


def _in_reading_order(labels: Labels) -> Labels:
    """Text sorted with the numbers in it by their value, so that 5% comes before 100%."""
    pieces = [_NUMBER.split(name) for name in labels.names]
    keys = [[float(part) if k % 2 else part for k, part in enumerate(each)] for each in pieces]
    order = sorted(range(len(labels)), key=keys.__getitem__)
    return Labels(np.append(np.argsort(order), -1)[labels.codes], labels.values[order])


def _distinct(values: Floats) -> Floats:
    values = np.sort(values)
    apart = np.diff(values) > _ROUNDING * np.abs(values[:-1])
    return values[np.append(True, apart)]


def _read_edges(bins: Any, term: ExposureTerm) -> Floats:
    listed = pd.api.types.is_list_like(bins) and not pd.api.types.is_dict_like(bins)
    edges = list(islice(bins, MAX_LEVELS + 1)) if listed or isinstance(bins, pd.Series) else []
    real = all(isinstance(edge, numbers.Real) and abs(float(edge)) < 1e100 for edge in edges)
    if not (real and 0 < len(edges) <= MAX_LEVELS and all(a < b for a, b in pairwise(edges))):
        raise term.written["bins"].error(
            f"bins= must list at most {MAX_LEVELS:,} rising lower edges, as in [0, 0.25, 0.5]. The "
            "last bin is open."
        )
    return np.array(edges, dtype=float)


def _check_levels(labels: Labels, name: str, binned: bool) -> None:
    if len(labels) == 1:
        level = f"in the bin from {labels.names[0]}" if binned else labels.names[0]
        raise DataError(
            f"given={name} is {level} for every unit, so there is no exposure to compare. For "
            'direct effects alone, use measure="none".'
        )
    if len(labels) > MAX_LEVELS:
        raise DataError(
            f"given={name} has {len(labels):,} levels, and the limit is {MAX_LEVELS:,}. Group them "
            "with bins= in exposure()."
        )


def _is_arm(level: Ints, structure: Structure, name: str, roster: Roster) -> bool:
    """Whether the level is constant within clusters. If it nearly is, that earns a warning."""
    clusters = structure.cluster
    rows = roster.kept & (clusters.codes >= 0)
    cluster, level = clusters.codes[rows], level[rows]
    of_cluster = np.zeros(len(clusters), dtype=level.dtype)
    of_cluster[cluster] = level
    mixed = np.unique(cluster[of_cluster[cluster] != level])
    if not len(mixed):
        return True
    constant = np.bincount(cluster, minlength=len(clusters)) > 1
    constant[mixed] = False
    # A rare exposure of single units leaves most clusters constant too, but at one level.
    by_level = np.sort(np.bincount(of_cluster[constant], minlength=2))
    if len(mixed) <= _SLIPS * by_level[:-1].sum():
        text = (
            f"{name} is constant within all but {plural(len(mixed), 'cluster')} of "
            f"{structure.cluster_name}, the first being {clusters.values[mixed[0]]}, so it is "
            "taken for each unit's own exposure. If it is an arm, correct those rows."
        )
        roster.notes.append(Note(text, serious=True))
    return False
