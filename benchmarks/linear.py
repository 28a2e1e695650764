"""The linear summary: its precision beside OLS, its coverage, and the size of its test."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted, without_bend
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


def by_share(z, g, neighbours):
    return straight(z, g / neighbours, neighbours) + 3 * np.sin(neighbours / 12)


def bent_by_size(z, g, neighbours):
    return by_size(z, g, neighbours) + 0.005 * g**2


class Design:
    """A study whose truth is the best line in a very large draw."""

    def __init__(self, n_clusters, sizes, response, schools=0, shock=0.0, measure=""):
        self._n_clusters, self._sizes = n_clusters, sizes
        self._draw = partial(draw, response=response, schools=schools, shock=shock)
        self._formula = f"y ~ z | exposure(cluster{measure}) + x + mean(x)" + " | school" * bool(
            schools
        )
        self._truth = None

    def __call__(self, seed=None):
        return Simulation(self.data(self._n_clusters, seed), self.truth(), self._formula)

    def data(self, n_clusters, seed):
        rng = np.random.default_rng(seed)
        return self._draw(rng.integers(*self._sizes, n_clusters, endpoint=True), rng=rng)

    def truth(self):
        if self._truth is None:
            data = self.data(2_000_000 // self._sizes[1], 0)
            if "share" in self._formula:
                data["g"] /= data["neighbours"]
            self._truth = best_line(data)
        return self._truth


STRAIGHT = {
    "250 households of four": partial(of_four, 250),
    "1,000 households of four": partial(of_four, 1_000),
    "1,000, wrong outcome model": partial(of_four, 1_000, nonlinear="outcome"),
    "1,000, wrong propensity model": partial(of_four, 1_000, nonlinear="treatment"),
    "600 households of 2-6": Design(600, (2, 6), straight),
    "200 villages of 15-50, size matters": Design(200, (15, 50), by_size, shock=0.3),
    "200 villages, binned counts": Design(200, (15, 50), by_size, measure=", bins=[0, 12, 16, 20]"),
    "200 villages, unbinned shares": Design(200, (15, 50), by_share, measure=", measure='share'"),
    "1,000 households, 30 fixed effects": Design(1_000, (4, 4), straight, schools=30),
    "2,500 households, 500 fixed effects": Design(2_500, (4, 4), straight, schools=500),
}
CURVED = {
    "500 households of 2-6, curved": Design(500, (2, 6), bent),
    "500 households of four, curved": Design(500, (4, 4), bent),
    "200 villages of 15-50, curved": Design(200, (15, 50), bent_by_size, shock=0.3),
}


def fully_interacted(simulation):
    """Least squares, role by role, on treatment * exposures * centred covariates."""
    data, estimates = phi.add_exposure(simulation.formula, simulation.data), {}
    for on in ROLES:
        own = data[data["role"] == on]
        z, exposures = own["z"].to_numpy(float), {by: own[f"exposure_{by}"] for by in ROLES}
        line = {f"own_{on}": z} | {f"peer_{on}({by})": g for by, g in exposures.items()}
        line |= {f"own_peer_{on}({by})": z * g for by, g in exposures.items()}
        covariates = own[["x", *(f"mean_x_{by}" for by in ROLES)]]
        factors = [1.0, *(covariates - covariates.mean()).to_numpy().T]
        columns = [term * by for by in factors for term in (*line.values(), np.ones(len(z)))]
        estimates |= dict(
            zip(line, np.linalg.lstsq(np.transpose(columns), own["y"])[0], strict=False)
        )
    missing = dict.fromkeys(["std_error", "p_value", "conf_low", "conf_high"], np.nan)
    return pd.DataFrame({"term": list(estimates), "estimate": list(estimates.values()), **missing})


def beside_ols(simulation):
    return {
        "aipw": fitted(simulation).linear(),
        "z * (g + x)": fitted(simulation, estimator=phi.ols, spec="full").linear(),
        "z * g * x": fully_interacted(simulation),
    }


def precision(harness):
    """Standard deviations over those of two correct regressions.

    The limit is the ratio of standard errors in 50,000 households. There AIPW is at the efficiency
    bound, which no estimator beats while it stays consistent with a wrong outcome model.
    """
    for confounding in ((0.5, 0.0), (0.3, 0.3), (0.5, 0.5)):
        large = beside_ols(of_four(50_000, seed=0, confounding=confounding))
        limit = (large["aipw"].bse / large["z * (g + x)"].bse).mean()
        designs = {
            f"{count:,} households of four, confounding {confounding}": partial(
                of_four, count, confounding=confounding
            )
            for count in (250, 1_000)
        }
        for name, design in harness.chosen(designs):
            sd = harness.study(name, design, beside_ols, draws=400).table["sd"]
            ratios = {
                f"over OLS on {ols}": f"{(sd['aipw'] / sd[ols]).mean():.3f}"
                for ols in ("z * g * x", "z * (g + x)")
            }
            yield {"design": name, **ratios, "its limit": f"{limit:.3f}"}


def line_and_test(simulation):
    results = without_bend(simulation)
    try:
        test = results.test_linear()
    except phi.SupportError:
        test = results.test_linear("bonferroni")
    row = {"term": "test", "estimate": test.statistic, "p_value": test.pvalue}
    missing = dict.fromkeys(["std_error", "conf_low", "conf_high"], np.nan)
    return {"line": results.linear(), "test": pd.DataFrame([row | missing])}


def coverage(harness):
    for name, design in harness.chosen(STRAIGHT | CURVED):
        if isinstance(design, Design):
            design.truth()
        draws = 400 if "villages" in name else 600
        table = harness.study(name, design, line_and_test, draws).table
        line = table.loc["line"]
        yield {
            "design": name,
            **accuracy(line),
            "error over sd": f"{(line['std_error'] / line['sd']).mean():.2f}",
            "test_linear rejects": f"{table.loc['test', 'rejection'].iloc[0]:.3f}",
        }


if __name__ == "__main__":
    Harness(__doc__, [precision, coverage]).run()
