"""Each row's numbers of neighbours and its exposure to them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.specification import ExposureTerm
from pyhetint.sample.labels import spell
from pyhetint.sample.levels import ExposureMap
from pyhetint.sample.namespace import Namespace
from pyhetint.sample.roster import Roster
from pyhetint.sample.structure import Structure, read_option

_MAX_LEVELS = 5_000


class Exposures(NamedTuple):
    """Subsets by the caller's rows, as in a sample; zero for rows that are not kept."""

    composition: Ints
    level: Ints
    exposure_map: ExposureMap


def measure_exposure(
    structure: Structure, term: ExposureTerm, namespace: Namespace, roster: Roster
) -> Exposures:
    measure, subsets = structure.measure, structure.subsets
    names = () if measure == "none" else subsets.names
    bins = _read_bins(read_option(term, "bins", namespace), names, measure, term)
    composition, level = np.zeros((2, len(names), len(roster.kept)), dtype=np.int32)
    levels = []
    for subset, name in enumerate(names):
        members = subsets.codes == subset
        composition[subset] = structure.neighbours.count(members) * roster.kept
        levels.append(bins[name] if name in bins else _levels(composition[subset], measure, name))
        treated = members & (structure.treatment == 1)
        level[subset] = structure.neighbours.total(treated.astype(float)) * roster.kept
    exposure_map = ExposureMap(measure, tuple(levels), bool(bins), names)
    for subset in range(len(names)):
        level[subset] = exposure_map.level(subset, level[subset], composition[subset])
    if measure == "share":
        _set_aside_shareless(composition, subsets.codes, names, roster)
    elif names and not composition.any():
        text = f"No unit has a neighbour within {structure.cluster_name}, so there is no spillover."
        roster.notes.append(Note(text))
    return Exposures(composition, level, exposure_map)


def _levels(sizes: Ints, measure: str, name: str) -> Floats:
    """Every exposure that some row could have."""
    if measure == "any":
        return np.array([0.0, 1.0])
    levels = np.arange(min(sizes.max(), _MAX_LEVELS) + 1.0)
    if measure == "share" and len(levels) <= _MAX_LEVELS:
        levels = np.zeros(1)
        for size in np.flatnonzero(np.bincount(sizes)[1:])[::-1] + 1:
            if len(levels := np.union1d(levels, np.arange(size + 1) / size)) > _MAX_LEVELS:
                break
    if len(levels) > _MAX_LEVELS:
        raise DataError(
            f"Exposure{name and f' to {name}'} has more than {_MAX_LEVELS:,} levels, which "
            f"is the limit: a unit has up to {sizes.max():,} neighbours. Group the levels with "
            "bins= in exposure()."
        )
    return levels


def _read_bins(
    given: Any, names: tuple[str, ...], measure: str, term: ExposureTerm
) -> dict[str, Floats]:
    if given is None:
        return {}
    span = term.written["bins"]
    if measure in ("any", "none"):
        raise span.error(f'measure="{measure}" has nothing to bin. Leave out bins=.')
    by_name = dict.fromkeys(names, given)
    if isinstance(given, Mapping):
        by_name = {spell(name): edges for name, edges in given.items()}
    bins = {}
    for name, listed in by_name.items():
        if name not in names:
            known = f"The subsets are {listing(names)}." if any(names) else "Give a list."
            raise span.error(f"bins= names {name!r}, which is not a subset. {known}")
        listed = list(islice(listed, _MAX_LEVELS + 1)) if pd.api.types.is_list_like(listed) else []
        real = all(isinstance(edge, numbers.Real) for edge in listed)
        real = real and all(0 <= edge < 1e15 for edge in listed)
        edges = bins[name] = np.array(listed if real else [], dtype=float)
        if not 0 < len(edges) <= _MAX_LEVELS or edges[0] or (np.diff(edges) <= 0).any():
            raise span.error(
                f"bins= must list at most {_MAX_LEVELS:,} lower edges that rise from 0, as in "
                "[0, 1, 3]. The last bin is open."
            )
        if measure == "share" and edges[-1] > 1:
            raise span.error("The bins of a share must lie from 0 to 1, not in per cent.")
        if measure == "count" and (edges % 1).any():
            raise span.error('The bins of a count must be whole numbers. Or use measure="share".')
    return bins


def _set_aside_shareless(
    composition: Ints, subset: Ints, names: tuple[str, ...], roster: Roster
) -> None:
    """A share needs a neighbour, except of a kind that no unit of the subset ever has."""
    reasons: dict[str, Bools] = {"no neighbours, so no share": composition.sum(axis=0) == 0}
    for name, sizes in zip(names, composition, strict=True):
        ever = np.bincount(subset + 1, sizes) > 0
        reasons[f"no neighbour in {name}, so no share"] = (sizes == 0) & ever[subset + 1]
    if count := sum(roster.set_aside(rows, reason) for reason, rows in reasons.items()):
        text = (
            f"A unit without neighbours has no share, which leaves out {plural(count, 'row')}. "
            'measure="count" or "any" keeps them.'
        )
        roster.notes.append(Note(text))
