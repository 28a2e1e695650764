"""Bounds on hidden confounding: against DoubleML's, and against a confounder of known strength.

Run it as ``python benchmarks/sensitivity.py [doubleml] [hidden] [--draws N]``. The first
part needs DoubleML, which pyhetint does not.
"""

import zlib

import numpy as np
import pandas as pd
from harness import Harness
from joblib import Parallel, delayed
from scipy.special import expit

import pyhetint as phi

COLUMNS = ["bound_low", "bound_high", "conf_low", "conf_high", "rv", "rva"]


def individuals(rng, size, confounding, effect):
    x = rng.standard_normal((size, 3))
    z = (rng.random(size) < expit(-0.3 + confounding * (x[:, 0] - 0.5 * x[:, 1]))).astype(int)
    y = z * (effect + 0.3 * x[:, 1]) + x @ [1.0, 0.5, -0.5] + rng.standard_normal(size)
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y, z=z, unit=np.arange(size))


def by_doubleml(data, score):
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.model_selection import KFold

    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "z", ["a", "b", "c"]),
        LinearRegression(),
        LogisticRegression(C=1e9),
        score=score,
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(list(KFold(10, shuffle=True, random_state=0).split(data)))
    found = model.fit().sensitivity_analysis(0.05, 0.05).sensitivity_params
    limits = [found[kind][side] for kind in ("theta", "ci") for side in ("lower", "upper")]
    return np.ravel([*limits, found["rv"], found["rva"]])


def doubleml(harness):
    """The relative differences from DoubleML on the same data and models."""
    studies = {
        "5,000 rows, mild confounding": (5_000, 0.4, 0.5, "all"),
        "2,000 rows, mild confounding": (2_000, 0.4, 0.5, "all"),
        "5,000 rows, strong confounding": (5_000, 0.9, 0.5, "all"),
        "5,000 rows, the treated": (5_000, 0.4, 0.5, "treated"),
    }
    for name, (*design, target) in harness.chosen(studies):
        rng, gaps = np.random.default_rng(zlib.crc32(name.encode())), []
        for _ in range(harness.draws(20)):
            data = individuals(rng, *design)
            results = phi.aipw("y ~ z | exposure(unit, measure='none') + a + b + c", data).fit()
            ours = results.ade(target=target).sensitivity(0.05, 0.05).tidy()[COLUMNS].iloc[0]
            gaps.append(np.abs(ours / by_doubleml(data, "ATE" if target == "all" else "ATTE") - 1))
        gaps = pd.DataFrame(gaps)
        spread = {c: f"{gaps[c].median():.1%} ({gaps[c].max():.1%})" for c in COLUMNS}
        yield {"median (largest)": name, "draws": len(gaps), **spread}


# Households of two share a hidden u, which is -1 or 1. It moves the odds of treatment and the
# outcome, and nothing else does but x.
ODDS, SHIFT, SLOPE = 0.45, 0.4, 0.4
TRUTH = pd.Series({"ADE(0)": 1.0, "ADE(1)": 1.0, "ASE0(1)": 0.5, "ASE1(1)": 0.5})
FORMULA = "y ~ z | exposure(household) + x + mean(x)"


def households(rng, count):
    u = rng.choice([-1.0, 1.0], (count, 1))
    x = rng.standard_normal((count, 2))
    z = (rng.random((count, 2)) < expit(SLOPE * x + ODDS * u)).astype(int)
    y = z + 0.5 * z[:, ::-1] + x + SHIFT * u + rng.standard_normal((count, 2))
    columns = {"y": y, "z": z, "x": x, "household": np.repeat(np.arange(count), 2)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def known_strength():
    """The true cf_y, and each effect's cf_d and rho, by quadrature over both members' x."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    u = np.array([-1.0, 1.0])[:, None, None]
    treated = expit(SLOPE * nodes[:, None] + ODDS * u), expit(SLOPE * nodes + ODDS * u)
    long, short, mean_u = {}, {}, {}
    explained = 0.0
    for cell in np.ndindex(2, 2):
        own, other = (p if z else 1 - p for p, z in zip(treated, cell, strict=True))
        chance = own * other
        seen = chance.mean(axis=0)
        posterior = (chance * u).mean(axis=0) / seen
        long[cell], short[cell] = np.sum(weights / chance) / 2, np.sum(weights / seen)
        mean_u[cell] = np.sum(weights * posterior)
        explained += SHIFT**2 * np.sum(weights * seen * (1 - posterior**2))
    cells = [((1, 0), (0, 0)), ((1, 1), (0, 1)), ((0, 1), (0, 0)), ((1, 1), (1, 0))]
    found = {}
    for label, (first, second) in zip(TRUTH.index, cells, strict=True):
        with_u, without = long[first] + long[second], short[first] + short[second]
        bias = SHIFT * (mean_u[first] - mean_u[second])
        found[label] = 1 - without / with_u, bias / np.sqrt(explained * (with_u - without))
    return explained / (1 + explained), pd.DataFrame(found, ["cf_d", "rho"]).T


def replicate(seed, count, cf_y, strengths):
    results = phi.aipw(FORMULA, households(np.random.default_rng(seed), count)).fit()
    plain, rows = results.conf_int(), []
    for label, (cf_d, rho) in strengths.iterrows():
        row = {"term": label, "plain": plain.loc[label, 0] <= TRUTH[label] <= plain.loc[label, 1]}
        for name, assumed in (("worst case", 1.0), ("true rho", rho)):
            found = results.sensitivity(cf_y, cf_d, assumed).tidy().set_index("term").loc[label]
            row[name] = found["conf_low"] <= TRUTH[label] <= found["conf_high"]
        rows.append(row)
    return pd.DataFrame(rows)


def hidden(harness):
    """How often the intervals hold the truth, given the confounder's true cf_y and cf_d."""
    cf_y, strengths = known_strength()
    seeds = np.random.SeedSequence(zlib.crc32(b"hidden")).spawn(harness.draws(1_000))
    found = Parallel(harness.jobs)(delayed(replicate)(s, 1_000, cf_y, strengths) for s in seeds)
    for label, row in pd.concat(found).groupby("term").mean().iterrows():
        truth = {"cf_y": cf_y, **strengths.loc[label], **row}
        yield {"effect": label, "draws": len(seeds), **{k: f"{v:.3f}" for k, v in truth.items()}}


if __name__ == "__main__":
    Harness(__doc__, [doubleml, hidden]).run()
