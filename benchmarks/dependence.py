"""Coverage in one connected network or on a map, where shocks are shared along ties.

Run it as ``python benchmarks/dependence.py [--draws N] [--only NAME]``.
"""

import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Harness
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import pyhetint as phi

UNITS = 2_500
FORMULA = "y ~ z | exposure({}network=ties, measure='{}', bins={}) + x + mean(x)"
# Counts make some cells very unlikely for units with many or few ties.
BINS = {"share": [0, 0.3, 0.5], "count": [0, 2, 4]}
RADIUS = np.sqrt(10 / np.pi / UNITS)


def geometric(rng):
    """Points in a square, tied to those nearby; drawn again until all are connected."""
    while True:
        points = rng.random((UNITS, 2))
        ties = mutual(*KDTree(points).query_pairs(RADIUS, output_type="ndarray").T)
        if connected_components(ties)[0] == 1:
            return ties, points


def small_world(rng):
    """A ring with three ties to either side, of which one in ten is moved anywhere."""
    first = np.repeat(np.arange(UNITS), 3)
    jump = np.tile([1, 2, 3], UNITS)
    jump = np.where(rng.random(len(jump)) < 0.1, rng.integers(1, UNITS, len(jump)), jump)
    return mutual(first, (first + jump) % UNITS), rng.random((UNITS, 2))


def mutual(first, second):
    ties = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(UNITS, UNITS))
    return ((ties + ties.T) > 0).astype(float)


def draw(ties, points, rng, measure):
    """Each unit's shock reaches its neighbours, and x confounds."""
    degree = ties.sum(axis=1)
    x, shock, noise = rng.standard_normal((3, UNITS))
    z = (rng.random(UNITS) < 1 / (1 + np.exp(0.6 - 0.5 * x))).astype(int)
    level = np.digitize(ties @ z / (degree if measure == "share" else 1), BINS[measure][1:])
    shared = (shock + ties @ shock) / np.sqrt(1 + degree)
    y = z + 0.5 * level + x + 0.5 * (ties @ x) / degree + shared + 0.5 * noise
    data = pd.DataFrame({"y": y, "z": z, "x": x, "east": points[:, 0], "north": points[:, 1]})
    return data.assign(square=(points * 16).astype(int) @ [16, 1])


class Study(NamedTuple):
    graph: Callable
    estimator: Callable = phi.aipw
    cov_type: str = "hac"
    cov_kwds: dict | None = None
    measure: str = "share"
    cluster: str = ""
    draws: int = 250


CONLEY = {"coords": ["east", "north"], "cutoff": 2 * RADIUS, "metric": "euclidean"}
STUDIES = {
    "geometric, aipw": Study(geometric, draws=1_000),
    "small world, aipw": Study(small_world, draws=1_000),
    "geometric, ipw": Study(geometric, phi.ipw),
    "geometric, ols": Study(geometric, phi.ols),
    "small world, ols": Study(small_world, phi.ols),
    "geometric, conley": Study(geometric, cov_type="conley", cov_kwds=CONLEY),
    "geometric, 256 squares as clusters": Study(geometric, cov_type="cluster", cluster="square, "),
    "geometric, counts": Study(geometric, measure="count"),
    "small world, counts": Study(small_world, measure="count"),
    "geometric, no links": Study(geometric, cov_kwds={"steps": 0}, draws=100),
    "small world, no links": Study(small_world, cov_kwds={"steps": 0}, draws=100),
}


def replicate(ties, points, study, seed):
    data, bins = draw(ties, points, np.random.default_rng(seed), study.measure), BINS[study.measure]
    formula = FORMULA.format(study.cluster, study.measure, bins)
    if study.estimator is phi.ols:
        # The regression's line is in the bins' edges, so it is right only with a dummy per cell.
        model = phi.ols(formula, data, spec="saturated")
    else:
        model = study.estimator(formula, data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phi.PyhetintWarning)
        results = model.fit(study.cov_type, study.cov_kwds)
    rows = results.tidy().set_index("term")
    level = np.searchsorted(bins, rows["exposure"].astype(float))
    truth = np.where(rows["effect"] == "ADE", 1.0, 0.5 * level)
    covered = (rows["conf_low"] <= truth) & (truth <= rows["conf_high"])
    try:
        rejected = results.wald_test((np.eye(len(rows)), truth)).pvalue < 0.05
    except phi.SupportError:
        rejected = np.nan
    return covered, rejected, results.df.median()


def coverage(harness):
    for name, study in harness.chosen(STUDIES):
        ties, points = study.graph(np.random.default_rng(0))
        seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(harness.draws(study.draws))
        found = Parallel(harness.jobs)(delayed(replicate)(ties, points, study, s) for s in seeds)
        by_effect = pd.DataFrame([each[0] for each in found]).astype(float).mean()
        rejected, degrees = np.array([each[1:] for each in found], dtype=float).T
        yield {
            "study": name,
            "draws": len(seeds),
            "coverage": f"{by_effect.mean():.3f}",
            "lowest": f"{by_effect.min():.3f}",
            "highest": f"{by_effect.max():.3f}",
            "median df": f"{np.median(degrees):.0f}",
            "joint test ran": f"{np.isfinite(rejected).mean():.1%}",
            "and rejected": f"{np.nanmean(rejected):.3f}",
        }


if __name__ == "__main__":
    Harness(__doc__, [coverage]).run()
