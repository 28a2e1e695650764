"""Real data: R's figures, and sensible output where cells are thin."""

import numpy as np
import pandas as pd
import pytest
from causaldata import social_insure, thornton_hiv

import pyhetint as phi


def assert_sensible(results):
    table = results.tidy()
    assert np.isfinite(table[["estimate", "std_error", "df", "p_value"]]).all(axis=None)
    assert (table.std_error > 1e-3).all()
    assert (table.estimate != 0).all()
    assert (table.n_clusters >= 5).all()
    assert not set(table.term) & set(results.skipped.term)
    assert max(map(len, str(results.summary()).splitlines())) <= 88


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
def test_clubsandwich(bogota, reference_data, estimator):
    sizes = bogota.groupby("fu_nim_hogar").treatment.transform("size")
    results = estimator("at_msamean ~ treatment | exposure(fu_nim_hogar)", bogota[sizes == 3]).fit()
    expected = pd.read_csv(reference_data / "bogota_three_siblings.expected.csv", index_col="term")
    assert list(results.params.index) == list(expected.index)
    np.testing.assert_allclose(results.params, expected.estimate, rtol=0, atol=1e-6)
    np.testing.assert_allclose(results.bse, expected.std_error, rtol=0, atol=1e-6)
    np.testing.assert_allclose(results.df, expected.df, rtol=0.1)


def test_bogota_as_it_is_read(bogota):
    formula = (
        "m_enrolled ~ treatment | exposure(fu_nim_hogar, subsets=r_be_gene) + suba + s_age_sorteo"
        " + mean(s_age_sorteo, by=r_be_gene)"
    )
    before = bogota.copy()
    results = phi.aipw(formula, bogota).fit()
    assert_sensible(results)
    assert results.nobs + results.dropped.sum() == len(bogota)
    assert len(results.skipped)
    pd.testing.assert_frame_equal(bogota, before)


def test_inferference_logit(reference_data):
    data = pd.read_csv(reference_data / "vaccinesim.csv")
    data["river"] = data.groupby("group").X2.transform("mean")
    model = phi.ipw("Y ~ A | exposure(group) + river", data, propensity="logit", normalize=False)
    found = model.fit().allocation([0.3, 0.45, 0.6])
    expected = pd.read_csv(reference_data / "vaccinesim.expected.csv").query(
        "propensity == 'logit'"
    )
    np.testing.assert_allclose(found.params[expected.term], expected.estimate, rtol=0, atol=1e-6)


def test_vaccinesim(reference_data):
    data = pd.read_csv(reference_data / "vaccinesim.csv")
    results = phi.aipw("Y ~ A | exposure(group) + X1 + X2", data).fit()
    assert_sensible(results)
    assert "ADE(20)" in set(results.skipped.term)


def test_voters(reference_data):
    data = pd.read_csv(reference_data / "voters.csv").query("hsecontact == 1")
    data = data.assign(z=(data.treatment == 1) & (data.reached == 1))
    results = phi.aipw("voted02p ~ z | exposure(family) + age + voted00", data).fit()
    assert_sensible(results)
    assert list(results.params.index) == ["ADE(0)", "ASE0(1)"]
    assert list(results.skipped.term) == ["ADE(1)", "ASE1(1)"]


def test_social_insure():
    formula = "takeup_survey ~ intensive | exposure(address) + age + male + mean(age)"
    results = phi.aipw(formula, social_insure.load_pandas().data).fit()
    assert_sensible(results)
    assert len(results.skipped)


def test_thornton_hiv_with_binned_shares():
    formula = 'got ~ any | exposure(villnum, measure="share", bins=[0, 0.7, 0.85]) + age + distvct'
    data = thornton_hiv.load_pandas().data.dropna(subset=["any"])
    results = phi.aipw(formula, data).fit()
    assert_sensible(results)
    assert (results.ade().params > 0.3).all()
