"""Each row's numbers of neighbours and its exposure to them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.exposure_term import ExposureTerm
from pyhetint.sample.exposure.given import read_given
from pyhetint.sample.exposure.structure import Structure, read_option
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.labels import spell
from pyhetint.sample.levels import MAX_LEVELS, ExposureMap
from pyhetint.sample.rows.roster import Roster

_MAX_SHARE_TABLE = 50_000_000


class Exposures(NamedTuple):
    """Axes by the caller's rows, as in a sample; meaningful for the rows that are kept."""

    composition: Ints
    level: Ints
    exposure_map: ExposureMap
    given_values: Floats | None = None


def measure_exposure(
    structure: Structure, term: ExposureTerm, namespace: Namespace, roster: Roster
) -> Exposures:
    edges = read_option(term, "bins", namespace)
    if term.given is not None:
        column = namespace.column(term.given)
        given, exposure_map, values = read_given(column, edges, structure, term, roster)
        nobody = np.zeros((1, len(given)), dtype=np.int32)
        return Exposures(nobody, given[None], exposure_map, values)
    measure, subsets = structure.measure, structure.subsets
    kinds = structure.kinds or {"": structure.neighbours}
    axes = [] if measure == "none" else list(product(range(len(subsets)), kinds))
    names = tuple("_".join(filter(None, [subsets.names[code], kind])) for code, kind in axes)
    bins = _read_bins(edges, names, measure, term)
    composition, level = np.zeros((2, len(names), len(roster.kept)), dtype=np.int32)
    levels = []
    for axis, (name, (subset, kind)) in enumerate(zip(names, axes, strict=True)):
        members = subsets.codes == subset
        composition[axis] = kinds[kind].count(members) * roster.kept
        levels.append(bins[name] if name in bins else _levels(composition[axis], measure, name))
        treated = members & (structure.treatment == 1)
        level[axis] = kinds[kind].total(treated.astype(float)) * roster.kept
    exposure_map = ExposureMap(
        measure, tuple(levels), bool(bins), names, tuple(structure.kinds) if names else ()
    )
    for axis in range(len(names)):
        level[axis] = exposure_map.level(axis, level[axis], composition[axis])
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
    what = f"Exposure{name and f' to {name}'}"
    if sizes.max() >= MAX_LEVELS:
        raise DataError(
            f"{what} has more than {MAX_LEVELS:,} levels, which is the limit: a unit has up to "
            f"{sizes.max():,} neighbours. Group the levels with bins= in exposure()."
        )
    if measure == "count":
        return np.arange(sizes.max() + 1.0)
    distinct = np.flatnonzero(np.bincount(sizes)[1:]) + 1
    # The shares k/n in lowest terms are the fractions over each divisor of some size.
    divisors = [n for n in range(1, sizes.max() + 1) if not (distinct % n).all()]
    shares = [np.zeros(1)]
    for n in divisors:
        shares.append((np.flatnonzero(np.gcd(np.arange(1, n + 1), n) == 1) + 1) / n)
    if (count := sum(map(len, shares))) * len(distinct) > _MAX_SHARE_TABLE:
        raise DataError(
            f"{what} has {count:,} possible shares in clusters of {len(distinct):,} sizes, and the "
            f"limit on their product is {_MAX_SHARE_TABLE:,}. Group the shares with bins= in "
            "exposure(), as in bins=[0, 0.25, 0.5, 0.75]."
        )
    return np.sort(np.concatenate(shares))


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
            what = "entries of the exposure" if "network" in term.options else "subsets"
            known = f"The {what} are {listing(names)}." if any(names) else "Give a list."
            raise span.error(f"bins= names {name!r}, which is not known. {known}")
        listed = list(islice(listed, MAX_LEVELS + 1)) if pd.api.types.is_list_like(listed) else []
        real = all(isinstance(edge, numbers.Real) for edge in listed)
        real = real and all(0 <= edge < 1e15 for edge in listed)
        edges = bins[name] = np.array(listed if real else [], dtype=float)
        if not 0 < len(edges) <= MAX_LEVELS or edges[0] or (np.diff(edges) <= 0).any():
            raise span.error(
                f"bins= must list at most {MAX_LEVELS:,} lower edges that rise from 0, as in "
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
