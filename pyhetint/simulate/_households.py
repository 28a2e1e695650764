"""Families of children and parents."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import pandas as pd

from pyhetint._types import Floats, Ints
from pyhetint.errors import PyhetintError, check_choice, check_count
from pyhetint.sample.levels import ExposureMap
from pyhetint.simulate._options import Pair, Range, Seed, generator, inclusive_range, number, pair
from pyhetint.simulate._response import Response, additive_table, true_effects
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._units import Assignment, Clusters, draw_errors

_ROLES = ("child", "parent")
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)


def households(
    n_clusters: int = 500,
    *,
    children: Range = 2,
    parents: Range = 2,
    direct: float = 1.0,
    spillover: Pair = (0.3, 0.6),
    interaction: Pair = 0.0,
    parent_ratio: float = 1.0,
    size_effect: float = 0.0,
    x_effect: float = 1.0,
    sex_effect: float = 0.0,
    treatment_rate: float = 0.5,
    confounding: Pair = 0.5,
    contagion: float = 0.0,
    correlation: float = 0.0,
    idle_covariates: int = 0,
    nonlinear: str | None = None,
    seed: Seed = None,
) -> Simulation:
    """Draw families whose children and parents affect one another.

    With ``g`` the numbers of treated children and parents among a unit's neighbours, and ``m``
    the average of the two roles' neighbour means of a standard normal ``x``::

        log odds of z = logit(treatment_rate) + confounding . (x, m) + contagion * shock
        y = x + m + z * (x_effect * x + sex_effect * (sex - 1/2))
            + scale * (direct * z + (spillover + interaction * z) . g) + error

    Parameters
    ----------
    n_clusters : int
        Households.
    children, parents : int or (int, int)
        How many each has, or an inclusive range. All households that are not empty are equally
        likely. If one role never occurs, formula and labels have no subsets.
    direct : float
        The effect of own treatment when no neighbour is treated.
    spillover : float or (float, float)
        The effect on the untreated of each treated (child, parent).
    interaction : float or (float, float)
        What each treated (child, parent) adds to the direct effect.
    parent_ratio : float
        The effects on parents as a multiple of those on children.
    size_effect : float
        Effects are multiplied by ``1 + size_effect * (size - mean size)``. This and
        ``parent_ratio`` make up ``scale``.
    x_effect, sex_effect : float
        How the direct effect varies with ``x`` and ``sex``; neither changes its average.
    treatment_rate : float
        The probability of treatment where covariates and shock are zero.
    confounding : float or (float, float)
        The slopes of the log odds in (own, neighbours') ``x``.
    contagion : float
        The standard deviation of a household's shock to the log odds, unrelated to outcomes.
    correlation : float
        The correlation of the errors, whose variance is 1, within a household.
    idle_covariates : int
        How many columns of noise, ``w1``, ``w2`` and so on, join the data and the formula.
    nonlinear : {None, "outcome", "treatment", "both"}
        Where ``abs(x)``, centred, enters: the direct effect (times 3), the log odds (times
        1.5), or both. The formula then ends in ``+ I(abs(x))``; without it that model is wrong.
    seed : int, SeedSequence, Generator or None
        The source of randomness.

    Returns
    -------
    Simulation
        With the columns ``y``, ``z``, ``x``, ``sex``, ``cluster`` and ``role``.

    Examples
    --------
    >>> simulation = households(100, children=(1, 3), seed=0)
    >>> simulation.formula
    'y ~ z | exposure(cluster, subsets=role) + x + mean(x, by=role)'
    >>> float(simulation.truth["ASE0_child(0,2)"])
    1.2
    """
    check_count("n_clusters", n_clusters, 1)
    check_count("idle_covariates", idle_covariates, 0)
    check_choice("nonlinear", nonlinear, (None, "outcome", "treatment", "both"))
    ranges = inclusive_range("children", children, 0), inclusive_range("parents", parents, 0)
    x_effect, sex_effect = number("x_effect", x_effect), number("sex_effect", sex_effect)
    correlation = number("correlation", correlation, 0, 1)
    assignment = Assignment.checked(treatment_rate, confounding, contagion)
    population = _population(
        ranges,
        number("direct", direct),
        pair("spillover", spillover),
        pair("interaction", interaction),
        number("parent_ratio", parent_ratio),
        number("size_effect", size_effect),
    )
    rng = generator(seed)

    kind = rng.integers(len(population.sizes), size=n_clusters)
    clusters = Clusters(population.sizes[kind])
    cluster = clusters.cluster
    x, sex = rng.standard_normal(len(cluster)), rng.integers(2, size=len(cluster))
    peer_x = clusters.peer_mean(x)
    bend = np.abs(x) - _MEAN_ABSOLUTE
    shift = 1.5 * bend if nonlinear in ("treatment", "both") else 0.0
    z = assignment.draw(rng, cluster, x, peer_x, shift)
    deviation = x_effect * x + sex_effect * (sex - 0.5)
    if nonlinear in ("outcome", "both"):
        deviation += 3 * bend
    response = Response(
        population.mapping,
        population.table,
        base=x + peer_x,
        deviation=deviation,
        neighbours=clusters.neighbours,
        treated=clusters.treated(z),
        scale=population.scales[kind[cluster], clusters.subset],
    )
    y = response.observed(z) + draw_errors(rng, cluster, correlation)
    idle = {f"w{index + 1}": rng.standard_normal(len(x)) for index in range(idle_covariates)}
    role = pd.Categorical.from_codes(clusters.subset, dtype=population.roles)
    columns = {"y": y, "z": z, "x": x, "sex": sex, **idle, "cluster": cluster, "role": role}

    terms = ["exposure(cluster, subsets=role)", "x", "mean(x, by=role)"]
    if len(role.categories) == 1:
        terms = ["exposure(cluster)", "x", "mean(x)"]
    if sex_effect:
        terms.append("sex")
    terms.extend(idle)
    if nonlinear:
        terms.append("I(abs(x))")
    formula = "y ~ z | " + " + ".join(terms)
    data = pd.DataFrame(columns, copy=False)
    return Simulation(data, population.truth.copy(), formula, _response=response)


class _Population:
    """The equally likely kinds of household, and the true effects among them."""

    def __init__(
        self,
        ranges: tuple[tuple[int, int], ...],
        direct: float,
        spillover: tuple[float, float],
        interaction: tuple[float, float],
        parent_ratio: float,
        size_effect: float,
    ) -> None:
        present = [role for role, (_, most) in enumerate(ranges) if most > 0]
        if not present:
            raise PyhetintError("children and parents are both 0. Allow at least one member.")
        counts = [np.arange(ranges[role][0], ranges[role][1] + 1) for role in present]
        sizes = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(-1, len(present))
        self.sizes: Ints = sizes[sizes.any(axis=1)]
        total = self.sizes.sum(axis=1)
        ratios = np.array([1, parent_ratio])[present]
        self.scales: Floats = np.outer(1 + size_effect * (total - total.mean()), ratios)
        names = [_ROLES[role] for role in present]
        self.roles = pd.CategoricalDtype(names)
        self.mapping = ExposureMap("count", tuple(np.arange(count[-1] + 1.0) for count in counts))
        self.table = additive_table(
            self.mapping,
            direct,
            [spillover[role] for role in present],
            [interaction[role] for role in present],
        )
        suffixes = names if len(names) > 1 else [""]
        scales = {name: self._mean_scale(subset) for subset, name in enumerate(suffixes)}
        self.truth = true_effects(self.mapping, self.table, scales)

    def _mean_scale(self, subset: int) -> Floats:
        """Per exposure, the mean scale over the households where this role can have it."""
        neighbours = self.sizes - (np.arange(self.sizes.shape[1]) == subset)
        mean = np.full(self.table.shape[1:], np.nan)
        for exposure in np.ndindex(mean.shape):
            allowed = (neighbours >= exposure).all(axis=1)
            if allowed.any():
                mean[exposure] = self.scales[allowed, subset].mean()
        return mean


_population = lru_cache(maxsize=32)(_Population)
