"""Building blocks for designs with known truths, which share nothing with ``phi.simulate``."""

import numpy as np
import pandas as pd


def units(sizes, seed=0):
    """Clusters ``c`` of size ``n``, with a covariate ``x``, noise ``e`` and a uniform ``u``."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, e = rng.normal(size=(2, len(cluster)))
    size = np.asarray(sizes)[cluster]
    return pd.DataFrame({"c": cluster, "n": size, "x": x, "e": e, "u": rng.random(len(x))})


def others(data, values):
    """Each unit's sum over the rest of its cluster."""
    return np.bincount(data.c, values)[data.c] - values


def cluster_mean(data, values, among=True):
    """The mean in which each cluster counts once, over some of its units."""
    inside = np.broadcast_to(among, len(data))
    return pd.Series(values)[inside].groupby(data.c[inside]).mean().mean()


def assert_near(effects, label, truth, within):
    """The estimate is within sampling error of the truth, and that error is small."""
    estimate, error = effects.params[label], effects.bse[label]
    assert abs(estimate - truth) < 3.5 * error, (estimate, error, truth)
    assert abs(estimate - truth) < within, (estimate, error, truth)
