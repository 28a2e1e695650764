"""The kernel propensity against a loop over units."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pyhetint as phi
from pyhetint.nuisance.propensity import kernel


def draw(n_clusters, seed):
    """Clusters of two and three, where treatment is likelier at both ends of x."""
    generator = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), 2 + np.arange(n_clusters) % 2)
    x, other, noise = generator.normal(size=(3, len(cluster)))
    z = 1 * (generator.random(len(x)) < np.where(abs(x) > 0.7, 0.7, 0.3))
    data = pd.DataFrame({"cluster": cluster, "x": x, "v": 50 * (x + other), "z": z})
    data = data.assign(y=z + abs(x) + noise, w=generator.uniform(0.5, 3, len(x)))
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def plain(data, terms, weights):
    """Units by own treatment by treated neighbours; and each unit's treated neighbours."""
    n, cluster, z = len(data), data.cluster.to_numpy(), data.z.to_numpy()
    values, weights = data[terms].to_numpy(), weights / weights.mean()
    regressors = np.column_stack([np.ones(n), values, np.bincount(cluster)[cluster]])
    regressors = np.linalg.qr(regressors)[0] * np.sqrt(n)
    ridge = np.eye(len(terms) + 2)[-1] * n / len(set(cluster))

    def score(b):
        return weights * (z - special.expit(regressors @ b)) @ regressors - ridge * b

    p = special.expit(regressors @ optimize.root(score, 0 * ridge, tol=1e-12).x)
    expected, observed, count = np.zeros((n, 2, 3)), np.zeros((n, 2, 3)), np.zeros(n, dtype=int)
    for i in range(n):
        rows = [i, *(j for j in np.flatnonzero(cluster == cluster[i]) if j != i)]
        for own, *others in itertools.product((0, 1), repeat=len(rows)):
            expected[i, own, sum(others)] += np.where([own, *others], p[rows], 1 - p[rows]).prod()
        count[i] = z[rows[1:]].sum()
        observed[i, z[i], count[i]] = 1

    points = np.column_stack([values, np.bincount(cluster)[cluster]])
    precision = np.linalg.inv(np.atleast_2d(np.cov(points.T, ddof=0)))
    width = len(set(cluster)) ** (-1 / (points.shape[1] + 4))
    table = np.empty_like(expected)
    for i in range(n):
        gaps, ratio = (points - points[i]) / width, 1.0
        far = weights * (cluster != cluster[i])
        for each in (far, far * np.exp(-0.5 * (gaps @ precision * gaps).sum(axis=1))):
            ratio = (np.tensordot(each, observed, 1) + 2 * ratio) / (
                np.tensordot(each, expected, 1) + 2
            )
        table[i] = expected[i] * ratio / (expected[i] * ratio).sum()
    return table, count


def fitted(formula, data, **options):
    results = phi.aipw(formula, data, propensity="kernel", **options).fit()
    return results._support.fit.strata[0]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", [[], ["x"], ["x", "v"]])
@pytest.mark.parametrize("unseen", [False, True])
def test_against_a_loop(terms, weights, unseen, monkeypatch):
    monkeypatch.setattr(kernel, "_BLOCK", 5000)
    data = draw(100, seed=0)
    if unseen:
        data = data[data.groupby("cluster").z.transform("sum") < 3]
    table, count = plain(data, terms, data[weights].to_numpy() if weights else np.ones(len(data)))
    found = fitted(" + ".join(["y ~ z | exposure(cluster)", *terms]), data, weights=weights)
    rows, fit = found.position, found.propensity
    assert len(found.stratum.cells) == 6 - unseen
    for cell in found.stratum.cells:
        np.testing.assert_allclose(
            fit.probability(cell), table[rows, cell.z, cell.exposure[0]], 1e-6
        )
    np.testing.assert_allclose(fit.observed, table[rows, data.z.iloc[rows], count[rows]], 1e-6)
    np.testing.assert_allclose(fit.treated(), table[rows, 1].sum(axis=1), 1e-6)


def test_it_finds_what_the_logit_misses():
    data = draw(800, seed=1)
    found = fitted("y ~ z | exposure(cluster, measure='none') + x", data)
    truth = np.where(abs(data.x[found.position]) > 0.7, 0.7, 0.3)
    # A logit in x is flat here, and so is off by 0.2.
    assert abs(found.propensity.treated() - truth).mean() < 0.1


def test_nothing_to_smooth_over():
    data = draw(100, seed=2)
    found = fitted("y ~ z | exposure(cluster, measure='none')", data)
    np.testing.assert_allclose(found.propensity.treated(), data.z.mean(), atol=0.01)


def test_an_outlier_keeps_a_probability():
    data = draw(100, seed=3)
    data.loc[0, "x"] = 1e6
    observed = fitted("y ~ z | exposure(cluster) + x", data).propensity.observed
    assert ((observed > 0.01) & (observed < 1)).all()


def test_too_many_pairs_are_refused():
    with pytest.raises(phi.PyhetintError, match=r"100,000 units are too many.*multinomial"):
        fitted("y ~ z | exposure(cluster) + x", draw(40_000, seed=4))
