import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pyhetint as phi

FORMULA = "y ~ z | exposure(cluster) + x"


@pytest.fixture(scope="module")
def data():
    data = phi.simulate.households(300, children=(2, 3), parents=0, interaction=0.5, seed=7).data
    weights = np.random.default_rng(0).uniform(1, 3, len(data))
    data = data.assign(g=data.groupby("cluster").z.transform("sum") - data.z, w=weights)
    return data.assign(school=data.cluster // 7).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("spec", "formula", "direct", "spillover"),
    [
        ("interacted", "y ~ z * g + x", "z + 2 * z:g", "2 * g + 2 * z:g"),
        ("additive", "y ~ z + g + x", "z", "2 * g"),
        ("saturated", "y ~ z * C(g) + x", "z + z:C(g)[T.2]", "C(g)[T.2] + z:C(g)[T.2]"),
    ],
)
@pytest.mark.parametrize(("groups", "weights"), [("cluster", None), ("school", "w")])
def test_effects_are_statsmodels_contrasts(data, spec, formula, direct, spillover, groups, weights):
    arguments = {"cov_type": "cluster", "cov_kwds": {"groups": data[groups]}}
    theirs = smf.wls(formula, data, weights=data.get(weights, 1.0)).fit(**arguments, use_t=True)
    ours = phi.ols(FORMULA, data, spec=spec, weights=weights).fit(**arguments)
    expected = theirs.t_test(f"{direct}, {spillover}")
    labels = ["ADE(2)", "ASE1(2)"]
    np.testing.assert_allclose(ours.params[labels], expected.effect)
    np.testing.assert_allclose(ours.bse[labels], expected.sd)
    np.testing.assert_allclose(ours.conf_int().loc[labels], expected.conf_int())
    np.testing.assert_allclose(ours.regression.fittedvalues, theirs.fittedvalues)
    assert ours.regression.bse["x"] == pytest.approx(theirs.bse["x"])
    assert ours.regression.fittedvalues.index.equals(data.index)


def test_joint_tests_reduce_to_the_regressions_own(data):
    ours = phi.ols(FORMULA, data).fit()
    found, expected = ours.test_direct(), ours.regression.f_test("z = 0, z:exposure = 0")
    assert (found.df_num, found.n_restrictions, found.df_denom) == (2, 3, expected.df_denom)
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-6)
    with pytest.raises(phi.SupportError, match="imposes"):
        phi.ols(FORMULA, data, spec="additive").fit().test_exposure()


def test_full_spec_averages_the_covariates_interaction(data):
    theirs = smf.ols("y ~ z * (g + x)", data).fit().params
    ours = phi.ols(FORMULA, data, spec="full", average="unit").fit()
    assert ours.params["ADE(0)"] == pytest.approx(theirs["z"] + theirs["z:x"] * data.x.mean())


def test_subsets_have_their_own_coefficients(equal, equal_fit):
    ours = phi.ols(equal.formula, equal.data).fit()
    assert list(ours.params.index) == list(equal_fit.params.index)
    expected = ours.regression.t_test("child:z + child:z:exposure_parent - parent:z")
    found = ours.t_test("ADE_child(0,1) - ADE_parent(0,0)")
    assert [found.effect.item(), found.sd.item()] == pytest.approx(
        [expected.effect.item(), expected.sd.item()]
    )


def test_a_covariate_near_a_billion_changes_nothing(data):
    shifted = phi.ols(FORMULA, data.assign(x=data.x + 1e9)).fit()
    np.testing.assert_allclose(shifted.params, phi.ols(FORMULA, data).fit().params, atol=1e-6)


def test_the_effect_on_the_treated(equal):
    formula, data = "y ~ z | exposure(cluster) + x", equal.data
    fit = smf.ols("y ~ z * (exposure + x)", phi.add_exposure(formula, data)).fit()
    treated = data[data.z == 1].assign(exposure=1)
    expected = (fit.predict(treated) - fit.predict(treated.assign(z=0))).mean()
    found = phi.ols(formula, data, spec="full").fit().ade(target="treated")
    assert found.params["ADE(1)"] == pytest.approx(expected)


@pytest.mark.parametrize(("given", "term"), [("dose", "dose"), ("text", "C(text)")])
def test_a_given_exposure(data, given, term):
    d = data.assign(dose=2000 + data.school % 3 / 4, text=np.array(list("abc"))[data.school % 3])
    theirs = smf.ols(f"y ~ z * {term} + x", d).fit()
    ours = phi.ols(f"y ~ z | exposure(cluster, given={given}) + x", d).fit()
    rows = d.drop_duplicates(given).sort_values(given).assign(x=0, z=1)
    low, _, high = theirs.predict(rows)
    assert ours.params.filter(like="ASE1").iloc[-1] == pytest.approx(high - low)


def test_rings_are_the_columns_of_the_ghana_study(reference_data):
    d, ties = (pd.read_csv(reference_data / f"{name}.csv") for name in ("ghana", "ghana_ties"))
    formula = "y ~ z | exposure(constituency, network=ties, unit=id, rings=[5, 10]) + tcon | block"
    ours = phi.ols(formula, d).fit().linear()
    theirs = smf.ols("y ~ z * (t5 + t10) + tcon + C(block)", d).fit().params
    np.testing.assert_allclose(ours.params, theirs[["z", "t5", "t10", "z:t5", "z:t10"]])
    assert len(ties) and ours.params.index[1] == "peer(0to5)"
