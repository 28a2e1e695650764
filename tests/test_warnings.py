"""Models that would mislead say so, and sound ones stay quiet."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyhetint as phi

PLAIN = "y ~ z | exposure(cluster) + x"
pytestmark = pytest.mark.filterwarnings("error::pyhetint.errors.PyhetintWarning")


@pytest.fixture(scope="module")
def pairs():
    return phi.simulate.households(600, children=2, parents=0, seed=3).data


@pytest.mark.parametrize("propensity", ["logit", "mixed"])
def test_size_that_predicts_treatment_needs_no_term(propensity):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 4, 2000)
    size = sizes.repeat(sizes)
    z = rng.logistic(size=len(size)) < (size - 2) / 2
    cluster, y = np.arange(2000).repeat(sizes), z + size + rng.normal(size=len(size))
    data = pd.DataFrame({"cluster": cluster, "z": z, "y": y})
    res = phi.ipw("y ~ z | exposure(cluster)", data, propensity=propensity).fit()
    assert res.params["ADE(0)"] == pytest.approx(1, abs=3 * res.bse["ADE(0)"])


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize("term", ["exposure", "total", "copy"])
def test_covariates_made_from_the_treatment(pairs, estimator, term):
    data = phi.add_exposure(PLAIN, pairs).eval("total = exposure + z").eval("copy = 2 * z + x")
    with pytest.warns(phi.PyhetintWarning) as caught:
        estimator(f"{PLAIN} + {term}", data).fit()
    assert any(f"through {term}," in str(each.message) for each in caught)


def test_fixed_effects_for_the_clusters_themselves(pairs):
    with pytest.raises(phi.SupportError, match="unidentified"):
        phi.ols(PLAIN + " + C(cluster)", pairs.head(120)).fit()
    assert not phi.ols(PLAIN + " + C(cluster // 10)", pairs.head(120)).fit().notes


def test_a_power_lost_to_rounding(pairs):
    data = pairs.assign(far=pairs.x + 1e6, copy=2 * pairs.x + 1e9)
    with pytest.warns(phi.PyhetintWarning, match="not exactly one: I"):
        phi.aipw("y ~ z | exposure(cluster) + far + I(far**2)", data).fit()
    assert "other terms: copy" in phi.aipw(PLAIN + " + copy", data).fit().notes[0]


def test_a_matrix_that_fits_the_rows_better_than_the_ids(pairs):
    data = pairs.assign(id=range(len(pairs))).sample(frac=1, random_state=0)
    by_id = sparse.csr_array(sparse.kron(sparse.eye(600), [[0, 1], [1, 0]]))
    formula = "y ~ z | exposure(cluster, network=matrix, unit=id) + x"
    matrix = by_id
    pd.testing.assert_series_equal(
        phi.aipw(formula, data).fit().params, phi.aipw(PLAIN, data).fit().params
    )
    matrix = matrix[data.id.to_numpy()][:, data.id.to_numpy()]
    with pytest.warns(phi.PyhetintWarning, match="leave out unit="):
        phi.aipw(formula, data).fit()


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ols])
def test_an_allocation_cannot_rest_on_one_cluster(pairs, estimator):
    both = pairs.groupby("cluster").z.transform("min") == 1
    data = pairs[~both | (pairs.cluster == pairs.cluster[both].min())]
    found = estimator(PLAIN, data).fit().allocation([0.04, 0.6])
    assert "direct(0.04)" in found.params
    assert "60% of its weight" in found.skipped.set_index("term").reason["direct(0.6)"]


def test_a_baseline_is_handed_on_and_stated(equal_fit):
    direct = equal_fit.aggregate("ase0", baseline=(0, 1))
    chained = equal_fit.ase(baseline=(0, 1)).aggregate("ase0")
    pd.testing.assert_series_equal(direct.params, chained.params)
    assert "against exposure (0,1)" in str(chained.summary())
    assert chained.params["ASE0"] < equal_fit.aggregate("ase0").params["ASE0"] - 0.3


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda d: phi.aipw(PLAIN, d).fit(cov_kwds={"groups": d.cluster % 2}), "only 2 groups"),
        (lambda d: phi.aipw(PLAIN, d, focal=d.cluster < 4).fit(), "^Most rows"),
        (lambda d: phi.aipw(PLAIN, d, cov_type="score"), r"belongs to fit\(\)"),
        (lambda d: phi.aipw(PLAIN, d, propensity=0.5), "Bernoulli"),
        (lambda d: phi.aipw(PLAIN, d).fit(use_t=False), "leave out use_t"),
        (lambda d: phi.compare(*[phi.aipw(PLAIN, d).fit(use_t=True)] * 2), "one list"),
        (lambda d: phi.aipw(PLAIN, d).fit().plot([1, 2]), "one matplotlib Axes"),
    ],
)
def test_errors_point_the_right_way(pairs, call, remedy):
    with pytest.raises(phi.PyhetintError, match=remedy):
        call(pairs)
