"""Allocations and direct effects when the outcome moves with the count inside a level."""

import gc
import weakref

import numpy as np
import pytest
from scipy.stats import binom

import pyhetint as phi
from tests.estimation.studies import assert_near, cluster_mean, others, units

SHARES = 'y ~ z | exposure(c, measure="share", bins=[0, 0.5]) + x'
SATURATIONS = [0.3, 0.5, 0.7]


@pytest.fixture(scope="module")
def villages():
    rng = np.random.default_rng(1)
    d = units(rng.integers(12, 25, 400))
    d["z"] = 1 * (d.u < rng.choice(SATURATIONS, 400)[d.c])
    d["share"], d["group"] = others(d, d.z) / (d.n - 1), d.index % 2
    return d.assign(y=d.z + 2 * d.share + 0.3 * d.x + 0.1 * d.e)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (phi.aipw, {}),
        (phi.aipw, {"propensity": phi.TwoStage(SATURATIONS, [1 / 3] * 3)}),
        (phi.aipw, {"outcome": "pooled", "average": "unit", "weights": "n"}),
        (phi.ipw, {}),
        (phi.ols, {}),
    ],
)
def test_an_allocation_on_binned_shares(villages, estimator, options):
    found = estimator(SHARES, villages, **options).fit().allocation([0.3, 0.7])
    assert_near(found, "indirect(0.7,0.3)", 0.8, 0.05)
    assert_near(found, "direct(0.3)", 1.0, 0.05)


@pytest.mark.parametrize("absorbed", ["", " | group"])
def test_discarded_results_free_their_arrays_at_once(villages, absorbed):
    gc.disable()
    try:
        results = phi.aipw(SHARES + absorbed, villages).fit()
        results.allocation([0.3, 0.7])
        stratum = weakref.ref(results._support.fit.strata[0])
        del results
        assert stratum() is None
    finally:
        gc.enable()


def test_a_learner_and_groups(villages):
    from sklearn.linear_model import LinearRegression

    res = phi.aipw(SHARES, villages, outcome=LinearRegression()).fit()
    assert_near(res.allocation([0.3, 0.7], by="group"), "indirect_1(0.7,0.3)", 0.8, 0.05)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_arms_are_compared_at_the_same_counts(villages, target):
    lower = villages[villages.share < 0.5].groupby("z").share.mean()
    assert 2 * (lower[1] - lower[0]) > 0.04
    assert_near(phi.aipw(SHARES, villages).fit().ade(target=target), "ADE(0)", 1.0, 0.02)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize("term", ["measure='any'", "bins=[0, 2]"])
def test_an_allocation_on_a_curve_in_the_count(estimator, term):
    d = units(np.random.default_rng(2).integers(3, 7, 2000)).assign(z=lambda d: 1 * (d.u < 0.45))
    d["y"] = d.z + np.sqrt(others(d, d.z)) + 0.1 * d.e
    count, size = np.arange(6)[:, None], d.n.to_numpy() - 1
    gain = np.sqrt(count.ravel()) @ (binom.pmf(count, size, 0.6) - binom.pmf(count, size, 0.3))
    found = estimator(f"y ~ z | exposure(c, {term})", d).fit().allocation([0.3, 0.6])
    assert_near(found, "indirect(0.6,0.3)", cluster_mean(d, gain), 0.03)


def test_the_bins_of_a_given_exposure(villages):
    res = phi.aipw("y ~ z | exposure(c, given=share, bins=[0, 0.5]) + x", villages).fit()
    assert_near(res, "ADE(0)", 1.0, 0.02)


@pytest.mark.filterwarnings("error::pyhetint.errors.PyhetintWarning")
def test_only_an_allocation_far_past_the_counts_seen_warns(villages):
    res = phi.aipw(SHARES, villages.assign(z=1 * (villages.u < 0.5))).fit()
    res.allocation([0.4, 0.6])
    few = villages.assign(z=1 * (villages.u < 0.3))
    with pytest.warns(phi.PyhetintWarning, match="without support"):
        phi.aipw(SHARES, few).fit().allocation([0.3, 0.95])


def test_smoothing_follows_the_rule_of_allocations():
    d = units([41] * 150).assign(z=lambda d: 1 * (d.u < 0.5), y=lambda d: d.e)
    model = phi.aipw('y ~ z | exposure(c, measure="share")', d, propensity=phi.Bernoulli(0.5))
    found = model.fit().smoothed([0.5, 0.85], 0.1)
    assert list(found.params.index) == ["ADE(0.5)"]
    assert "never seen" in found.skipped.set_index("term").reason["ASE0(0.85)"]
    with pytest.warns(phi.PyhetintWarning, match="without support"):
        model.fit().smoothed([0.5, 0.65], 0.1)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize("effects", ["", "| block"])
def test_thin_cells_give_the_same_together_as_one_by_one(monkeypatch, estimator, effects):
    d = units([7, 8] * 30).assign(z=lambda d: 1 * (d.u < 0.5), y=lambda d: d.x + d.e)
    d = d.assign(role=d.index % 2, block=d.c % 4)
    model = estimator(f"y ~ z | exposure(c, subsets=role) + x {effects}", d, min_clusters=8)
    together = model.fit().allocation(0.5).conf_int()
    monkeypatch.setattr("pyhetint.estimation.scoring.anchors._FEW", np.inf)
    np.testing.assert_allclose(together, model.fit().allocation(0.5).conf_int(), rtol=1e-7)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ols])
def test_fixed_effects_do_not_flatten_the_curve(villages, estimator):
    d = villages.assign(block=villages.c % 100)
    d["y"] += np.sin(d.block) - 0.1 * d.e
    found = estimator(SHARES + " | block", d).fit().allocation([0.3, 0.7])
    assert abs(found.params["indirect(0.7,0.3)"] - 0.8) < 0.005
    assert found.bse["indirect(0.7,0.3)"] < 0.005


def test_the_shared_slope_of_a_regression_does_not_bias_an_allocation():
    d = units([6] * 1500).assign(rate=lambda d: 0.15 + 0.1 * (d.c % 6))
    d["z"] = 1 * (d.u < d.rate)
    d["y"] = d.z + 0.5 * others(d, d.z) + d.rate + 0.05 * d.e
    found = phi.ols("y ~ z | exposure(c, measure='any') + rate", d).fit().allocation([0.2, 0.4])
    assert abs(found.params["indirect(0.4,0.2)"] - 0.5) < 0.01


def test_a_level_that_a_bin_lacks_may_have_any_number():
    d = units([4] * 400).assign(region=lambda d: np.minimum(d.c % 16, 3))
    d["z"] = 1 * (d.u < np.array([0.0, 1.0, 0.3, 0.5])[d.region])
    d["y"] = d.z + others(d, d.z) + d.region + d.e
    first, second = (
        phi.aipw("y ~ z | exposure(c, measure='any') + C(region)", frame).fit()
        for frame in (d, d.assign(region=3 - d.region))
    )
    assert np.allclose(first.params, second.params, atol=1e-5)
    assert np.allclose(first.allocation(0.5).params, second.allocation(0.5).params, atol=1e-5)


def counts_by_size(seed, n_villages=300):
    """A village's size all but fixes the bin of its counts, so no cell sees the whole curve."""
    rng = np.random.default_rng(seed)
    d = units(rng.integers(20, 101, n_villages), seed=seed)
    d["z"] = 1 * (d.u < 0.3 + 0.1 * np.tanh(d.x))
    return d.assign(y=d.z + 0.5 * others(d, d.z) + d.x + d.e)


@pytest.mark.parametrize("options", [{}, {"outcome": "pooled"}])
def test_a_bin_that_holds_only_some_sizes_does_not_extrapolate_their_curve(options):
    formula = "y ~ z | exposure(c, bins=[0, 10, 16, 22]) + x"
    fits = [phi.aipw(formula, counts_by_size(seed), **options).fit().ade() for seed in range(8)]
    errors = np.concatenate([(fit.params - 1) / fit.bse for fit in fits])
    assert np.sqrt(np.mean(errors**2)) < 1.6


@pytest.mark.parametrize(
    ("estimator", "options"), [(phi.aipw, {"outcome": "pooled"}), (phi.ipw, {})]
)
def test_a_model_without_slopes_by_cell_compares_the_arms_without_extrapolating(estimator, options):
    formula = "y ~ z | exposure(c, bins=[0, 10, 16, 22]) + x + sieve(count(), degree=3)"
    fits = [estimator(formula, counts_by_size(seed), **options).fit().ade() for seed in range(8)]
    errors = np.concatenate([(fit.params - 1) / fit.bse for fit in fits])
    assert np.sqrt(np.mean(errors**2)) < 1.6


@pytest.fixture(scope="module")
def wrong_propensity():
    rng = np.random.default_rng(0)
    d = units(np.full(20_000, 8), seed=1)
    d["w"], shared = rng.normal(size=(2, 20_000))[:, d.c]
    index = d.w + 0.7 * d.w**2 + 0.6 * d.x * d.w + 1.2 * shared - 1
    d["z"] = 1 * (rng.logistic(size=len(d)) < index)
    d["y"] = d.z + 0.5 * others(d, d.z) + d.w + d.x + 0.3 * d.e
    return 'y ~ z | exposure(c, measure="any") + w + x', d


def test_a_pooled_model_survives_a_wrong_propensity_within_a_level(wrong_propensity):
    found = phi.aipw(*wrong_propensity, outcome="pooled").fit()
    assert_near(found, "ADE(1)", 1.0, 0.012)
    assert any("The pooled model lacks them" in note for note in found.notes)


def test_the_line_gives_each_level_slopes_of_its_own_under_a_pooled_model(wrong_propensity):
    own, pooled = (
        phi.aipw(*wrong_propensity, outcome=o).fit().linear() for o in ("cells", "pooled")
    )
    np.testing.assert_allclose(pooled.params, own.params, atol=1e-9)
    assert any("has slopes by cell" in note for note in pooled.notes)


def test_the_curve_under_a_line_has_the_terms_of_that_line(wrong_propensity):
    assert_near(phi.aipw(*wrong_propensity).fit().linear(), "own_peer", 0.0, 0.05)
