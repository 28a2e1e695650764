"""The estimated propensities where treatments move together, sizes vary or levels are many."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import pyhetint as phi
from pyhetint import _parallel
from pyhetint.nuisance.propensity.dispersion import shared_deviation
from pyhetint.nuisance.propensity.independent import OWN, Independent
from pyhetint.sample.strata import Cell

SHARES = "y ~ z | exposure(c, measure='share', bins=[0, 0.3, 0.7]) + x"


def others(d):
    return d.groupby("c").z.transform("sum") - d.z


def test_approximate_counts_are_close_to_exact_ones_in_and_outside_a_subset(villages):
    d = villages([5, 30, 60, 90] * 5)
    d.loc[d.c == 3, "role"] = "a"
    formula = "y ~ z | exposure(c, subsets=role, bins=[0, 12, 20])"
    sample = phi.ipw(formula, d)._sample
    probability, rows = expit(d.x + d.level).to_numpy()[sample.position], np.arange(len(d))
    cells = [*(Cell(z, tuple(exposure)) for z, *exposure in np.ndindex(2, 3, 3)), OWN]
    found, exact = (Independent(sample, probability, most).cells(rows, cells) for most in (16, 99))
    np.testing.assert_allclose(found, exact, atol=0.005)


@pytest.mark.parametrize("deviation", [0.0, 0.7, 2.0])
def test_the_shared_intercept_is_recovered(villages, propensities, deviation):
    d = villages([10, 30] * 200, deviation)
    sample = propensities("y ~ z | exposure(c, bins=[0, 5])", d)[0].stratum.sample
    found = shared_deviation(sample, np.full(len(d), d.z.mean()))
    # The covariate is left out, which flattens the logit by about a tenth.
    assert found == pytest.approx(0.9 * deviation, rel=0.15)


@pytest.mark.parametrize("model", ["multinomial", "factored", "mixed"])
def test_weights_stand_for_everyone_in_villages_of_any_size(villages, propensities, model):
    sizes = np.geomspace(2, 1000, 60).round().astype(int)
    (fitted,) = propensities(SHARES, villages(sizes, 1.5), propensity=model)
    assert fitted.propensity.observed.min() > 1e-3
    for span in fitted.stratum.cells.values():
        assert 0.5 < fitted.inverse[span].sum() / sizes.sum() < 2


def test_a_network_whose_treatments_move_together(villages, propensities):
    d = villages([40] * 60, 2.0)
    ties = d.merge(d, on="c").query("id_x != id_y")[["id_x", "id_y"]].iloc[::2]
    formula = "y ~ z | exposure(c, network=ties, unit=id, bins=[0, 3, 17])"
    default, independent = (
        propensities(formula, d, ties, propensity=model)[0] for model in ("multinomial", "logit")
    )
    assert default.propensity.observed.min() > 1e-3 > independent.propensity.observed.min()


@pytest.mark.parametrize(
    "model", ["multinomial", "factored", "mixed", LogisticRegression()], ids=str
)
def test_pure_control_schools_give_the_designs_answer(reference_data, model):
    d = pd.read_csv(reference_data / "worms.csv").dropna(subset="took98")
    formula = "infected99 ~ took98 | exposure(school, measure='share', bins=[0, 0.25])"
    res = phi.aipw(formula, d, propensity=model, average="unit").fit(seed=0)
    # R's estimatr gives -0.136 (0.079) for the untreated, by the school's arm.
    assert res.params["ASE0(0.25)"] == pytest.approx(-0.136, abs=0.03)
    assert res.bse["ASE0(0.25)"] == pytest.approx(0.079, abs=0.02)


@pytest.mark.parametrize("model", ["multinomial", "factored", "logit", "mixed"])
def test_treatment_may_bend_with_size(villages, propensities, model):
    """Middling sizes are treated most, so a straight line in size sees nothing."""
    d = villages([2, 4, 6] * 500)
    rate = np.where(d.groupby("c").c.transform("size") == 4, 0.7, 0.3)
    d["z"] = 1 * (np.random.default_rng(1).random(len(d)) < rate)
    (fitted,) = propensities("y ~ z | exposure(c, measure='any')", d, propensity=model)
    np.testing.assert_allclose(fitted.propensity.treated(), rate[fitted.position], atol=0.04)


@pytest.mark.parametrize("bends", [False, True])
def test_villages_that_move_together_bend_only_on_evidence(villages, propensities, bends):
    d, rng = villages([3, 10, 20] * 100), np.random.default_rng(1)
    middling = d.groupby("c").c.transform("size") == 10
    d["z"] = 1 * (rng.random(len(d)) < expit(d.level + 1.5 * bends * middling))
    logits = propensities(SHARES, d)[0].propensity.offset.logits
    assert logits.composition == bends


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    order=st.permutations(range(12)),
    exposure=st.sampled_from(["exposure(c)", "exposure(c, given=arm)"]),
    levels=st.sampled_from(["+ C(school)", "| school + year"]),
)
def test_the_numbering_of_levels_is_immaterial(villages, order, exposure, levels):
    d = villages([2, 3] * 150)
    renumbered = d.assign(school=np.array(order)[d.school], year=3 - d.year, c=-d.c)
    first, second = (phi.ipw(f"y ~ z | {exposure} + x {levels}", f).fit() for f in (d, renumbered))
    np.testing.assert_allclose(first.params, second.params, atol=1e-6)
    np.testing.assert_allclose(first.bse, second.bse, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"propensity": "logit"}, {"by_size": "separate"}], ids=str)
def test_friends_who_name_nobody_do_not_predict_their_treatment(reference_data, options):
    """107 people are in the data only as treated friends."""
    d, ties = (pd.read_csv(reference_data / name) for name in ("cai.csv", "cai_ties.csv"))  # noqa: RUF059
    d["z"] = d.intensive * (1 - d.delay)
    formula = "takeup ~ z | exposure(address, network=ties, unit=id, bins=[0, 1, 2])"
    focal = (d.delay == 1) & (d.info_none == 1)
    res = phi.aipw(formula, d, focal=focal, average="unit", **options).fit()
    # Differences in means within each number of friends average 0.140.
    assert res.params["ASE0(2)"] == pytest.approx(0.14, abs=0.015)


def test_fixed_effects_remove_their_confounding(villages):
    d, rng = villages([2] * 3000), np.random.default_rng(1)
    d["school"] = d.c % 100
    shift = rng.normal(size=100)[d.school]
    d["z"] = 1 * (rng.random(len(d)) < expit(0.6 * shift))
    d["y"] += 0.5 * others(d) + shift
    plain, absorbed = (phi.ipw(f"y ~ z | exposure(c){fe}", d).fit() for fe in ("", " | school"))
    assert abs(absorbed.params["ASE0(1)"] - 0.5) < 0.15 < abs(plain.params["ASE0(1)"] - 0.5)


def test_a_clusters_own_effect_cannot_predict_its_treatments(villages, propensities):
    d, formula = villages([3] * 200), "y ~ z | exposure(c, measure='none') + x"
    plain, absorbed = (propensities(formula + fe, d)[0] for fe in ("", " | c"))
    np.testing.assert_allclose(absorbed.propensity.observed, plain.propensity.observed)


def test_threads_change_no_number(equal, equal_fit, monkeypatch):
    monkeypatch.setattr(_parallel, "_THREADED_ROWS", 0)
    threaded = phi.aipw(equal.formula, equal.data).fit()
    pd.testing.assert_frame_equal(threaded.tidy(), equal_fit.tidy(), rtol=1e-12)
