"""Coverage in saturation experiments, and the level and power of the randomization test."""

from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy

import pyhetint as phi
from pyhetint.simulate import Simulation, saturation

STUDIES = {
    "blocks, survey, take-up": {
        "blocks": 4,
        "block_odds": 2.0,
        "block_effect": 1.0,
        "sampled": 0.5,
        "take_up": 0.6,
    },
    "ineligibles": {"eligible": 0.6, "saturations": (0, 0.5, 1), "spillover": (0.5, 0.25)},
}


def with_design(simulation):
    """The formula lacks the blocks, so that the design alone must allow for their odds."""
    formula = simulation.formula.removesuffix(" + C(block)")
    return effects(phi.aipw(formula, simulation.data, propensity=simulation.propensity))


def without_design(simulation):
    return effects(phi.aipw(simulation.formula, simulation.data))


def effects(model):
    results = model.fit()
    return pd.concat([results.tidy(), results.overall().tidy()])


def coverage(harness):
    """Of the 95% intervals of the effects that fit() reports, and of the overall effects."""
    designs = {
        f"{name}, {n} villages": partial(saturation, n, interaction=0.3, **options)
        for name, options in STUDIES.items()
        for n in (40, 200)
    }
    analyses = {"TwoStage": with_design, "no design": without_design}
    for name, design in harness.chosen(designs):
        table = harness.study(name, design, analyses, draws=750).table.dropna(subset="truth")
        for analysis, rows in table.groupby("estimator", sort=False):
            yield {"design": name, "analysis": analysis, **accuracy(rows)}


def bernoulli(village, rng):
    return phi.Bernoulli(0.5), {"z": rng.random(len(village)) < 0.5}


def complete(village, rng):
    return phi.CompleteRandomization(), {"z": rng.permutation(len(village)) % 2}


def stated_saturations(village, rng):
    arm = rng.choice([0.25, 0.75], 12)[village]
    return phi.TwoStage([0.25, 0.75], [0.5, 0.5]), {"z": rng.random(len(village)) < arm}


def dealt_arms(village, rng):
    arm = rng.permutation([0.25, 0.75] * 6)[village]
    rank = pd.Series(rng.random(len(village))).groupby(village).rank()
    return phi.TwoStage(), {"z": rank <= np.round(arm * np.bincount(village)[village]), "arm": arm}


def twelve_villages(assign, spillover, seed):
    """Lognormal outcomes with a village shock, and a large direct effect that varies."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(10, 41, 12)
    village = np.repeat(np.arange(12), sizes)
    design, assignment = assign(village, rng)
    data = pd.DataFrame({"village": village, **assignment}).astype({"z": int})
    z = data["z"].to_numpy()
    share = (np.bincount(village, z)[village] - z) / (sizes[village] - 1)
    base = np.exp(rng.normal(size=len(data)) + 0.3 * rng.normal(size=12)[village])
    data["y"] = base + z * (5 + base) + spillover * data.get("arm", share >= 0.5)
    exposure = "given=arm" if "arm" in data else "measure='share', bins=[0, 0.5]"
    return Simulation(data, {}, f"y ~ z | exposure(village, {exposure})", propensity=design)


def both_tests(redraws, simulation):
    model = phi.aipw(
        simulation.formula, simulation.data, propensity=simulation.propensity, min_clusters=2
    )
    results = model.fit()
    seed = int(simulation.data["y"].sum() * 1e6)
    exact = partial(results.randomization_test, "spillover", redraws, seed, progress=False)
    return {"randomization": exact, "Wald": results.test_spillover}


def randomization(harness):
    """Rejections of no spillover at 5% in 12 clusters; a test that cannot run does not reject.

    The level is exact with as few as 19 redraws. Power needs more.
    """
    assignments = {
        "Bernoulli": bernoulli,
        "CompleteRandomization": complete,
        "TwoStage with numbers": stated_saturations,
        "TwoStage()": dealt_arms,
    }
    for name, assign in harness.chosen(assignments):
        row = {"design": name}
        for column, spillover, draws, redraws in (("level", 0, 400, 19), ("power", 4, 100, 59)):
            design = partial(twelve_villages, assign, spillover)
            study = harness.study(f"{name} {column}", design, partial(both_tests, redraws), draws)
            rejected = study.draws["p_value"].le(0.05).groupby(study.draws["estimator"]).sum()
            for test in ("randomization", "Wald"):
                row[f"{column}, {test}"] = f"{rejected.get(test, 0) / len(study.seeds):.1%}"
        yield row


if __name__ == "__main__":
    Harness(__doc__, [coverage, randomization]).run()
