"""Stacks and several outcomes, against the fits that they should equal."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import pyhetint as phi

RIGHT = " ~ z | exposure(hh) + x"


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (phi.aipw, {}),
        (phi.aipw, {"cov_type": "score"}),
        (phi.aipw, {"cov_kwds": {"groups": "school"}}),
        (phi.ipw, {}),
        (phi.ols, {}),
    ],
)
def test_a_stacked_difference_is_the_fit_of_the_difference(offers, estimator, options):
    both = estimator("y + y2" + RIGHT, offers).fit(**options)
    direct = estimator("I(y - y2)" + RIGHT, offers).fit(**options)
    for derive, label in [(lambda r: r, "ASE0(1)"), (lambda r: r.aggregate(), "ADE")]:
        found, expected = derive(both).t_test(f"y.{label} - y2.{label}"), derive(direct)
        assert found.effect.item() == pytest.approx(expected.params[label], abs=1e-10)
        assert found.sd.item() == pytest.approx(expected.bse[label], rel=1e-8)
        assert found.df_denom == pytest.approx(expected.df[label])


@pytest.mark.parametrize("cov_type", ["cluster", "plugin", "bootstrap"])
def test_each_outcome_is_fitted_on_its_own_rows(offers, cov_type):
    d = offers.assign(y2=offers.y2.where(offers.hh % 5 > 0))
    options = {"seed": 1, "cov_kwds": {"replications": 20} if cov_type == "bootstrap" else {}}
    both = phi.aipw("y + y2" + RIGHT, d).fit(cov_type, **options)
    for name in ("y", "y2"):
        alone = phi.aipw(name + RIGHT, d).fit(cov_type, **options)
        assert both[name].tidy().equals(alone.tidy())
        rows = both.tidy().query("member == @name")
        figures = ["estimate", "std_error", "df", "p_value"]
        np.testing.assert_allclose(rows[figures], alone.tidy()[figures])
        np.testing.assert_allclose(both.bse[rows.term], alone.bse)
    assert np.linalg.eigvalsh(both.cov_params()).min() > -1e-12
    assert both.nobs == len(d) and both.dropped.sum() == d.y2.isna().sum()


@pytest.mark.parametrize("how", ["focal", "filter", "shuffled"])
def test_subgroups_covary_as_in_one_interacted_regression(offers, how):
    d = offers.assign(hh="h" + offers.hh.astype(str))
    formula, girls = 'y ~ z | exposure(hh, measure="none")', d.girl == 1
    if how == "focal":
        part = phi.ols(formula, d, focal=girls).fit()
    else:
        rows = d[girls].sample(frac=1, random_state=0).reset_index(drop=True)
        part = phi.ols(formula, d[girls] if how == "filter" else rows).fit()
    both = phi.stack({"girls": part, "boys": phi.ols(formula, d, focal=~girls).fit()})
    joint = smf.ols("y ~ z * girl", d).fit(cov_type="cluster", cov_kwds={"groups": offers.hh})
    found = both.t_test("girls.ADE - boys.ADE")
    assert found.effect.item() == pytest.approx(joint.params["z:girl"])
    assert found.sd.item() == pytest.approx(joint.bse["z:girl"], rel=2e-3)
    assert both.n_clusters == 800


@pytest.mark.parametrize(
    ("first", "second"),
    [("girl == 1", "girl == 0"), ("hh < 400", "hh >= 400"), ("x < 1", "x > -1")],
)
def test_subgroups_need_not_keep_their_index(offers, first, second):
    formula = 'y ~ z | exposure(hh, measure="none")'
    parts = offers.query(first), offers.query(second)
    kept = phi.stack([phi.aipw(formula, part).fit() for part in parts])
    reset = phi.stack([phi.aipw(formula, part.reset_index(drop=True)).fit() for part in parts])
    np.testing.assert_allclose(reset.cov_params(), kept.cov_params())
    assert reset.nobs == kept.nobs == len(offers)


def test_a_masked_outcome_and_categorical_ids_are_the_same_data(offers):
    other = offers.assign(y=offers.y.where(offers.girl == 1), hh=offers.hh.astype("category"))
    fit, girls = phi.aipw("y" + RIGHT, offers).fit(), offers.girl == 1
    found = phi.stack([fit, phi.aipw("y" + RIGHT, other).fit()])
    expected = phi.stack([fit, phi.aipw("y" + RIGHT, offers, focal=girls).fit()])
    np.testing.assert_allclose(found.cov_params(), expected.cov_params())


def test_other_data_and_other_groups_are_refused(offers):
    fit = phi.aipw("y" + RIGHT, offers).fit()
    others = {
        "different data": phi.aipw("y" + RIGHT, offers.assign(y=offers.y2)).fit(),
        "their rows differ": phi.aipw("y2" + RIGHT, offers.assign(hh=799 - offers.hh)).fit(),
        "differ in hh": phi.aipw("y" + RIGHT, offers.assign(hh=offers.hh + 800)).fit(),
        "error groups": phi.aipw("y" + RIGHT, offers).fit(cov_kwds={"groups": "school"}),
    }
    for reason, other in others.items():
        with pytest.raises(phi.DataError, match=reason):
            phi.stack({"a": fit, "b": other})
    with pytest.raises(phi.PyhetintError, match="fitted results"):
        phi.stack({"a": fit, "b": fit.params})


def test_the_same_groups_may_be_named_in_two_ways(offers):
    first = phi.ols("y" + RIGHT, offers).fit(cov_kwds={"groups": "school"})
    second = phi.ols('y ~ z | exposure(school, measure="none")', offers).fit()
    both = phi.stack([first, second])
    expected = first.influence()["ADE(0)"] @ second.influence()["ADE"]
    assert both.cov_params().loc["fit1.ADE(0)", "fit2.ADE"] == pytest.approx(expected)


def test_a_joint_test_covers_every_outcome(offers):
    both = phi.aipw("y + y2" + RIGHT, offers).fit()
    written = both.wald_test([f"{label} = 0" for label in both.params.index if "ASE" in label])
    assert both.test_spillover().df_num == 8
    assert both.test_spillover().pvalue == pytest.approx(written.pvalue)
    with pytest.raises(phi.PyhetintError, match=r"results\['y'\]"):
        both.test_spillover("split")


def test_an_outcome_without_effects_is_left_out_aloud(offers):
    with pytest.warns(phi.PyhetintWarning, match="flat is left out"):
        both = phi.aipw("y + flat" + RIGHT, offers.assign(flat=1.0)).fit()
    with pytest.raises(KeyError, match="flat is left out"):
        both["flat"]


def test_outcomes_stand_side_by_side(offers):
    both = phi.aipw("y + y2" + RIGHT, offers).fit()
    shown = [f"{both.params[f'{name}.ADE(1)']:.3f}" for name in ("y", "y2")]
    for text in (str(both.summary()), str(both.summary(alpha=0.1)), str(phi.compare([both]))):
        assert any(all(figure in line for figure in shown) for line in text.splitlines())
    assert "Joint tests for y2" in str(both.summary())
    assert phi.compare([both]).as_csv().splitlines()[0] == ",y,y2"
    axes = both.plot(Figure().subplots(), effect="ASE0")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["ASE0(1)", "ASE0(2)"]


def test_stacks_nest(offers):
    both, ols = phi.aipw("y + y2" + RIGHT, offers).fit(), phi.ols("y" + RIGHT, offers).fit()
    nested = phi.stack({"dr": both, "ols": ols}).ade()
    assert nested.params["dr.y2.ADE(0)"] == pytest.approx(both.params["y2.ADE(0)"])
    assert nested.df["ols.ADE(0)"] == ols.df["ADE(0)"]
    assert list(nested.glance().member) == ["dr.y", "dr.y2", "ols"]


def test_neighbours_without_a_cluster_stay_out_of_the_error_groups():
    network = phi.simulate.network(seed=3)
    edges, d = network.edges, network.data  # noqa: F841 - the formula finds the edges here
    d = d.assign(cluster=d.cluster.mask(d.id % 9 == 0), y2=d.y**2, took=d.z * (d.id % 4 > 0))
    right = " | exposure(cluster, network=edges, unit=id, measure='any')"
    both = phi.aipw("y + y2 ~ z" + right, d).fit()
    difference = phi.aipw("I(y - y2) ~ z" + right, d).fit()
    assert both.t_test("y.ADE(0) - y2.ADE(0)").sd == pytest.approx(difference.bse["ADE(0)"])
    compliers = phi.aipw("y ~ [took ~ z]" + right, d).fit()
    for result in (both, both.ratio("y.ADE(1)", "y.ADE(0)"), compliers):
        assert result.influence().index.equals(difference.influence().index)


def test_the_summary_shows_response_for_each_adjusted_outcome(offers):
    d = offers.assign(y2=offers.y2.mask(offers.index % 5 == 0))
    text = str(phi.aipw("y + y2" + RIGHT, d, missing="adjust").fit().summary())
    assert "Response by cell for y2:" in text and "Response by cell for y:" not in text
