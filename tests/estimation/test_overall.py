"""Overall effects of arms, and the total effect where whole clusters are treated."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import pyhetint as phi
from tests.estimation.studies import assert_near, units

ARMS = "y ~ z | exposure(c, given=arm)"


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    d = units(rng.integers(8, 30, 150))
    d["arm"], d["poor"] = np.array([0, 0.5, 1])[d.c % 3], d.index % 2
    d["z"] = 1 * (d.u < d.arm)
    return d.assign(y=d.z + d.arm + d.x + d.e + 0.3 * rng.normal(size=150)[d.c])


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
def test_without_covariates_it_is_the_difference_of_the_arms_means(trial, estimator):
    found = estimator(ARMS, trial, average="unit").fit().overall()
    plain = smf.ols("y ~ C(arm)", trial).fit(cov_type="cluster", cov_kwds={"groups": trial.c})
    assert list(found.params.index) == ["overall(0.5)", "overall(1)"]
    np.testing.assert_allclose(found.params, plain.params[1:], atol=1e-8)
    np.testing.assert_allclose(found.bse, plain.bse[1:], rtol=0.05)


def test_each_cluster_counts_once(trial):
    means = trial.groupby(["arm", "c"]).y.mean().groupby("arm")
    found = phi.aipw(ARMS, trial, propensity=phi.TwoStage()).fit().overall(baseline=0.5)
    assert found.params["overall(1)"] == pytest.approx(means.mean()[1] - means.mean()[0.5])
    assert found.bse["overall(1)"] == pytest.approx(np.hypot(*means.sem()[[0.5, 1]]), rel=0.05)


def test_subsets_and_groups(trial):
    res = phi.aipw("y ~ z | exposure(c, given=arm, subsets=poor) + x", trial).fit()
    assert_near(res.overall(), "overall(1)", 2.0, 0.25)
    assert_near(res.overall(by="poor"), "overall_1(0.5)", 1.0, 0.25)


@pytest.mark.parametrize(
    "options", [{}, {"outcome_terms": "1"}, {"propensity_terms": "1"}, {"normalize": False}]
)
def test_arms_that_follow_a_covariate(options):
    rng = np.random.default_rng(1)
    d = units([8] * 1500)
    d["v"] = rng.uniform(-1, 1, 1500)[d.c]
    d["arm"] = 1 * (rng.random(1500)[d.c] < expit(d.v))
    d["z"] = d.arm * (d.u < 0.5 + 0.2 * d.v)
    d["y"] = d.z * (1 + d.v) + 0.5 * d.arm + 2 * d.v + 0.3 * d.e
    found = phi.aipw(ARMS + " + v", d, **options).fit().overall()
    assert_near(found, "overall(1)", 1 + 0.2 / 3, 0.1)


def test_what_it_cannot_do(trial):
    with pytest.raises(phi.PyhetintError, match="allocation"):
        phi.aipw("y ~ z | exposure(c, measure='any')", trial).fit().overall()
    with pytest.raises(phi.PyhetintError, match='no target="treated"'):
        phi.aipw(ARMS, trial).fit().overall(target="treated")


def test_a_fully_treated_arm_is_left_its_total_effect(trial):
    res = phi.aipw(ARMS + " + x", trial).fit()
    assert "total(0.5)" not in res.params
    assert_near(res, "total(1)", 2.0, 0.25)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize("term", ["", ", measure='share'", ", bins=[0, 1, 15]"])
def test_whole_clusters_give_about_the_difference_of_treated_and_controls(trial, estimator, term):
    wholes = trial[trial.arm != 0.5]
    with pytest.warns(phi.PyhetintWarning, match="Whole clusters"):
        found = estimator(f"y ~ z | exposure(c{term}) + x", wholes).fit()
    plain = estimator("y ~ z | exposure(c, measure='none') + x", wholes).fit()
    assert len(found.params) == 1 and found.params.index[0].startswith("total")
    assert found.params.iloc[0] == pytest.approx(plain.params["ADE"], abs=0.7 * plain.bse["ADE"])
    assert found.bse.iloc[0] == pytest.approx(plain.bse["ADE"], rel=0.2)


@pytest.mark.parametrize(
    ("terms", "options"), [("", {"propensity": phi.TwoStage(strata="block")}), ("+ C(block)", {})]
)
def test_differences_between_blocks_add_nothing_to_the_errors(trial, terms, options):
    level = trial.assign(block=trial.c // 50)
    before, after = (
        phi.ipw(ARMS + terms, d, **options).fit().overall().bse
        for d in (level, level.assign(y=level.y + 2 * level.block))
    )
    np.testing.assert_allclose(after, before, rtol=0.15)


def test_whole_clusters_of_very_many_sizes():
    rng = np.random.default_rng(2)
    d = units(np.ceil(1 + rng.lognormal(2.7, 0.8, 300)).astype(int))
    d["z"] = 1 * (rng.random(300) < 0.6)[d.c]
    d["y"] = d.z + d.e + 0.5 * rng.normal(size=300)[d.c]
    found, plain = (phi.aipw(f"y ~ z | exposure(c{t})", d).fit() for t in ("", ", measure='none'"))
    assert found.params["total"] == pytest.approx(plain.params["ADE"], abs=0.5 * plain.bse["ADE"])
    assert found.bse["total"] == pytest.approx(plain.bse["ADE"], rel=0.1)
