"""Time the default estimator against the regressions that it replaces, and against itself.

The two sides of a ratio are timed in turn, after a warm-up, and the best run of each is kept;
--draws sets the number of runs. The peer columns that a regression needs are built before its
clock starts.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from harness import Harness, traced
from scipy.special import expit

import pyhetint as phi
from pyhetint.simulate import Simulation, households, villages

BASELINE = "y ~ z*(exposure_child + exposure_parent + x + mean_x_child + mean_x_parent)"
SHARES = 'measure="share", bins=[0, 0.45, 0.55]'
REFERENCE = os.environ.get("PYHETINT_REFERENCE_DATA")


def seconds(calls, runs):
    """The best time of each call."""
    times = [[] for _ in calls]
    for _ in range(runs + 1):
        for call, found in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            found.append(time.perf_counter() - start)
    return [min(found[1:]) for found in times]


def ours(design, cov_type="cluster", **options):
    return lambda: phi.aipw(design.formula, design.data, **options).fit(cov_type).tidy()


def clusters(rows, size, exposure="", subsets=1):
    """Clusters of one size, confounded by x, whose members take the subsets in turn."""
    rng, position = np.random.default_rng(0), np.arange(rows)
    x = rng.normal(size=rows)
    z = (rng.random(rows) < expit(0.5 * x)).astype(int)
    data = pd.DataFrame({"id": position, "cluster": position // size, "x": x, "z": z})
    data["role"] = position % size % subsets
    data["y"] = z + x + rng.normal(size=rows)
    arguments = ", ".join(filter(None, ["cluster", exposure, "subsets=role" * (subsets > 1)]))
    return Simulation(data, pd.Series(), f"y ~ z | exposure({arguments}) + x")


def with_levels(n_clusters, levels):
    """Households of four in schools, whose effects move treatment and outcome."""
    design, rng = households(n_clusters, seed=0), np.random.default_rng(0)
    data = design.data.assign(school=design.data["cluster"] % levels)
    shift = rng.normal(size=levels)[data["school"]]
    z = (rng.random(len(data)) < expit(0.5 * (data["x"] + shift))).astype(int)
    data = data.assign(z=z, y=data["y"] - data["z"] + z + shift)
    return Simulation(data, design.truth, f"{design.formula} | school")


def twenty_covariates():
    design = households(200_000, children=(1, 6), parents=(1, 2), idle_covariates=19, seed=0)
    return design, f"{BASELINE[:-1]} + {' + '.join(f'w{k}' for k in range(1, 20))})"


def two_thousand_villages():
    baseline = BASELINE.replace("child", "female").replace("parent", "male")
    return villages(2_000, size=(20, 100), roles=2, seed=0), baseline


# A design with its regression; the number of runs; the target.
AGAINST = {
    "20,000 rows": (lambda: (households(5_000, seed=0), BASELINE), 30, "1.3 times statsmodels"),
    "1,000,000 rows": (lambda: (households(250_000, seed=0), BASELINE), 3, "0.7 times statsmodels"),
    "1,000,000 rows, 20 covariates, households of 2-8": (twenty_covariates, 1, ""),
    "2,000 villages of 20-100": (two_thousand_villages, 5, "3 times statsmodels"),
    "20,000 rows, 300 fixed effects": (
        lambda: (with_levels(5_000, 300), f"{BASELINE} | school"),
        15,
        "5 times pyfixest",
    ),
    "1,000,000 rows, 10,000 fixed effects": (
        lambda: (with_levels(250_000, 10_000), f"{BASELINE} | school"),
        2,
        "5 times pyfixest, 1.5 GB",
    ),
}


def regressions(design, formula):
    """Clustered least squares by statsmodels, which absorbs no fixed effects, and by pyfixest."""
    import pyfixest

    data = phi.add_exposure(design.formula, design.data)
    data = data.fillna(dict.fromkeys(data.filter(like="mean_"), 0.0))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"]}}
    calls = {"pyfixest": lambda: pyfixest.feols(formula, data, vcov={"CRV1": "cluster"}).tidy()}
    if "|" not in formula:
        calls["statsmodels"] = lambda: smf.ols(formula, data).fit(**clustered)
    return calls


def against_regression(harness):
    for name, (build, runs, target) in harness.chosen(AGAINST):
        design, formula = build()
        others = regressions(design, formula)
        mine, *theirs = seconds([ours(design), *others.values()], harness.draws(runs))
        _, peak = traced(ours(design))
        row = {"case": name, "pyhetint": f"{mine:.3f} s", "GB": f"{peak:.2f}"}
        row |= {"statsmodels": "", "pyfixest": "", "target": target}
        for other, taken in zip(others, theirs, strict=True):
            row[other] = f"{taken:.3f} s: {mine / taken:.2f} times"
        yield row


def subsets(count):
    return [ours(clusters(20_000, 8, subsets=each)) for each in (count, 2)]


def large_clusters():
    return [
        ours(clusters(100_000, size, SHARES.replace("0.45, 0.55", "0.5"))) for size in (2_000, 200)
    ]


def rare_dummies():
    """Thirty covariates in clusters of 13. The dummies mark from 0.02% to 2% of the rows."""
    data, rng = clusters(65_000, 13).data, np.random.default_rng(1)
    dummies = rng.random((len(data), 30)) < np.geomspace(2e-4, 0.02, 30)
    formula = f"y ~ z | exposure(cluster) + x + {' + '.join(f'w{k}' for k in range(30))}"
    return [
        ours(Simulation(data.join(pd.DataFrame(w).add_prefix("w")), pd.Series(), formula))
        for w in (1.0 * dummies, rng.normal(size=dummies.shape))
    ]


def chained_levels():
    """Two sets of 2,500 levels, each of which meets two of the other set or else any of them."""
    data, rng = clusters(100_000, 4).data, np.random.default_rng(1)
    first, formula = data["cluster"] // 10, "y ~ z | exposure(cluster) + x | a + b"
    return [
        ours(Simulation(data.assign(a=first, b=second), pd.Series(), formula))
        for second in (first + rng.integers(2, size=len(data)), rng.integers(2_500, size=len(data)))
    ]


def aggregating():
    design = villages(1_650, size=(20, 100), seed=0)
    model = phi.aipw('y ~ z | exposure(cluster, measure="share") + x', design.data)
    return lambda: model.fit().aggregate().tidy(), lambda: model.fit().tidy()


def mixed_on_worms():
    data = pd.read_csv(Path(REFERENCE) / "worms.csv").dropna(subset="took98")
    formula = 'infected99 ~ took98 | exposure(school, measure="share", bins=[0, 0.25])'
    design = Simulation(data, pd.Series(), formula)
    return ours(design, propensity="mixed"), ours(design)


def summary(build):
    """Results remember what they have worked out, so each summary needs a fit of its own."""
    design, fits = build(), []

    def fit():
        fits.append(phi.aipw(design.formula, design.data).fit())
        fits[-1].tidy()

    fit()
    return lambda: str(fits.pop().summary()), fit


def matching_variance():
    design = households(5_000, seed=0)
    return ours(design, "matching"), ours(design)


def importing():
    command = [sys.executable, "-c"]
    return [
        partial(subprocess.run, [*command, f"import {name}"], check=True)
        for name in ("pyhetint", "formulaic")
    ]


def mixed_on_vaccinesim():
    data = pd.read_csv(Path(REFERENCE) / "vaccinesim.csv")
    data["river"] = data.groupby("group").X2.transform("mean")

    def allocations(propensity):
        model = phi.ipw("Y ~ A | exposure(group) + river", data, propensity=propensity)
        return model.fit().allocation([0.3, 0.45, 0.6]).tidy()

    return [partial(allocations, propensity) for propensity in ("mixed", "logit")]


# Two calls; the number of runs; the most that the first may take over the second.
RATIOS = {
    "5 subsets over 2": (partial(subsets, 5), 3, 8),
    "8 subsets over 2": (partial(subsets, 8), 3, 20),
    "clusters of 2,000 over 200": (large_clusters, 5, 2),
    "summary() over the fit": (partial(summary, lambda: households(5_000, seed=0)), 15, 1),
    "the same in 2,000 villages": (partial(summary, lambda: two_thousand_villages()[0]), 5, ""),
    "rare dummies over normal covariates": (rare_dummies, 2, ""),
    "chained fixed effects over crossed ones": (chained_levels, 2, ""),
    "fit and aggregate() over the fit, on unbinned shares": (aggregating, 2, ""),
    'cov_type="matching" over the default': (matching_variance, 3, ""),
    "importing, over formulaic": (importing, 5, 1.25),
}
if REFERENCE:
    RATIOS['"mixed" over the default, on worms'] = (mixed_on_worms, 5, 5)
    RATIOS['"mixed" over "logit", on vaccinesim'] = (mixed_on_vaccinesim, 3, "")


def ratios(harness):
    for name, (build, runs, target) in harness.chosen(RATIOS):
        first, second = seconds(build(), harness.draws(runs))
        times = f"{first:.3f} s over {second:.3f} s"
        yield {"case": name, "times": times, "ratio": f"{first / second:.2f}", "at most": target}


if __name__ == "__main__":
    Harness(__doc__, [against_regression, ratios]).run()
