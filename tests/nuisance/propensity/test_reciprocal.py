"""The randomly truncated series for 1/p, and the matching variance that uses it."""

import itertools
import math

import numpy as np
import pytest
from scipy.stats import binom, chisquare

import pyhetint as phi
from pyhetint.nuisance.propensity.reciprocal import (
    draw_length,
    reciprocal_propensities,
    reciprocal_series,
)

UNBIASED = {"reciprocal": "unbiased"}


def chance_of(length):
    return 0.5 ** (length - 3)


def test_the_law_of_the_length():
    generator = np.random.default_rng(0)
    lengths = np.array([draw_length(generator) for _ in range(20_000)])
    assert lengths.min() == 4
    expected = np.append(chance_of(np.arange(4, 11)), chance_of(10))
    assert chisquare(np.bincount(np.minimum(lengths, 11))[4:], 20_000 * expected).pvalue > 1e-3


def test_the_series_averages_products_over_sets_of_draws():
    draws = np.random.default_rng(1).uniform(0.3, 1.5, 7)
    expected = sum(
        np.mean([math.prod(chosen) for chosen in itertools.combinations(1 - draws, k)])
        * 2 ** max(k - 4, 0)
        for k in range(8)
    )
    assert reciprocal_series(draws) == pytest.approx(expected)


@pytest.mark.parametrize(("low", "high", "p"), [(0.2, 0.9, 0.3), (0, 1, 0.6), (0.8, 1.9, 0.5)])
def test_the_series_is_exactly_unbiased(low, high, p):
    """The expectation, summed over the length and the number of draws that are high."""
    mean = 0.0
    for length in range(4, 50):
        highs = np.arange(length + 1)
        draws = np.where(np.arange(length)[:, None] < highs, high, low)
        mean += chance_of(length) * binom.pmf(highs, length, p) @ reciprocal_series(draws)
    assert mean == pytest.approx(1 / (low + p * (high - low)), rel=1e-9)


@pytest.mark.parametrize("error", [0.5, 1.0, 2.0])
def test_a_wrong_pilot_is_corrected(error):
    data = phi.simulate.households(1200, children=2, parents=0, seed=2).data
    data["z"] = 1 * (np.random.default_rng(2).random(len(data)) < 0.4)
    fit = phi.aipw("y ~ z | exposure(cluster) + x", data).fit()._support.fit
    stratum = fit.strata[0].stratum
    terms = stratum.terms(fit.propensity_task.matrix)
    shares = {cell: (span.stop - span.start) / len(stratum) for cell, span in stratum.cells.items()}
    pilot = {cell: np.full(len(stratum), error * share) for cell, share in shares.items()}
    for cell, found in reciprocal_propensities(stratum, terms, pilot, seed=0).items():
        # Treatment ignores x, so a cell's share of the units is everyone's propensity.
        assert found.mean() == pytest.approx(1 / shares[cell], rel=0.1)


@pytest.mark.parametrize("options", [{}, {"propensity": "logit"}, {"weights": "w"}])
def test_the_matching_variance_agrees_with_the_default(options):
    simulation = phi.simulate.households(500, children=(1, 2), parents=1, seed=3)
    data = simulation.data.assign(w=lambda d: 1 + d.cluster % 3)
    model = phi.aipw(simulation.formula, data, **options)
    usual = model.fit("matching")
    for seed in range(4):
        found = model.fit("matching", UNBIASED, seed=seed)
        assert found.params.equals(usual.params)
        np.testing.assert_allclose(found.bse, usual.bse, rtol=0.1)
    assert model.fit("matching", UNBIASED, seed=3).bse.equals(found.bse)
