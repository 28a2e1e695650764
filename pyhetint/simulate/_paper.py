"""The simulation design of Qu, Xiong, Liu and Imbens."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from pyhetint.errors import check_choice, check_count
from pyhetint.sample.levels import ExposureMap
from pyhetint.simulate._options import Seed, generator, number
from pyhetint.simulate._response import Response, true_effects
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._units import Clusters, draw_logit

_INTERFERENCE: dict[str, Callable[[int, int], float]] = {
    "HO": lambda first, second: first + second,
    "HE1": lambda first, second: first + second + first * second,
    "HE2": lambda first, second: first + 2 * second,
    "linear": lambda first, second: first + 2 * second,
    "sqrt": lambda first, second: math.sqrt(first + 2 * second),
    "reciprocal": lambda first, second: 1 / (first + 2 * second + 1),
    "quadratic": lambda first, second: 0.1 * (first + 2 * second) ** 2 + first + 2 * second,
}
_MAPPING = ExposureMap("count", (np.arange(3.0), np.arange(3.0)))
# A unit has one neighbour in its own subset and two in the other.
_SCALES = {
    "1": np.array([[1, 1, 1], [1, 1, 1], [np.nan] * 3]),
    "2": np.array([[1, 1, np.nan]] * 3),
}
_FORMULA = "y ~ z | exposure(cluster, subsets=role) + x + mean(x, by=role, include_self=True)"


def paper(
    n_clusters: int = 5000,
    *,
    interference: str | Callable[[int, int], float] = "HO",
    omega: float = 1.0,
    gamma: float = 1.0,
    x_sd: float = 0.2,
    seed: Seed = None,
) -> Simulation:
    """Draw from the design of Qu, Xiong, Liu and Imbens (arXiv 2107.12420).

    Each cluster has two subsets of two units. With ``m1`` and ``m2`` the subsets' means of
    ``x``, the unit itself included, and standard normal errors::

        log odds of z = -1 + x / 2 + (m1 + m2) / 4
        y = (omega + gamma * f(g1, g2) + x + m1) * z + x + m1 + error

    Parameters
    ----------
    n_clusters : int
        Clusters of four.
    interference : str or callable
        The function ``f``: ``"HO"`` is ``g1 + g2`` and ``"HE1"`` is ``g1 + g2 + g1 * g2``.
        With ``s = g1 + 2 * g2``, ``"HE2"`` and ``"linear"`` are ``s``, ``"sqrt"`` its root,
        ``"reciprocal"`` is ``1 / (s + 1)`` and ``"quadratic"`` is ``s**2 / 10 + s``. A callable
        takes the two counts as integers.
    omega, gamma : float
        The level of the direct effect, and the factor on ``f``.
    x_sd : float
        The standard deviation of ``x``. The paper writes N(0, 0.2); pass ``0.2 ** 0.5`` to
        read that as a variance.
    seed : int, SeedSequence, Generator or None
        The source of randomness.

    Returns
    -------
    Simulation
        With the columns ``y``, ``z``, ``x``, ``cluster`` and ``role`` (1 or 2).

    Examples
    --------
    >>> float(paper(100, interference="HE2", seed=0).truth["ADE_1(1,2)"])
    6.0
    """
    check_count("n_clusters", n_clusters, 1)
    if not callable(interference):
        check_choice("interference", interference, _INTERFERENCE)
        interference = _INTERFERENCE[interference]
    omega, gamma, x_sd = number("omega", omega), number("gamma", gamma), number("x_sd", x_sd, 0)
    table = np.zeros((2, 3, 3))
    for first, second in np.ndindex(3, 3):
        if first + second < 4:
            value = number(f"interference({first}, {second})", interference(first, second))
            table[1, first, second] = omega + gamma * value
    rng = generator(seed)

    clusters = Clusters(np.full((n_clusters, 2), 2))
    x = x_sd * rng.standard_normal(4 * n_clusters)
    first_mean, second_mean = x.reshape(-1, 2, 2).mean(axis=2)[clusters.cluster].T
    z = draw_logit(rng, -1 + x / 2 + (first_mean + second_mean) / 4)
    base = x + first_mean
    response = Response(_MAPPING, table, base, base, clusters.neighbours, clusters.treated(z))
    y = response.observed(z) + rng.standard_normal(len(x))
    columns = {"y": y, "z": z, "x": x, "cluster": clusters.cluster, "role": clusters.subset + 1}
    truth = true_effects(_MAPPING, table, _SCALES)
    return Simulation(pd.DataFrame(columns, copy=False), truth, _FORMULA, _response=response)
