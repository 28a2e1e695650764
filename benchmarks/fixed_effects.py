"""Absorbed fixed effects and the curve in size: coverage, and agreement and speed beside pyfixest.

The parts ``agreement`` and ``speed`` need pyfixest, which is not a dependency.
"""

import time
import tracemalloc
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted
from scipy.special import expit

import pyhetint as phi
from pyhetint.simulate import Simulation

FORMULA = "y ~ z | exposure(cluster) + x"


def truth(exposures, product=0.0):
    effects = {f"ADE({g})": 1 + product * g for g in exposures}
    effects |= {f"ASE{z}({g})": (0.5 + product * z) * g for z in (0, 1) for g in exposures[1:]}
    return effects


def schools(levels, households, seed, size=3, years=0):
    """Households in schools of uneven size, whose effects raise both treatment and outcome."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(households), size)
    data = pd.DataFrame({"cluster": cluster})
    data["school"] = rng.integers(levels, size=households)[cluster]
    data["year"] = rng.integers(max(years, 1), size=len(data))
    effect = rng.normal(size=levels)[data.school] + rng.normal(size=max(years, 1))[data.year] / 2
    effect -= effect.mean()
    data["x"] = rng.normal(size=len(data)) + effect / 2
    data["z"] = 1 * (rng.random(len(data)) < expit(0.5 * effect + 0.3 * data.x))
    data["g"] = np.bincount(cluster, data.z)[cluster] - data.z
    noise = rng.normal(size=len(data)) + rng.normal(size=households)[cluster] / 2
    data["y"] = data.z + (0.5 + 0.2 * data.z) * data.g + data.x + 2 * effect + noise
    effects = truth(range(size), 0.2) | {"own": 1, "peer": 0.5, "own_peer": 0.2}
    formula = f"{FORMULA} | school{' + year' * bool(years)}"
    return Simulation(data, pd.Series(effects), formula)


@lru_cache(maxsize=1)
def cells(simulation):
    return fitted(simulation)


def linear(simulation):
    return cells(simulation).linear()


def coverage(harness):
    studies = {
        "30 levels, 900 households": partial(schools, 30, 900),
        "500 levels, 3,000 households": partial(schools, 500, 3_000),
        "500 and 25 crossed levels, 1,500 households": partial(schools, 500, 1_500, years=25),
    }
    estimators = {
        "aipw": cells,
        "aipw, linear()": linear,
        "ipw": partial(fitted, estimator=phi.ipw),
    }
    for name, design in harness.chosen(studies):
        table = harness.study(name, design, estimators, draws=400).table
        for estimator, rows in table[table["reported"] > 0].groupby("estimator", sort=False):
            yield {"design": name, "estimator": estimator, **accuracy(rows)}


def sizes(chance, level, households, seed):
    """Households of 2 to 10, whose size moves both treatment and outcome along a curve."""
    rng = np.random.default_rng(seed)
    shares = 0.72 ** np.arange(9)
    size = rng.choice(np.arange(2, 11), households, p=shares / shares.sum())
    cluster = np.repeat(np.arange(households), size)
    size, x = size[cluster], rng.normal(size=len(cluster))
    z = 1 * (rng.random(len(x)) < chance(size) * 2 * expit(0.3 * x))
    g = np.bincount(cluster, z)[cluster] - z
    y = z + 0.5 * g + x + level(size) + rng.normal(size=len(x))
    data = pd.DataFrame({"cluster": cluster, "x": x, "z": z, "y": y})
    return Simulation(data, pd.Series(truth(range(10))), FORMULA)


def curve(harness):
    shapes = {
        "reciprocal": (lambda n: 0.9 / n, lambda n: 6 / n),
        "valley": (lambda n: 0.15 + 0.01 * (n - 5) ** 2, lambda n: 0.15 * (n - 5) ** 2),
        "step": (lambda n: 0.2 + 0.2 * (n > 3), lambda n: 2.0 * (n > 3)),
    }
    studies = {
        f"{name}, {count:,} households": partial(sizes, *shape, count)
        for name, shape in shapes.items()
        for count in (400, 2_000)
    }
    for name, design in harness.chosen(studies):
        yield {"design": name, **accuracy(harness.study(name, design, draws=200).table)}


def feols(simulation, **options):
    import pyfixest

    formula = f"y ~ z * g + x |{simulation.formula.split('|')[2]}"
    return pyfixest.feols(formula, simulation.data, vcov={"CRV1": "cluster"}, **options)


def agreement(harness):
    import pyfixest

    exact = {"demeaner": pyfixest.MapDemeaner(fixef_tol=1e-13, fixef_maxiter=100_000)}
    crossed = schools(300, 2_000, 0, years=25)
    rng = np.random.default_rng(0)
    data = crossed.data.assign(w=rng.uniform(1, 5, len(crossed.data)))
    data["rare"], data["other"] = rng.integers(2_500, size=len(data)), data.index % 701
    data["large"] = rng.integers(1_000, size=len(data))
    data["nested"] = data.cluster * 2 + (data.index % 3 == 0)
    data["g"] = rng.integers(3, size=len(data))
    studies = {
        "one set": ("school", None),
        "two sets, weights": ("school + year", "w"),
        "two large sets": ("large + other", None),
        "many singletons": ("rare + year", None),
        "equal to the clusters": ("cluster", None),
        "nested in the clusters": ("nested + year", "w"),
    }
    for name, (sets, weights) in harness.chosen(studies):
        formula = f"y ~ z | exposure(cluster, given=g) + x | {sets}"
        theirs = feols(Simulation(data, crossed.truth, formula), weights=weights, **exact)
        ours = phi.ols(formula, data, weights=weights).fit().linear()
        names = ["z", "g", "z:g"]
        yield {
            "fixed effects": name,
            "estimates differ by": f"{np.abs(ours.params - theirs.coef()[names].array).max():.0e}",
            "errors differ by": f"{np.abs(ours.bse / theirs.se()[names].array - 1).max():.3%}",
        }


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def speed(harness):
    studies = {
        "300 levels, 20,000 rows": (300, 5_000, 15),
        "10,000 levels, 1,000,000 rows": (10_000, 250_000, 3),
    }
    for name, (levels, households, repeats) in harness.chosen(studies):
        simulation = schools(levels, households, 0, size=4)
        calls = [
            partial(fitted, simulation),
            partial(fitted, simulation, estimator=phi.ols),
            partial(feols, simulation),
        ]
        times = np.array([[seconds(call) for call in calls] for _ in range(repeats + 1)])
        aipw, ols, theirs = times[1:].min(axis=0)
        tracemalloc.start()
        calls[0]()
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        yield {
            "case": name,
            "feols": f"{theirs:.3f} s",
            "aipw over it (target 5)": f"{aipw / theirs:.1f}",
            "ols over it": f"{ols / theirs:.1f}",
            "aipw's peak (target 1.5 GB)": f"{peak:.2f} GB",
        }


if __name__ == "__main__":
    Harness(__doc__, [coverage, curve, agreement, speed]).run()
