"""Coverage in saturation experiments, and the level and power of the randomization test."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy

import pyhetint as phi
from pyhetint.simulate import Simulation, saturation

BLOCKS = {"blocks": 4, "block_odds": 2.0, "block_effect": 1.0}
INELIGIBLES = {"eligible": 0.6, "saturations": (0, 0.5, 1), "spillover": (0.5, 0.25)}
STUDIES = {
    "pure control, survey, take-up": {"shares": (2, 1, 1), "sampled": 0.5, "take_up": 0.6},
    "blocks": BLOCKS,
    "ineligibles": INELIGIBLES,
}


def effects(simulation, formula=None, **options):
    results = phi.aipw(formula or simulation.formula, simulation.data, **options).fit()
    tables = [results.tidy(), results.total().tidy(), results.overall().tidy()]
    return pd.concat(tables).drop_duplicates("term")


def analyses(simulation):
    known = {"propensity": simulation.propensity}
    found = {"TwoStage": partial(effects, simulation, **known)}
    if simulation.formula.endswith("C(block)"):
        formula = simulation.formula.removesuffix(" + C(block)")
        found["TwoStage, no block terms"] = partial(effects, simulation, formula, **known)
    if simulation.data["block"].nunique() <= BLOCKS["blocks"]:
        found["no design"] = partial(effects, simulation)
    return found


def coverage(harness):
    """Of the direct, spillover, total and overall effects' 95% intervals."""
    designs = {
        f"{name}, {n} villages": partial(saturation, n, interaction=0.3, **options)
        for name, options in STUDIES.items()
        for n in (40, 200)
    }
    pairs = {"saturations": (0, 0.5), "blocks": 20, "block_effect": 1.0}
    designs["matched pairs, 40 villages"] = partial(without_blocks, 40, **pairs)
    for name, design in harness.chosen(designs):
        table = harness.study(name, design, analyses).table.dropna(subset="truth")
        for analysis, rows in table.groupby("estimator", sort=False):
            yield {"design": name, "analysis": analysis, **accuracy(rows)}


def without_blocks(*arguments, **options):
    simulation = saturation(*arguments, **options)
    return replace(simulation, formula=simulation.formula.removesuffix(" + C(block)"))


def twelve_villages(kind, spillover, seed):
    """Lognormal outcomes with a village shock, and a large direct effect that varies."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(10, 41, 12)
    village = np.repeat(np.arange(12), sizes)
    data = pd.DataFrame({"village": village})
    exposure = "village, measure='share', bins=[0, 0.5]"
    if kind == "Bernoulli":
        design, z = phi.Bernoulli(0.5), rng.random(len(data)) < 0.5
    elif kind in ("CompleteRandomization", "CustomDesign"):
        design = phi.CompleteRandomization()
        if kind == "CustomDesign":
            design = phi.CustomDesign(reshuffle, draws=100)
        z = rng.permutation(len(data)) % 2
    else:
        arms = (
            rng.choice([0.25, 0.75], 12) if "numbers" in kind else rng.permutation([0.25, 0.75] * 6)
        )
        data["arm"] = arms[village]
        rank = pd.Series(rng.random(len(data))).groupby(village).rank()
        fixed = rank <= np.round(arms * sizes)[village]
        z = fixed if "fixed" in kind else rng.random(len(data)) < data["arm"]
        design = phi.TwoStage([0.25, 0.75], [0.5, 0.5]) if "numbers" in kind else phi.TwoStage()
        exposure = exposure if "counted" in kind else "village, given=arm"
    data["z"] = z = np.asarray(z, dtype=int)
    share = (np.bincount(village, z)[village] - z) / (sizes[village] - 1)
    base = np.exp(rng.normal(size=len(data)) + 0.3 * rng.normal(size=12)[village])
    data["y"] = base + z * (5 + base) + spillover * data.get("arm", share >= 0.5)
    return Simulation(data, {}, f"y ~ z | exposure({exposure})", propensity=design)


def reshuffle(data, rng):
    return rng.permutation(data["z"].to_numpy())


def both_tests(simulation):
    model = phi.aipw(
        simulation.formula, simulation.data, propensity=simulation.propensity, min_clusters=2
    )
    results = model.fit()
    seed = int(simulation.data["y"].sum() * 1e6)
    exact = partial(results.randomization_test, "spillover", 59, seed, progress=False)
    return {"randomization": exact, "Wald": results.test_spillover}


def randomization(harness):
    """Rejections of no spillover at 5% in 12 clusters; a test that cannot run does not reject."""
    kinds = [
        "Bernoulli",
        "CompleteRandomization",
        "CustomDesign",
        "TwoStage with numbers, counted",
        "TwoStage with numbers, given",
        "TwoStage(), fixed counts",
        "TwoStage(), independent within",
    ]
    for name, kind in harness.chosen({kind: kind for kind in kinds}):
        row = {"design": name}
        for column, spillover, draws in (("level", 0, 600), ("power", 4, 150)):
            design = partial(twelve_villages, kind, spillover)
            study = harness.study(f"{name} {column}", design, both_tests, draws)
            rejected = study.draws["p_value"].le(0.05).groupby(study.draws["estimator"]).sum()
            for test in ("randomization", "Wald"):
                row[f"{column}, {test}"] = f"{rejected.get(test, 0) / len(study.seeds):.1%}"
        yield row


if __name__ == "__main__":
    Harness(__doc__, [coverage, randomization]).run()
