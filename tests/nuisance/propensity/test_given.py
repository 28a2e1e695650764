"""The propensity under ``given=`` without a known design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import pyhetint as phi
from pyhetint.sample.strata import Cell

ARM = "y ~ z | exposure(c, given=arm)"
SIZES = [4, 7, 12] * 60


@pytest.fixture
def trial(villages):
    """A pure control, a mixed and a fully treated arm, in which only role a can be treated."""
    d = villages(SIZES)
    d["z"] = np.choose(d.arm, [0, d.z, 1]) * (d.role == "a")
    return d.assign(y=d.y + d.z + d.arm)


def test_an_arm_is_modelled_on_clusters_and_treatment_within_it(villages, propensities):
    d = villages(SIZES * 5)
    (fitted,) = propensities(f"{ARM} + level", d)
    arms = smf.mnlogit("arm ~ level", d.drop_duplicates("c")).fit(disp=0).predict(d).to_numpy()
    for arm in range(3):
        treated = smf.logit("z ~ level", d[d.arm == arm]).fit(disp=0).predict(d).to_numpy()
        expected = (arms[:, arm] * treated)[fitted.position]
        np.testing.assert_allclose(fitted.propensity.probability(Cell(1, (arm,))), expected, 1e-3)


def test_a_units_own_exposure_is_modelled_on_units(villages, propensities):
    d = villages(SIZES)
    (fitted,) = propensities("y ~ z | exposure(c, given=dose) + x", d)
    expected = smf.mnlogit("dose ~ x", d).fit(disp=0).predict(d).to_numpy()[fitted.position]
    found = sum(fitted.propensity.probability(Cell(z, (1,))) for z in (0, 1))
    np.testing.assert_allclose(found, expected[:, 1], 1e-3)


@pytest.mark.parametrize("model", ["multinomial", "factored", "logit", "mixed"])
def test_without_covariates_effects_are_differences_in_means(trial, model):
    formula = "y ~ z | exposure(c, given=arm, subsets=role)"
    res = phi.aipw(formula, trial, propensity=model, average="unit").fit()
    means = trial.groupby(["role", "z", "arm"]).y.mean()
    assert res.params["ADE_a(1)"] == pytest.approx(means["a", 1, 1] - means["a", 0, 1])
    assert res.params["ASE0_b(2)"] == pytest.approx(means["b", 0, 2] - means["b", 0, 0])
    assert not [note for note in res.notes if "converge" in note or "Separation" in note]


@pytest.mark.parametrize("model", ["multinomial", "kernel", LogisticRegression()], ids=str)
def test_weighting_removes_the_confounding_of_an_arm(villages, model):
    d = villages([4] * 1200)
    d["y"] += 0.5 * d.arm + d.level
    res = phi.ipw(f"{ARM} + level + x", d, propensity=model).fit(seed=0)
    naive = phi.ipw(ARM, d).fit()
    assert abs(res.params["ASE0(2)"] - 1) < 0.35 < abs(naive.params["ASE0(2)"] - 1)


def test_eligibility_among_the_covariates_warns(trial):
    with pytest.warns(phi.PyhetintWarning, match="Put eligibility in subsets="):
        phi.aipw(f"{ARM} + role", trial).fit()


def test_the_influence_of_the_exposure_alone(villages, propensities):
    d = villages(SIZES)

    def fit(change):
        weight = 1 + change * (1.0 * (d.c == 0) - (d.c == 3))
        return propensities(f"{ARM} + level", d.assign(w=weight), weights="w")[0]

    base = fit(0.0)
    rows = d.iloc[base.position]

    def statistic(fitted):
        table = [
            sum(fitted.propensity.probability(Cell(z, (a,))) for z in (0, 1)) for a in range(3)
        ]
        return rows.y @ np.log(np.choose(rows.arm.to_numpy(), table))

    influence = base.propensity.exposure_influence(rows.y.to_numpy())
    slope = (statistic(fit(1e-3)) - statistic(base)) / 1e-3
    assert influence[0] - influence[3] == pytest.approx(slope, abs=0.01 * influence.std())


def test_real_trials_with_covariates_converge(reference_data):
    d = pd.read_csv(reference_data / "progresa.csv").eval("z = treated_village * poor")
    formula = "enrolled ~ z | exposure(village, given=treated_village, subsets=poor)"
    res = phi.aipw(f"{formula} + enrolled97 + age + male", d, average="unit").fit()
    assert not [note for note in res.notes if "converge" in note or "Separation" in note]
    # Lin's regression, by R's estimatr, has 0.0833 with an error of 0.0177.
    assert res.params["total_1(1)"] == pytest.approx(0.0833, abs=0.006)
