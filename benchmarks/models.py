"""Bias and coverage of each model and exposure mapping, where its assumptions hold."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import pyhetint as phi
from pyhetint.simulate import Simulation, households, network, villages

THREE = {"children": 3, "parents": 0, "interaction": 0.2, "correlation": 0.3}
siblings = partial(households, 1_000, **THREE)
contagious = partial(siblings, contagion=1)
varying = partial(siblings, children=(2, 3), size_effect=0.2)
curved = partial(siblings, nonlinear="both")


def experiment(assign, seed):
    """Households of three, treated by a known design."""
    simulation, rng = siblings(seed=seed), np.random.default_rng(seed.spawn(1)[0])
    data = simulation.data
    noise = data["y"] - simulation.potential_outcome(data["z"])
    z = assign(rng, data["cluster"].to_numpy()).astype(int)
    exposure = np.bincount(data["cluster"], z)[data["cluster"]] - z
    y = simulation.potential_outcome(z, exposure) + noise
    return replace(simulation, data=data.assign(z=z, y=y))


def coin(rng, cluster):
    return rng.random(len(cluster)) < 0.4


def half(rng, cluster):
    return rng.permutation(len(cluster)) < len(cluster) // 2


def saturations(rng, cluster):
    return rng.random(len(cluster)) < rng.choice([0.25, 0.75], cluster.max() + 1)[cluster]


def binary(seed):
    """A logit outcome, whose true effects come from quadrature over x."""
    simulation, rng = siblings(seed=seed), np.random.default_rng(seed.spawn(1)[0])
    data = phi.add_exposure("y ~ z | exposure(cluster)", simulation.data)

    def chance(z, exposure, x):
        return expit(-1 + 0.8 * z + 0.4 * exposure + x)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    mean = [[np.average(chance(z, g, nodes), weights=weights) for g in range(3)] for z in (0, 1)]
    truth = {f"ADE({g})": mean[1][g] - mean[0][g] for g in range(3)}
    truth |= {f"ASE{z}({g})": mean[z][g] - mean[z][0] for z in (0, 1) for g in (1, 2)}
    y = rng.random(len(data)) < chance(data["z"], data["exposure"], data["x"])
    return Simulation(data.assign(y=y), pd.Series(truth), simulation.formula)


def wavy(seed):
    simulation = siblings(seed=seed)
    data = simulation.data
    y = data["y"] + np.sin(data["x"]) + data["z"] * (data["x"] ** 2 - 1)
    return replace(simulation, data=data.assign(y=y))


def any_treated(seed):
    """One treated sibling has the whole spillover."""
    simulation = households(1_000, children=(2, 4), parents=0, spillover=0, seed=seed)
    formula = 'y ~ z | exposure(cluster, measure="any") + x + mean(x)'
    data = phi.add_exposure(formula, simulation.data)
    truth = pd.Series({"ADE(0)": 1.0, "ADE(1)": 1.0, "ASE0(1)": 0.5, "ASE1(1)": 0.5})
    return Simulation(data.assign(y=data["y"] + 0.5 * data["exposure"]), truth, formula)


def no_interference(seed):
    data = siblings(spillover=0, interaction=0, seed=seed).data
    formula = 'y ~ z | exposure(cluster, measure="none") + x + mean(x)'
    return Simulation(data, pd.Series({"ADE": 1.0}), formula)


def linear_in_share(seed):
    data = villages(spillover=0, contagion=0.5, seed=seed).data
    formula = 'y ~ z | exposure(cluster, measure="share") + x + mean(x)'
    y = data["y"] + phi.add_exposure(formula, data)["exposure"]
    truth = pd.Series({"ADE(0.4)": 1.0, "ADE(0.6)": 1.0, "ASE0(0.6)": 0.2, "ASE1(0.6)": 0.2})
    return Simulation(data.assign(y=y), truth, formula)


def smoothed(simulation):
    return fitted(simulation, propensity="mixed").smoothed([0.4, 0.6])


def using(formula=None, **options):
    return partial(fitted, formula=formula, **options)


def sieve(arguments):
    return using(f"y ~ z | exposure(cluster) + sieve(x, {arguments}) + mean(x)")


def polynomial(model):
    return make_pipeline(PolynomialFeatures(2), model)


ipw = partial(using, estimator=phi.ipw)
MODELS = {
    "multinomial, with contagion": (contagious, using()),
    "factored, with contagion": (contagious, using(propensity="factored")),
    "logit propensity": (siblings, using(propensity="logit")),
    "mixed, with contagion": (contagious, using(propensity="mixed")),
    "kernel": (siblings, using(propensity="kernel")),
    "ipw, multinomial": (siblings, ipw()),
    "ipw, logit": (siblings, ipw(propensity="logit")),
    "ipw, mixed": (contagious, ipw(propensity="mixed")),
    "ipw, multinomial, 10,000 households": (partial(households, 10_000, **THREE), ipw()),
    "Bernoulli": (partial(experiment, coin), using(propensity=phi.Bernoulli(0.4))),
    "CompleteRandomization": (
        partial(experiment, half),
        using(propensity=phi.CompleteRandomization()),
    ),
    "TwoStage": (
        partial(experiment, saturations),
        using(propensity=phi.TwoStage([0.25, 0.75], [0.5, 0.5])),
    ),
    "pooled outcome": (siblings, using(outcome="pooled")),
    "logit outcome": (binary, using(outcome="logit")),
    "matching outcome": (siblings, using(outcome="matching")),
    "scikit-learn, cross-fitted": (
        siblings,
        using(propensity=LogisticRegression(), outcome=polynomial(Ridge())),
    ),
    "power sieve by CV, smooth outcome": (wavy, sieve('degree="cv"')),
    "power sieve by CV, kinked models": (curved, sieve('degree="cv"')),
    "spline sieve": (curved, sieve('degree=1, basis="spline"')),
    "separate sizes": (varying, using(by_size="separate")),
    "trim=0.02": (siblings, using(trim=0.02)),
}
MAPPINGS = {
    "any": (any_treated, using()),
    "none": (no_interference, using()),
    "200 villages, binned shares": (partial(villages, correlation=0.1), using()),
    "200 villages, contagion, mixed": (
        partial(villages, correlation=0.1, contagion=0.5),
        using(propensity="mixed"),
    ),
    "200 villages, smoothed shares": (linear_in_share, smoothed),
    "sparse network, binned counts": (partial(network, correlation=0.2), using()),
    "sparse network, 5% of ties crossing": (
        partial(network, correlation=0.2, crossing=0.05),
        using(),
    ),
}


def people(rng, sizes):
    """Clusters of these sizes, with a covariate x of the unit and one, v, of the cluster."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    v, unseen, shock = rng.normal(size=(3, len(sizes)))[:, cluster]
    x, noise = rng.normal(size=(2, len(cluster)))
    columns = {"cluster": cluster, "size": sizes[cluster], "x": x, "v": v, "unseen": unseen}
    return pd.DataFrame({**columns, "u": rng.random(len(x)), "y": x + 0.3 * shock + noise})


def with_effects(data, chance, formula, levels):
    """Treat, and add a direct effect of 1 and 0.5 for each step up the levels of exposure."""
    data = data.assign(z=(data["u"] < chance).astype(int))
    exposure = data["arm"] if "given" in formula else phi.add_exposure(formula, data)["exposure"]
    step = np.searchsorted(levels, np.asarray(exposure, dtype=float), side="right") - 1
    truth = {f"ADE({level:g})": 1.0 for level in levels}
    truth |= {f"ASE{z}({at:g})": k / 2 for z in (0, 1) for k, at in enumerate(levels) if k}
    truth |= {f"total({at:g})": 1 + k / 2 for k, at in enumerate(levels) if k}
    return Simulation(data.assign(y=data["y"] + data["z"] + step / 2), pd.Series(truth), formula)


def any_size(seed):
    rng, bins = np.random.default_rng(seed), [0, 0.35, 0.65]
    data = people(rng, np.exp(rng.uniform(np.log(2), np.log(1_000), 80)).round().astype(int))
    formula = f'y ~ z | exposure(cluster, measure="share", bins={bins}) + x'
    return with_effects(data, expit(0.5 * data["x"] + 1.2 * data["unseen"]), formula, bins)


def pure_controls(seed):
    rng = np.random.default_rng(seed)
    data = people(rng, rng.integers(30, 200, 60))
    chance = expit(0.5 + 0.5 * data["x"]) * (data["unseen"] + data["v"] > 0)
    formula = 'y ~ z | exposure(cluster, measure="share", bins=[0, 0.25]) + x + v'
    return with_effects(data.assign(y=data["y"] + 0.3 * data["v"]), chance, formula, [0, 0.25])


def curve_in_size(seed):
    rng = np.random.default_rng(seed)
    data = people(rng, rng.choice([2, 3, 4, 6, 10], 1_000, p=[0.3, 0.3, 0.2, 0.12, 0.08]))
    chance = expit(0.3 * data["x"] - 2 + 4 / data["size"])
    formula = 'y ~ z | exposure(cluster, measure="any") + x'
    return with_effects(data.assign(y=data["y"] + 6 / data["size"]), chance, formula, [0, 1])


def chosen_arms(seed):
    """A pure control, a mixed and a fully treated arm, which v helps to choose."""
    rng = np.random.default_rng(seed)
    data = people(rng, rng.integers(5, 25, 200))
    odds = np.exp(np.outer(0.5 * data["v"], [-1, 0, 1])).cumsum(axis=1)
    arm = (rng.random(200)[data["cluster"], None] > odds / odds[:, -1:]).sum(axis=1)
    chance = np.choose(arm, [0, expit(0.5 * data["x"]), 1])
    data = data.assign(arm=arm, y=data["y"] + 0.5 * data["v"])
    return with_effects(data, chance, "y ~ z | exposure(cluster, given=arm) + x + v", [0, 1, 2])


def own_exposure(seed):
    rng = np.random.default_rng(seed)
    data = people(rng, np.full(400, 4))
    data["arm"] = (rng.random(len(data)) < expit(0.5 * data["x"] + data["unseen"])).astype(int)
    chance = expit(0.5 * data["x"] - 0.5 * data["arm"])
    return with_effects(data, chance, "y ~ z | exposure(cluster, given=arm) + x", [0, 1])


def schools(count, seed):
    rng = np.random.default_rng(seed)
    data = people(rng, np.full(3_000, 2)).assign(school=lambda d: d["cluster"] % count)
    shift = rng.normal(size=count)[data["school"]]
    formula = "y ~ z | exposure(cluster) + x | school"
    chance = expit(0.3 * data["x"] + 0.5 * shift)
    return with_effects(data.assign(y=data["y"] + shift), chance, formula, [0, 1])


PROPENSITIES = {
    "villages of 2 to 1,000 that move together": (any_size, "multinomial"),
    "pure controls of 30 to 200": (pure_controls, "multinomial"),
    "a network with contagion": (
        partial(network, 100, degree=6, bins=(0, 2, 4), contagion=1),
        "multinomial",
    ),
    "a curve in size": (curve_in_size, "multinomial"),
    "a curve in size, logit": (curve_in_size, "logit"),
    "arms that a covariate chose": (chosen_arms, "multinomial"),
    "a unit's own given exposure": (own_exposure, "multinomial"),
    "30 fixed effects": (partial(schools, 30), "multinomial"),
    "500 fixed effects": (partial(schools, 500), "multinomial"),
}


def rows(harness, cases):
    for name, (design, estimator) in harness.chosen(cases):
        yield {"case": name, **accuracy(harness.study(name, design, estimator).table)}


def models(harness):
    return rows(harness, MODELS)


def mappings(harness):
    return rows(harness, MAPPINGS)


def propensities(harness):
    """Designs that are hard on the propensity. Under ``ipw`` it has no outcome model to lean on."""
    for name, (design, propensity) in harness.chosen(PROPENSITIES):
        estimators = {"aipw": using(propensity=propensity), "ipw": ipw(propensity=propensity)}
        table = harness.study(name, design, estimators, draws=300).table
        for estimator in estimators:
            found = table.loc[estimator].query("reported > 0")
            yield {"case": name, "estimator": estimator, **accuracy(found)}


def counts_by_size(seed):
    """A village's size all but fixes the bin of its count, which moves the outcome within bins."""
    rng = np.random.default_rng(seed)
    data = people(rng, rng.integers(20, 101, 300))
    z = (data["u"] < expit(0.5 * data["x"] - 1)).astype(int)
    data = data.assign(z=z, y=data["y"] + z + (z.groupby(data["cluster"]).transform("sum") - z) / 2)
    bins = [0, 10, 16, 22]
    truth = pd.Series({f"ADE({edge})": 1.0 for edge in bins})
    return Simulation(data, truth, f"y ~ z | exposure(cluster, bins={bins}) + x")


def binned_counts(harness):
    estimators = {"aipw": using(), "pooled": using(outcome="pooled"), "ipw": ipw()}
    table = harness.study("binned counts", counts_by_size, estimators, draws=300).table
    for name in estimators:
        yield {"estimator": name, **accuracy(table.loc[name].filter(like="ADE", axis=0))}


def double_robustness(harness):
    """Both the treatment and the outcome bend in x; a wrong model leaves the bend out."""
    terms = {"right": "x + mean(x) + I(abs(x))", "wrong": "x + mean(x)"}
    estimators = {
        f"{p} {o}": using(propensity_terms=terms[p], outcome_terms=terms[o])
        for p in terms
        for o in terms
    }
    table = harness.study("robustness", curved, estimators).table
    for name in estimators:
        models = dict(zip(["propensity", "outcome"], name.split(), strict=True))
        yield {**models, **accuracy(table.loc[name])}


if __name__ == "__main__":
    Harness(__doc__, [models, mappings, binned_counts, propensities, double_robustness]).run()
