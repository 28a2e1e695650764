"""Ties between the units that lie within a distance of each other."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import DataError, PyhetintError, check_choice
from pyhetint.sample.exposure.network import check_distinct
from pyhetint.sample.frame.column import Column, where
from pyhetint.sample.frame.table import Table
from pyhetint.sample.memory import spare_memory

MAX_TIES = 50_000_000
# The mean radius, in kilometres.
_EARTH = 6371.0088
# So many points' neighbours are counted to foresee the number of ties.
_PROBES = 2_000
_BYTES_PER_TIE = 100


def nearby(
    data: Any, unit: str, coords: Sequence[str], within: float, metric: str = "haversine"
) -> pd.DataFrame:
    """The pairs of units that are at most ``within`` apart, as ties for ``network=``.

    Parameters
    ----------
    data
        A pandas or polars DataFrame, or a pyarrow Table.
    unit
        The column of ids, which must not repeat.
    coords
        The columns of latitude and longitude, in that order and in degrees. Under
        ``"euclidean"``, any number of coordinates.
    within
        The largest distance: in kilometres, or under ``"euclidean"`` in the coordinates' units.
    metric
        ``"haversine"``, along the earth's surface, or ``"euclidean"``.

    Returns
    -------
    pandas.DataFrame
        ``unit``, ``neighbour`` and ``distance``, with each pair in both directions, in the order
        of the data's rows. ``rings=`` in ``exposure()`` cuts the distances.

    Examples
    --------
    >>> import pandas as pd
    >>> towns = pd.DataFrame({"id": ["a", "b", "c"], "lat": 0.0, "lon": [179.99, -179.99, 170]})
    >>> nearby(towns, unit="id", coords=["lat", "lon"], within=5).round(2)
      unit neighbour  distance
    0    a         b      2.22
    1    b         a      2.22
    """
    check_choice("metric", metric, ("haversine", "euclidean"))
    if isinstance(within, bool) or not (isinstance(within, numbers.Real) and float(within) > 0):
        raise PyhetintError(f"within={within!r} must be a distance above 0.")
    table = Table(data)
    ids = table.read(unit, "unit=")
    labels = ids.ids()
    if ids.missing.any():
        raise DataError(f"{ids.name!r} is missing in {where(ids.missing)}. Give each row an id.")
    check_distinct(ids.name, labels)
    points = read_points(table, coords, metric)
    first, second, distance = close_pairs(points, float(within), metric)
    units, neighbours = np.concatenate([first, second]), np.concatenate([second, first])
    order = np.argsort(units * len(table) + neighbours)
    values = labels.values.take(labels.codes)
    return pd.DataFrame(
        {
            "unit": values.take(units[order]),
            "neighbour": values.take(neighbours[order]),
            "distance": np.tile(distance, 2)[order],
        }
    )


def read_points(
    table: Table, coords: Sequence[str], metric: str, needed: Bools | bool = True
) -> Floats:
    """Rows by coordinates, checked where ``needed``; on the earth, kilometres from its centre."""
    names = list(coords) if pd.api.types.is_list_like(coords) else [coords]
    if not names or (metric == "haversine" and len(names) != 2):
        raise PyhetintError(
            'coords= must name the latitude and the longitude, as in ["lat", "lon"]. For other '
            'coordinates, name them with metric="euclidean".'
        )
    columns = [table.read(name, "coords=") for name in names]
    for column in columns:
        if (absent := np.isnan(column.numbers()) & needed).any():
            raise DataError(
                f"The coordinate {column.name!r} is missing in {where(absent)}. Fill it in, or "
                "drop those rows."
            )
    if metric == "euclidean":
        return np.column_stack([column.numbers() for column in columns])
    if columns[0].name.lower().startswith(("lon", "lng")) or columns[1].name.lower()[:3] == "lat":
        raise DataError(
            f"coords= takes the latitude first: write [{columns[1].name!r}, {columns[0].name!r}]."
        )
    latitude = _radians(columns[0], "latitude", -90, 90, needed)
    longitude = _radians(columns[1], "longitude", -180, 360, needed)
    ring = np.cos(latitude)
    axes = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    return _EARTH * np.column_stack(axes)


def _radians(column: Column, what: str, least: int, most: int, needed: Bools | bool) -> Floats:
    degrees = column.numbers()
    if (impossible := ((degrees < least) | (degrees > most)) & needed).any():
        raise DataError(
            f"The {what} {column.name!r} lies outside {least} to {most} in {where(impossible)}. "
            'Give latitude and longitude in degrees, or projected ones with metric="euclidean".'
        )
    return np.radians(degrees)


def close_pairs(
    points: Floats, within: float, metric: str, option: str = "within", limit: int = MAX_TIES
) -> tuple[Ints, Ints, Floats]:
    """Each pair once, with its distance. ``limit`` counts them in both directions."""
    from scipy.spatial import KDTree

    # A pair exactly at the limit must not be lost to rounding.
    radius = within * (1 + 1e-12)
    if metric == "haversine":
        radius = 2 * _EARTH * np.sin(min(within / (2 * _EARTH), np.pi / 2)) + 1e-10
    tree = KDTree(points, balanced_tree=False)
    limit = int(min(limit, max(spare_memory(), 0) / _BYTES_PER_TIE))
    if len(points) ** 2 > limit:
        probes = points[np.random.default_rng(0).permutation(len(points))[:_PROBES]]
        mean = KDTree(probes).count_neighbors(tree, radius) / len(probes) - 1
        if mean * len(points) > limit:
            units = ", in kilometres" if metric == "haversine" else ""
            raise DataError(
                f"{option}={within:g} would give each unit about {mean:,.0f} neighbours, which is "
                f"too many ties: the limit is {limit:,} in all. Use a smaller distance{units}."
            )
    first, second = tree.query_pairs(radius, output_type="ndarray").T
    distance = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))
    if metric == "haversine":
        distance = 2 * _EARTH * np.arcsin(np.minimum(distance / (2 * _EARTH), 1.0))
    return first, second, np.minimum(distance, within)
