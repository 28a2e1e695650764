"""The simulation tables of Qu, Xiong, Liu and Imbens (arXiv 2107.12420), ours beside theirs.

Printed figures are the paper's, and are given in brackets.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, fitted
from scipy.special import expit

import pyhetint as phi
from pyhetint.simulate import paper

HYPOTHESES = [
    "ADE_1(0,0) = 0",
    "ADE_1(0,1) = 0",
    "ADE_1(0,0) = ADE_1(0,1)",
    "ADE_1(0,0) = ADE_1(0,2)",
    "ADE_1(0,1) = ADE_1(1,0)",
    "ADE_1(0,2) = ADE_1(1,1)",
    "ADE_1(0,1) = ADE_1(1,0), ADE_1(0,2) = ADE_1(1,1)",
]
# By omega, gamma and interference. Where gamma is 0 the three functions are one design, and the
# figures are those printed under HO.
PRINTED_REJECTIONS = {
    (0, 0, "HO"): [0.0445, 0.0470, 0.0435, 0.0455, 0.0510, 0.0530, 0.0440],
    (1, 0, "HO"): [0.9740, 0.9620, 0.0525, 0.0520, 0.0445, 0.0460, 0.0575],
    (1, 1, "HO"): [0.9660, 1.0000, 0.7860, 0.9995, 0.0395, 0.0520, 0.0390],
    (1, 1, "HE1"): [0.9550, 1.0000, 0.7210, 0.9995, 0.0330, 0.7085, 0.7460],
    (1, 1, "HE2"): [0.9655, 1.0000, 1.0000, 1.0000, 0.7845, 0.7570, 0.9670],
}
# The coverage and the mean squared error of OLS, the forest and AIPW.
PRINTED_ACCURACY = {
    "linear": [(0.9452, 0.0003), (0.9893, 0.0027), (0.9560, 0.0038)],
    "sqrt": [(0.1437, 0.0482), (0.9907, 0.0027), (0.9508, 0.0039)],
    "reciprocal": [(0.1535, 0.0191), (0.9897, 0.0027), (0.9488, 0.0039)],
    "quadratic": [(0.0047, 0.0627), (0.9918, 0.0027), (0.9553, 0.0038)],
}
# The bias, variance and mean squared error of each estimator; the paper omits some variances.
PRINTED_TRADEOFF = {
    "none": [(0.001, 0.002, 0.002), (0.0009, 0.003, 0.003), (0.0003, 0.006, 0.005)],
    "homogeneous": [(-0.076, "-", 0.084), (0.001, 0.0008, 0.001), (0.0001, 0.0017, 0.002)],
    "heterogeneous": [(-0.123, "-", 0.146), (-0.049, "-", 0.018), (0.001, 0.001, 0.002)],
}
STRUCTURES = {
    "none": 'measure="none"',
    "homogeneous": 'measure="count"',
    "heterogeneous": "subsets=role",
}
EXPOSURES = [(own, other) for own in range(2) for other in range(3)]
DIRECT = [f"ADE_1({own},{other})" for own, other in EXPOSURES]


def hypotheses(simulation):
    results = fitted(simulation)
    return [partial(results.wald_test, hypothesis) for hypothesis in HYPOTHESES]


def rejection(harness):
    columns = {"null": HYPOTHESES}
    for (omega, gamma, interference), printed in PRINTED_REJECTIONS.items():
        name = f"omega {omega}, gamma {gamma}" + f", {interference}" * gamma
        design = partial(paper, omega=omega, gamma=gamma, interference=interference)
        rates = harness.study(name, design, hypotheses).table["rejection"]
        columns[name] = [f"{a:.3f} [{b:.3f}]" for a, b in zip(rates, printed, strict=True)]
    return columns


def efficiency_bound():
    """The least variance of each of the first subset's ADEs, at 5,000 clusters."""
    x = paper(2_000_000, seed=0).data["x"].to_numpy().reshape(-1, 4)
    p = expit(-1 + x / 2 + x.mean(axis=1, keepdims=True) / 2).T
    q = 1 - p
    others = [q[2] * q[3], p[2] * q[3] + q[2] * p[3], p[2] * p[3]]
    # A cluster's mean effect varies as twice its first subset's mean of x.
    between = np.var(x[:, 0] + x[:, 1])
    within = [
        np.mean(1 / (p[0] * q[0] * own * other)) / 2 for own in (q[1], p[1]) for other in others
    ]
    return pd.Series(within, DIRECT).add(between) / 5_000


def coverage(harness):
    """Means over the first subset's six ADEs; the last columns set AIPW against the bound."""
    estimators = {"OLS": partial(fitted, estimator=phi.ols, spec="full"), "AIPW": fitted}
    bound = efficiency_bound()
    for name, (ols, forest, aipw) in harness.chosen(PRINTED_ACCURACY):
        study = harness.study(name, partial(paper, interference=name), estimators)
        row = {"f": name}
        for estimator, printed in (("OLS", ols), ("AIPW", aipw)):
            found = study.table.loc[estimator].loc[DIRECT]
            row[f"{estimator} coverage"] = f"{found['coverage'].mean():.3f} [{printed[0]:.3f}]"
            row[f"{estimator} MSE"] = f"{found['mse'].mean():.4f} [{printed[1]:.4f}]"
        row["forest coverage, MSE"] = f"[{forest[0]:.3f}, {forest[1]:.4f}]"
        draws = study.draws.query("estimator == 'AIPW'")
        estimated = (draws["std_error"] ** 2).groupby(draws["term"]).mean()[DIRECT]
        row["estimated variance / bound"] = f"{(estimated / bound).mean():.3f}"
        row["variance over draws / bound"] = f"{(found['sd'] ** 2 / bound).mean():.3f}"
        yield row


def direct_effects(structure, simulation):
    """The overall ADE, and what the structure implies for the first subset's six ADEs."""
    results = fitted(simulation, simulation.formula.replace("subsets=role", STRUCTURES[structure]))
    stand_ins = {
        "none": ["ADE"] * len(DIRECT),
        "homogeneous": [f"ADE({sum(exposure)})" for exposure in EXPOSURES],
        "heterogeneous": DIRECT,
    }
    estimates = [results.aggregate().params["ADE"], *results.params[stand_ins[structure]]]
    return pd.DataFrame({"term": ["ADE", *DIRECT], "estimate": estimates})


def with_overall_truth(design, truth, seed):
    simulation = design(seed=seed)
    return replace(simulation, truth=pd.concat([simulation.truth, pd.Series({"ADE": truth})]))


def tradeoff(harness):
    """The ADE averaged over the observed exposures, under each structure, then by cell."""
    designs = {
        "none": partial(paper, gamma=0),
        "homogeneous": partial(paper, interference="HO"),
        "heterogeneous": partial(paper, interference="HE2"),
    }
    estimators = {structure: partial(direct_effects, structure) for structure in STRUCTURES}
    for name, design in harness.chosen(designs):
        large = design(3_000_000, seed=0)
        truth = np.mean(large.potential_outcome(1) - large.potential_outcome(0))
        table = harness.study(name, partial(with_overall_truth, design, truth), estimators).table
        for structure, printed in zip(STRUCTURES, PRINTED_TRADEOFF[name], strict=True):
            found = table.loc[structure, "ADE"]
            ours = f"{found['bias']:.4f}", f"{found['sd'] ** 2:.5f}", f"{found['mse']:.5f}"
            cells = [f"{a} [{b}]" for a, b in zip(ours, printed, strict=True)]
            figures = dict(zip(["bias", "variance", "MSE"], cells, strict=True))
            figures["MSE by exposure"] = f"{table.loc[structure].loc[DIRECT, 'mse'].mean():.5f}"
            yield {"true interference": name, "assumed": structure, **figures}


if __name__ == "__main__":
    Harness(__doc__, [rejection, coverage, tradeoff]).run()
