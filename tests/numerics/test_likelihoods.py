"""The logits and the approximate counts, against statsmodels, scipy and dense algebra."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from pyhetint.numerics import absorbed_logit, softmax
from pyhetint.numerics.binomial_tails import ManyTrials
from pyhetint.numerics.logit import LogitLikelihood
from pyhetint.numerics.newton import WORTH_ROUGH
from pyhetint.numerics.poisson_binomial import poisson_binomial
from pyhetint.numerics.standardize import standardize, whiten


def draw(size):
    rng = np.random.default_rng(0)
    terms = whiten(standardize(rng.normal(size=(2, size))))
    return rng, terms, 1.0 * (rng.random(size) < special.expit([-1, 1, 0.5] @ terms))


@pytest.mark.parametrize("size", [500, WORTH_ROUGH])
def test_the_logit_is_statsmodels(size):
    _, terms, response = draw(size)
    logit = LogitLikelihood(terms, response, None).fit()
    expected = sm.Logit(response, terms.T).fit(disp=0, tol=1e-12).params
    assert logit.converged
    np.testing.assert_allclose(logit.point, expected, atol=1e-8)


def test_a_very_large_logit_is_right_to_a_thousandth_of_its_errors():
    _, terms, response = draw(60_000)
    logit = LogitLikelihood(terms, response, None).fit()
    expected = sm.Logit(response, terms.T).fit(disp=0, tol=1e-12)
    assert logit.converged
    assert np.abs((logit.point - expected.params) / expected.bse).max() < 1e-3


def test_single_precision_leaves_no_trace_in_a_softmax():
    rng, terms, response = draw(WORTH_ROUGH)
    chosen = (response + (rng.random(len(response)) < 0.3)).astype(int)
    order, base = np.argsort(chosen), np.ones((3, len(chosen)))
    fit = softmax.fit_softmax(base, terms, order, chosen[order], None, 1e-7)
    expected = sm.MNLogit(chosen, terms.T).fit(disp=0, tol=1e-12).predict()
    np.testing.assert_allclose(fit.table.T, expected, atol=1e-7)


@pytest.mark.parametrize(("counts", "dense"), [([40], 600), ([5, 40], 600), ([5, 9, 40], 0)])
def test_absorbed_effects_are_penalised_dummies(counts, dense, monkeypatch):
    monkeypatch.setattr(absorbed_logit, "_MAX_DENSE", dense)
    rng, terms, response = draw(400)
    weights = rng.uniform(0.5, 2, 400)
    sets = tuple(absorbed_logit.Levels(rng.integers(k, size=400), np.full(k, 0.25)) for k in counts)
    logit = absorbed_logit.AbsorbedLikelihood(terms, response, weights, 0.0, sets).fit()
    dummies = np.vstack([terms, *(np.eye(len(s.ridge))[s.codes].T for s in sets)])
    ridge = np.where(np.arange(len(dummies)) < len(terms), 0.0, 0.25)
    fitted = special.expit(logit.point @ dummies)
    gradient = dummies @ (weights * (response - fitted)) - ridge * logit.point
    np.testing.assert_allclose(gradient, 0, atol=1e-5)
    information = dummies * (weights * fitted * (1 - fitted)) @ dummies.T + np.diag(ridge)
    expected = np.linalg.solve(information, dummies @ terms[1] ** 2) @ dummies
    np.testing.assert_allclose(logit.project(terms[1] ** 2), expected, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(("size", "rate"), [(20, 0.5), (60, 0.1), (2000, 0.3)])
def test_many_trials_keep_the_binomials_tails(size, rate):
    counts = stats.binom.ppf([1e-6, 0.01, 0.5, 0.99, 1 - 1e-6], size, rate).astype(int)
    moments = np.full(5, size * rate), np.full(5, size * rate * (1 - rate))
    found = ManyTrials(np.full(5, size), *moments).between(counts, counts + 1)
    np.testing.assert_allclose(found, stats.binom.pmf(counts, size, rate), rtol=0.1)


def test_many_trials_allow_for_unequal_odds():
    chances = special.expit(np.random.default_rng(0).normal(size=40))
    moments = np.full(3, chances.sum()), np.full(3, chances @ (1 - chances))
    edges = np.array([0, 17, 23, 41])
    found = ManyTrials(np.full(3, 40), *moments).between(edges[:-1], edges[1:])
    np.testing.assert_allclose(found, np.add.reduceat(poisson_binomial(chances), edges[:-1]), 0.02)
