"""Groups of clusters, for errors clustered at a coarser level."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Ints
from pyhetint.errors import DataError
from pyhetint.numerics.grouping import compress
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source

_OPTION = 'cov_kwds={"groups": ...}'


@dataclass(frozen=True, eq=False)
class ErrorGroups:
    """Each cluster's group, coded without gaps, and each group's id.

    Stray neighbours are never averaged, and are put in the first group so as to add none.
    """

    name: str
    of_cluster: Ints
    ids: pd.Index


def read_error_groups(source: Source, sample: Sample, column: Any) -> ErrorGroups | None:
    """The groups in a column or array; ``None`` if they are the clusters themselves."""
    column = _one_way(column, source)
    name = str(column if isinstance(column, str) else getattr(column, "name", None) or "groups")
    labels = source.ids(column, _OPTION)
    # Stray neighbours, which come last, have no cluster and need no group.
    n_clusters = len(source.cluster_ids)
    cluster = sample.cluster[: np.searchsorted(sample.cluster, n_clusters)]
    codes = labels.codes[sample.position[: len(cluster)]]
    starts = np.flatnonzero(np.diff(cluster, prepend=-1))
    group = np.maximum.reduceat(codes, starts)
    if (straddling := (codes >= 0) & (codes != group[cluster])).any():
        clusters = np.unique(cluster[straddling])
        raise DataError(
            f"{len(clusters):,} clusters of {source.cluster_name!r} straddle two or more groups of "
            f"{name!r}, the first being {source.cluster_ids[clusters[0]]}. {_OPTION} needs groups "
            "that hold whole clusters: give each cluster one group. If the ids restart in each "
            f"group, write exposure({name}:{source.cluster_name})."
        )
    if (absent := np.flatnonzero(group < 0)).size:
        raise DataError(
            f"{name!r} in {_OPTION} is missing for {len(absent):,} clusters, the first being "
            f"{source.cluster_ids[absent[0]]}. Fill it in, or drop those clusters."
        )
    of_cluster, count = compress(group)
    if count == n_clusters:
        return None
    of_cluster = np.pad(of_cluster, (0, sample.n_clusters - n_clusters))
    return ErrorGroups(name, of_cluster, labels.values[np.unique(group)])


def _one_way(given: Any, source: Source) -> Any:
    """One column of groups, also out of a list or a frame of one."""
    ways: list[Any] = [given]
    if isinstance(given, str) and given not in source.table:
        parts = re.split(r"[\s+,]+", given.lstrip("~ "))
        ways = parts if all(part in source.table for part in parts) else ways
    elif isinstance(given, list | tuple) and 0 < len(given) != len(source.table):
        named = all(isinstance(each, str) and each in source.table for each in given)
        ways = list(given) if named or all(map(pd.api.types.is_list_like, given)) else ways
    elif len(getattr(given, "shape", ())) == 2:
        ways = [given[:, 0] if isinstance(given, np.ndarray) else given] * given.shape[1]
    if len(ways) != 1:
        raise DataError(
            f"{_OPTION} takes one column: there is no two-way clustering. Give the coarser of two "
            'nested columns, or "village:household" for their combinations. For dependence across '
            'groups, use cov_type="conley" or "hac".'
        )
    return ways[0]
