"""Bounds on hidden confounding, against formulas that can be worked by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import pyhetint as phi

FORMULA = "y ~ z | exposure(hh) + x + mean(x) + w"
COLUMNS = ["term", "estimate", "bound_low", "bound_high", "conf_low", "conf_high", "rv", "rva"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, w, noise = rng.standard_normal((3, 1500, 2))
    school = np.arange(1500)[:, None] % 30 + np.zeros((1, 2), dtype=int)
    level = rng.standard_normal(30)[school]
    z = (rng.random(x.shape) < expit(0.6 * x + 0.5 * level - 0.3)).astype(int)
    y = z + 0.4 * z[:, ::-1] + x + 0.5 * x[:, ::-1] + 0.5 * level + noise
    columns = {"y": y, "z": z, "x": x, "w": w, "school": school, "peer": z[:, ::-1]}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(hh=frame.index // 2, one=frame.index, old=frame.w > 0)


@pytest.fixture(scope="module")
def results(data):
    return phi.aipw(FORMULA, data).fit()


def scale(effects):
    """Sigma times nu: at cf_y = 1 and cf_d = 1/2 the bias bound is just that."""
    rows = effects.sensitivity(1, 0.5).tidy().set_index("term")
    return rows.bound_high - rows.estimate


def test_without_covariates_the_scale_is_that_of_the_cells(data):
    means = phi.aipw("y ~ z | exposure(hh)", data).fit("score")
    cells = data.groupby(["z", "peer"]).y
    sigma2, shares = ((data.y - cells.transform("mean")) ** 2).mean(), cells.size() / len(data)
    nu2 = 1 / shares[0, 1] + 1 / shares[0, 0]
    assert scale(means)["ASE0(1)"] == pytest.approx(np.sqrt(sigma2 * nu2), rel=2e-3)


def test_the_interval_counts_the_estimation_of_the_scale(data):
    # So strong a confounder leaves little but the scale's error, which a jackknife measures.
    def fit(frame):
        return phi.aipw("y ~ z | exposure(hh, measure='none')", frame).fit()

    def plain_bound(frame):
        share, arms = frame.z.mean(), frame.groupby("z").y
        sigma2 = ((frame.y - arms.transform("mean")) ** 2).mean()
        return arms.mean().diff()[1] + 3 * np.sqrt(sigma2 / share / (1 - share))

    few = data[data.hh < 300]
    bounds = np.array([plain_bound(few[few.hh != left]) for left in range(300)])
    row = fit(few).sensitivity(1, 0.9).tidy().iloc[0]
    error = (row.conf_high - row.bound_high) / stats.t.ppf(0.95, fit(few).df.iloc[0])
    assert error == pytest.approx(bounds.std() * np.sqrt(299), rel=0.1)
    assert error > 1.5 * fit(few).bse.iloc[0]


def test_no_confounder_gives_the_plain_intervals(results):
    estimands = results.aggregate(), results.allocation([0.3, 0.6]), results.ade("old", "treated")
    for effects in (results, *estimands):
        rows = effects.sensitivity(0, 0, alpha=0.1).tidy()
        assert list(rows) == COLUMNS
        np.testing.assert_allclose(rows[["conf_low", "conf_high"]], effects.conf_int(0.1))
        assert ((rows.rva > 0) == (effects.pvalues < 0.1).to_numpy()).all()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.1, 1), st.integers(0, 3))
def test_robustness_values_bring_a_bound_to_zero(results, rho, row):
    rv, rva = results.sensitivity(rho=rho).tidy().loc[row, ["rv", "rva"]]
    assert 0 < rva < rv
    assert results.sensitivity(rv, rv, -rho).tidy().bound_low[row] == pytest.approx(0, abs=1e-9)
    assert results.sensitivity(rva, rva, rho).tidy().conf_low[row] == pytest.approx(0, abs=1e-9)


def test_the_outcomes_units_and_sign_do_not_matter(data, results):
    one = results.sensitivity().tidy()
    two = phi.aipw(FORMULA, data.assign(y=7 - 100 * data.y)).fit().sensitivity().tidy()
    np.testing.assert_allclose(one[["rv", "rva"]], two[["rv", "rva"]])
    np.testing.assert_allclose(-100 * one.conf_low, two.conf_high)


def test_each_group_has_its_own_residual_variance(data):
    noisy = data.assign(y=np.where(data.old, 5, 1) * data.w.sample(frac=1, random_state=0).values)
    found = scale(phi.aipw("y ~ z | exposure(hh)", noisy).fit().ade(by="old"))
    assert found["ADE_True(0)"] / found["ADE_False(0)"] == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("full", "named", "short"),
    [
        ("+ x + mean(x) + w", ["x"], "+ mean(x) + w"),
        ("+ x + mean(x) + w", ["x", "mean( x )"], "+ w"),
        ("+ bs(x, df=4) + C(old) + C(school % 3)", "x", "+ C(old) + C(school % 3)"),
        ("+ x + C(old) + C(school % 3)", ["old"], "+ x + C(school % 3)"),
        ("+ x | school", ["school"], "+ x"),
        ("+ x + C(school)", ["C(school)"], "+ x"),
    ],
)
def test_a_benchmark_is_the_refit_without_its_terms(data, full, named, short):
    long, short = (phi.aipw(f"y ~ z | exposure(hh) {terms}", data).fit() for terms in (full, short))
    found = long.sensitivity(benchmark=named)
    measured = found.benchmarks.set_index("term")
    np.testing.assert_allclose(measured["shift"], short.params - long.params, atol=1e-7)
    gained = (measured.cf_y > 0) & (measured.cf_d > 0) & (measured.cf_y < 1)
    ratio = (1 + measured.cf_y) / (1 + measured.cf_d)
    np.testing.assert_allclose(ratio[gained], ((scale(short) / scale(long)) ** 2)[gained], 1e-6)
    same = long.sensitivity(*measured.iloc[0][["cf_y", "cf_d"]]).tidy()
    pd.testing.assert_series_equal(found.tidy()[COLUMNS].iloc[0], same.iloc[0])


def test_a_summary_is_measured_though_the_neighbours_own_terms_stay():
    # In pairs, mean(x) is the other's x. Without it, the other's treatment is a coin's.
    rng = np.random.default_rng(1)
    x = rng.choice([-1.0, 1.0], (8000, 2))
    z = (rng.random(x.shape) < 0.5 + 0.2 * x).astype(int)
    y = x + 0.5 * x[:, ::-1] + rng.standard_normal(x.shape)
    pairs = pd.DataFrame({"y": y.ravel(), "z": z.ravel(), "x": x.ravel()})
    results = phi.aipw(
        "y ~ z | exposure(hh) + x + mean(x)", pairs.assign(hh=pairs.index // 2)
    ).fit()
    measured = results.sensitivity(benchmark="mean(x)").benchmarks.set_index("term")
    np.testing.assert_allclose(measured.cf_d, 0.25 / (0.7 * 0.3) - 1, rtol=0.15)
    np.testing.assert_allclose(measured.cf_y, 0.25 * (1 - 0.4**2), rtol=0.15)
    np.testing.assert_allclose(measured["shift"], [0, 0, 0.4, 0.4], atol=0.04)


def test_a_benchmark_that_other_terms_imply_says_so(data):
    results = phi.aipw("y ~ z | exposure(hh) + x + twice", data.assign(twice=2 * data.x)).fit()
    with pytest.warns(phi.PyhetintWarning, match="changes neither model"):
        results.sensitivity(benchmark="twice")


def test_the_scale_under_attrition_is_the_respondents(data):
    seen = data.assign(y=data.y.where(data.index % 3 > 0))
    adjusted, dropped = (
        phi.aipw(FORMULA, seen, missing=missing).fit() for missing in ("adjust", "drop")
    )
    np.testing.assert_allclose(scale(adjusted), scale(dropped), rtol=0.1)
    assert adjusted.sensitivity(benchmark="x").cf_y.min() > 0.5


def test_the_linear_summary_of_two_cells_is_their_contrast(data):
    results = phi.aipw("y ~ z | exposure(hh) + x", data).fit()
    line, cells = scale(results.linear()), scale(results)
    np.testing.assert_allclose(line[["own", "peer"]], cells[["ADE(0)", "ASE0(1)"]], rtol=0.02)


def test_one_member_of_a_stack_is_that_fit(data, results):
    both = phi.aipw("y + peer" + FORMULA[1:], data.assign(peer=data.y.abs())).fit()
    pd.testing.assert_frame_equal(both["y"].sensitivity().tidy(), results.sensitivity().tidy())


def test_the_strongest_benchmark_sets_the_bounds(data):
    results = phi.aipw(FORMULA, data, outcome=LinearRegression()).fit(seed=0)
    found = results.sensitivity(benchmark={"noise": ["w"], "ability": ["x"]})
    measured = found.benchmarks.set_index(["benchmark", "term"])
    assert measured.cf_y["noise"].max() < 0.01 < 0.3 < measured.cf_y["ability"].min()
    np.testing.assert_array_equal(found.cf_d, measured.cf_d["ability"])
    assert "keeps mean(x)" in " ".join(str(found).split())


def test_formats_and_plot(results):
    pytest.importorskip("matplotlib")
    found = results.sensitivity(benchmark=["mean(x)"])
    rows, text = found.tidy(), " ".join(str(found).split())
    weakest = rows.loc[rows.rva.idxmin()]
    assert f"To explain away {weakest.term}, the weakest significant effect" in text
    assert f"account for {weakest.rv:.1%}" in text
    assert max(map(len, str(found).splitlines())) <= 88
    assert all(
        "ADE(0)" in each for each in (found.as_html(), found.as_latex(), found.as_markdown())
    )
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(found.as_csv())), rows)
    ax = found.plot(interval=True)
    assert weakest.term in ax.get_title()
    marks = {line.get_label(): line.get_xydata()[0] for line in ax.lines}
    np.testing.assert_allclose(marks["mean(x)"], [weakest.cf_d, weakest.cf_y])
    ax.figure.clear()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cf_y": 3}, "cf_y=3 must be a share"),
        ({"cf_d": 1}, "under 1"),
        ({"rho": np.nan}, "correlation"),
        ({"benchmark": ["mean(xx)"]}, r"nearest is 'mean\(x\)'"),
        ({"benchmark": []}, "must list terms"),
    ],
)
def test_bad_options(results, options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        results.sensitivity(**options)


def test_other_estimators_and_ratios_are_refused(data, results):
    for estimator in (phi.ols, phi.ipw):
        with pytest.raises(phi.PyhetintError, match=r"phi\.aipw"):
            estimator(FORMULA, data).fit().sensitivity()
    for effects in (results.ratio("ASE0(1)", "ADE(0)"), phi.stack({"a": results, "b": results})):
        with pytest.raises(phi.PyhetintError, match="sensitivity"):
            effects.sensitivity()
