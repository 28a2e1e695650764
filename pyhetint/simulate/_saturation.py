"""A two-stage experiment: villages draw a saturation, and then people are offered treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import PyhetintError, check_count
from pyhetint.nuisance.experiments.designs import TwoStage
from pyhetint.numerics.sampling import choose_within
from pyhetint.sample.levels import ExposureMap
from pyhetint.simulate._options import Pair, Range, Seed, generator, inclusive_range, number, pair
from pyhetint.simulate._response import Outcomes
from pyhetint.simulate._simulation import Simulation
from pyhetint.simulate._units import draw_errors

_GROUPS = pd.CategoricalDtype(["eligible", "ineligible"])


def saturation(
    n_clusters: int = 120,
    *,
    size: Range = (15, 60),
    saturations: Sequence[float] = (0, 0.4, 0.8),
    shares: Sequence[float] | None = None,
    blocks: int = 1,
    block_odds: float = 2.0,
    block_effect: float = 0.5,
    eligible: float = 1.0,
    sampled: float = 1.0,
    take_up: float = 1.0,
    direct: float = 1.0,
    spillover: Pair = 0.5,
    interaction: float = 0.0,
    x_effect: float = 0.0,
    correlation: float = 0.1,
    seed: Seed = None,
) -> Simulation:
    """Draw a saturation experiment, with arms, blocks, ineligibles, a survey and take-up.

    Arms are dealt to the villages of each block in fixed numbers. A village at saturation ``s``
    offers treatment to that share of its eligible people, rounded up or down at random. Then::

        y = x + block + spillover * s + took * (direct + interaction * s + x_effect * x) + error

    Parameters
    ----------
    n_clusters : int
        Villages.
    size : int or (int, int)
        People in each, or an inclusive range whose values are equally likely.
    saturations : sequence of float
        The arms, rising from 0 (pure control) to at most 1 (fully treated).
    shares : sequence of float, optional
        The arms' relative numbers of villages; equal by default.
    blocks : int
        Blocks of villages, of equal size.
    block_odds : float
        The odds of the highest arm against the lowest are this many times those of ``shares`` in
        the last block, and as many times smaller in the first. 1 gives all blocks the same odds.
    block_effect : float
        What the last block adds to the outcome, and the first takes away.
    eligible : float
        Each person's chance of being eligible.
    sampled : float
        The share of each village that is surveyed, and so in the data.
    take_up : float
        The share who take treatment if offered. They have higher outcomes to begin with. Nobody
        takes it without an offer.
    direct : float
        The effect of taking treatment, at a saturation of 0.
    spillover : float or (float, float)
        What a saturation of 1 adds to the untreated outcome. A pair gives it for the (eligible,
        ineligible).
    interaction : float
        What a saturation of 1 adds to the direct effect.
    x_effect, correlation, seed
        As in :func:`households`.

    Returns
    -------
    Simulation
        With the columns ``y``, ``z`` (the offer), ``took``, ``x``, ``cluster``, ``saturation``,
        ``block``, ``eligible`` and, with ineligibles, ``group``. The truth has the offer's direct,
        spillover, total and overall effects, and with partial take-up the compliers' CADE.

    Examples
    --------
    >>> sim = saturation(40, blocks=2, seed=0)
    >>> sim.formula
    'y ~ z | exposure(cluster, given=saturation) + x + C(block)'
    >>> sim.propensity
    TwoStage(strata='block')
    """
    rates, weights = _arms(saturations, shares)
    check_count("blocks", blocks, 1)
    check_count("n_clusters", n_clusters, blocks * len(rates))
    smallest, largest = inclusive_range("size", size, 2)
    block_odds, block_effect = (
        _positive("block_odds", block_odds),
        number("block_effect", block_effect),
    )
    eligible, sampled = _positive("eligible", eligible, 1), _positive("sampled", sampled, 1)
    take_up, slopes = _positive("take_up", take_up, 1), np.array(pair("spillover", spillover))
    taking = number("direct", direct) + number("interaction", interaction) * rates
    x_effect, correlation = number("x_effect", x_effect), number("correlation", correlation, 0, 1)
    rng = generator(seed)

    place = np.linspace(-1, 1, blocks) * (blocks > 1)
    odds = weights * block_odds ** np.outer(place, np.linspace(-0.5, 0.5, len(rates)))
    block = np.arange(n_clusters) * blocks // n_clusters
    arm = np.concatenate([_deal(rng, *each) for each in zip(np.bincount(block), odds, strict=True)])
    sizes = rng.integers(smallest, largest + 1, size=n_clusters)
    cluster = np.repeat(np.arange(n_clusters), sizes)
    able = rng.random(len(cluster)) < eligible
    offers = rates[arm] * np.bincount(cluster, able) + rng.random(n_clusters)
    z = np.zeros(len(cluster), dtype=np.int64)
    z[able] = choose_within(rng, cluster[able], offers.astype(np.intp))
    surveyed = choose_within(rng, cluster, np.maximum(np.round(sampled * sizes), 2).astype(np.intp))
    cluster, able, z = cluster[surveyed], able[surveyed], z[surveyed]

    x, reluctance = rng.standard_normal(len(cluster)), rng.random(len(cluster))
    complier = reluctance < take_up
    base = x + block_effect * place[block[cluster]] + (complier - take_up)
    # Own treatment by arm, for the eligible and for the ineligible.
    tables = slopes[:, None, None] * rates + np.array([0 * taking, take_up * taking])
    mapping = ExposureMap("given", (rates,))
    response = _ArmResponse(
        mapping, taking, base, x_effect * x, arm[cluster], slopes[1 - able], able, complier
    )
    columns = {
        "y": response.observed(z) + draw_errors(rng, cluster, correlation),
        "z": z,
        "took": z * complier,
        "x": x,
        "cluster": cluster,
        "saturation": rates[arm[cluster]],
        "block": block[cluster],
        "eligible": able.astype(np.int64),
    }
    data, subsets = pd.DataFrame(columns, copy=False), ""
    if eligible < 1:
        data["group"] = pd.Categorical.from_codes(1 - able, dtype=_GROUPS)
        subsets = ", subsets=group"
    formula = f"y ~ z | exposure(cluster, given=saturation{subsets}) + x"
    if blocks > 1:
        formula += " + C(block)"
    design = TwoStage(
        strata="block" if blocks > 1 else None, eligible="eligible" if eligible < 1 else None
    )
    truth = _true_effects(mapping, tables, eligible, take_up)
    return Simulation(data, truth, formula, propensity=design, _response=response)


@dataclass(frozen=True, eq=False)
class _ArmResponse(Outcomes):
    """``taking`` is the effect of taking treatment in each arm. The other arrays are per row."""

    mapping: ExposureMap
    taking: Floats
    base: Floats
    deviation: Floats
    arm: Ints
    spillover: Floats
    eligible: Bools
    complier: Bools

    def observed(self, z: Ints) -> Floats:
        return self.at(z, [self.arm])

    def at(self, z: Ints, levels: Sequence[Ints]) -> Floats:
        (arm,) = levels
        own = z * self.complier * (self.taking[arm] + self.deviation)
        outcome = self.base + self.spillover * self.mapping.levels[0][arm] + own
        return np.where(self.eligible | (z == 0), outcome, np.nan)


def _positive(name: str, value: object, high: float = np.inf) -> float:
    if (checked := number(name, value, 0, high)) == 0:
        raise PyhetintError(f"{name}={value!r} must be above 0.")
    return checked


def _arms(saturations: Sequence[float], shares: Sequence[float] | None) -> tuple[Floats, Floats]:
    rates = np.array([number("saturations", rate, 0, 1) for rate in np.ravel(saturations).tolist()])
    if len(rates) < 2 or (np.diff(rates) <= 0).any():
        raise PyhetintError(f"saturations={saturations!r} must be two or more rising numbers.")
    listed = [1] * len(rates) if shares is None else np.ravel(shares).tolist()
    if len(listed) != len(rates):
        raise PyhetintError(f"shares={shares!r} must have one number for each saturation.")
    return rates, np.array([_positive("shares", share) for share in listed])


def _deal(rng: np.random.Generator, n_clusters: int, odds: Floats) -> Ints:
    """A block's arms: in numbers as near the odds as can be, with every arm there."""
    # Sainte-Laguë's rule, after one cluster for each arm.
    claims = odds[:, None] / (np.arange(1, n_clusters) + 0.5)
    won = np.argsort(-claims, axis=None, kind="stable")[: n_clusters - len(odds)]
    return rng.permutation(np.concatenate([np.arange(len(odds)), won // (n_clusters - 1)]))


def _true_effects(
    mapping: ExposureMap, tables: Floats, eligible: float, take_up: float
) -> pd.Series:
    """Label the effects whose cells the design can fill."""
    rates = mapping.levels[0]
    offered = np.array([rates, 0 * rates])
    chances = np.stack([1 - offered, offered], axis=1)
    means = (chances * tables).sum(axis=1)
    suffixes = [f"_{group}" for group in _GROUPS.categories] if eligible < 1 else [""]
    effects = {}
    for suffix, cells, mean in zip(
        suffixes, np.where(chances > 0, tables, np.nan), means, strict=False
    ):
        effects[f"ADE{suffix}"] = cells[1] - cells[0]
        effects[f"ASE0{suffix}"] = cells[0] - cells[0, 0]
        effects[f"ASE1{suffix}"] = cells[1] - cells[1, 0]
        effects[f"total{suffix}"] = cells[1] - cells[0, 0]
        effects[f"overall{suffix}"] = mean - mean[0]
        if take_up < 1:
            effects[f"CADE{suffix}"] = (cells[1] - cells[0]) / take_up
    effects["overall"] = np.array([eligible, 1 - eligible]) @ (means - means[:, :1])
    truth = {
        f"{kind}({name})": value
        for kind, values in effects.items()
        for arm, (name, value) in enumerate(zip(mapping.names[0], values, strict=True))
        if np.isfinite(value) and (arm or not kind.startswith(("ASE", "overall")))
    }
    return pd.Series(truth, name="truth")
