"""The linear summary against regressions that it must equal, and against known lines."""

import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pyhetint as phi

pytestmark = pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")

LABELS, TERMS = ["own", "peer", "own_peer"], ["z", "g", "z:g"]
PLAIN = "y ~ z | exposure(cluster)"
ADJUSTED = "y ~ z | exposure(cluster) + x + mean(x)"


def clusters(count, sizes, seed=0, confounding=0.5):
    """y is z + 0.3 g + 0.1 z g, with covariates, a curve in the size, and noise."""
    rng = np.random.default_rng(seed)
    size = rng.integers(*sizes, count, endpoint=True)
    data = pd.DataFrame({"cluster": np.repeat(np.arange(count), size), "n": np.repeat(size, size)})
    data["x"], data["noise"] = rng.standard_normal((2, len(data)))
    data["w"], data["half"] = rng.uniform(0.5, 2, len(data)), rng.integers(2, size=len(data))
    data["mean_x"] = others(data, "x") / (data["n"] - 1)
    data["z"] = (rng.random(len(data)) < expit(confounding * (data["x"] + data["mean_x"]))) * 1
    return with_outcome(data)


def others(data, column):
    return data.groupby("cluster")[column].transform("sum") - data[column]


def with_outcome(data):
    data = data.assign(g=others(data, "z"))
    line = data.eval("z + 0.3 * g + 0.1 * z * g")
    return data.assign(y=line + data["x"] + data["mean_x"] + np.sqrt(data["n"]) + data["noise"])


def regress(formula, data, weights=1.0):
    groups = {"groups": data["cluster"]}
    return smf.wls(formula, data, weights=weights).fit(cov_type="cluster", cov_kwds=groups)


def near_the_truth(line, truth=(1, 0.3, 0.1)):
    return (np.abs(line.params - np.array(truth)) < 3 * line.bse).all()


@pytest.fixture(scope="module")
def homes():
    return clusters(600, (2, 5))


@pytest.fixture(scope="module")
def villages():
    return clusters(120, (12, 25))


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("average", ["cluster", "unit"])
def test_without_covariates_it_is_the_regression_within_sizes(homes, estimator, average):
    line = estimator(PLAIN, homes, average=average).fit().linear()
    usual = regress("y ~ z * g + C(n)", homes, 1 / homes["n"] if average == "cluster" else 1.0)
    assert list(line.params.index) == LABELS
    np.testing.assert_allclose(line.params, usual.params[TERMS], rtol=1e-6)
    np.testing.assert_allclose(line.bse, usual.bse[TERMS], rtol=0.06)


def plain_line(data):
    """The definition in loops, with known chances p, and a regression on x by size and cell."""
    rows = []
    for n, units in data.groupby("n"):
        target = units["w"] / n
        chances = units["p"].to_numpy().reshape(-1, n)
        exposed = [
            reduce(np.convolve, [[1 - p, p] for p in np.delete(cluster, k)])
            for cluster in chances
            for k in range(n)
        ]
        units = units.assign(chance=[e[g] for e, g in zip(exposed, units["g"], strict=True)])
        for (z, g), cell in units.groupby(["z", "g"]):
            model = smf.wls("y ~ x", cell, weights=cell["w"]).fit()
            weights = target[cell.index] / (cell["chance"] * (cell["p"] if z else 1 - cell["p"]))
            mean = np.average(model.predict(units), weights=target)
            mean += np.average(model.resid, weights=weights)
            rows.append({"n": n, "z": z, "g": g, "mean": mean, "pi": target[cell.index].sum()})
    cells = pd.DataFrame(rows)
    return smf.wls("mean ~ z * g + C(n)", cells, weights=cells["pi"]).fit().params[TERMS]


def test_it_equals_its_definition_on_a_curve_with_varying_sizes_and_weights():
    data = clusters(700, (2, 4)).eval("y = y + 0.3 * g**2 + z * x**2")
    data["p"] = expit(0.5 * (data["x"] + data["mean_x"]))
    options = {"by_size": "separate", "weights": "w", "average": "cluster"}
    model = phi.aipw(f"{PLAIN} + x", data, propensity=phi.Bernoulli("p"), **options)
    np.testing.assert_allclose(model.fit().linear().params, plain_line(data), rtol=1e-7)


def test_groups_and_the_additive_line(homes):
    line = phi.aipw(PLAIN, homes, average="unit").fit().linear("additive", by="half")
    for half, part in homes.groupby("half"):
        found = line.params[[f"own_{half}", f"peer_{half}"]]
        np.testing.assert_allclose(found, regress("y ~ z + g + C(n)", part).params[["z", "g"]])


def test_one_line_for_all_subsets_gives_each_its_own_intercept():
    formula = "y ~ z | exposure(cluster, subsets=role)"
    data = phi.add_exposure(formula, phi.simulate.households(400, parent_ratio=2, seed=0).data)
    line = phi.aipw(formula, data).fit().linear(over="subset")
    usual = regress("y ~ z * (exposure_child + exposure_parent) + role", data).params
    assert line.params["peer(parent)"] == pytest.approx(usual["exposure_parent"])
    assert line.params["own_peer(child)"] == pytest.approx(usual["z:exposure_child"])


@pytest.mark.parametrize("target", ["all", "treated"])
def test_with_one_size_it_is_least_squares_on_the_cells_means(target):
    data = clusters(400, (3, 3))
    results = phi.aipw(ADJUSTED, data).fit()
    means = results.means(target=target).tidy().astype({"z": int}).rename(columns={"exposure": "g"})
    counts = data.groupby(["z", "g"]).size()[list(zip(means["z"], means["g"], strict=True))]
    usual = smf.wls("estimate ~ z * g", means, weights=counts.to_numpy()).fit()
    np.testing.assert_allclose(results.linear(target=target).params, usual.params[TERMS])


def test_the_cells_shares_count_in_the_variance():
    """With hardly any noise, all that moves the best line through a curve is who is where."""
    data = clusters(500, (4, 4)).eval("y = g**2 + 1e-6 * noise")
    line = phi.aipw(PLAIN, data).fit().linear()
    np.testing.assert_allclose(line.bse, regress("y ~ z * g", data).bse[TERMS], rtol=0.01)


@pytest.mark.parametrize("fitted", ["interacted", "additive"])
@pytest.mark.parametrize("asked", [None, "interacted", "additive"])
def test_for_ols_it_is_the_regression(homes, fitted, asked):
    line = phi.ols(ADJUSTED, homes, spec=fitted, weights="w").fit().linear(asked)
    sign, terms = ("*", TERMS) if (asked or fitted) == "interacted" else ("+", TERMS[:2])
    usual = regress(f"y ~ z {sign} g + x + mean_x", homes, homes["w"])
    np.testing.assert_allclose(line.params, usual.params[terms], rtol=1e-8)
    np.testing.assert_allclose(line.bse, usual.bse[terms], rtol=1e-8)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.tuples(*[st.floats(-3, 3)] * 4), st.booleans())
def test_adding_a_line_to_the_outcome_adds_it_to_the_coefficients(homes, villages, added, large):
    data, (own, peer, product, slope) = villages if large else homes, added
    moved = data["y"] + data["z"] * (own + product * data["g"]) + peer * data["g"]
    before, after = (
        phi.aipw(ADJUSTED, data.assign(y=y)).fit().linear()
        for y in (data["y"], moved + slope * data["x"] + 50)
    )
    np.testing.assert_allclose(after.params - before.params, added[:3], atol=1e-6)
    np.testing.assert_allclose(after.bse, before.bse, rtol=1e-5)


@pytest.mark.parametrize("bins", ["", ", bins=[0, 7, 10]"])
def test_villages_give_the_effect_of_each_neighbour_with_or_without_bins(villages, bins):
    line = phi.aipw(f"y ~ z | exposure(cluster{bins}) + x + mean(x)", villages).fit().linear()
    assert near_the_truth(line)
    assert line.bse["peer"] < 0.04


@pytest.mark.parametrize("sizes", [(10, 14), (10, 70)])
def test_shares_give_the_effect_of_a_unit_of_share(sizes):
    data = clusters(80, sizes).eval("y = z + 2 * g / (n - 1) + x + mean_x + 0.01 * n + 0.3 * noise")
    formula = "y ~ z | exposure(cluster, measure='share', bins=[0, 0.45, 0.55]) + x + mean(x)"
    for text in (formula, formula.replace(", bins=[0, 0.45, 0.55]", "")):
        line = phi.aipw(text, data).fit().linear("additive")
        assert near_the_truth(line, (1, 2))
        assert line.bse["peer"] < 0.5


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("strays", [0, 2])
def test_an_exposure_that_varies_within_one_bin_alone_has_no_line(estimator, strays):
    data = clusters(1500, (6, 6))
    data["role"] = np.tile([*"aabbbb"], 1500)
    data.loc[data.index.isin(6 * np.arange(strays) + 2), ["role", "z"]] = "a", 1
    data.loc[(data.cluster < strays) & (data.role == "a"), "z"] = 1
    formula = "y ~ z | exposure(cluster, subsets=role, bins={'a': [0, 2]}) + x + mean(x)"
    line = estimator(formula, with_outcome(data)).fit().linear()
    assert set(line.tidy().subset) == {"b"}
    assert abs(line.params["peer_b(a)"] - 0.3) < 3 * line.bse["peer_b(a)"] < 0.6
    assert len(line.skipped) == 5
    assert line.skipped.reason.str.contains("exposure to a varies only within one bin").all()


def test_bins_that_only_tell_sizes_apart_give_no_line():
    data = clusters(300, (30, 30), confounding=0.0)
    data = with_outcome(data[(data.cluster < 100) | (data.index % 30 < 3)])
    with pytest.raises(phi.SupportError, match="use finer bins="):
        phi.aipw("y ~ z | exposure(cluster, bins=[0, 3])", data).fit().linear()


@pytest.mark.parametrize(
    ("absorbed", "options", "cov_type"),
    [
        ("", {}, "cluster"),
        ("", {}, "score"),
        ("", {"propensity": phi.Bernoulli(0.5)}, "cluster"),
        ("", {"outcome": "pooled", "weights": "w", "average": "unit"}, "cluster"),
        (" | district", {}, "cluster"),
    ],
)
def test_bins_lose_nothing_of_an_exact_line_in_ragged_villages(absorbed, options, cov_type):
    """Within a bin the count rises with the village's size, which the outcome model picks up."""
    data = clusters(100, (10, 79), confounding=0.0).eval("district = cluster % 4")
    data = data.assign(y=data.eval("z + 0.3 * g + 0.1 * z * g + x + 1e-4 * noise"))
    formula = f"y ~ z | exposure(cluster, bins=[0, 10, 20, 30]) + x{absorbed}"
    line = phi.aipw(formula, data, **options).fit(cov_type).linear()
    np.testing.assert_allclose(line.params[LABELS], [1, 0.3, 0.1], atol=1e-4)
    assert line.bse.max() < 1e-4


@pytest.fixture(scope="module")
def confounded_villages():
    """So many that their cells are not sparse. A trait of the village moves treatment and y."""
    data, rng = clusters(1500, (8, 29)), np.random.default_rng(1)
    data["trait"] = rng.uniform(-1.7, 1.7, 1500)[data.cluster]
    data["z"] = 1 * (rng.random(len(data)) < expit(0.5 * data.trait - 0.3))
    return with_outcome(data).eval("y = y - x - mean_x + trait")


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_terms": "1", "propensity": "logit"},
        {"propensity_terms": "1", "outcome": "matching"},
    ],
)
def test_a_binned_line_among_many_neighbours_survives_one_wrong_model(confounded_villages, options):
    formula = "y ~ z | exposure(cluster, bins=[0, 5, 9]) + trait"
    line = phi.aipw(formula, confounded_villages, **options).fit().linear()
    assert line.params["peer"] == pytest.approx(0.3, abs=0.03)


def test_weights_alone_warn_among_many_neighbours_unless_they_are_equal(confounded_villages):
    formula = "y ~ z | exposure(cluster, bins=[0, 5, 9]) + trait"
    results = phi.ipw(formula, confounded_villages).fit()
    with pytest.warns(phi.PyhetintWarning, match="so many neighbours"):
        results.linear()
    trial = clusters(300, (8, 29), confounding=0.0).eval("trait = x")
    results = phi.ipw(formula, trial, propensity=phi.Bernoulli(0.5)).fit()
    assert "so many neighbours" not in str(results.linear().summary())


def test_a_single_bin_asks_for_finer_ones(homes):
    results = phi.aipw("y ~ z | exposure(cluster, bins=[0]) + x", homes).fit()
    for method in (results.linear, results.test_linear):
        with pytest.raises(phi.PyhetintError, match="use finer bins="):
            method()


@pytest.mark.parametrize("bins", ["", ", bins=[0, 1, 2]"])
def test_a_given_number_has_its_slope_with_or_without_bins(homes, bins):
    dose = (6 * np.random.default_rng(1).random(len(homes)) ** 2).round(1)
    data = homes.assign(dose=dose).eval("y = z + 0.3 * dose + 0.1 * z * dose + x + 0.3 * noise")
    line = phi.aipw(f"y ~ z | exposure(cluster, given=dose{bins}) + x", data).fit().linear()
    assert near_the_truth(line)
    assert line.bse["peer"] < 0.01


def test_weights_alone_are_not_trusted_with_small_cells(villages):
    with pytest.warns(phi.PyhetintWarning, match="weights alone"):
        phi.ipw(ADJUSTED, villages).fit().linear()
    assert not any(
        "weights alone" in note for note in phi.aipw(ADJUSTED, villages).fit().linear().notes
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (ADJUSTED, {"outcome_terms": "1"}),
        (ADJUSTED, {"outcome_terms": "1", "focal": "half"}),
        (PLAIN + " + x", {"propensity_terms": "x + mean(x)"}),
    ],
)
def test_the_propensity_alone_removes_confounding_from_sparse_cells(villages, formula, options):
    data = with_outcome(villages.assign(noise=0.0, half=villages["half"] == 1))
    confounded = phi.aipw(PLAIN, data).fit().linear().params["peer"] - 0.3
    line = phi.aipw(formula, data, **options).fit().linear()
    assert abs(line.params["peer"] - 0.3) < 0.15 * confounded
    assert any("the propensity expects" in note for note in line.notes)


def test_any_treated_neighbour_compares_the_arms_at_the_same_counts():
    data, rng = clusters(400, (8, 8)), np.random.default_rng(1)
    data["z"] = 1 * (rng.random(len(data)) < rng.choice([0.15, 0.5, 0.85], 400)[data["cluster"]])
    data["y"] = data["z"] + 0.05 * others(data, "z") ** 2 + data["x"] + 0.3 * data["noise"]
    line = phi.aipw("y ~ z | exposure(cluster, measure='any') + x", data).fit().linear("additive")
    assert abs(line.params["own"] - 1) < 3 * line.bse["own"] < 0.06


def test_threads_share_one_scoring(homes, monkeypatch):
    alone = phi.aipw(ADJUSTED, homes).fit().linear().tidy()
    monkeypatch.setattr("pyhetint._parallel._THREADED_ROWS", 0)
    pd.testing.assert_frame_equal(phi.aipw(ADJUSTED, homes).fit().linear().tidy(), alone)


@pytest.mark.parametrize("wrong", ["outcome_terms", "propensity_terms"])
def test_either_model_may_be_wrong(wrong):
    data = clusters(3000, (2, 5))
    assert near_the_truth(phi.aipw(ADJUSTED, data, **{wrong: "1"}).fit().linear())
    assert not near_the_truth(phi.aipw(PLAIN, data).fit().linear())


def test_a_cross_fitted_learner(homes):
    learner = pytest.importorskip("sklearn.linear_model").LinearRegression()
    line = phi.aipw(ADJUSTED, homes, outcome=learner).fit(seed=0).linear()
    assert near_the_truth(line)
    np.testing.assert_allclose(line.bse, phi.aipw(ADJUSTED, homes).fit().linear().bse, rtol=0.15)


@pytest.mark.parametrize("cov_type", ["score", "plugin", "matching", "bootstrap"])
def test_every_variance_is_near_the_default(cov_type):
    # The plug-in variances lean on the smallest propensities, so none is small here.
    model = phi.aipw(ADJUSTED, clusters(400, (3, 4), confounding=0.2).eval("y = y + 0.4 * g**2"))
    keywords = {"replications": 60} if cov_type == "bootstrap" else None
    line, default = model.fit(cov_type, keywords, seed=0).linear(), model.fit().linear()
    np.testing.assert_allclose(line.params, default.params)
    np.testing.assert_allclose(line.bse, default.bse, rtol=0.3)


def test_it_survives_pickling(homes):
    line = phi.aipw(ADJUSTED, homes).fit().linear("additive")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(line)).tidy(), line.tidy())


@pytest.mark.parametrize(("strays", "reason"), [(0, "aliased"), (2, "fewer than 5 clusters")])
def test_a_pure_control_arm_identifies_only_the_spillover(villages, strays, reason):
    data = villages.assign(arm=villages["cluster"] % 2)
    stray = data["cluster"].isin(2 * np.arange(strays)) & ~data["cluster"].duplicated()
    data["z"] = data["z"] * data["arm"] + stray
    results = phi.aipw("y ~ z | exposure(cluster, given=arm)", data).fit()
    line = results.linear()
    assert line.params.to_dict() == pytest.approx({"peer": results.params["ASE0(1)"]})
    assert list(line.skipped["term"]) == ["own", "own_peer"]
    assert line.skipped["reason"].str.contains(reason).all()
    assert list(results.linear("additive").params.index) == ["own", "peer"]


@pytest.mark.parametrize("bins", [[0, 100], [0, 7, 10]])
def test_size_cannot_stand_in_for_exposure(villages, bins):
    half = villages.groupby("cluster").cumcount() < villages["n"] // 2
    formula = f"y ~ z | exposure(cluster, measure='count', bins={bins})"
    results = phi.aipw(formula, with_outcome(villages.assign(z=half * 1))).fit()
    with pytest.raises(phi.SupportError, match="No coefficient"):
        results.linear()


def test_levels_of_text_have_no_line(villages):
    data = villages.assign(arm=np.array(["none", "low", "high"])[villages["cluster"] % 3])
    results = phi.aipw("y ~ z | exposure(cluster, given=arm)", data).fit()
    assert "Linear summary" not in str(results.summary())
    with pytest.raises(phi.SupportError, match="text"):
        results.linear()


def test_the_test_of_the_line_is_that_of_the_cells_second_differences():
    results = phi.aipw(ADJUSTED, clusters(500, (3, 3))).fit()
    by_hand = results.wald_test("ASE0(2) = 2 * ASE0(1), ASE1(2) = 2 * ASE1(1)")
    test = results.test_linear()
    assert test.df_num == 2
    assert test.statistic == pytest.approx(by_hand.statistic, rel=0.02)
    assert results.linear("additive").test_linear().df_num == 3


@pytest.mark.parametrize("large", [False, True])
def test_the_test_finds_a_curve(homes, villages, large):
    data = villages if large else homes
    straight, curved = (
        phi.aipw(ADJUSTED, each).fit().test_linear()
        for each in (data, data.assign(y=data["y"] + (0.1 if large else 0.4) * data["g"] ** 2))
    )
    assert straight.pvalue > 0.01 > curved.pvalue
    assert ("quadratic" in curved.null) == large


def test_a_line_that_must_hold_is_not_tested(homes):
    with pytest.raises(phi.SupportError, match="imposes"):
        phi.ols(ADJUSTED, homes).fit().test_linear()
    with pytest.raises(phi.SupportError, match="every cell"):
        phi.aipw("y ~ z | exposure(cluster, measure='any')", homes).fit().test_linear()


def test_named_tests_of_the_line_are_about_its_coefficients(homes):
    line = phi.aipw(ADJUSTED, homes).fit().linear()
    test = line.test_spillover()
    assert "linear summary" in test.null
    assert test.statistic == pytest.approx(line.wald_test("peer = 0, own_peer = 0").statistic)
