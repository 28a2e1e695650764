"""Arms and ineligibles, against means worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyhetint as phi
from pyhetint.errors import DataError, PyhetintError
from pyhetint.simulate import saturation

FORMULA = "y ~ z | exposure(cluster, given=saturation)"
BLOCKED = phi.TwoStage(strata="block")


def fit(data, design=BLOCKED, formula=FORMULA, estimator=phi.aipw, **options):
    return estimator(formula, data, propensity=design, **options).fit()


@pytest.fixture(scope="module")
def data():
    return saturation(60, size=(8, 20), saturations=(0, 0.5, 1), blocks=3, seed=0).data


def by_hand(data, first, second):
    """The blocked difference of the clusters' means in two cells, and Neyman's error."""
    shares = data.groupby("block").cluster.nunique() / data.cluster.nunique()
    cells = [
        data.query(cell).groupby(["block", "cluster"]).y.mean().groupby("block")
        for cell in (first, second)
    ]
    variance = sum(cell.var() / cell.size() for cell in cells) @ shares**2
    return (cells[0].mean() - cells[1].mean()) @ shares, np.sqrt(variance)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
def test_blocks_with_their_own_odds(data, estimator):
    results = fit(data, estimator=estimator)
    assert list(results.params.index) == ["ADE(0.5)", "ASE0(0.5)", "total(1)"]
    assert results.skipped.empty
    for effects, term, cell in [
        (results, "ASE0(0.5)", "saturation == 0.5 and z == 0"),
        (results, "total(1)", "saturation == 1"),
        (results.overall(), "overall(0.5)", "saturation == 0.5"),
    ]:
        estimate, error = by_hand(data, cell, "saturation == 0")
        assert effects.params[term] == pytest.approx(estimate)
        assert effects.bse[term] == pytest.approx(error, rel=0.08)


def test_matched_pairs_have_the_error_of_their_differences():
    data = saturation(40, size=10, saturations=(0, 1), blocks=20, block_effect=3, seed=1).data
    differences = data.pivot_table("y", "block", "saturation").diff(axis=1)[1]
    results = fit(data)
    assert results.params["total(1)"] == pytest.approx(differences.mean())
    assert results.bse["total(1)"] == pytest.approx(differences.sem(), rel=0.03)


def test_a_block_without_an_arm_is_left_out_of_its_effects(data):
    results = fit(data.query("block > 0 or saturation < 1"))
    expected, _ = by_hand(data.query("block > 0"), "saturation == 1", "saturation == 0")
    assert results.params["total(1)"] == pytest.approx(expected)
    assert any("absent from 1 of 3 strata" in note for note in results.notes)


def test_a_stray_treated_control_gives_no_direct_effect(data):
    stray = data.copy()
    stray.loc[stray.saturation.idxmin(), "z"] = 1
    results = fit(stray)
    assert list(results.params.index) == list(fit(data).params.index)
    np.testing.assert_allclose(results.params, fit(data).params, atol=0.03)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_order_and_names_do_not_matter(data, seed):
    rng = np.random.default_rng(seed)
    arms = pd.cut(data.saturation, [-1, 0, 0.5, 1], labels=["none", "half", "all"])
    renamed = data.assign(
        cluster=rng.permutation(60)[data.cluster],
        block=rng.permutation(list("abc"))[data.block],
        saturation=arms,
    )
    found, expected = fit(renamed.sample(frac=1, random_state=seed)), fit(data)
    assert list(found.params.index) == ["ADE(half)", "ASE0(half)", "total(all)"]
    np.testing.assert_allclose(found.cov_params(), expected.cov_params())
    np.testing.assert_allclose(found.params, expected.params)


@pytest.fixture(scope="module")
def mixed():
    return saturation(60, size=(16, 24), saturations=(0, 0.5), eligible=0.6, seed=2).data


def test_the_ineligible_count_only_where_they_can_be(mixed):
    results = fit(mixed, phi.TwoStage(eligible="eligible"), average="unit")
    offered = mixed.query("saturation > 0 and eligible == 1")
    sizes = offered.groupby("cluster").size()
    differences = offered.pivot_table("y", "cluster", "z").diff(axis=1)[1]
    assert results.params["ADE(0.5)"] == pytest.approx(np.average(differences, weights=sizes))
    assert any("leaves out the ineligible" in note for note in results.notes)


def test_a_subset_that_is_never_treated_is_taken_as_ineligible(mixed):
    formula = FORMULA.replace(")", ", subsets=group)")
    told = fit(mixed, phi.TwoStage(eligible="eligible"), formula)
    found = fit(mixed, phi.TwoStage(), formula)
    pd.testing.assert_series_equal(found.params, told.params)
    assert "ASE0_ineligible(0.5)" in told.params
    assert not any("ineligible" in note for note in told.notes if "Each effect" in note)
    assert any("taken as ineligible" in note for note in found.notes)


@pytest.mark.parametrize(
    "design",
    [
        phi.Bernoulli(0.5, eligible="eligible"),
        phi.CompleteRandomization(eligible="eligible"),
        phi.TwoStage([0.3, 0.7], [0.5, 0.5], eligible="eligible"),
        phi.TwoStage([0.5], [1], "complete", eligible="eligible"),
        phi.KnownPropensity("p", eligible="eligible"),
    ],
    ids=repr,
)
def test_every_design_compares_the_eligible_alone(design):
    rng, n = np.random.default_rng(3), 600
    data = pd.DataFrame({"cluster": np.arange(n) // 6, "z": [1, 0, 1, 0, 0, 0] * (n // 6)})
    data["eligible"] = data.index % 6 < 4
    data["y"], data["p"] = rng.normal(size=n) + 9 * data.eligible, 1 - data.eligible / 2
    formula = "y ~ z | exposure(cluster, measure='none')"
    expected = data[data.eligible].groupby("z").y.mean().diff()[1]
    assert fit(data, design, formula).params.item() == pytest.approx(expected)
    data.loc[4, "z"] = 1
    with pytest.raises(DataError, match="eligible='eligible' is 0 for a treated unit"):
        fit(data, design, formula)


@pytest.mark.parametrize(
    ("exposure", "design", "message"),
    [
        ("cluster", BLOCKED, r"given=saturation\)', data, propensity=phi.TwoStage\(strata='block'"),
        ("cluster, given=saturation", phi.Bernoulli(0.5), r"write propensity=phi.TwoStage\(\)"),
        ("cluster, given=odd", BLOCKED, "varies within clusters"),
        ("cluster, given=saturation", phi.TwoStage(strata="odd"), "differs from the rest"),
        ("cluster, given=saturation", phi.TwoStage([0, 1], [0.5, 0.5]), "do not match"),
    ],
)
def test_a_design_that_does_not_suit_says_what_would(data, exposure, design, message):
    with pytest.raises(PyhetintError, match=message):
        fit(data.assign(odd=data.index % 2), design, f"y ~ z | exposure({exposure})")
