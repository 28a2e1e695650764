"""Groups of clusters, for errors clustered at a coarser level."""

from __future__ import annotations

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
    """Each cluster's group, coded without gaps, and each group's id."""

    name: str
    of_cluster: Ints
    ids: pd.Index


def read_error_groups(source: Source, sample: Sample, column: Any) -> ErrorGroups | None:
    """The groups in a column or array; ``None`` if they are the clusters themselves."""
    name = str(column if isinstance(column, str) else getattr(column, "name", None) or "groups")
    labels = source.ids(column, _OPTION)
    codes = labels.codes[sample.position]
    starts = np.flatnonzero(np.diff(sample.cluster, prepend=-1))
    group = np.maximum.reduceat(codes, starts)
    if (straddling := (codes >= 0) & (codes != group[sample.cluster])).any():
        clusters = np.unique(sample.cluster[straddling])
        raise DataError(
            f"{len(clusters):,} clusters of {source.cluster_name!r} straddle two or more groups of "
            f"{name!r}, the first being {source.cluster_ids[clusters[0]]}. {_OPTION} needs groups "
            "that hold whole clusters: give each cluster one group."
        )
    if (absent := np.flatnonzero(group < 0)).size:
        raise DataError(
            f"{name!r} in {_OPTION} is missing for {len(absent):,} clusters, the first being "
            f"{source.cluster_ids[absent[0]]}. Fill it in, or drop those clusters."
        )
    of_cluster, count = compress(group)
    if count == sample.n_clusters:
        return None
    return ErrorGroups(name, of_cluster, labels.values[np.unique(group)])
