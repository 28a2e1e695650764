"""Large clusters, where the share of treated neighbours matters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, check_choice, check_count
from pyhetint.sample.levels import ExposureMap
from pyhetint.simulate._options import (
    Pair,
    Range,
    Seed,
    generator,
    inclusive_range,
    lower_edges,
    number,
    pair,
)
from pyhetint.simulate._response import Response, additive_table, reachable, true_effects
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._units import Assignment, Clusters, draw_errors

_ROLES = pd.CategoricalDtype(["female", "male"])


def villages(
    n_clusters: int = 200,
    *,
    size: Range = (20, 60),
    roles: int = 1,
    bins: Sequence[float] = (0, 0.45, 0.55),
    direct: float = 1.0,
    spillover: Pair = 0.5,
    interaction: Pair = 0.0,
    x_effect: float = 1.0,
    treatment_rate: float = 0.5,
    confounding: Pair = 0.5,
    contagion: float = 0.0,
    correlation: float = 0.0,
    seed: Seed = None,
) -> Simulation:
    """Draw villages where outcomes depend on the binned share of treated neighbours.

    The model is that of :func:`households`, with ``g`` the number of the share's bin, from 0.

    Parameters
    ----------
    n_clusters : int
        Villages.
    size : int or (int, int)
        People in each, or an inclusive range whose values are equally likely.
    roles : {1, 2}
        With 2, a village has two women, two men, and others of either role with equal chance,
        and exposure has one share for each role.
    bins : sequence of float
        The lower edges of the share's bins, starting at 0.
    direct : float
        The effect of own treatment in the lowest bin.
    spillover, interaction : float or (float, float)
        What each step up a bin adds to the untreated outcome, and to the direct effect. With
        two roles, a pair gives it for the shares of (women, men).
    x_effect, treatment_rate, confounding, correlation, seed
        As in :func:`households`.
    contagion : float
        The standard deviation of a village's random intercept in the log odds of treatment.

    Returns
    -------
    Simulation
        With the columns ``y``, ``z``, ``x``, ``cluster`` and, with two roles, ``role``
        (``"female"`` or ``"male"``).

    Examples
    --------
    >>> villages(10, seed=0).formula
    "y ~ z | exposure(cluster, measure='share', bins=[0, 0.45, 0.55]) + x + mean(x)"
    """
    check_count("n_clusters", n_clusters, 1)
    check_count("roles", roles, 1)
    check_choice("roles", int(roles), (1, 2))
    smallest, largest = inclusive_range("size", size, 2 * roles)
    mapping = ExposureMap("share", (lower_edges(bins, 1),) * roles, binned=True)
    slopes = pair("spillover", spillover), pair("interaction", interaction)
    if roles == 1 and any(first != second for first, second in slopes):
        raise PyhetintError("A pair for spillover or interaction needs roles=2. Give one number.")
    table = additive_table(mapping, number("direct", direct), *slopes)
    x_effect, correlation = number("x_effect", x_effect), number("correlation", correlation, 0, 1)
    assignment = Assignment.checked(treatment_rate, confounding, contagion)
    rng = generator(seed)

    sizes = rng.integers(smallest, largest + 1, size=(n_clusters, 1))
    if roles == 2:
        women = 2 + rng.binomial(sizes - 4, 0.5)
        sizes = np.hstack([women, sizes - women])
    clusters = Clusters(sizes)
    x = rng.standard_normal(len(clusters.cluster))
    peer_x = clusters.peer_mean(x)
    z = assignment.draw(rng, clusters.cluster, x, peer_x)
    response = Response(
        mapping, table, x + peer_x, x_effect * x, clusters.neighbours, clusters.treated(z)
    )
    y = response.observed(z) + draw_errors(rng, clusters.cluster, correlation)
    data = pd.DataFrame({"y": y, "z": z, "x": x, "cluster": clusters.cluster}, copy=False)

    edges = ", ".join(np.format_float_positional(edge, trim="-") for edge in mapping.levels[0])
    shares = f"measure='share', bins=[{edges}]"
    formula = f"y ~ z | exposure(cluster, {shares}) + x + mean(x)"
    if roles == 2:
        data["role"] = pd.Categorical.from_codes(clusters.subset, dtype=_ROLES)
        formula = f"y ~ z | exposure(cluster, subsets=role, {shares}) + x + mean(x, by=role)"
    truth = true_effects(mapping, table, _possible(mapping, smallest, largest))
    return Simulation(data, truth, formula, _response=response)


def _possible(mapping: ExposureMap, smallest: int, largest: int) -> dict[str, Floats]:
    """Per role, 1 for the exposures that some village allows and NaN for the rest."""
    counts = np.arange(largest)
    reach = reachable(mapping, 0, np.arange(len(mapping.levels[0])), counts[:, None])
    if len(mapping.levels) == 1:
        return {"": np.where(reach[smallest - 1 :].any(axis=0), 1.0, np.nan)}
    # With so many neighbours in the own role, those in the other role form a range.
    own = counts[1 : largest - 2]
    below = np.vstack([np.zeros_like(reach[:1]), reach]).cumsum(axis=0)
    other = below[largest - own] > below[np.maximum(smallest - 1 - own, 2)]
    own_first = np.where(reach[own].T @ other, 1.0, np.nan)
    return dict(zip(_ROLES.categories, (own_first, own_first.T), strict=True))
