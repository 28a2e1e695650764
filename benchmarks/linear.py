"""The linear summary: its precision beside OLS, its coverage, and the size of its test."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted
from scipy.special import expit

import pyhetint as phi
from pyhetint.simulate import Simulation, households

ROLES = ("child", "parent")
TRUE_LINE = pd.Series(
    {f"own_{on}": 1.0 for on in ROLES}
    | {f"peer_{on}({by})": b for on in ROLES for by, b in zip(ROLES, (0.3, 0.6), strict=True)}
    | {f"own_peer_{on}({by})": 0.0 for on in ROLES for by in ROLES}
)


def of_four(n_clusters, seed=None, **options):
    return replace(households(n_clusters, seed=seed, **options), truth=TRUE_LINE)


def draw(sizes, response, rng, schools=0, shock=0.0):
    """Clusters of the given sizes. ``response(z, g, neighbours)`` is what the line summarises."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    neighbours = sizes[cluster] - 1

    def others(values):
        return np.bincount(cluster, values)[cluster] - values

    x = rng.standard_normal(len(cluster))
    peer_x, school = others(x) / neighbours, cluster % max(schools, 1)
    level = rng.standard_normal(max(schools, 1))[school] * bool(schools)
    z = (rng.random(len(x)) < expit(0.5 * x + 0.5 * peer_x + 0.5 * level)) * 1.0
    g = others(z)
    noise = shock * rng.standard_normal(len(sizes))[cluster] + rng.standard_normal(len(x))
    mean = response(z, g, neighbours)
    y = mean + x + peer_x + 0.5 * z * x + level + noise
    columns = {"y": y, "z": z, "x": x, "cluster": cluster, "school": school}
    return pd.DataFrame({**columns, "g": g, "neighbours": neighbours, "mean": mean})


def best_line(data):
    """Least squares of the true response within sizes, with each cluster counting once."""
    columns = data.assign(zg=data["z"] * data["g"])[["z", "g", "zg", "mean"]]
    columns = columns - columns.groupby(data["neighbours"]).transform("mean")
    columns = columns.to_numpy() / np.sqrt(data[["neighbours"]].to_numpy() + 1)
    return pd.Series(np.linalg.lstsq(columns[:, :3], columns[:, 3])[0], ["own", "peer", "own_peer"])


def straight(z, g, neighbours):
    return z + 0.3 * g + 0.1 * z * g


def bent(z, g, neighbours):
    return z + 1.5 * np.sqrt(g) + 0.3 * z * g**2


def by_size(z, g, neighbours):
    return z + 0.05 * g + 0.02 * z * g + 3 * np.sin(neighbours / 12) + 0.03 * neighbours


class Design:
    """A study whose truth is the best line in a very large draw."""

    def __init__(self, n_clusters, sizes, response, schools=0, shock=0.0, bins=None):
        self._n_clusters, self._sizes = n_clusters, sizes
        self._draw = partial(draw, response=response, schools=schools, shock=shock)
        exposure = f"exposure(cluster, bins={bins})" if bins else "exposure(cluster)"
        self._formula = f"y ~ z | {exposure} + x + mean(x)" + " | school" * bool(schools)
        self._truth = None

    def __call__(self, seed=None):
        return Simulation(self.data(self._n_clusters, seed), self.truth(), self._formula)

    def data(self, n_clusters, seed):
        rng = np.random.default_rng(seed)
        return self._draw(rng.integers(*self._sizes, n_clusters, endpoint=True), rng=rng)

    def truth(self):
        if self._truth is None:
            self._truth = best_line(self.data(2_000_000 // self._sizes[1], 0))
        return self._truth


class Study(NamedTuple):
    design: Callable
    draws: int = 400
    outcome_terms: str | None = None
    beside_ols: bool = False


CONFOUNDING = {"moderate": (0.3, 0.3), "strong": (0.5, 0.5)}
VILLAGES = Design(200, (15, 50), by_size, shock=0.3)
STUDIES = {
    f"{count:,} households of four, {strength} confounding": Study(
        partial(of_four, count, confounding=slopes), beside_ols=True
    )
    for strength, slopes in CONFOUNDING.items()
    for count in (250, 1_000)
} | {
    "1,000, wrong outcome model": Study(partial(of_four, 1_000, nonlinear="outcome")),
    "1,000, wrong propensity model": Study(partial(of_four, 1_000, nonlinear="treatment")),
    "500 households of 2-6, curved": Study(Design(500, (2, 6), bent)),
    "200 villages of 15-50, size matters": Study(VILLAGES, 300),
    "200 villages, no covariates in the outcome model": Study(VILLAGES, 200, outcome_terms="1"),
    "200 villages of 10-80, four bins": Study(
        Design(200, (10, 80), straight, shock=0.3, bins=[0, 10, 20, 30]), 300
    ),
    "1,000 households, 30 fixed effects": Study(Design(1_000, (4, 4), straight, schools=30)),
    "2,500 households, 500 fixed effects": Study(Design(2_500, (4, 4), straight, schools=500)),
}


def as_table(terms, estimates, p_value=np.nan):
    missing = dict.fromkeys(["std_error", "conf_low", "conf_high"], np.nan)
    return pd.DataFrame({"term": terms, "estimate": estimates, "p_value": p_value, **missing})


def fully_interacted(simulation):
    """Least squares, role by role, on treatment * exposures * centred covariates."""
    data, estimates = phi.add_exposure(simulation.formula, simulation.data), {}
    for on in ROLES:
        own = data[data["role"] == on]
        z, exposures = own["z"].to_numpy(float), {by: own[f"exposure_{by}"] for by in ROLES}
        line = {f"own_{on}": z} | {f"peer_{on}({by})": g for by, g in exposures.items()}
        line |= {f"own_peer_{on}({by})": z * g for by, g in exposures.items()}
        covariates = own[["x", *(f"mean_x_{by}" for by in ROLES)]].to_numpy()
        factors = [1.0, *(covariates - covariates.mean(axis=0)).T]
        terms = np.array([*line.values(), np.ones(len(z))])
        columns = np.vstack([terms * factor for factor in factors])
        estimates |= dict(
            zip(line, np.linalg.lstsq(columns.T, own["y"], rcond=None)[0], strict=False)
        )
    return as_table(list(estimates), list(estimates.values()))


def analyse(study, simulation):
    """The formula lacks a design's nonlinear term, which makes one of the models wrong."""
    formula = simulation.formula.removesuffix(" + I(abs(x))")
    results = fitted(simulation, formula, outcome_terms=study.outcome_terms)
    try:
        test = results.test_linear()
    except phi.SupportError:
        test = results.test_linear("bonferroni")
    found = {"line": results.linear(), "test": as_table(["test"], test.statistic, test.pvalue)}
    return found | ({"ols": fully_interacted(simulation)} if study.beside_ols else {})


@cache
def table_of(harness, name):
    study = STUDIES[name]
    if isinstance(study.design, Design):
        study.design.truth()
    return harness.study(name, study.design, partial(analyse, study), study.draws).table


def bound_over_ols(confounding, households=400_000):
    """The efficiency bound over the fully interacted OLS, in large-sample standard deviations.

    No regular estimator beats the bound while it stays consistent with a wrong outcome model. It
    comes from the true propensity of a household's first child; the parents' is the same.
    """
    x = np.random.default_rng(0).standard_normal((4, households))
    sibling, other_role = x[[1, 0, 3, 2]], x.reshape(2, 2, -1).mean(axis=1)[[1, 1, 0, 0]]
    treated = expit(confounding[0] * x + confounding[1] * (sibling + other_role) / 2)
    propensity = defaultdict(float)
    for z in itertools.product((0, 1), repeat=4):
        chance = np.where(np.array(z)[:, None], treated, 1 - treated).prod(axis=0)
        propensity[z[0], z[1], z[2] + z[3]] += chance
    f = np.array([[z, a, b, z * a, z * b, 1] for z, a, b in propensity])
    p = np.array(list(propensity.values()))
    by_cell = np.linalg.solve(f.T * p.mean(axis=1) @ f, f.T * p.mean(axis=1))
    bound = by_cell**2 @ (1 / p).mean(axis=1)
    terms = np.array([np.ones(households), x[0], sibling[0], other_role[0]])
    moments = (terms * chance @ terms.T / households for chance in p)
    gram = sum(np.kron(each, np.outer(row, row)) for each, row in zip(moments, f, strict=True))
    # The direct effect varies with x, which adds a variance of one to both estimates of `own`.
    varying = np.eye(5)[0]
    return np.sqrt((bound[:5] + varying) / (np.linalg.inv(gram).diagonal()[:5] + varying)).mean()


def precision(harness):
    """Standard deviations over those of the correct, fully interacted OLS."""
    bounds = {strength: bound_over_ols(slopes) for strength, slopes in CONFOUNDING.items()}
    for name, study in harness.chosen(STUDIES):
        if study.beside_ols:
            sd = table_of(harness, name)["sd"]
            yield {
                "design": name,
                "over OLS": f"{(sd['line'] / sd['ols']).mean():.3f}",
                "efficiency bound over OLS": f"{bounds[name.split()[-2]]:.3f}",
            }


def coverage(harness):
    for name, _ in harness.chosen(STUDIES):
        table = table_of(harness, name)
        line = table.loc["line"]
        yield {
            "design": name,
            **accuracy(line),
            "error over sd": f"{(line['std_error'] / line['sd']).mean():.2f}",
            "test_linear rejects": f"{table.loc['test', 'rejection'].iloc[0]:.3f}",
        }


if __name__ == "__main__":
    Harness(__doc__, [precision, coverage]).run()
