import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import pyhetint as phi

EXPOSURES = [(c, p) for c in range(2) for p in range(3)]


def label(effect, exposure, subset="child"):
    return f"{effect}_{subset}({exposure[0]},{exposure[1]})"


def with_exposure(data):
    by_role = data.assign(**{r: data.z * (data.role == r) for r in ("child", "parent")})
    totals = by_role.groupby("cluster")[["child", "parent"]].transform("sum")
    return data.join(totals - by_role[["child", "parent"]])


def test_direct_and_spillover_effects_add_up_at_equal_sizes(equal_fit):
    params, total = equal_fit.params, equal_fit.total().params
    for g in EXPOSURES[1:]:
        one = params[label("ADE", g)] + params[label("ASE0", g)]
        assert one == pytest.approx(params["ADE_child(0,0)"] + params[label("ASE1", g)], abs=1e-13)
        assert one == pytest.approx(total[label("total", g)], abs=1e-13)


def test_contrast_means_and_baseline_agree(equal_fit):
    difference = equal_fit.means().t_test("mean1_child(1,2) - mean1_child(0,1)")
    contrast = equal_fit.contrast((1, (1, 2)), (1, {"parent": 1, "child": 0}), subset="child")
    spillover = equal_fit.ase(z=1, baseline=(0, 1)).tidy().set_index("term").loc["ASE1_child(1,2)"]
    expected = pytest.approx([difference.effect.item(), difference.sd.item()])
    assert [contrast.params.item(), contrast.bse.item()] == expected
    assert [spillover.estimate, spillover.std_error] == expected
    assert spillover.baseline == (0, 1)


def test_a_spillover_averages_over_units_that_allow_both_cells(varying_fit):
    means = varying_fit.means().params
    naive = means["mean0_child(2,0)"] - means["mean0_child(0,0)"]
    assert abs(varying_fit.params["ASE0_child(2,0)"] - naive) > 1e-3


def test_impossible_effects_appear_nowhere(varying_fit, varying):
    listed = {*varying_fit.params.index, *varying_fit.skipped.term}
    assert listed == set(varying.truth.index)


def test_family_study():
    data = phi.simulate.households(1500, children=(1, 3), seed=1).data
    child = data.role == "child"
    data = data.assign(z=data.z * ~child, y=data.y.where(child), x=data.x.where(child))
    results = phi.aipw("y ~ z | exposure(cluster, subsets=role) + x", data).fit()
    assert list(results.params.index) == ["ASE0_child(0,1)", "ASE0_child(0,2)"]
    assert results.nobs == child.sum()
    with pytest.raises(phi.SupportError, match="no direct effect"):
        results.test_direct()


def test_observed_weights_and_their_sampling_error(equal, equal_fit):
    children = with_exposure(equal.data).query("role == 'child'")
    indicators = pd.get_dummies(children[["child", "parent"]].apply(tuple, axis=1)).astype(float)
    shares = indicators.mean().to_numpy()
    labels = [label("ADE", g) for g in indicators.columns]
    effects = equal_fit.params[labels].to_numpy()
    by_cluster = (indicators - shares).groupby(children.cluster).sum().to_numpy() / len(children)
    influence = equal_fit.influence()[labels].to_numpy() @ shares + by_cluster @ effects

    found = equal_fit.aggregate(over="exposure")
    assert list(found.params.index) == ["ADE_child", "ADE_parent"]
    assert found.params["ADE_child"] == pytest.approx(shares @ effects)
    assert found.bse["ADE_child"] == pytest.approx(np.linalg.norm(influence))


def test_uniform_and_given_weights(equal_fit):
    params = equal_fit.params
    assert equal_fit.aggregate(weights="uniform").params["ADE"] == pytest.approx(
        params.filter(like="ADE").mean()
    )
    given = equal_fit.aggregate("ase0", "exposure", {(0, 1): 1, (1, 0): 3})
    expected = equal_fit.t_test("0.25 * ASE0_child(0,1) + 0.75 * ASE0_child(1,0)")
    assert given.params["ASE0_child"] == pytest.approx(expected.effect.item())
    assert given.bse["ASE0_child"] == pytest.approx(expected.sd.item())
    across = equal_fit.aggregate(over="subset").params
    assert across["ADE(1,1)"] == pytest.approx(params.filter(regex=r"ADE.*\(1,1").mean())


def test_aggregate_onto_a_coarser_partition(equal_fit):
    found = equal_fit.aggregate(onto=["child", "parent"], weights="uniform").params
    assert list(found.index) == ["ADE(0)", "ADE(1)", "ADE(2)", "ADE(3)"]
    assert found["ADE(1)"] == pytest.approx(
        equal_fit.params.filter(regex=r"ADE.*\((0,1|1,0)").mean()
    )


def test_aggregate_says_what_it_left_out(varying):
    results = phi.aipw(varying.formula, varying.data, min_clusters=30).fit()
    left, kept = results.skipped.term.str.startswith("ADE").sum(), len(results.ade().params)
    with pytest.warns(phi.PyhetintWarning, match="share of the weight"):
        found = results.aggregate(weights="uniform")
    assert found.omitted_weight["ADE"] == pytest.approx(left / (left + kept))


def test_allocation_is_a_binomial_mix_of_means(equal_fit):
    means = equal_fit.means()
    table = means.tidy()
    child = (table.subset == "child").to_numpy()
    siblings, parents = np.array(table.exposure.tolist()).T

    def mix(z, to_child, to_parent):
        chance = binom.pmf(siblings, 2 - child, to_child) * binom.pmf(parents, 1 + child, to_parent)
        own = np.where(child, to_child, to_parent) if z is None else z
        return chance * np.where(table.z == 1, own, 1 - own) / 2

    found = equal_fit.allocation([0.3, {"child": 0.2, "parent": 0.7}])
    for term, weights in {
        "mean0(0.3)": mix(0, 0.3, 0.3),
        "mean(0.2/0.7)": mix(None, 0.2, 0.7),
        "direct(0.3)": mix(1, 0.3, 0.3) - mix(0, 0.3, 0.3),
        "indirect(0.2/0.7,0.3)": mix(0, 0.2, 0.7) - mix(0, 0.3, 0.3),
        "total(0.2/0.7,0.3)": mix(1, 0.2, 0.7) - mix(0, 0.3, 0.3),
        "overall(0.3,0.2/0.7)": mix(None, 0.3, 0.3) - mix(None, 0.2, 0.7),
    }.items():
        expected = means.t_test(weights)
        assert found.params[term] == pytest.approx(expected.effect.item())
        assert found.bse[term] == pytest.approx(expected.sd.item())
        assert found.t_test(term).tvalue.item() == pytest.approx(found.tvalues[term])


def test_allocation_far_from_the_data_is_skipped():
    data = phi.simulate.villages(100, seed=0).data
    found = phi.aipw("y ~ z | exposure(cluster) + x", data).fit().allocation([0.5, 1.0])
    assert "mean0(0.5)" in found.params
    assert "never seen" in found.skipped.set_index("term").reason["mean0(1)"]


def test_effects_by_group_and_on_the_treated_find_their_truth():
    design = phi.simulate.households(20_000, sex_effect=2.0, confounding=1.0, seed=2)
    data = design.data
    gain = design.potential_outcome(1, (1, 1)) - design.potential_outcome(0, (1, 1))
    child = (data.role == "child").to_numpy()
    # Without covariates in the outcome model, the weights alone must reach each target.
    for options in ({}, {"outcome_terms": "1"}):
        results = phi.aipw(design.formula + " + sex", data, **options).fit()
        for found, term, units in [
            (results.ade(target="treated"), "ADE_child(1,1)", child & (data.z == 1)),
            (results.ade(by="sex"), "ADE_child_1(1,1)", child & (data.sex == 1)),
        ]:
            assert abs(gain[units].mean() - gain[child].mean()) > 0.3
            assert abs(found.params[term] - gain[units].mean()) < 3 * found.bse[term]


def test_by_and_target_carry_over(equal_fit):
    grouped = equal_fit.ade(by="sex", target="treated")
    direct = equal_fit.aggregate(by="sex", target="treated")
    pd.testing.assert_series_equal(grouped.aggregate().params, direct.params)
    assert list(direct.params.index) == ["ADE_0", "ADE_1"]
    assert "mean0_child(0.5)" in equal_fit.allocation(0.5, by="role").params


def test_smoothing_within_one_level_is_that_level():
    data = phi.simulate.households(600, children=3, parents=0, seed=4).data
    results = phi.aipw('y ~ z | exposure(cluster, measure="share") + x', data).fit()
    narrow, wide = results.smoothed([0, 0.5], 0.1), results.smoothed(0.25, 0.5)
    np.testing.assert_allclose(narrow.params, results.params[narrow.params.index])
    np.testing.assert_allclose(narrow.bse, results.bse[narrow.params.index])
    assert wide.params["ADE(0.25)"] == pytest.approx(results.params[["ADE(0)", "ADE(0.5)"]].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.ase(baseline=(0, 7)), "7 is not a level of exposure to parent"),
        (lambda r: r.ase(baseline=1), "one number for each of child, parent"),
        (lambda r: r.ase(z=2), "z=2"),
        (lambda r: r.ade(by="x"), "qcut"),
        (lambda r: r.ade(target="controls"), "target="),
        (lambda r: r.contrast((1, (0, 0)), (1, (0, 0))), "different cells"),
        (lambda r: r.contrast((1, (0, 0)), (0, (0, 0)), subset="kid"), "child, parent"),
        (lambda r: r.contrast((1, (2, 2)), (0, (0, 0))), "No such effect is possible"),
        (lambda r: r.aggregate(weights={"kid": 1}), "'kid'"),
        (lambda r: r.aggregate(weights={"child": -1}), "0 or more"),
        (lambda r: r.aggregate(over="cells"), "over="),
        (lambda r: r.allocation([1.5]), "from 0 to 1"),
        (lambda r: r.allocation({"child": 0.5}), "each of child, parent"),
        (lambda r: r.smoothed(0.5), 'measure="share"'),
    ],
)
def test_bad_arguments_name_the_remedy(equal_fit, call, message):
    with pytest.raises(phi.PyhetintError, match=message):
        call(equal_fit)


def test_shares_without_any_supported_cell_are_smoothed():
    data = phi.simulate.villages(60, spillover=0, seed=0).data
    model = phi.aipw(
        'y ~ z | exposure(cluster, measure="share") + x + mean(x)', data, min_clusters=15
    )
    with pytest.warns(phi.PyhetintWarning, match="No single share has support"):
        results = model.fit()
    direct = results.tidy().query("effect == 'ADE'")
    assert len(direct) == 3
    assert (abs(direct.estimate - 1) < 3 * direct.std_error).all()
    np.testing.assert_allclose(results.smoothed(list(direct.exposure)).params, results.params)
