"""Lining results up by error group, once they are known to come from the same data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from pyhetint._types import Note
from pyhetint.errors import DataError, PyhetintError
from pyhetint.origins.origin import Origin
from pyhetint.origins.stack import Stack
from pyhetint.report.study import Study

_GROUP = "\0group"


def line_up(members: Mapping[str, Origin], left_out: tuple[Note, ...] = ()) -> Stack:
    """The stack of results whose error groups are matched by their ids."""
    studies = {name: member.view.study for name, member in members.items()}
    for (name, first), (other, second) in combinations(studies.items(), 2):
        if first.source.table is not second.source.table or first.groups is not second.groups:
            _check_pair(f"{name!r} and {other!r}", first, second)
    ids = {name: _group_ids(member) for name, member in members.items()}
    groups, *others = ids.values()
    for more in others:
        groups = groups if more.equals(groups) else groups.append(more[~more.isin(groups)])
    places = {
        name: np.arange(len(own)) if own.equals(groups) else groups.get_indexer(own)
        for name, own in ids.items()
    }
    return Stack(dict(members), groups, places, left_out)


def count_units(studies: Sequence[Study]) -> int:
    """The units that some fit averages. Those of different frames are told apart by index."""
    first, *others = studies
    if not others:
        return first.nobs
    same = all(first.source.table.index.equals(each.source.table.index) for each in others)
    units = []
    for study in studies:
        sample = study.analysis.fit.sample
        rows = sample.position[sample.averaged]
        units.append(pd.Index(rows) if same else study.source.table.index.to_flat_index()[rows])
    return max(units[0].append(units[1:]).nunique(), *map(len, units))


def count_clusters(studies: Sequence[Study]) -> int:
    """The clusters that hold such a unit."""
    if len(studies) == 1:
        return studies[0].n_clusters
    ids = []
    for study in studies:
        sample = study.analysis.fit.sample
        ids.append(study.source.cluster_ids[np.unique(sample.cluster[sample.averaged])])
    return len(ids[0].append(ids[1:]).unique())


def _group_ids(origin: Origin) -> pd.Index:
    return origin.groups if isinstance(origin, Stack) else origin.influence().index


def _check_pair(pair: str, first: Study, second: Study) -> None:
    kernels = {_dependence(study) for study in (first, second)}
    if len(kernels) > 1:
        raise PyhetintError(
            f"{pair} allow for different dependence: {' and '.join(sorted(kernels))}. Fit both "
            "with the same cov_type and cov_kwds."
        )
    tables = first.source.table, second.source.table
    names = sorted(
        name for name in _roles(first) | _roles(second) if all(name in t for t in tables)
    )
    if not names:
        raise DataError(f"{pair} come from different data: they have no column in common.")
    one, two = (_rows(study, names) for study in (first, second))
    if (matched := _match(one, two, names)) is None:
        raise DataError(
            f"{pair} come from different data: their rows differ in {', '.join(names)}. Fit both "
            "on one frame, and choose a subgroup with focal= or by a filter that keeps the index."
        )
    shared = matched[(matched[f"{_GROUP}_x"] != 0) & (matched[f"{_GROUP}_y"] != 0)]
    alike = (shared[f"{_GROUP}_x"] == shared[f"{_GROUP}_y"]).all()
    if not (alike if len(shared) else _group_name(first) == _group_name(second)):
        raise DataError(
            f"{pair} have different error groups, {_group_name(first)} and {_group_name(second)}, "
            'so their influence values do not line up. Fit both with one cov_kwds={"groups": ...}.'
        )


def _dependence(study: Study) -> str:
    variance = study.analysis.variance
    return variance.describe("aipw") if variance.cov_type in ("hac", "conley") else "clusters"


def _group_name(study: Study) -> str:
    return study.groups.name if study.groups else study.source.cluster_name


def _roles(study: Study) -> set[str]:
    """The columns of the outcome, the treatment and the ids."""
    specification = study.source.specification
    expressions = [*specification.outcomes, specification.treatment, *specification.exposure.keys]
    return set().union(*(expression.variables for expression in expressions))


def _rows(study: Study, names: list[str]) -> pd.DataFrame:
    """Per row of the frame, a hash of each column and of its error group's id; 0 without one."""
    table, sample = study.source.table, study.analysis.fit.sample
    hashes = {name: _hashed(table.column(name).values) for name in names}
    ids = study.source.cluster_ids if study.groups is None else study.groups.ids
    hashes[_GROUP] = np.zeros(len(table), dtype=np.uint64)
    group = study.analysis.fit.groups[sample.cluster[sample.averaged]]
    hashes[_GROUP][sample.position[sample.averaged]] = _hashed(pd.Series(list(ids)))[group] | 1
    return pd.DataFrame(hashes, table.index.to_flat_index())


def _hashed(values: pd.Series) -> np.ndarray:
    """The same for equal numbers of any type, since a filter or a merge may change the type."""
    if pd.api.types.is_numeric_dtype(values):
        return pd.util.hash_array(values.to_numpy(float, na_value=np.nan))
    return pd.util.hash_array(values.astype(str).to_numpy(object))


def _match(one: pd.DataFrame, two: pd.DataFrame, names: list[str]) -> pd.DataFrame | None:
    """The rows that both frames have, side by side; ``None`` if the frames disagree.

    Rows are matched by index. Failing that, as after a sort or ``reset_index``, one frame's rows
    must all be among the other's.
    """
    if one.index.equals(two.index) and one[names].equals(two[names]):
        return pd.DataFrame({f"{_GROUP}_x": one[_GROUP].array, f"{_GROUP}_y": two[_GROUP].array})
    if one.index.is_unique and two.index.is_unique:
        both = one.merge(two, left_index=True, right_index=True)
        if all(both[f"{name}_x"].equals(both[f"{name}_y"]) for name in names):
            return both
    one, two = (rows.drop_duplicates(names) for rows in (one, two))
    both = one.merge(two, on=names)
    return both if len(both) == min(len(one), len(two)) else None
