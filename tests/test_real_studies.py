"""Published spillover studies against R. The data's README says how each figure was made."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.errors import DataError

RSBY = "expenditure ~ z | exposure(village, given=saturation)"
PROGRESA = "enrolled ~ z | exposure(village, given=treated_village, subsets=poor)"
WORMS = "infected99 ~ took98 | exposure(school, given=treated_school)"
# The coefficients of the regression on z * A, as combinations of the effects.
COEFFICIENTS = {"ADE(0.4)": "z", "ASE0(0.8)": "A", "ADE(0.8) - ADE(0.4)": "z:A"}


@pytest.fixture(scope="module")
def read(reference_data):
    return lambda name: pd.read_csv(reference_data / f"{name}.csv")


@pytest.fixture(scope="module")
def agrees(read):
    """Compare effects, or combinations of them, with the terms of one of R's figures."""

    def check(effects, study, figure, terms, errors=True):
        expected = read(f"{study}.expected").set_index("term").query("figure == @figure")
        expected, found = expected.loc[list(terms.values())], effects.t_test(", ".join(terms))
        np.testing.assert_allclose(found.effect, expected.estimate, rtol=0, atol=1e-6)
        if errors:
            np.testing.assert_allclose(found.sd.ravel(), expected.std_error, rtol=0.03)

    return check


@pytest.fixture(scope="module")
def progresa(read):
    return read("progresa").eval("z = treated_village * poor")


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
def test_rsby_under_its_design_is_the_mean_of_the_villages_means(read, agrees, estimator):
    results = estimator(RSBY, read("rsby"), propensity=phi.TwoStage()).fit()
    terms = {f"ADE({arm})": f"direct({arm})" for arm in (0.4, 0.8)}
    terms |= {f"ASE{z}(0.8)": f"spill{z}(0.8,0.4)" for z in (0, 1)}
    assert list(results.params.index) == list(terms)
    agrees(results, "rsby", "CalAPO", terms)
    means = results.means()
    agrees(means, "rsby", "CalAPO", {term: term for term in means.params.index})


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize(("average", "figure"), [("unit", "ols_CR2"), ("cluster", "wls_CR2")])
def test_rsby_without_a_design_is_the_regression(read, agrees, estimator, average, figure):
    agrees(estimator(RSBY, read("rsby"), average=average).fit(), "rsby", figure, COEFFICIENTS)


def test_rsby_by_least_squares(read, agrees):
    agrees(phi.ols(RSBY, read("rsby")).fit(), "rsby", "ols_CR2", COEFFICIENTS)


def test_rsby_with_stated_saturations_is_shown_the_call_that_works(read):
    design = phi.TwoStage([0.4, 0.8], [0.5, 0.5], within="complete")
    with pytest.raises(DataError, match="202 clusters fit no saturation") as caught:
        phi.aipw("expenditure ~ z | exposure(village)", read("rsby"), propensity=design)
    assert f"phi.aipw({RSBY!r}, data, propensity=phi.TwoStage())" in str(caught.value)


def test_rsby_with_counted_exposure_is_told_of_its_arm_first(read):
    results = phi.aipw("expenditure ~ z | exposure(village)", read("rsby")).fit()
    first = " ".join(str(results.summary()).split("Notes:\n- ")[1].split("\n- ")[0].split())
    assert "exposure(village, given=saturation)" in first


@pytest.mark.parametrize(("terms", "kind"), [("", ""), (" + enrolled97 + age + male", "_lin")])
def test_progresa(progresa, agrees, terms, kind):
    # Lin's regression has the covariates in the outcome model alone.
    options = {"propensity_terms": "1"} if terms else {}
    results = phi.aipw(PROGRESA + terms, progresa, average="unit", **options).fit()
    assert list(results.params.index) == ["ASE0_0(1)", "total_1(1)"]
    agrees(results, "progresa", f"nonpoor{kind}_CR2", {"ASE0_0(1)": "treated_village"})
    agrees(results, "progresa", f"poor{kind}_CR2", {"total_1(1)": "treated_village"})


def test_worms(read, agrees):
    results = phi.aipw(WORMS, read("worms"), average="unit").fit()
    agrees(results, "worms", "naive_untreated_CR2", {"ASE0(1)": "treated_school"})
    agrees(results.overall(), "worms", "school_CR2", {"overall(1)": "treated_school"})


def test_worms_with_counted_exposure_is_given_the_remedies(read):
    with pytest.raises(DataError, match=r"lacks took98.*given=.*fill in took98"):
        phi.aipw("infected99 ~ took98 | exposure(school)", read("worms"))


def test_hotspots(read, agrees):
    data = read("hotspots").query("prox500 > 0").eval("near = exposure // 10")
    chances = data[["prob00", "prob01", "prob10", "prob11"]].to_numpy()
    data["p"] = chances[np.arange(len(data)), 2 * data.near + data.assignment]
    formula, design = "y ~ assignment | exposure(hotspot, given=near)", phi.KnownPropensity("p")
    results = phi.ipw(formula, data, propensity=design, min_clusters=2).fit()
    terms = {"ADE(0)": "cell01", "ASE0(1)": "cell10", "ASE0(1) + ADE(1)": "cell11"}
    agrees(results, "hotspots", "hajek_HC2", terms, errors=False)


def test_ghana_with_each_areas_own_exposure(read, agrees):
    data = read("ghana").query("n5 > 0").eval("near = 1 * (t5 > 0)")
    results = phi.aipw("y ~ z | exposure(constituency, given=near)", data, average="unit").fit()
    terms = {"ASE0(1)": "cell01", "ADE(0)": "cell10", "ASE0(1) + ADE(1)": "cell11"}
    agrees(results, "ghana", "cells_CR2", terms)


def test_ghana_by_least_squares(read, agrees):
    data, ties = read("ghana"), read("ghana_ties")  # noqa: F841 - the formula names it
    formula = "y ~ z | exposure(constituency, given=t5) + tcon + n5 | block"
    line = phi.ols(formula, data, spec="additive").fit().linear("additive")
    agrees(line, "ghana", "additive_stata", {"own": "z", "peer": "t5"})

    formula = "y ~ z | exposure(constituency, network=ties, unit=id, rings=[5, 10]) + tcon | block"
    model = phi.ols(formula, data, spec="additive", focal=data.z == 0)
    line = model.fit(cov_kwds={"groups": "block"}).linear("additive")
    agrees(line, "ghana", "diaz_stata", {"peer(0to5)": "t5", "peer(5to10)": "t10"})


def test_cai_with_the_friends_counted_beforehand(read, agrees):
    data, ties = read("cai").set_index("id"), read("cai_ties")
    treated = (data.intensive * (1 - data.delay)).reindex(ties.neighbour).to_numpy()
    data["friends"] = pd.Series(treated).groupby(ties.id).sum()
    data = data.query("delay == 1 and info_none == 1").dropna(subset=["address", "friends"])
    formula = "takeup ~ z | exposure(village, given=friends, bins=[0, 1, 2])"
    results = phi.aipw(formula, data.assign(z=0), average="unit").fit()
    agrees(results, "cai", "bins_raw_CR2", {"ASE0(1)": "bin1", "ASE0(2)": "bin2"})
