"""The statsmodels regression behind ``ols``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pyhetint as phi
from pyhetint.nuisance.outcome import ols

PLAIN = "y ~ z | exposure(c)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    c = np.repeat(np.arange(250), rng.integers(1, 6, 250))
    d = pd.DataFrame({"c": c, "z": rng.integers(2, size=len(c)), "x": rng.normal(size=len(c))})
    d["my w"], d["v"] = rng.uniform(1, 2, len(d)), rng.integers(30, size=250)[c]
    d["role"], d["t"] = rng.choice(["kid", "adult"], len(d)), rng.choice(list("abc"), len(d))
    d["y"] = (d.z + d.x + rng.normal(size=len(d))).mask(d.index % 17 == 0)
    d["arm"] = np.array(["lo", "mid", "hi"])[d.v % 3]
    return d.assign(x=d.x.mask(d.index % 29 == 1)).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN + " + x + C(v) + t", {}),
        (PLAIN + " + mean(x) + C(count()) + np.log(`my w`)", {"weights": "my w"}),
        ("y ~ z | exposure(c, subsets=role) + x*t + I(mean(x, by=role)**2)", {}),
        (PLAIN + " + bs(x, df=5) + center(`my w`)", {"spec": "full"}),
        (PLAIN + ' + sieve(x, mean(x), basis="spline")', {"spec": "saturated"}),
        ("y ~ z | exposure(c, subsets=role) + sd(x) | v", {"spec": "saturated"}),
        ('y ~ z | exposure(c, measure="none")', {}),
        ("I(2 * y) ~ z | exposure(c, given=arm) + x | t", {"spec": "additive"}),
    ],
)
def test_it_predicts_by_name(data, formula, options):
    regression = phi.ols(formula, data, **options).fit().regression
    wide, fitted = phi.add_exposure(formula, data).iloc[::-1, ::-1], regression.fittedvalues
    np.testing.assert_allclose(regression.predict(wide)[fitted.index], fitted, atol=1e-7)
    again = pickle.loads(pickle.dumps(regression))
    np.testing.assert_allclose(again.predict(wide.loc[fitted.index[:3]]), fitted[:3], atol=1e-7)


def test_it_still_predicts_from_the_regressors_themselves(data):
    regression = phi.ols(PLAIN + " + x + t", data).fit().regression
    rows, expected = regression.model.exog[:3], regression.fittedvalues[:3]
    named = pd.DataFrame(rows, columns=regression.params.index).iloc[:, ::-1]
    for given in (rows, rows.tolist(), pd.DataFrame(rows), named):
        np.testing.assert_allclose(regression.predict(given), expected)
        np.testing.assert_allclose(regression.get_prediction(given).predicted_mean, expected)


def test_names_order_and_predictions_for_changed_rows(data):
    formula = PLAIN + " + x + C(v) + I(x**2)"
    wide, ours = phi.add_exposure(formula, data), phi.ols(formula, data).fit().regression
    levels = [f"C(v)[T.{level}]" for level in range(1, 30)]
    names = ["Intercept", "z", "exposure", "z:exposure", "x", *levels, "I(x**2)"]
    assert list(ours.params.index) == names
    theirs = smf.ols("y ~ z * exposure + x + C(v) + I(x**2)", wide).fit()
    changed = wide.assign(z=1, exposure=7, x=wide.x + 1)
    np.testing.assert_allclose(ours.predict(changed), theirs.predict(changed))
    assert ours.predict(changed.assign(v=99)).isna().all()


@pytest.mark.parametrize(
    ("spec", "terms"), [("interacted", "exposure"), ("saturated", "C(exposure)")]
)
def test_the_f_statistic(data, spec, terms):
    formula = "y ~ z | exposure(c, bins=[0, 1, 2]) + x"
    wide = phi.add_exposure(formula, data).dropna()
    theirs = smf.ols(f"y ~ z * {terms} + x", wide)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": wide.c}, use_t=True)
    ours = phi.ols(formula, data, spec=spec).fit().regression
    assert ours.fvalue == pytest.approx(theirs.fvalue)
    assert ours.f_pvalue == pytest.approx(theirs.f_pvalue, rel=1e-5, abs=0)


@pytest.mark.parametrize("sets", ["v", "v + t", "c"])
def test_absorbed_effects_have_no_coefficients(data, sets):
    formula = f"y ~ z | exposure(c, given=g) + x + I(v / 2) | {sets}"
    data = data.assign(g=data.index % 4).dropna()
    dummies = " + ".join(f"C({name})" for name in sets.split(" + "))
    theirs = smf.wls(f"y ~ z * g + x + {dummies}", data, weights=data["my w"]).fit()
    results = phi.ols(formula, data, weights="my w").fit()
    ours = results.regression
    assert list(ours.params.index) == ["z", "exposure", "z:exposure", "x"]
    np.testing.assert_allclose(ours.params, theirs.params[["z", "g", "z:g", "x"]])
    np.testing.assert_allclose(ours.bse[:3], results.linear().bse)
    assert ours.df_resid == theirs.df_resid and "z:exposure" in str(ours.summary())
    changed = data.assign(z=1, g=9, exposure=9)
    np.testing.assert_allclose(ours.predict(changed), theirs.predict(changed))
    assert ours.predict(changed.assign(v=-1, c=-1)).isna().all()


def test_a_categorical_too_large_for_dummies_is_absorbed(data, monkeypatch):
    expected = phi.ols(PLAIN + " + x + C(v)", data).fit().regression
    monkeypatch.setattr(ols, "MAX_COLUMNS", 10)
    found = phi.ols(PLAIN + " + x + C(v)", data).fit().regression
    pd.testing.assert_series_equal(found.bse, expected.bse[["z", "exposure", "z:exposure", "x"]])


@pytest.mark.parametrize("sets", ["", " | v"])
def test_spatial_errors_reach_the_regression(data, sets):
    options = {"coords": ["v", "my w"], "cutoff": 0.02, "metric": "euclidean"}
    model = phi.ols(PLAIN + " + x" + sets, data, weights="my w")
    results, names = model.fit("conley", options), ["z", "exposure", "z:exposure"]
    np.testing.assert_allclose(results.regression.bse[names], results.linear().bse)
    assert not np.allclose(results.regression.bse, model.fit().regression.bse)
    assert "Conley" in str(results.regression.summary())
