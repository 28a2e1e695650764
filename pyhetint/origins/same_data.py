"""Lining results up by error group, once they are known to come from the same data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Note
from pyhetint.errors import DataError, PyhetintError
from pyhetint.origins.origin import Origin
from pyhetint.origins.ratio import Ratio
from pyhetint.origins.shared_rows import (
    Pairs,
    compared_columns,
    differing_columns,
    hashed,
    shared_rows,
)
from pyhetint.origins.stack import Stack
from pyhetint.report.study import Study


def line_up(members: Mapping[str, Origin], left_out: tuple[Note, ...] = ()) -> Stack:
    """The stack of results whose error groups are matched by their ids."""
    studies = {name: member.view.study for name, member in members.items()}
    for (name, first), (other, second) in combinations(studies.items(), 2):
        if first.source.table is not second.source.table or first.groups is not second.groups:
            _check_pair(f"{name!r} and {other!r}", first, second)
    ids = {name: _member_groups(member) for name, member in members.items()}
    groups, *others = ids.values()
    for more in others:
        groups = groups if more.equals(groups) else groups.append(more[~more.isin(groups)])
    places = {
        name: np.arange(len(own)) if own.equals(groups) else groups.get_indexer(own)
        for name, own in ids.items()
    }
    return Stack(dict(members), groups, places, left_out)


def count_units(studies: Sequence[Study]) -> int:
    """The units that some fit averages."""
    if len(studies) == 1:
        return studies[0].nobs
    uncounted = [_averaged(study) for study in studies]
    for earlier, later in combinations(range(len(studies)), 2):
        if rows := shared_rows(studies[earlier].source, studies[later].source):
            uncounted[later][rows[1][uncounted[earlier][rows[0]]]] = False
    return sum(int(each.sum()) for each in uncounted)


def count_clusters(studies: Sequence[Study]) -> int:
    """The clusters that hold such a unit."""
    if len(studies) == 1:
        return studies[0].n_clusters
    ids = []
    for study in studies:
        sample = study.analysis.fit.sample
        ids.append(study.source.cluster_ids[np.unique(sample.cluster[sample.averaged])])
    return len(ids[0].append(ids[1:]).unique())


def _member_groups(member: Origin) -> pd.Index:
    while isinstance(member, Ratio):
        member = member.parent
    return member.groups if isinstance(member, Stack) else _group_ids(member.view.study)


def _group_ids(study: Study) -> pd.Index:
    ids = study.source.cluster_ids if study.groups is None else study.groups.ids
    return pd.Index(ids, name=_group_name(study))


def _check_pair(pair: str, first: Study, second: Study) -> None:
    kernels = {_dependence(study) for study in (first, second)}
    if len(kernels) > 1:
        raise PyhetintError(
            f"{pair} allow for different dependence: {' and '.join(sorted(kernels))}. Fit both "
            "with the same cov_type and cov_kwds."
        )
    if not compared_columns(first.source, second.source):
        raise DataError(f"{pair} come from different data: they have no column in common.")
    if (rows := shared_rows(first.source, second.source)) is None:
        names = ", ".join(differing_columns(first.source, second.source))
        raise DataError(
            f"{pair} come from different data: their rows differ in {names}. Fit both on one "
            "frame: give a changed column a new name, and choose a subgroup with focal= or by a "
            "filter that keeps the index."
        )
    if not _groups_agree(first, second, rows):
        names = " and ".join(dict.fromkeys(map(_group_name, (first, second))))
        raise DataError(
            f"{pair} have different error groups ({names}), so their influence values do not line "
            'up. Fit both with one cov_kwds={"groups": ...}.'
        )


def _dependence(study: Study) -> str:
    variance = study.analysis.variance
    return variance.describe("aipw") if variance.cov_type in ("hac", "conley") else "clusters"


def _group_name(study: Study) -> str:
    return study.groups.name if study.groups else study.source.cluster_name


def _averaged(study: Study) -> Bools:
    """Which rows of the frame are averaged."""
    sample, rows = study.analysis.fit.sample, np.zeros(len(study.source.table), dtype=bool)
    rows[sample.position[sample.averaged]] = True
    return rows


def _groups_agree(first: Study, second: Study, rows: Pairs) -> bool:
    """Whether shared rows have the same error group or, failing any, shared clusters do."""
    both = _averaged(first)[rows[0]] & _averaged(second)[rows[1]]
    if both.any():
        return np.array_equal(_row_groups(first)[rows[0][both]], _row_groups(second)[rows[1][both]])
    if _group_name(first) != _group_name(second):
        return False
    if first.source.cluster_name != second.source.cluster_name:
        return True
    one, two = _cluster_groups(first).align(_cluster_groups(second), join="inner")
    return one.equals(two)


def _row_groups(study: Study) -> np.ndarray:
    """For each averaged row of the frame, a hash of its error group's id."""
    sample, groups = study.analysis.fit.sample, np.zeros(len(study.source.table), dtype=np.uint64)
    by_cluster = _cluster_groups(study).to_numpy()
    groups[sample.position[sample.averaged]] = by_cluster[sample.cluster[sample.averaged]]
    return groups


def _cluster_groups(study: Study) -> pd.Series:
    """The same by the hash of each cluster's id."""
    clusters, groups = (
        hashed(pd.Series(list(ids))) for ids in (study.source.cluster_ids, _group_ids(study))
    )
    return pd.Series(groups[study.analysis.fit.groups[: len(clusters)]], clusters)
