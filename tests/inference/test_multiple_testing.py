"""Romano and Wolf's step-down, against multipliers drawn cluster by cluster."""

import numpy as np
import pytest
from scipy.stats import norm

import pyhetint as phi


@pytest.fixture(scope="module")
def fit():
    d = phi.simulate.households(400, seed=3).data
    noise = np.random.default_rng(0).normal(size=(3, len(d)))
    d = d.assign(a=0.15 * d.z + noise[0], b=0.1 * d.z + noise[0] + noise[1] / 3, c=noise[2])
    return phi.aipw('a + b + c ~ z | exposure(cluster, measure="any")', d).fit()


def test_against_a_plain_multiplier_bootstrap(fit):
    influence = fit.influence()
    multipliers = np.random.default_rng(1).normal(size=(20_000, len(influence)))
    draws = (multipliers @ influence / fit.bse).abs()
    expected, left, last = {}, list(fit.pvalues.sort_values().index), 0.0
    while left:
        exceeds = draws[left].max(axis=1) >= norm.isf(fit.pvalues[left[0]] / 2)
        expected[left.pop(0)] = last = max(last, exceeds.mean())
    found = fit.adjusted_pvalues("romano-wolf", seed=2)
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), atol=0.02)
    assert (found >= fit.pvalues).all() and found.sum() < fit.adjusted_pvalues("holm").sum()


def test_the_seed_fixes_the_result(fit):
    first, again, other = (fit.adjusted_pvalues("romano-wolf", seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
