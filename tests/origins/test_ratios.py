"""Ratios and complier effects, against two-stage least squares, R and inverted tests."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyhetint as phi

OFFER = "y ~ [took ~ z] | exposure(hh) + x"


@pytest.fixture(scope="module")
def fit(offers):
    return phi.aipw("y ~ z | exposure(hh) + x", offers).fit()


def test_a_ratio_has_the_delta_methods_error(fit):
    ratio = fit.ratio("ASE0(1)", "ADE(0)")
    top, bottom = fit.params[["ASE0(1)", "ADE(0)"]]
    gradient = np.array([1 / bottom, -top / bottom**2])
    variance = gradient @ fit.cov_params(column=["ASE0(1)", "ADE(0)"]) @ gradient
    assert ratio.params["ASE0(1)/ADE(0)"] == pytest.approx(top / bottom)
    assert ratio.bse.item() == pytest.approx(np.sqrt(variance))
    assert ratio.t_test("ASE0(1)/ADE(0) = 0").tvalue.item() == pytest.approx(ratio.tvalues.item())
    assert "Fieller" in str(ratio.summary())


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(-4, 4))
def test_fiellers_limits_are_where_the_test_turns(fit, distance):
    """The denominator is moved to some standard errors from zero."""
    shift = fit.params["ADE(0)"] - (distance or 0.5) * fit.bse["ADE(0)"] + 1e-6
    ratio = fit.ratio("ASE0(1)", f"ADE(0) - {shift:.12f}")
    critical = (ratio.conf_int()[1] - ratio.params).item() / ratio.bse.item()
    limits = ratio.conf_int(method="fieller").iloc[0]
    assert np.isfinite(limits).all() == (abs(distance) > critical)
    for b in limits[np.isfinite(limits)]:
        row = (fit.params.index == "ASE0(1)") - b * (fit.params.index == "ADE(0)")
        assert abs(fit.t_test((row, -b * shift)).tvalue.item()) == pytest.approx(critical)


def test_a_weak_denominator_warns_and_prints_its_rays(fit):
    with pytest.warns(phi.PyhetintWarning, match="denominator is weak"):
        ratio = fit.ratio("ADE(0)", "ADE(2) - ADE(1)", name="r")
    assert "unbounded: (-inf, " in str(ratio.summary()) and "] and [" in str(ratio.summary())
    with pytest.raises(phi.PyhetintError, match="one effect or one combination"):
        fit.ratio("ADE(0), ADE(1)", "ADE(2)")


def test_without_exposure_ols_is_two_stage_least_squares(offers):
    found = phi.ols('y ~ [took ~ z] | exposure(hh, measure="none") + x', offers).fit()
    d, n, clusters = offers, len(offers), 800
    instruments, terms = (np.column_stack([d[first], np.ones(n), d.x]) for first in ("z", "took"))
    weights = np.linalg.solve(instruments.T @ terms, instruments.T)
    slopes = weights @ d.y
    scores = np.bincount(d.hh, weights[0] * (d.y - terms @ slopes))
    variance = scores @ scores * clusters / (clusters - 1) * (n - 1) / (n - 3)
    assert found.params["CADE"] == pytest.approx(slopes[0])
    assert found.bse["CADE"] == pytest.approx(np.sqrt(variance))


def test_complier_effects_are_ratios_of_the_two_stages(offers):
    found = phi.aipw(OFFER, offers).fit()
    for effects, label in [(found, "ADE(1)"), (found.aggregate(), "ADE")]:
        stages = phi.stack({"y": effects.reduced_form, "d": effects.first_stage})
        expected = stages.ratio(f"y.{label}", f"d.{label}")
        assert effects.params[f"C{label}"] == pytest.approx(expected.params.item())
        assert effects.bse[f"C{label}"] == pytest.approx(expected.bse.item())
        assert abs(effects.params[f"C{label}"] - 2) < 3 * effects.bse[f"C{label}"]
    assert found.test_direct().pvalue == found.reduced_form.test_direct().pvalue
    with pytest.raises(phi.PyhetintError, match="reduced_form"):
        found.test_exposure()


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
def test_a_first_stage_that_is_zero_by_design_is_skipped(offers, estimator):
    with pytest.warns(phi.PyhetintWarning, match=r"first stage is weak.*CASE1"):
        found = estimator(OFFER, offers).fit()
    reasons = found.skipped.set_index("term").reason
    assert list(reasons.index) == ["CASE0(1)", "CASE0(2)"]
    assert reasons.str.contains("zero by design").all()
    assert "First stage" in str(found.summary()) and "Fieller" in str(found.summary())


def test_full_compliance_gives_the_offers_effects(offers, fit):
    found = phi.aipw(OFFER, offers.assign(took=offers.z)).fit()
    np.testing.assert_allclose(found.params, fit.ade().params)
    np.testing.assert_allclose(found.conf_int(method="fieller"), fit.ade().conf_int(), rtol=1e-6)


def test_take_up_that_falls_with_the_offer(offers):
    with pytest.warns(phi.PyhetintWarning, match="falls with the offer"):
        phi.aipw(OFFER, offers.assign(took=1 - offers.took)).fit()


def test_several_outcomes_of_one_offer(offers):
    d = offers.assign(y2=offers.y2.where(offers.hh > 50))
    both = phi.aipw(OFFER.replace("y ~", "y + y2 ~", 1), d).fit()
    alone = phi.aipw(OFFER.replace("y ~", "y2 ~", 1), d).fit()
    limits = both.conf_int(method="fieller").filter(like="y2.", axis=0)
    np.testing.assert_allclose(limits, alone.conf_int(method="fieller"))
    assert both.first_stage.params["y2.ADE(0)"] == alone.first_stage.params["ADE(0)"]
    assert str(both.summary()).count("First stage") == 2


def test_rsby_against_rct2(reference_data):
    """RCT2 0.0.1's CADErand."""
    d = pd.read_csv(reference_data / "rsby.csv")
    formula = "expenditure ~ [enrolled ~ z] | exposure(village, given=saturation)"
    with pytest.warns(phi.PyhetintWarning, match=r"weak.*CASE0\(0.8\).*CASE1\(0.8\)"):
        found = phi.aipw(formula, d, propensity=phi.TwoStage(), average="unit").fit()
    labels = ["CADE(0.4)", "CADE(0.8)"]
    expected = [1984.4247733439927, -1648.530649186655]
    np.testing.assert_allclose(found.params[labels], expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.bse[labels], [1214.2513, 1062.0785], rtol=0.03)


def test_a_ratio_warns_only_of_the_weak_first_stages_that_it_uses(offers):
    with pytest.warns(phi.PyhetintWarning, match="first stage is weak"):
        both = phi.aipw(OFFER.replace("y", "y + y2", 1), offers).fit()
    assert not any("weak" in note for note in both.ratio("y.CADE(0)", "y2.CADE(0)").notes)
    with pytest.warns(phi.PyhetintWarning, match=r"built on y.CASE1\(1\)"):
        both.ratio("y.CASE1(1)", "y.CADE(0)")


def test_a_take_up_that_is_missing_with_the_offer_is_not_dropped_in_silence(offers):
    formula, offered = 'y ~ [took ~ z] | exposure(hh, measure="none")', offers.z == 1
    with pytest.raises(phi.DataError, match="every unit without an offer"):
        phi.aipw(formula, offers.assign(took=offers.took.where(offered)))
    some = offers.assign(took=offers.took.where(offered | (offers.girl == 1)))
    with pytest.warns(phi.PyhetintWarning, match="took is missing .* not at random"):
        phi.aipw(formula, some).fit()
