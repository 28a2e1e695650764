"""The aggregate over exposures is the average effect, although sizes vary and modify it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyhetint as phi
from tests.estimation.studies import assert_near, cluster_mean, others, units


@pytest.fixture(scope="module")
def homes():
    d = units(np.random.default_rng(0).integers(2, 6, 3000))
    d["z"] = 1 * (d.u < expit(0.4 * d.x))
    d["role"] = np.where(d.groupby("c").cumcount() < 1, "head", "other")
    d["group"], d["w"], d["id"] = d.index % 2, 1 + d.c % 3 + d.n, d.index
    d["effect"] = 2 - 0.4 * d.n + 0.2 * others(d, d.z)
    return d.assign(y=d.z * d.effect + d.x + 0.1 * d.e)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("term", ["", ", subsets=role", ", bins=[0, 1, 2]", ", measure='any'"])
def test_each_cluster_counts_once(homes, estimator, term):
    found = estimator(f"y ~ z | exposure(c{term}) + x", homes).fit().aggregate()
    assert_near(found, "ADE", cluster_mean(homes, homes.effect), 0.04)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"by_size": "separate"}])
def test_each_unit_counts_by_its_weight(homes, options):
    found = phi.aipw("y ~ z | exposure(c) + x", homes, average="unit", **options).fit().aggregate()
    weights = homes.w if "weights" in options else None
    assert_near(found, "ADE", np.average(homes.effect, weights=weights), 0.02)


def test_a_regression_that_is_right(homes):
    found = phi.ols("y ~ z | exposure(c) + x + count()", homes, spec="full").fit().aggregate()
    assert_near(found, "ADE", cluster_mean(homes, homes.effect), 0.02)


def test_groups_and_the_treated(homes):
    res = phi.aipw("y ~ z | exposure(c) + x", homes, average="unit").fit()
    assert_near(res.aggregate(by="group"), "ADE_1", homes.effect[homes.group == 1].mean(), 0.02)
    assert_near(res.aggregate(target="treated"), "ADE", homes.effect[homes.z == 1].mean(), 0.02)


def test_a_network_of_varying_degree(homes):
    pairs = pd.merge(homes[["c", "id"]], homes[["c", "id"]], on="c").query("id_x != id_y")
    ties = pairs[["id_x", "id_y"]]  # noqa: F841
    found = phi.aipw("y ~ z | exposure(c, network=ties, unit=id) + x", homes).fit().aggregate()
    assert_near(found, "ADE", cluster_mean(homes, homes.effect), 0.02)


def test_spillovers_average_over_the_exposed(homes):
    found = phi.aipw("y ~ z | exposure(c) + x", homes, average="unit").fit().aggregate("ase1")
    count = others(homes, homes.z)
    assert_near(found, "ASE1", 0.2 * count[count > 0].mean(), 0.02)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_merged_exposures_average_all_who_could_have_them(homes, target):
    merged = phi.aipw("y ~ z | exposure(c) + x", homes).fit().ade(target=target)
    res = phi.aipw("y ~ z | exposure(c, subsets=role) + x", homes).fit()
    found = res.aggregate(onto=["head", "other"], target=target)
    for label in ("ADE(0)", "ADE(1)", "ADE(2)"):
        assert abs(found.params[label] - merged.params[label]) < 0.015
        assert 0.8 < found.bse[label] / merged.bse[label] < 1.25


def test_merging_nothing_changes_nothing(homes):
    res = phi.aipw("y ~ z | exposure(c, subsets=role) + x", homes).fit()
    found = res.aggregate(onto=[["head"], ["other"]])
    assert np.allclose(found.params, res.params[found.params.index])
    assert np.allclose(found.bse, res.bse[found.params.index])
