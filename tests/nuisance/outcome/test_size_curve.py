"""The terms that bend with the number of neighbours."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.curve import curve_terms

FORMULA = "y ~ z | exposure(c) + x"


def terms(clusters_by_size):
    sizes = np.array(list(clusters_by_size))
    composition = np.repeat(np.arange(len(sizes)), list(clusters_by_size.values()))
    return sizes, curve_terms(sizes[None], composition, np.arange(len(composition)))


def households(seed, count):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([2, 3, 4, 5, 6, 8], count, p=[0.3, 0.25, 0.17, 0.12, 0.1, 0.06])
    d = pd.DataFrame({"c": np.repeat(np.arange(count), sizes), "n": np.repeat(sizes, sizes)})
    d["x"], d["z"] = rng.normal(size=len(d)), 1 * (rng.random(len(d)) < 1 / d.n)
    d["g"] = d.groupby("c").z.transform("sum") - d.z
    return d.assign(y=d.z + 0.5 * d.g + d.x + rng.normal(size=len(d)))


def test_common_sizes_get_the_span_of_their_dummies():
    sizes, found = terms({1: 900, 2: 700, 3: 500, 4: 300, 5: 200, 7: 100, 9: 60})
    assert len(found) == 5 and np.linalg.matrix_rank([sizes**0, sizes, *found]) == 7


@pytest.mark.parametrize(
    "clusters", [{3: 900}, {2: 500, 3: 500}, {2: 500, 3: 500, 9: 4}, {1: 9, 2: 9, 3: 9}]
)
def test_no_terms_where_a_line_is_enough_or_all_that_the_data_carry(clusters):
    assert not len(terms(clusters)[1])


@pytest.mark.parametrize("outcome", ["cells", "pooled"])
def test_any_function_of_common_sizes_is_taken_out(outcome):
    d = households(0, 1_500)
    options = {"propensity": phi.Bernoulli(0.3), "outcome": outcome}
    first = phi.aipw(FORMULA, d, **options).fit()
    second = phi.aipw(FORMULA, d.assign(y=d.y + 20 * np.sin(2 * d.n)), **options).fit()
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)


def test_any_function_of_common_compositions_is_taken_out():
    rng = np.random.default_rng(0)
    a, b = rng.integers(1, 5, size=(2, 3_000))
    d = pd.DataFrame({"c": np.repeat(np.arange(3_000), a + b)})
    d["role"] = np.where(d.groupby("c").cumcount() < a[d.c], "a", "b")
    d["z"], d["y"] = rng.integers(2, size=len(d)), rng.normal(size=len(d))
    formula = 'y ~ z | exposure(c, subsets=role, measure="any")'
    first, second = (
        phi.aipw(formula, each, propensity=phi.Bernoulli(0.5)).fit()
        for each in (d, d.assign(y=d.y + 9 * (a == b)[d.c]))
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)


def test_a_large_cell_has_a_curve_of_its_own():
    d = households(1, 4_000)
    d["z"] = 1 * (np.random.default_rng(2).random(len(d)) < 0.75 / d.n + 0.2)
    gain = 6.0 * (d.n == 3)
    formula = "y ~ z | exposure(c, bins=[0]) + x"
    model = phi.aipw(formula, d.assign(y=d.x + d.z * gain), propensity=phi.Bernoulli(0.4))
    assert model.fit().params.iloc[0] == pytest.approx(gain.groupby(d.c).mean().mean())


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_loadings_near_a_cell_account_for_those_beyond_it(weights):
    design = phi.simulate.villages(150, size=(10, 40), seed=0)
    data = design.data.assign(w=1.0 + design.data.index % 3)
    (fitted,) = phi.aipw(design.formula, data, weights=weights).fit()._support.fit.strata
    cell, units = next(iter(fitted.stratum.cells.items()))
    values = np.random.default_rng(0).random(units.stop - units.start)
    imbalances = {cell: Imbalance.of(np.ones(len(data))).less(units, values)}
    _, whole = fitted.outcome.loadings(imbalances)
    near, loadings, beyond = fitted.outcome.loadings_near(imbalances)
    np.testing.assert_allclose(loadings, whole[near], atol=1e-10)
    assert beyond > 1e-3
    assert beyond == pytest.approx(whole @ whole - whole[near] @ whole[near])
