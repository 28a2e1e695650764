"""``missing="adjust"``, against a plain second implementation and known truths."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import pyhetint as phi
from tests.sample.frames import assert_same

FORMULA = "y ~ z | exposure(hh) + x"


def pairs(n, seed=0, outcome_bend=0.0, response_bend=0.0):
    """``y`` is what attrition leaves of ``whole``. It takes the treated with large effects."""
    rng = np.random.default_rng(seed)
    hh, x, z = np.arange(2 * n) // 2, rng.uniform(-2, 2, 2 * n), rng.integers(2, size=2 * n)
    g = z.reshape(-1, 2)[:, ::-1].ravel()
    whole = z * (1 + x + outcome_bend * x**2) + 0.5 * g + x + rng.normal(size=2 * n) / 2
    seen = rng.random(2 * n) < expit(1.2 + 0.3 * g - z * (0.8 * x + response_bend * x**2))
    columns = {"id": np.arange(2 * n), "hh": hh, "x": x, "z": z, "g": g, "whole": whole}
    return pd.DataFrame(columns).assign(
        y=np.where(seen, whole, np.nan),
        arm=hh % 2,
        school=hh % 30,
        role=rng.choice(["child", "parent"], 2 * n),
        w=rng.uniform(0.5, 2, 2 * n),
    )


DATA, LARGE = pairs(400), pairs(4_000, seed=1)


def adjusted(data, formula=FORMULA, estimator=phi.aipw, **options):
    return estimator(formula, data, missing="adjust", **options).fit(seed=0)


def completed(data):
    """The adjusted outcome, by statsmodels."""
    parts = []
    for _, cell in data.groupby(["z", "g"]):
        terms, seen = sm.add_constant(cell.x), cell.y.notna()
        mean = sm.OLS(cell.y[seen], terms[seen]).fit().predict(terms)
        chance = sm.Logit(seen, terms).fit(disp=0).predict(terms)
        parts.append(mean + ((cell.y - mean) / chance).fillna(0))
    return pd.concat(parts)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
def test_the_estimates_are_those_of_the_completed_outcome(estimator):
    found = adjusted(DATA, estimator=estimator)
    expected = estimator(FORMULA, DATA.assign(y=completed(DATA))).fit()
    np.testing.assert_allclose(found.params, expected.params, atol=1e-7)
    assert found.nobs == len(DATA) and found.dropped.sum() == 0


@pytest.mark.parametrize("bend", ["outcome_bend", "response_bend"])
def test_one_right_model_is_enough(bend):
    data = pairs(20_000, **{bend: 0.4})
    found = adjusted(data).params
    truth = phi.aipw(FORMULA, data.assign(y=data.whole)).fit().params
    np.testing.assert_allclose(found, truth, atol=0.03)
    with pytest.warns(phi.PyhetintWarning, match='missing="adjust"'):
        assert abs(phi.aipw(FORMULA, data).fit().params - truth).max() > 0.1


def test_the_errors_count_both_fits():
    """With a wrong imputation model, they match the delta method done by finite differences."""
    data = pairs(1_500, outcome_bend=1.5)
    cell = (data.z == 1) & (data.g == 0)
    terms, y, seen = sm.add_constant(data.x).to_numpy(), data.y.fillna(0), data.y.notna()

    def equations(parameters):
        mean, chance = terms @ parameters[:2], expit(terms @ parameters[2:4])
        lines = [
            *(terms.T * (seen * (y - mean)).to_numpy()),
            *(terms.T * (seen - chance).to_numpy()),
            mean + seen * (y - mean) / chance - parameters[4],
        ]
        return np.array(lines) * cell.to_numpy()

    root = optimize.root(lambda at: equations(at).sum(axis=1), np.zeros(5)).x
    slopes = optimize.approx_fprime(root, lambda at: equations(at).sum(axis=1), 1e-7)
    influence = np.linalg.solve(slopes, equations(root))[4]
    found = adjusted(data, propensity_terms="1", outcome_terms="1").means().tidy()
    row = found.loc[(found.estimate - root[4]).abs().idxmin()]
    assert row.estimate == pytest.approx(root[4], abs=1e-6)
    assert row.std_error == pytest.approx(np.linalg.norm(influence), rel=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "estimand"),
    [
        (FORMULA, {}, lambda res: res.linear()),
        (FORMULA, {}, lambda res: res.allocation([0.3, 0.6])),
        (FORMULA, {}, lambda res: res.ade(by="role")),
        (FORMULA, {}, lambda res: res.ade(target="treated")),
        (FORMULA, {"weights": "w", "average": "unit"}, lambda res: res.aggregate()),
        (FORMULA, {"outcome": LinearRegression()}, lambda res: res),
        (FORMULA + " | school", {}, lambda res: res),
        (FORMULA + " | school", {"estimator": phi.ols}, lambda res: res.linear()),
        ("y ~ z | exposure(hh, given=arm) + x", {}, lambda res: res.overall()),
        ("y ~ z | exposure(hh, subsets=role) + x", {}, lambda res: res),
    ],
)
def test_it_restores_what_the_whole_data_would_give(formula, options, estimand):
    found = estimand(adjusted(LARGE, formula, **options))
    expected = estimand(adjusted(LARGE.assign(y=LARGE.whole), formula, **options))
    assert (abs(found.params - expected.params) < 2 * found.bse).all()
    assert 1 < (found.bse / expected.bse).mean() < 1.4


def test_a_binary_outcome_keeps_its_logit():
    data = LARGE.assign(whole=1.0 * (LARGE.whole > 1), y=(LARGE.y > 1).where(LARGE.y.notna()))
    found = adjusted(data, outcome="logit")
    expected = adjusted(data.assign(y=data.whole), outcome="logit")
    assert (abs(found.params - expected.params) < 2 * found.bse).all()
    assert (found.bse > expected.bse).all()


def test_a_cell_without_events_is_not_certain():
    rare = ((DATA.id % 9 == 0) & (DATA.g == 0)).astype(float).where(DATA.y.notna())
    assert (adjusted(DATA.assign(y=rare)).means().bse > 0.005).all()


def test_each_of_several_outcomes_is_adjusted_alone():
    data = DATA.assign(other=DATA.whole.where(DATA.id % 5 > 0))
    stack = adjusted(data, FORMULA.replace("y ~", "y + whole + other ~"))
    for name in ("y", "whole", "other"):
        assert_same(stack[name], adjusted(data, FORMULA.replace("y ~", f"{name} ~")))


def test_those_who_left_may_lack_their_take_up_too():
    took = LARGE.z * (LARGE.x > -1)
    formula = "y ~ [took ~ z] | exposure(hh) + x + I(x > -1)"
    found = adjusted(LARGE.assign(took=took.where(LARGE.y.notna())), formula)
    expected = adjusted(LARGE.assign(took=took, y=LARGE.whole), formula)
    assert found.nobs == len(LARGE)
    for label in ("CADE(0)", "CADE(1)"):
        assert found.params[label] == pytest.approx(expected.params[label], abs=0.06)


def test_neighbours_only_stay_out():
    child = DATA.role == "child"
    formula = "y ~ z | exposure(hh) + x + role"
    expected = adjusted(DATA, formula, focal=child)
    assert_same(adjusted(DATA.assign(y=DATA.y.where(child)), formula), expected)
    assert expected.nobs == child.sum()


def test_levels_without_any_outcome_are_left_out():
    data, formula = DATA.assign(y=DATA.y.where(DATA.school > 2)), FORMULA + " | school"
    with pytest.warns(phi.PyhetintWarning, match="Some levels of school have no y"):
        found = adjusted(data, formula)
    assert_same(found, adjusted(data, formula, focal=data.school > 2))
    assert "Warning: Some levels of school" in str(found.summary())


def silent_cell(left):
    """Households of four, of which only so many have an outcome when all are treated."""
    rng, hh = np.random.default_rng(0), np.arange(8_000) // 4
    z = 1 * (rng.random(len(hh)) < 0.3)
    g = np.bincount(hh, z)[hh] - z
    y = z + g + 5 * z * (g == 3) + rng.normal(size=len(hh))
    lost = np.isin(hh, np.unique(hh[z + g == 4])[left:])
    x = rng.normal(size=len(hh))
    return pd.DataFrame({"hh": hh, "z": z, "x": x, "y": np.where(lost, np.nan, y)})


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("exposure", ["hh", "hh, bins=[0, 1, 3]"])
@pytest.mark.parametrize("left", [0, 2])
def test_a_cell_has_support_only_from_clusters_with_an_outcome(left, exposure, estimator):
    results = adjusted(silent_cell(left), f"y ~ z | exposure({exposure}) + x", estimator)
    reasons = results.skipped.set_index("term").reason
    assert list(reasons.index) == ["ADE(3)", "ASE1(3)"]
    assert reasons.str.contains("treated at \\(3\\) with an outcome").all()
    assert abs(results.params["ADE(1)"] - 1) < 3 * results.bse["ADE(1)"]
    assert results.allocation([0.2, 0.9]).skipped.reason.str.contains("of its weight").any()


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
def test_an_effect_counts_the_clusters_with_an_outcome():
    table = adjusted(silent_cell(6)).tidy().set_index("term")
    assert table.n_clusters["ADE(3)"] == 6
    assert table.conf_low["ADE(3)"] < 6 < table.conf_high["ADE(3)"]


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
def test_a_complier_effect_needs_support_from_clusters_with_a_take_up():
    data = silent_cell(0)
    took = (data.z * (data.x < 0.5)).where(data.y.notna())
    results = adjusted(
        data.assign(took=took).fillna({"y": data.x}), "y ~ [took ~ z] | exposure(hh)"
    )
    assert "have took" in results.skipped.set_index("term").reason["CADE(3)"]
    assert "CADE(2)" in results.params
    assert any("have took in: treated at (3)" in n for n in results.allocation([0.2, 0.5]).notes)


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
def test_a_line_is_identified_only_by_units_with_an_outcome(estimator):
    untreated = DATA.assign(y=DATA.y.mask(DATA.z == 1))
    line = adjusted(untreated, estimator=estimator).linear()
    assert list(line.params.index) == ["peer"]
    assert line.skipped.reason.str.endswith("counting only units with an outcome").all()


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
def test_a_group_without_outcomes_has_no_line():
    line = adjusted(DATA.assign(y=DATA.y.mask(DATA.arm == 1))).linear(by="arm")
    assert list(line.skipped.term) == ["own_1", "peer_1", "own_peer_1"]


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
def test_an_overall_effect_needs_outcomes_under_both_own_treatments():
    arm = DATA.hh % 3
    data = DATA.assign(arm=arm, y=DATA.y.mask((arm == 2) & (DATA.z == 1)))
    overall = adjusted(data, "y ~ z | exposure(hh, given=arm) + x").overall()
    assert list(overall.params.index) == ["overall(1)"]
    assert overall.skipped.reason.tolist() == [
        "fewer than 5 clusters treated at (2) have an outcome"
    ]


def test_small_levels_do_not_blow_up_the_weights():
    formula = FORMULA + " | I(hh // 3)"
    found, whole = adjusted(DATA, formula), adjusted(DATA.assign(y=DATA.whole), formula)
    assert (found.bse < 1.6 * whole.bse).all()
    assert "chance of having an outcome" not in str(found.summary())


def test_covariates_that_left_with_the_outcome_warn():
    with pytest.warns(phi.PyhetintWarning, match="also lack a covariate"):
        adjusted(DATA.assign(x=DATA.x.where(DATA.y.notna())))


def test_shifting_the_outcome_or_the_rows_changes_nothing():
    formula = FORMULA + " + C(school % 12)"
    moved = DATA.assign(y=DATA.y + 100 * DATA.x + 50 * (DATA.school % 12))
    assert_same(adjusted(moved.sample(frac=1, random_state=0), formula), adjusted(DATA, formula))


def test_the_bootstrap_and_a_pickle_adjust_again():
    model = phi.aipw(FORMULA, DATA, missing="adjust")
    found = model.fit()
    resampled = model.fit("bootstrap", {"replications": 100}, seed=0)
    np.testing.assert_allclose(resampled.bse, found.bse, rtol=0.25)
    assert_same(pickle.loads(pickle.dumps(found)).linear(), found.linear())


def test_response_is_shown_by_cell():
    found = adjusted(DATA)
    rates = DATA.y.notna().groupby([DATA.z, DATA.g]).mean()
    np.testing.assert_allclose(found.diagnostics().response.rate, rates)
    assert "Response by cell" in str(found.summary())
    assert f"{rates.iloc[0]:.1%}" in str(found.summary())


def warned(data, formula=FORMULA):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        phi.aipw(formula, data).fit()
    return " ".join(str(each.message) for each in caught if "adjust" in str(each.message))


@pytest.mark.parametrize(
    ("odds", "word"), [(DATA.z, "own treatment"), (DATA.g, "the exposure"), (DATA.x, " x")]
)
def test_selective_attrition_warns(odds, word):
    seen = np.random.default_rng(1).random(len(DATA)) < expit(0.3 + 1.2 * odds)
    assert word in warned(DATA.assign(y=DATA.whole.where(seen)))


def test_attrition_by_fixed_effect_warns():
    seen = np.random.default_rng(1).random(len(DATA)) < 0.5 + 0.4 * (DATA.school % 2)
    assert "goes with school" in warned(
        DATA.assign(y=DATA.whole.where(seen)), FORMULA + " | school"
    )


def test_random_attrition_and_neighbours_only_do_not():
    draws = np.random.default_rng(2).random((20, len(DATA) // 2)).repeat(2, axis=1)
    frames = [DATA.assign(y=DATA.whole.where(each < 0.7)) for each in draws]
    assert sum(bool(warned(each, FORMULA + " | school")) for each in frames) <= 1
    children = DATA.assign(y=DATA.whole.where(DATA.role == "child"))
    assert not warned(children, FORMULA + " + role")
    assert not warned(children, "y ~ z | exposure(hh, subsets=role) + x")
