import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyhetint as phi


@pytest.fixture
def villages():
    """Draws clusters of given sizes, whose treatments share an intercept of this deviation."""

    def draw(sizes, deviation=0.0, seed=0):
        rng = np.random.default_rng(seed)
        c = np.repeat(np.arange(len(sizes)), sizes)
        x, e, u = rng.normal(size=len(c)), rng.normal(size=len(c)), rng.random(len(c))
        level, shared = rng.normal(size=(2, len(sizes)))[:, c]
        d = pd.DataFrame({"id": np.arange(len(c)), "c": c, "x": x, "level": level, "w": 1.0})
        d["z"] = 1 * (u < expit(0.8 * x + deviation * shared))
        d["role"] = rng.choice(["a", "b"], len(c))
        d["school"], d["year"] = c % 12, rng.integers(4, size=len(c))
        d["arm"] = np.digitize(0.7 * level + rng.logistic(size=len(sizes))[c], [-0.7, 0.7])
        d["dose"] = np.digitize(x + d.z + rng.logistic(size=len(c)), [0, 1.5])
        return d.assign(y=d.z + x + e)

    return draw


@pytest.fixture
def propensities():
    """Gives the fitted strata of a formula, which may name the frame ``ties``."""

    def fit(formula, data, ties=None, **options):
        return phi.ipw(formula, data, **options).fit(seed=0)._support.fit.strata

    return fit
