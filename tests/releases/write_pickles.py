"""Pickle results of every kind with the pyhetint that is importable, beside what they show.

    python write_pickles.py FOLDER

It uses only what release 0.1.0 has, so any release can run it.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import pyhetint as phi


def bend(x):
    return np.abs(x)


def results():
    equal = phi.simulate.households(300, seed=1).data
    equal = equal.assign(
        school=equal.cluster // 5,
        town=(equal.cluster % 25).astype(str),
        w=1 + equal.cluster % 3,
        high=1 * (equal.y > equal.y.median()),
        p=0.5,
        cell=1 / 8,
    )
    ragged = phi.simulate.households(400, children=(0, 3), parents=(1, 2), seed=2).data
    rng = np.random.default_rng(0)
    trial = equal.assign(z=rng.integers(2, size=len(equal)))
    network, villages = phi.simulate.network(seed=3), phi.simulate.villages(seed=4)
    edges = network.edges  # noqa: F841 - the network's formula finds it here
    plain = "y ~ z | exposure(cluster) + x"
    roles = "y ~ z | exposure(cluster, subsets=role) + bend(x) + mean(x, by=role)"

    yield "aipw", (fit := phi.aipw(roles, equal).fit())
    yield "ipw", phi.ipw(plain, equal, normalize=False, trim=0.01).fit()
    yield "ols", (ols := phi.ols(plain, equal, spec="full").fit(cov_kwds={"groups": "school"}))
    yield "ols with levels", phi.ols(plain + " + C(town)", equal).fit()
    yield "weights", phi.aipw(plain, equal, weights="w", average="unit", focal=equal.x > -1).fit()
    yield "sizes", phi.aipw(plain, ragged).fit()
    yield "separate", phi.aipw(plain, ragged, by_size="separate").fit()
    yield "sieve", phi.aipw('y ~ z | exposure(cluster) + sieve(x, degree="cv")', equal).fit()
    yield "none", phi.aipw('y ~ z | exposure(cluster, measure="none") + x', equal).fit()
    yield "bins", phi.aipw("y ~ z | exposure(cluster, bins=[0, 2]) + x", equal).fit()
    yield "share", phi.aipw('y ~ z | exposure(cluster, measure="share") + x', equal).fit()
    yield "network", phi.aipw(network.formula, network.data).fit()
    yield "villages", phi.aipw(villages.formula, villages.data).fit()
    yield "logits", phi.aipw("high" + plain[1:], equal, propensity="logit", outcome="logit").fit()
    yield "factored", phi.aipw(plain, equal, propensity="factored", outcome="pooled").fit("score")
    yield "mixed", phi.aipw(plain, equal, propensity="mixed", outcome="matching").fit("matching")
    yield "kernel", phi.aipw(plain, equal, propensity="kernel").fit("plugin")
    yield "bootstrap", phi.aipw(plain, equal).fit("bootstrap", {"replications": 20}, seed=1)
    learners = {"propensity": LogisticRegression(), "outcome": DecisionTreeRegressor(max_depth=2)}
    yield "learners", phi.aipw(plain, equal, **learners).fit(folds=3)
    designs = {
        "bernoulli": phi.Bernoulli("p"),
        "complete": phi.CompleteRandomization("school"),
        "two-stage": phi.TwoStage([0.25, 0.5, 0.75], [0.3, 0.4, 0.3], within="bernoulli"),
        "known": phi.KnownPropensity("cell"),
    }
    for name, design in designs.items():
        yield name, phi.aipw(plain, trial, propensity=design).fit()

    yield "aggregate", fit.aggregate()
    yield "allocation", phi.ipw(plain, equal).fit().allocation([0.4, 0.6])
    yield "by", phi.aipw(plain, equal).fit().ase(baseline=1, by=equal.x > 0, target="treated")
    used = phi.aipw(plain, equal).fit()
    used.summary(), used.diagnostics(), used.test_direct("split"), used.aggregate(over="subset")
    yield "used", used
    share = phi.aipw('y ~ z | exposure(cluster, measure="share") + x', equal).fit()
    yield "smoothed", share.smoothed([0.3, 0.7], 0.3)

    yield "a summary", fit.summary()
    yield "a comparison", phi.compare([used, ols])
    yield "diagnostics", fit.diagnostics()
    yield "a test", fit.test_direct()
    yield "a choice", phi.select_structure(roles, equal)
    yield "a design", designs["two-stage"]
    yield "a model", phi.aipw(plain, trial, propensity=designs["complete"])
    yield "a simulation", network
    study = phi.simulate.monte_carlo(lambda seed: phi.simulate.households(200, seed=seed), draws=2)
    yield "a study", study


def shown(result):
    """What a result shows, in types that no release of pyhetint can change."""
    if isinstance(result, phi.Model):
        return {"params": result.fit().params}
    if isinstance(result, phi.simulate.Simulation):
        return {"truth": result.truth, "mean": float(np.nanmean(result.potential_outcome(1, 1)))}
    if not isinstance(result, phi.Effects):
        return {"text": repr(result)}
    return {
        "tidy": result.tidy(),
        "cov_params": result.cov_params(),
        "influence": result.influence(),
        "skipped": result.skipped,
        "dropped": result.dropped,
        "notes": result.notes,
        "counts": (result.nobs, result.n_clusters, result.cov_type),
        "pvalue": float(result.wald_test(np.eye(len(result.params))[:2]).pvalue),
        "means": result.means().params,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", phi.PyhetintWarning)
    for name, result in results():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(result))
        Path(sys.argv[1], f"{name}.shown").write_bytes(pickle.dumps(shown(result)))
    print(phi.__version__)
