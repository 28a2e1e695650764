"""Absorbed fixed effects, and categoricals of which a cell lacks some levels."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import pyhetint as phi

PLAIN = "y ~ z | exposure(c) + x"
COIN = phi.Bernoulli(0.5)


def draw(seed, households=500, levels=40):
    rng, n = np.random.default_rng(seed), 3 * households
    d = pd.DataFrame({"c": np.arange(n) // 3, "x": rng.normal(size=n), "w": rng.uniform(1, 3, n)})
    d["school"], d["year"] = rng.integers(levels, size=households)[d.c], rng.integers(25, size=n)
    d["effect"], d["funds"] = rng.normal(size=(2, levels))[:, d.school]
    d["z"] = 1 * (rng.random(n) < expit(0.5 * d.effect))
    d["g"] = d.groupby("c").z.transform("sum") - d.z
    d["y"] = d.z + 0.5 * d.g + d.x * (1 + d.z) + 2 * d.effect + rng.normal(size=n)
    return d.assign(cell=3 * d.z + d.g, arm=d.school % 2)


@pytest.fixture(scope="module")
def data():
    return draw(0)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    ("outcome", "slopes"), [("cells", "C(cell):(x + funds)"), ("pooled", "C(z):(x + funds)")]
)
def test_cells_keep_their_slopes_and_share_the_effects(data, outcome, slopes):
    theirs = smf.wls(f"y ~ C(cell) + {slopes} + C(school) + C(year)", data, weights=data.w).fit()
    options = {"propensity": COIN, "outcome": outcome, "weights": "w", "average": "unit"}
    ours = phi.aipw(PLAIN + " + funds | school + year", data, **options).fit()
    effects = theirs.predict(data.assign(cell=4, z=1)) - theirs.predict(data.assign(cell=1, z=0))
    assert ours.params["ADE(1)"] == pytest.approx(np.average(effects, weights=data.w), abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "options"),
    [(" | school + year", {}), (" | school", {"outcome": "matching"}), (" + C(rare)", {})],
)
def test_the_loadings_give_the_estimates(data, terms, options):
    data = data.assign(rare=np.where(data.index % 300 == 0, 2, data.index % 2))
    results = phi.aipw(PLAIN + terms, data, weights="w", average="unit", **options).fit()
    basis, (fitted,) = results._estimates.basis, results._support.fit.strata
    np.testing.assert_allclose(basis.loadings @ fitted.stratum.outcome, basis.values, atol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 1_000),
    st.sampled_from([4, 12, 20, 60]),
    st.sampled_from(["cells", "pooled", "matching"]),
    st.sampled_from([5, 30]),
)
def test_nothing_depends_on_the_levels_numbers_or_means(seed, levels, outcome, least):
    rng, d = np.random.default_rng(seed), draw(seed, 200, levels)
    # Some levels are all treated or all untreated.
    d["z"] = d.z.mask(d.school == 0, 0).mask(d.school == 1, 1)
    other = d.assign(school=rng.permutation(levels)[d.school], y=d.y + 9 * d.funds)
    model = {"propensity": COIN, "outcome": outcome, "min_clusters": least}
    first, second = (phi.aipw(PLAIN + " + C(school)", f, **model).fit() for f in (d, other))
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, atol=1e-7)
    mixed = [each.allocation([0.4, 0.6]).params.filter(regex="^[^m]") for each in (first, second)]
    np.testing.assert_allclose(*mixed, atol=1e-7)


def test_a_learner_does_not_depend_on_the_reference_level(data):
    d = data.assign(v=np.where(data.index < 6, 0, 1 + data.c % 3))
    first, second = (
        phi.aipw(PLAIN + " + C(v)", each, propensity=COIN, outcome=Ridge(50)).fit(seed=0)
        for each in (d, d.assign(v=3 - d.v))
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)


def test_one_rare_level_does_not_cost_the_cells_their_slopes(data):
    d = data.assign(kind=np.where(data.index == 0, "odd", "usual"), y=data.y + 3 * data.g * data.x)
    found, expected = (phi.aipw(f, d, propensity=COIN).fit() for f in (PLAIN + " + kind", PLAIN))
    np.testing.assert_allclose(found.params, expected.params, atol=0.02)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.05)
    assert any("borrow the slopes of terms" in note for note in found.notes)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda f, d: phi.ipw(f, d).fit(),
        lambda f, d: phi.ols(f, d, spec="saturated").fit(),
        lambda f, d: phi.aipw(f, d, outcome=Ridge()).fit(seed=0),
        lambda f, d: phi.aipw(f, d).fit("bootstrap", {"replications": 20}, seed=0),
    ],
)
def test_every_estimator_takes_the_effects_out(data, estimate):
    first = estimate(PLAIN + " | school", data)
    second = estimate(PLAIN + " + C(school)", data.assign(y=data.y + 50 * data.funds))
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, atol=1e-7)
    assert abs(first.params["ASE0(2)"] - 1) < 3 * first.bse["ASE0(2)"] < 1


@pytest.mark.parametrize("outcome", ["logit", LogisticRegression()])
def test_models_of_a_probability_are_corrected_for_the_effects(outcome):
    d = draw(1, 2_000)
    d["y"] = 1 * (np.random.default_rng(2).random(len(d)) < expit(2 * d.effect))
    results = phi.aipw(PLAIN + " | school", d, outcome=outcome, propensity_terms="x | 0").fit(
        seed=0
    )
    assert results.tvalues.abs().max() < 3 < phi.aipw(PLAIN, d).fit().tvalues.abs().max()
    assert any("least squares" in note for note in results.notes)


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize(("sign", "term"), [("|", "school"), ("+", "C(school % 6)")])
def test_an_unidentified_effect_is_skipped(data, estimator, sign, term):
    results = estimator(f"y ~ z | exposure(c, given=arm) + x + funds {sign} {term}", data).fit()
    assert list(results.params.index) == ["ADE(0)", "ADE(1)"]
    assert f"effects for {term} leave it unidentified" in " ".join(str(results.summary()).split())
    with pytest.raises(phi.SupportError, match="unidentified"):
        results.test_spillover()


@pytest.mark.parametrize(
    "estimator",
    [
        phi.aipw,
        phi.ipw,
        partial(phi.aipw, outcome="matching"),
        partial(phi.aipw, outcome=Ridge()),
    ],
)
@pytest.mark.parametrize(
    "terms",
    [
        "exposure(c) | c",
        'exposure(c, measure="any") | c',
        'exposure(school, measure="share", bins=[0, 0.5]) | school',
        "exposure(I(school % 15), bins=[0, 50]) + C(school % 15)",
    ],
)
def test_effects_for_the_clusters_leave_no_cell_identified(data, estimator, terms):
    with pytest.raises(phi.SupportError, match=r'unidentified.*measure="none"'):
        estimator(f"y ~ z | {terms}", data).fit()


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
def test_effects_for_the_clusters_leave_ols_only_the_product(data):
    """Within a cluster z + g is constant, so only z:g can be told from the rest."""
    theirs = smf.ols("y ~ z + z:g + x + C(c)", data[:600]).fit().params["z:g"]
    ours = phi.ols(PLAIN + " | c", data[:600]).fit().params
    assert ours.to_dict() == pytest.approx({"own_peer": theirs})


def test_effects_for_the_clusters_leave_the_direct_effect_without_interference(data):
    theirs = smf.ols("y ~ z + x + C(c)", data[:600]).fit().params["z"]
    results = phi.ols('y ~ z | exposure(c, measure="none") + x | c', data[:600]).fit()
    assert results.params["ADE"] == pytest.approx(theirs)
    assert "They equal the clusters" in str(results.notes)


def test_bins_within_fixed_effects_for_the_clusters_warn(data):
    with pytest.warns(phi.PyhetintWarning, match="own treatment fixes the number"):
        phi.ols('y ~ z | exposure(c, measure="any") + x | c', data, spec="additive").fit()


def test_an_effect_that_rests_on_one_level_warns(data):
    d = data.assign(arm=data.arm.mask(data.c == 0, 1 - data.arm))
    with pytest.warns(phi.PyhetintWarning, match="within 1 level of school does the exposure"):
        phi.ols("y ~ z | exposure(c, given=arm) | school", d).fit()


def test_the_notes_count_levels(data):
    d = data.assign(school=data.school.mask(data.index < 4, 100 + data.index.to_numpy()))
    d["z"] = d.z.mask(d.school.isin([5, 6, 7]), 1)
    d["year"] += 100 * (d.school % 2)
    notes = " ".join(phi.aipw(PLAIN + " | school + year", d).fit().notes)
    assert "school: 44 levels" in notes and "inform no effect: 4." in notes
    assert "without variation in treatment: 3." in notes and "into 2 groups" in notes


def test_singletons_change_neither_ols_nor_its_errors(data):
    d = data.assign(school=data.school.mask(data.c < 30, 100 + data.index.to_numpy()))
    found, expected = (phi.ols(PLAIN + " | school", f).fit() for f in (d, d[d.c >= 30]))
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.bse, expected.bse)


@pytest.mark.parametrize("terms", [" + C(school) + C(year)", " | school + year"])
def test_ols_is_the_regression_on_dummies(data, terms):
    theirs = smf.wls("y ~ z * g + x + C(school) + C(year)", data, weights=data.w)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data.c})
    ours = phi.ols(PLAIN + terms, data, weights="w").fit().linear()
    np.testing.assert_allclose(ours.params, theirs.params[["z", "g", "z:g"]], atol=1e-10)
    np.testing.assert_allclose(ours.bse, theirs.bse[["z", "g", "z:g"]])


@pytest.mark.parametrize("term", ["C(school)", "C(school % 7)"])
def test_the_full_regression_interacts_categorical_covariates(data, term):
    theirs = smf.ols(f"y ~ z * (g + x + {term})", data)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data.c})
    ours = phi.ols(f"{PLAIN} + {term}", data, spec="full").fit()
    np.testing.assert_allclose(ours.regression.params["z"], theirs.params["z"])
    np.testing.assert_allclose(ours.linear().params[1:], theirs.params[["g", "z:g"]])
    np.testing.assert_allclose(ours.linear().bse[1:], theirs.bse[["g", "z:g"]])


@pytest.mark.parametrize("levels", [8, 30])
def test_in_the_full_regression_a_level_with_one_arm_gets_the_others_effect(levels):
    d = draw(2, levels=levels)
    d["z"] = d.z.mask(d.school == 0, 0).mask(d.school == 3, 1)
    d["y"] = d.z * d.funds + d.effect + 1e-9 * d.y
    found = phi.ols(PLAIN + " + C(school)", d, spec="full").fit().params["ADE(0)"]
    assert found == pytest.approx(d.funds[~d.school.isin([0, 3])].mean(), abs=1e-7)


def test_ipw_is_not_biased_by_covariates_in_small_levels():
    """Level means that ignored x would leave a bias of about 0.1."""
    d = draw(3, 12_000, 6_000)
    d["z"] = 1 * (np.random.default_rng(4).random(len(d)) < expit(0.8 * d.effect + 0.5 * d.x))
    results = phi.ipw(PLAIN + " | school", d.assign(y=d.x + 1e-3 * d.y)).fit()
    assert results.linear("additive").params.abs().max() < 0.05


def test_cai(reference_data):
    """``share_stata`` and ``bins_stata``, from R's estimatr."""
    d, ties = (pd.read_csv(reference_data / f"{name}.csv") for name in ("cai", "cai_ties"))
    d["z"] = d.intensive * (1 - d.delay)
    second = (d.delay == 1) & (d.info_none == 1) & d.address.notna() & d.id.isin(ties.id)
    formula = "takeup ~ z | exposure(address, network=ties, unit=id, {}) + intensive + male + age"
    share = phi.ols(formula.format('measure="share"') + " | count() + village", d, focal=second)
    assert share.fit().linear().params["peer"] == pytest.approx(0.21755895622424012, abs=1e-9)
    bins = formula.format("bins=[0, 1, 2]") + " + C(count()) + C(village)"
    results = phi.ols(bins, d, focal=second, spec="saturated").fit()
    assert results.params["ASE0(2)"] == pytest.approx(0.15677263601934285, abs=1e-9)
    contrast = np.zeros(len(results.regression.params))
    contrast[[0, 2]] = -1, 1
    assert results.regression.t_test(contrast).sd.item() == pytest.approx(0.046281288362571976)


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
@pytest.mark.parametrize("term", ["| school", "+ C(school // 5)"])
def test_an_unidentified_effect_is_skipped_by_every_estimand(data, term):
    """The arm 2 fills some schools, while the others mix arms 0 and 1."""
    d = data.assign(arm=np.where(data.school < 10, 2, data.c % 2), role=data.index % 2)
    results = phi.aipw(f"y ~ z | exposure(c, given=arm, subsets=role) + x {term}", d).fit()
    assert set(results.ase().tidy().exposure) == {1}
    assert [label[-3:] for label in results.overall().params.index] == ["(1)"]


def test_several_outcomes_share_the_effects_and_keep_their_estimates(data):
    d = data.assign(other=data.y**2)
    both = phi.aipw("y + other" + PLAIN[1:] + " | school + year", d).fit()
    alone = phi.aipw("other" + PLAIN[1:] + " | school + year", d).fit()
    np.testing.assert_allclose(both["other"].params, alone.params)
    np.testing.assert_allclose(both["other"].bse, alone.bse)
    first, second = (both[name]._support.fit.strata[0].outcome for name in ("y", "other"))
    assert first.common is second.common


def test_ghana(reference_data):
    """``additive_stata``, ``diaz_stata`` and ``full_stata``, from R's estimatr."""
    d, ties = (pd.read_csv(reference_data / f"{name}.csv") for name in ("ghana", "ghana_ties"))
    near = ties[ties.iloc[:, 2] <= 5].iloc[:, :2]  # noqa: F841
    formula = "y ~ z | exposure(constituency, network=near, unit=id) + tcon + n5 | block"
    results = phi.ols(formula, d, spec="additive").fit()
    np.testing.assert_allclose(results.linear().params, [-0.0132553218475, 0.0228946627012])
    errors = results.regression.bse[["z", "exposure", "tcon"]]
    np.testing.assert_allclose(errors, [0.0138277844164, 0.0069823847896, 0.0177229436322])

    formula = "y ~ z | exposure(block, network=ties, unit=id, rings=[5, 10]) + tcon + C(block)"
    found = phi.ols(formula, d, focal=d.z == 0, spec="additive").fit()
    np.testing.assert_allclose(found.linear().params, [0.0289578986393, 0.0113932246951])
    assert found.regression.bse["tcon"] == pytest.approx(0.0294290154902)

    # Only constituencies with tcon have treated areas, so z:tcon is z and drops out.
    formula = formula.replace("+ C(block)", "+ n5 + n10 | block")
    found = phi.ols(formula, d, spec="full").fit().regression
    expected = pd.read_csv(reference_data / "ghana.expected.csv").query("figure == 'full_stata'")
    names = expected.term.str.replace("t5", "exposure_0to5").str.replace("t10", "exposure_5to10")
    np.testing.assert_allclose(found.params[names], expected.estimate)
    np.testing.assert_allclose(found.bse[names], expected.std_error, rtol=0.01)
