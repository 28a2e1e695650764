"""Coverage of missing="adjust", and how often the warning on selective attrition fires."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted
from scipy.optimize import brentq
from scipy.special import expit

import pyhetint as phi

LOST = 0.3
FORMULA = "y ~ z | exposure(cluster) + x"
TRUTH = {
    **{f"ADE({g})": 1 + 0.2 * g for g in range(3)},
    **{f"ASE{z}({g})": (0.4 + 0.2 * z) * g for z in (0, 1) for g in (1, 2)},
    **{"own": 1.0, "peer": 0.4, "own_peer": 0.2},
}


def households(seed, n=1_000, wrong=None, selective=True, together=False, schools=0):
    """Households of three, where attrition goes with the cell, and with x in opposite ways by arm.

    ``wrong`` names the model that misses a bend in x. With ``together`` whole households tend to
    leave, and ``schools`` shift both the outcome and attrition.
    """
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n), 3)
    school = cluster % max(schools, 1)
    level = rng.normal(size=schools)[school] if schools else 0.0
    x = rng.uniform(-2, 2, 3 * n)
    z = (rng.random(3 * n) < expit(0.4 * x)).astype(int)
    g = np.bincount(cluster, z)[cluster] - z
    y = z * (1 + 0.8 * x) + 0.4 * g + 0.2 * z * g + x + level
    y += 0.5 * rng.normal(size=n)[cluster] + rng.normal(size=3 * n)
    odds = 0.5 * z - 0.3 * g + (1.1 * z - 0.4) * x + 0.5 * level
    if wrong == "outcome":
        y += 0.8 * x**2
    if wrong == "response":
        odds += 0.5 * x**2
    odds *= selective
    shift = brentq(lambda shift: expit(odds + shift).mean() - LOST, -20, 20)
    draws = rng.random(n)[cluster] if together else rng.random(3 * n)
    y[draws < expit(odds + shift)] = np.nan
    data = pd.DataFrame({"cluster": cluster, "school": school, "x": x, "z": z, "y": y})
    return phi.simulate.Simulation(data, TRUTH, FORMULA + " | school" * bool(schools))


def cells_and_line(simulation, **options):
    results = fitted(simulation, **options)
    return {"cells": results, "linear": results.linear()}


def coverage(harness):
    adjust = partial(cells_and_line, missing="adjust")
    ipw = partial(adjust, estimator=phi.ipw, propensity_terms="x + mean(x)")
    studies = {
        "both models right": ({}, {"adjust": adjust, "drop": fitted}),
        "outcome model wrong": ({"wrong": "outcome"}, {"adjust": adjust}),
        "response model wrong": ({"wrong": "response"}, {"adjust": adjust}),
        "250 households": ({"n": 250}, {"adjust": adjust, "ipw, adjust": ipw}),
        "households leave together": ({"together": True}, {"adjust": adjust}),
        "100 fixed effects": ({"schools": 100}, {"adjust": adjust}),
        "500 fixed effects": ({"schools": 500}, {"adjust": adjust}),
    }
    for name, (options, estimators) in harness.chosen(studies):
        draws = 1_000 if "model" in name else 400
        table = harness.study(name, partial(households, **options), estimators, draws).table
        for estimator, rows in table.groupby("estimator", sort=False):
            yield {
                "design": name,
                "estimator": estimator,
                "draws": harness.draws(draws),
                **accuracy(rows),
            }


def warns(seed, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(households(seed, **options), FORMULA + " + mean(x)", phi.ols)
    return any('missing="adjust"' in str(each.message) for each in caught)


def warning(harness):
    studies = {
        "selective, 250 households": {"n": 250},
        "at random, 250 households": {"n": 250, "selective": False},
        "at random by household, 250": {"n": 250, "selective": False, "together": True},
        "at random, 40 households": {"n": 40, "selective": False},
    }
    for name, options in harness.chosen(studies):
        draws = harness.draws(1_000)
        share = np.mean([warns(seed, **options) for seed in range(draws)])
        yield {"attrition": name, "draws": draws, "warned": f"{share:.1%}"}


if __name__ == "__main__":
    Harness(__doc__, [coverage, warning]).run()
