"""Outcome models against statsmodels, with a propensity that leaves only their predictions."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import pyhetint as phi

FORMULA = "y ~ z | exposure(cluster) + x"


@pytest.fixture(scope="module")
def data():
    data = phi.simulate.households(500, children=3, parents=0, seed=0).data
    return phi.add_exposure(FORMULA, data).assign(b=lambda d: (d.y > 1) * 1)


def means(formula, data, **options):
    return phi.aipw(formula, data, propensity=phi.Bernoulli(0.5), **options).fit().means()


def test_pooled(data):
    fit = smf.ols("y ~ C(exposure) + x", data[data.z == 1]).fit()
    found = means(FORMULA, data, outcome="pooled").params["mean1(2)"]
    assert found == pytest.approx(fit.predict(data.assign(exposure=2)).mean())


def test_logit(data):
    fit = smf.logit("b ~ x", data.query("z == 1 and exposure == 2")).fit(disp=0)
    found = means("b ~ z | exposure(cluster) + x", data, outcome="logit")
    assert found.params["mean1(2)"] == pytest.approx(fit.predict(data).mean())

    predicted = fit.predict(data)
    gradient = predicted * (1 - predicted) @ np.column_stack([data.x**0, data.x]) / len(data)
    influence = (predicted - predicted.mean()) / len(data)
    influence[fit.model.data.row_labels] += (
        fit.model.score_obs(fit.params) @ fit.cov_params().to_numpy() @ gradient
    )
    delta_method = np.linalg.norm(influence.groupby(data.cluster).sum())
    # The leverage correction can only add to the delta method's error, and a little.
    assert delta_method < found.bse["mean1(2)"] < 1.1 * delta_method


def test_a_separated_logit_falls_back_and_warns(data):
    separated = data.assign(b=data.b.where((data.z == 0) | (data.exposure < 2), (data.x > 0) * 1))
    with pytest.warns(phi.PyhetintWarning, match="Separation in the outcome logit"):
        found = means("b ~ z | exposure(cluster) + x", separated, outcome="logit")
    assert found.params["mean1(2)"] == pytest.approx(0.5, abs=0.1)


def test_matching(data):
    cell = data.query("z == 1 and exposure == 2")
    nearest = np.argsort(np.abs(data.x.to_numpy()[:, None] - cell.x.to_numpy()), axis=1)[:, :5]
    gaps = data.x.to_numpy()[:, None] - cell.x.to_numpy()[nearest]
    slope = smf.ols("y ~ x", cell).fit().params["x"]
    predicted = (cell.y.to_numpy()[nearest] + slope * gaps).mean(axis=1)
    expected = predicted.mean() + (cell.y - predicted[cell.index]).mean()
    assert means(FORMULA, data, outcome="matching").params["mean1(2)"] == pytest.approx(expected)


def test_a_thin_cell_borrows_slopes_and_says_so(data):
    full = data.groupby("cluster").z.transform("sum") == 3
    thin = data[~full | data.cluster.isin(data.cluster[full].unique()[:5])]
    found = means(FORMULA + " + mean(x) + sex", thin)
    fit = smf.ols(
        "y ~ C(exposure) + x + mean_x + sex",
        (frame := phi.add_exposure(FORMULA + " + mean(x)", thin.drop(columns="exposure"))).query(
            "z == 1"
        ),
    ).fit()
    assert found.params["mean1(2)"] == pytest.approx(fit.predict(frame.assign(exposure=2)).mean())
    assert any("borrow slopes" in note and "treated at (2)" in note for note in found.notes)


def test_fixed_effects_with_250_levels():
    design = phi.simulate.households(3000, children=3, parents=0, seed=1)
    school = design.data.cluster % 250
    data = design.data.assign(
        school=school, y=design.data.y + np.random.default_rng(0).normal(0, 3, 250)[school]
    )
    results = phi.aipw(design.formula + " + C(school)", data).fit()
    assert (abs(results.params - design.truth) < 3 * results.bse).all()
    assert (results.bse < 0.12).all()


def test_cross_validation_chooses_each_models_degree():
    data = phi.simulate.households(2000, children=2, parents=0, confounding=(1.0, 0.0), seed=2).data
    curved = data.assign(y=data.y + data.x**3)
    results = phi.aipw('y ~ z | exposure(cluster) + sieve(x, degree="cv")', curved).fit()
    degrees = {model: int(d) for d, model in re.findall(r"(\d) for the (\w+)", str(results.notes))}
    assert degrees["outcome"] == 3
    terms = {f"{model}_terms": f"poly(x, {degree})" for model, degree in degrees.items()}
    fixed = phi.aipw(FORMULA, curved, **terms).fit()
    np.testing.assert_allclose(results.params, fixed.params, atol=1e-8)
