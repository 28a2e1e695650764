"""Standard errors where one cluster is heavy, a group is unlike the rest, or events are few."""

import numpy as np
import pytest

import pyhetint as phi
from tests.estimation.studies import others, units

PLAIN = "y ~ z | exposure(c) + x"


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
def test_a_heavy_cluster_leaves_the_variance_unbiased(estimator):
    """The variance is quadratic in y, so its mean under white noise is a sum over unit vectors."""
    d = units([1] * 10).assign(z=[0, 1] * 5, p=0.8 / np.array([16, 9, 1, 1, 1, 2, 1, 1, 1, 1]))
    options = {"propensity": phi.KnownPropensity("p")}
    formula, base = "y ~ z | exposure(c, measure='none')", 1e-4 * d.e
    fits = [estimator(formula, d.assign(y=y + base), **options).fit() for y in np.eye(10)]
    true, estimated = np.sum([[res.params["ADE"] ** 2, res.bse["ADE"] ** 2] for res in fits], 0)
    assert 0.98 < estimated / true < 1.35


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("target", ["all", "treated"])
def test_a_groups_own_level_adds_nothing_to_its_errors(estimator, target):
    d = units([3] * 1500).assign(z=lambda d: 1 * (d.u < 0.5), group=lambda d: 1 * (d.index % 7 < 1))
    d["y"] = d.z + 0.5 * others(d, d.z) + d.e
    level, shifted = (
        estimator(PLAIN, frame).fit().ade(by="group", target=target).bse
        for frame in (d, d.assign(y=d.y + 3 * d.group))
    )
    np.testing.assert_allclose(shifted, level, rtol=0.12)


@pytest.fixture(scope="module")
def rare():
    d = units([3] * 600).assign(z=lambda d: 1 * (d.u < 0.2))
    d["y"] = 1 * ((d.e > 1.7) & (others(d, d.z) < 2))
    return d


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw])
@pytest.mark.parametrize("outcome", ["y", "I(1 - y)", "I(50 * y * abs(x) + 3)"])
@pytest.mark.parametrize("cov_type", ["cluster", "score"])
def test_a_cell_without_events_is_not_certain(rare, estimator, outcome, cov_type):
    res = estimator(f"{outcome} ~ z | exposure(c) + x", rare).fit(cov_type=cov_type)
    assert res.pvalues["ASE0(2)"] > 0.05
    assert any("few or no events" in note and "untreated at (2)" in note for note in res.notes)


def test_a_regression_with_a_term_for_that_cell(rare):
    assert phi.ols(PLAIN, rare, spec="saturated").fit().pvalues["ASE0(2)"] > 0.05


def test_common_events_get_no_floor(rare):
    res = phi.aipw(PLAIN, rare.assign(y=1 * (rare.e > 0), z=1 * (rare.u < 0.5))).fit()
    assert not any("events" in note for note in res.notes)


@pytest.mark.parametrize(
    ("terms", "spec", "warns"),
    [("", "full", 1), ("+ group", "saturated", 1), ("+ group", "full", 0)],
)
def test_a_regression_says_when_it_cannot_tell_groups_apart(terms, spec, warns):
    d = units([3] * 200).assign(z=lambda d: 1 * (d.u < 0.5), group=lambda d: d.index % 2)
    found = phi.ols(PLAIN + terms, d.assign(y=d.z * d.group + d.e), spec=spec).fit().ade(by="group")
    assert sum("groups of by=" in note for note in found.notes) == warns
