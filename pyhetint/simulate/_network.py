"""A sparse network of ties, mostly within clusters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyhetint._types import Ints
from pyhetint.errors import PyhetintError, check_count
from pyhetint.sample.levels import ExposureMap
from pyhetint.simulate._options import (
    Pair,
    Range,
    Seed,
    generator,
    inclusive_range,
    lower_edges,
    number,
)
from pyhetint.simulate._response import Response, additive_table, true_effects
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._units import Assignment, draw_errors


def network(
    n_clusters: int = 200,
    *,
    size: Range = (10, 20),
    degree: float = 3.0,
    crossing: float = 0.0,
    bins: Sequence[int] | None = (0, 1, 2),
    direct: float = 1.0,
    spillover: float = 0.5,
    interaction: float = 0.0,
    x_effect: float = 1.0,
    treatment_rate: float = 0.5,
    confounding: Pair = 0.5,
    contagion: float = 0.0,
    correlation: float = 0.0,
    seed: Seed = None,
) -> Simulation:
    """Draw a sparse network where outcomes depend on the binned count of treated ties.

    The model is that of :func:`households`, with a unit's ties as its neighbours and ``g`` the
    number of the count's bin, from 0. Ties are mutual and unrelated to the covariates.

    Parameters
    ----------
    n_clusters : int
        Clusters.
    size : int or (int, int)
        Units in each, or an inclusive range whose values are equally likely.
    degree : float
        Ties drawn per unit on average. Repeats count once, so the mean degree is a little
        lower. Some units have none.
    crossing : float
        The probability that a drawn tie leads to the next cluster, the clusters forming a ring.
    bins : sequence of int or None
        The lower edges of the count's bins, starting at 0. With None the count itself matters,
        and ``truth`` runs to the highest degree drawn.
    direct : float
        The effect of own treatment in the lowest bin.
    spillover, interaction : float
        What each step up a bin adds to the untreated outcome, and to the direct effect.
    x_effect, treatment_rate, confounding, contagion, correlation, seed
        As in :func:`households`.

    Returns
    -------
    Simulation
        With the columns ``y``, ``z``, ``x``, ``cluster`` and ``id``. Its ``edges`` lists each
        tie in both directions; the formula needs it in scope under that name.

    Examples
    --------
    >>> list(network(10, seed=0).edges.columns)
    ['id', 'neighbour']
    """
    check_count("n_clusters", n_clusters, 1)
    smallest, largest = inclusive_range("size", size, 2)
    degree, crossing = number("degree", degree, 0, largest), number("crossing", crossing, 0, 1)
    if crossing and n_clusters == 1:
        raise PyhetintError("Ties cannot cross with n_clusters=1. Add clusters or set crossing=0.")
    levels = None if bins is None else lower_edges(bins)
    if levels is not None and (levels % 1).any():
        raise PyhetintError(f"bins={bins!r} must be whole numbers: they count treated ties.")
    effects = (
        number("direct", direct),
        [number("spillover", spillover)],
        [number("interaction", interaction)],
    )
    x_effect, correlation = number("x_effect", x_effect), number("correlation", correlation, 0, 1)
    assignment = Assignment.checked(treatment_rate, confounding, contagion)
    rng = generator(seed)

    sizes = rng.integers(smallest, largest + 1, size=n_clusters)
    cluster = np.repeat(np.arange(n_clusters), sizes)
    rows = len(cluster)
    unit, neighbour = _draw_ties(rng, cluster, sizes, degree, crossing)
    ties = np.bincount(unit, minlength=rows)
    x = rng.standard_normal(rows)
    peer_x = np.bincount(unit, x[neighbour], rows) / np.maximum(ties, 1)
    z = assignment.draw(rng, cluster, x, peer_x)
    treated = np.bincount(unit[z[neighbour] == 1], minlength=rows)

    if levels is None:
        mapping, binning = ExposureMap("count", (np.arange(ties.max() + 1.0),)), ""
    else:
        mapping = ExposureMap("count", (levels,), binned=True)
        binning = f", bins=[{', '.join(mapping.names[0])}]"
    table = additive_table(mapping, *effects)
    response = Response(mapping, table, x + peer_x, x_effect * x, [ties], [treated])
    y = response.observed(z) + draw_errors(rng, cluster, correlation)

    most_ties = (largest - 1) * (crossing < 1) + largest * min(n_clusters - 1, 2) * (crossing > 0)
    possible = np.where(mapping.levels[0] <= most_ties * (degree > 0), 1.0, np.nan)
    columns = {"y": y, "z": z, "x": x, "cluster": cluster, "id": np.arange(rows)}
    return Simulation(
        pd.DataFrame(columns, copy=False),
        true_effects(mapping, table, {"": possible}),
        f"y ~ z | exposure(cluster, network=edges, unit=id{binning}) + x + mean(x)",
        pd.DataFrame({"id": unit, "neighbour": neighbour}, copy=False),
        _response=response,
    )


def _draw_ties(
    rng: np.random.Generator, cluster: Ints, sizes: Ints, degree: float, crossing: float
) -> tuple[Ints, Ints]:
    """Draw distinct ties between distinct units, each listed in both directions."""
    rows = len(cluster)
    source = np.repeat(np.arange(rows), rng.poisson(degree / 2, rows))
    within = rng.random(len(source)) >= crossing
    home = (cluster[source] + ~within) % len(sizes)
    target = (np.cumsum(sizes) - sizes)[home] + rng.integers(sizes[home] - within)
    target += within & (target >= source)
    keys = np.sort(np.concatenate([source * rows + target, target * rows + source]))
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], rows)
