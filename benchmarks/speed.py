"""Time the default estimator against the OLS that it replaces.

    python benchmarks/speed.py [CASE ...]

Each case runs in a process of its own. Both sides are timed in turn, after a warm-up, and the
best run of each is kept. The peer columns that OLS needs are built before its clock starts.
"""

import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf

import pyhetint as phi
from pyhetint.simulate import households, villages

BASELINE = "y ~ z*(exposure_child + exposure_parent + x + mean_x_child + mean_x_parent)"


def seconds(*calls, repeats):
    """The best time of each call."""
    times = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, found in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            found.append(time.perf_counter() - start)
    return [min(found[1:]) for found in times]


def gigabytes(call):
    """The most memory that a call holds at once, above what was held before it."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def ours(design, cov_type="cluster"):
    return lambda: phi.aipw(design.formula, design.data).fit(cov_type).tidy()


def against_ols(design, baseline, repeats, target, cov_type="cluster"):
    data = phi.add_exposure(design.formula, design.data)
    data = data.fillna(dict.fromkeys(data.filter(like="mean_"), 0.0))

    def ols():
        return smf.ols(baseline, data).fit(cov_type="cluster", cov_kwds={"groups": data.cluster})

    mine, theirs = seconds(ours(design, cov_type), ols, repeats=repeats)
    return f"{mine:.3f} s against {theirs:.3f} s: {mine / theirs:.2f} times (target {target})"


def rows_20_000():
    return against_ols(households(5_000, seed=0), BASELINE, 30, 2)


def rows_1_000_000():
    design = households(250_000, seed=0)
    timing = against_ols(design, BASELINE, 5, 1)
    return f"{timing}; {gigabytes(ours(design)):.2f} GB (target 1)"


def rows_10_000_000():
    small, large = (ours(households(clusters, seed=0)) for clusters in (250_000, 2_500_000))
    (short, long), (little, much) = seconds(small, large, repeats=2), map(gigabytes, (small, large))
    return (
        f"{long:.1f} s, {long / short:.1f} times a million rows; {much:.1f} GB, "
        f"{much / little:.1f} times (targets 12)"
    )


def twenty_covariates():
    design = households(200_000, children=(1, 6), parents=(1, 2), idle_covariates=19, seed=0)
    idle = " + ".join(f"w{number}" for number in range(1, 20))
    return against_ols(design, f"{BASELINE[:-1]} + {idle})", 2, 5)


def two_thousand_villages():
    design = villages(2_000, size=(20, 100), roles=2, seed=0)
    baseline = BASELINE.replace("child", "female").replace("parent", "male")
    return against_ols(design, baseline, 5, 10)


def matching_variance():
    return against_ols(households(5_000, seed=0), BASELINE, 5, 40, "matching")


def importing():
    def load(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    mine, theirs = seconds(load("pyhetint"), load("formulaic"), repeats=10)
    return f"{mine:.3f} s against {theirs:.3f} s: {mine / theirs:.2f} times (target 1.25)"


def vaccinesim():
    if not (folder := os.environ.get("PYHETINT_REFERENCE_DATA")):
        return "skipped: PYHETINT_REFERENCE_DATA is not set"
    data = pd.read_csv(Path(folder) / "vaccinesim.csv")
    data["river"] = data.groupby("group").X2.transform("mean")

    def fit(propensity):
        formula, options = "Y ~ A | exposure(group) + river", {"propensity": propensity}
        return lambda: (
            phi.ipw(formula, data, normalize=False, **options)
            .fit()
            .allocation([0.3, 0.45, 0.6])
            .tidy()
        )

    return "logit {:.2f} s, mixed {:.2f} s".format(*seconds(fit("logit"), fit("mixed"), repeats=3))


CASES = {
    case.__name__: case
    for case in (
        rows_20_000,
        rows_1_000_000,
        rows_10_000_000,
        twenty_covariates,
        two_thousand_villages,
        matching_variance,
        importing,
        vaccinesim,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", phi.PyhetintWarning)
    if len(sys.argv) == 2:
        print(f"{sys.argv[1]}: {CASES[sys.argv[1]]()}", flush=True)
    else:
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
