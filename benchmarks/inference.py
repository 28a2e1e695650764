"""The sizes of the joint tests, the agreement of the five variances, and select_structure."""

from functools import partial

import pandas as pd
from harness import Harness, fitted

import pyhetint as phi
from pyhetint.simulate import households

TESTS = ("test_direct", "test_spillover", "test_exposure", "test_subsets", "test_merge")
METHODS = ("wald", "bonferroni", "split")
SPILLOVERS = {"none": 0.0, "homogeneous": 0.3, "heterogeneous": (0.2, 0.5)}


def every_test(simulation):
    results = fitted(simulation)
    return {f"{t} {m}": partial(getattr(results, t), method=m) for t in TESTS for m in METHODS}


def sizes(harness):
    """Rejections at the 5% level, in a design where every null holds."""
    designs = {
        f"{n:,} clusters, correlation {r}": partial(
            households, n, direct=0, spillover=0, correlation=r
        )
        for n in (400, 5_000)
        for r in (0, 0.5)
    }
    for name, design in harness.chosen(designs):
        rejected = harness.study(name, design, every_test).table["rejection"]
        for method in METHODS:
            rates = {test: f"{rejected[f'{test} {method}', 'test']:.1%}" for test in TESTS}
            yield {"design": name, "method": method, **rates}


def variances(harness):
    """Each of 32 standard errors over the default one: its mean over ten draws, and in any one."""
    simulations = [households(20_000, seed=seed) for seed in range(10)]
    models = [phi.aipw(each.formula, each.data) for each in simulations]
    default = pd.DataFrame([model.fit().bse for model in models])
    choices = {
        "score": ("score", None),
        "plugin": ("plugin", None),
        "matching": ("matching", None),
        "matching, adjust=False": ("matching", {"adjust": False}),
        "bootstrap": ("bootstrap", None),
    }
    for name, choice in harness.chosen(choices):
        fits = [model.fit(*choice, seed=0, n_jobs=harness.jobs) for model in models]
        ratios = pd.DataFrame([fit.bse for fit in fits]) / default
        figures = ratios.mean().agg(["mean", "min", "max"]).map("{:.3f}".format)
        extremes = f"{ratios.min(axis=None):.2f} to {ratios.max(axis=None):.2f}"
        yield {"cov_type": name, **figures, "in single draws": extremes}


def choices(simulation):
    """One row per direction, whose term is the structure that it chose."""
    found = {
        direction: phi.select_structure(simulation.formula, simulation.data, direction).structure
        for direction in ("prune", "grow")
    }
    return {name: pd.DataFrame({"term": [term], "estimate": 1.0}) for name, term in found.items()}


def selection(harness):
    """How often each direction finds the true structure, at 5,000 clusters."""
    for name, spillover in harness.chosen(SPILLOVERS):
        design = partial(households, 5_000, spillover=spillover)
        shares = harness.study(name, design, choices, draws=500).table["share_reported"]
        found = {way: f"{shares.get((way, name), 0):.1%}" for way in ("prune", "grow")}
        yield {"true structure": name, **found}


if __name__ == "__main__":
    Harness(__doc__, [sizes, variances, selection]).run()
