"""Small frames, and ways to look at what is read from them."""

import numpy as np
import pandas as pd

import pyhetint as phi
from pyhetint.sample.build import Reading, build_samples

HEAD = "y ~ z | exposure(hh, subsets=role)"
FORMULA = f"{HEAD} + x + k + mean(x, by=role)"


def households(n=200, sizes=(1, 4), seed=0):
    """Every number is a multiple of 1/64, which float32 holds exactly, as does adding 1e9."""
    rng = np.random.default_rng(seed)
    hh = np.repeat(np.arange(n), rng.integers(sizes[0], sizes[1] + 1, n))
    x, w, noise = np.round(64 * rng.normal(size=(3, len(hh)))) / 64
    z = (rng.random(len(hh)) < 0.5 + 0.2 * np.tanh(x)).astype(np.int64)
    columns = {"id": np.arange(len(hh)), "hh": hh, "z": z, "x": x, "w": w, "y": x + z + noise}
    return pd.DataFrame(columns).assign(
        role=rng.choice(["child", "parent"], len(hh)),
        k=rng.integers(20, 120, len(hh)),
        area=rng.choice(["east", "north", "west"], len(hh)),
    )


def blank(data, **rows):
    """A copy in which the given rows of each column are missing."""
    return data.assign(**{name: data[name].mask(data.index.isin(r)) for name, r in rows.items()})


def read(formula, data, scope=None, **options):
    return build_samples(formula, data, scope or {}, Reading(**options))[0]


def model_matrix(terms, data, **options):
    """The design columns of the rows that have them, by the rows' positions."""
    sample, _ = read(f"{HEAD} + {terms}", data, **options)
    found = sample.outcome_matrices[0]
    frame = pd.DataFrame(found.values.T, sample.position, list(found.names))
    return frame[found.complete].sort_index()


def fit(data, formula=FORMULA, **options):
    return phi.aipw(formula, data, **options).fit()


def assert_same(results, expected, tolerance=1e-7):
    assert list(results.params.index) == list(expected.params.index)
    np.testing.assert_allclose(results.params, expected.params, rtol=0, atol=tolerance)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=0, atol=tolerance)


def assert_same_span(first, second):
    """With a constant, the two sets of columns give the same fitted values."""

    def fitted(columns):
        columns = np.column_stack([np.ones(len(columns)), columns])
        target = np.random.default_rng(0).normal(size=len(columns))
        return columns @ np.linalg.lstsq(columns, target, rcond=1e-11)[0]

    np.testing.assert_allclose(fitted(first), fitted(second), atol=1e-7)
