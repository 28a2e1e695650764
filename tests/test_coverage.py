"""A short version of benchmarks/intervals.py."""

from functools import partial

import pytest

import pyhetint as phi
from pyhetint.simulate import households, monte_carlo

SCENARIOS = {
    "small": {"n_clusters": 250},
    "idle covariates": {"idle_covariates": 5},
    "correlation and contagion": {"correlation": 0.5, "contagion": 1},
    "varying": {"n_clusters": 1500, "children": (1, 4), "parents": (1, 2), "size_effect": 0.2},
    "wrong outcome model": {"n_clusters": 1000, "nonlinear": "outcome"},
    "wrong propensity model": {"n_clusters": 1000, "nonlinear": "treatment"},
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_intervals_cover(scenario):
    def fit(design):
        return phi.aipw(design.formula.removesuffix(" + I(abs(x))"), design.data).fit()

    study = monte_carlo(partial(households, **SCENARIOS[scenario]), fit, draws=40, seed=0)
    draws = study.draws
    assert study.table["share_reported"].mean() > 0.9
    # The effects of a draw are correlated: the Monte Carlo error of this mean is about 0.009.
    assert 0.925 < draws["truth"].between(draws["conf_low"], draws["conf_high"]).mean() < 0.985
