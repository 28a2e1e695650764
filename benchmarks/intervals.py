"""Coverage of the default 95% intervals, for the ADEs and ASEs and for the other estimands."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import Harness, accuracy, fitted, without_bend
from scipy.stats import binom

from pyhetint.simulate import households

VARYING = {"children": (1, 4), "parents": (1, 2), "size_effect": 0.2, "interaction": 0.1}
SCENARIOS = {
    "250 households of four": partial(households, 250),
    "500, with five idle covariates": partial(households, 500, idle_covariates=5),
    "500, correlated errors and contagion": partial(households, 500, correlation=0.5, contagion=1),
    "1,500, 1-4 children and 1-2 parents": partial(households, 1_500, **VARYING),
    "1,000, wrong outcome model": partial(households, 1_000, nonlinear="outcome"),
    "1,000, wrong propensity model": partial(households, 1_000, nonlinear="treatment"),
}
ALPHAS = [0.4, 0.6]
TARGETED = {"child": 0.3, "parent": 0.7}


def default_intervals(harness):
    """A draw with two warnings counts twice, so the rates of warnings are upper bounds."""
    for name, design in harness.chosen(SCENARIOS):
        study = harness.study(name, design, without_bend)
        rates = study.warnings["draws"] / harness.draws(1_000)
        overlap = study.warnings["message"].astype(str).str.startswith("Poor overlap")
        yield {
            "households": name,
            **accuracy(study.table),
            "warns of overlap": f"{rates[overlap].sum():.1%}",
            "of anything else": f"{rates[~overlap].sum():.1%}",
        }


def families(n_clusters=1_500, seed=None):
    options = {"interaction": (0.2, 0.4), "size_effect": 0.2, "sex_effect": 1, "parent_ratio": 0.5}
    return households(
        n_clusters, children=(1, 2), parents=(1, 2), correlation=0.3, seed=seed, **options
    )


def estimands(simulation):
    results = fitted(simulation)
    treated = results.ade(target="treated").tidy()
    return {
        "means": results.means(),
        "total": results.total(),
        "contrast": results.contrast((1, (0, 1)), (0, (1, 0))),
        "baseline": marked(results.ase(baseline=(0, 1)).tidy(), "against"),
        "aggregate, observed": results.aggregate(),
        "aggregate, uniform": marked(results.aggregate(weights="uniform").tidy(), "uniform"),
        "aggregate, onto": results.aggregate(onto=["child", "parent"]),
        "allocation": results.allocation(ALPHAS, baseline=ALPHAS[0]),
        "allocation by subset": results.allocation([TARGETED]),
        "target": marked(treated, "treated"),
        "by": results.ade(by="sex"),
    }


def marked(tidy, mark):
    """Keep apart estimands that share their labels with the default ones."""
    return tidy.assign(term=mark + " " + tidy["term"])


class Truth:
    """Every estimand above, from the potential outcomes of a very large draw."""

    def __init__(self):
        simulation = families(1_000_000, seed=0)
        data = self.data = simulation.data
        self.member = {role: (data["role"] == role).to_numpy() for role in TARGETED}
        self.sizes = [self.others(member) for member in self.member.values()]
        self.seen = [self.others(member * data["z"].to_numpy()) for member in self.member.values()]
        self.exposures = list(itertools.product(range(3), repeat=2))[:-1]
        cells = itertools.product((0, 1), self.exposures)
        self.outcome = {cell: simulation.potential_outcome(*cell) for cell in cells}
        self.values = {}
        for role, exposure in itertools.product(TARGETED, self.exposures):
            self.add_cells(role, exposure)
        self.add_aggregates()
        self.add_allocations()

    def others(self, values):
        return np.bincount(self.data["cluster"], values)[self.data["cluster"]] - values

    def mean(self, values, among=True, weight=1.0):
        """Each cluster counts once, over the units that have a value."""
        inside = (among & ~np.isnan(values)).astype(float)
        share = inside / (self.others(inside) + 1) * weight
        return np.nansum(share * values) / share.sum() if inside.any() else np.nan

    def add_cells(self, role, g):
        y, member, at = self.outcome, self.member[role], f"({g[0]},{g[1]})"
        direct = y[1, g] - y[0, g]
        self.values |= {
            f"ADE_{role}{at}": self.mean(direct, member),
            f"treated ADE_{role}{at}": self.mean(direct, member, self.data["z"].to_numpy()),
            f"total_{role}{at}": self.mean(y[1, g] - y[0, (0, 0)], member),
        }
        for k in (0, 1):
            self.values |= {
                f"mean{k}_{role}{at}": self.mean(y[k, g], member),
                f"against ASE{k}_{role}{at}": self.mean(y[k, g] - y[k, (0, 1)], member),
                f"ADE_{role}_{k}{at}": self.mean(
                    direct, member & (self.data["sex"].to_numpy() == k)
                ),
            }
        if g == (0, 1):
            label = f"contrast_{role}(z1(0,1),z0(1,0))"
            self.values[label] = self.mean(y[1, g] - y[0, (1, 0)], member)

    def add_aggregates(self):
        cells = [
            self.values[f"ADE_{role}({a},{b})"] for role in TARGETED for a, b in self.exposures
        ]
        self.values["uniform ADE"] = np.nanmean(cells)
        direct = {g: np.nan_to_num(self.outcome[1, g] - self.outcome[0, g]) for g in self.exposures}
        there = {g: (self.seen[0] == g[0]) & (self.seen[1] == g[1]) for g in self.exposures}
        self.values["ADE"] = self.mean(sum(direct[g] * there[g] for g in self.exposures))
        # The exposures with one total are weighted by their shares among units that are alike.
        alike = (9 * self.member["child"] + 3 * self.sizes[0] + self.sizes[1]).astype(int)
        for total in range(4):
            counts = {g: np.bincount(alike, there[g])[alike] for g in there if sum(g) == total}
            with np.errstate(invalid="ignore"):
                effect = sum(direct[g] * count for g, count in counts.items()) / sum(
                    counts.values()
                )
            self.values[f"ADE({total})"] = self.mean(effect)

    def add_allocations(self):
        means = {}
        for name, alphas in {"0.4": [0.4] * 2, "0.6": [0.6] * 2, "0.3/0.7": [0.3, 0.7]}.items():
            pmfs = [binom.pmf(np.arange(3), np.arange(3)[:, None], alpha) for alpha in alphas]
            arms = np.zeros((2, len(self.data)))
            for (z, g), outcome in self.outcome.items():
                chances = (p[n.astype(int), k] for p, n, k in zip(pmfs, self.sizes, g, strict=True))
                arms[z] += np.prod(list(chances), axis=0) * np.nan_to_num(outcome)
            own = np.where(self.member["child"], *alphas)
            means[name] = [self.mean(arm) for arm in (*arms, own * arms[1] + (1 - own) * arms[0])]
            untreated, treated, everyone = means[name]
            self.values |= {f"mean0({name})": untreated, f"mean1({name})": treated}
            self.values |= {f"mean({name})": everyone, f"direct({name})": treated - untreated}
        for effect, first, second in (("indirect", 0, 0), ("total", 1, 0), ("overall", 2, 2)):
            self.values[f"{effect}(0.6,0.4)"] = means["0.6"][first] - means["0.4"][second]


def with_truth(truth, seed):
    return replace(families(seed=seed), truth=truth)


def other_estimands(harness):
    truth = pd.Series(Truth().values).dropna()
    table = harness.study("estimands", partial(with_truth, truth), estimands).table
    for name, rows in table[table["reported"] > 0].groupby(level="estimator", sort=False):
        assert rows["truth"].notna().all(), rows.index
        yield {"estimand": name, **accuracy(rows)}


if __name__ == "__main__":
    Harness(__doc__, [default_intervals, other_estimands]).run()
