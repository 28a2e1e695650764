"""What each kind of missing value costs."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from tests.sample.frames import (
    FORMULA,
    HEAD,
    assert_same,
    blank,
    fit,
    households,
    model_matrix,
    read,
)

DATA = households(sizes=(3, 4))
OTHERS = DATA.id != 5


@pytest.mark.parametrize("name", ["y", "k"])
def test_a_unit_without_outcome_or_covariate_stays_a_neighbour(name):
    results = fit(blank(DATA, **{name: [5]}), propensity=phi.Bernoulli(0.5))
    assert_same(results, fit(DATA, focal=OTHERS, propensity=phi.Bernoulli(0.5)))
    assert dict(results.dropped) == {f"missing {name}": 1}


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "bs(x, df=4)", "poly(x, 2)", "I(x > 1)"])
def test_one_nan_under_a_transform_costs_only_that_unit(term, engine):
    holed = blank(DATA, x=[5])
    found, expected = (model_matrix(term, d, formula_engine=engine) for d in (holed, DATA[OTHERS]))
    np.testing.assert_allclose(found, expected)
    sample, source = read(f"{HEAD} + {term}", holed, formula_engine=engine)
    np.testing.assert_array_equal(sample.exposure, read(HEAD, DATA)[0].exposure)
    np.testing.assert_array_equal(sample.averaged, OTHERS)
    assert source.dropped == {"missing x": 1}


@pytest.mark.parametrize("name", ["z", "role"])
def test_an_unknown_treatment_or_subset_costs_the_cluster(name):
    cluster = DATA.hh == DATA.hh[5]
    with pytest.warns(phi.PyhetintWarning, match=f"missing {name} leaves the neighbours' exposure"):
        results = fit(blank(DATA, **{name: [5]}))
    assert_same(results, fit(DATA[~cluster]))
    assert list(dict(results.dropped).values()) == [1, cluster.sum() - 1]


def test_without_interference_an_unknown_treatment_costs_one_row():
    formula = "y ~ z | exposure(hh, measure='none') + x"
    assert_same(fit(blank(DATA, z=[5]), formula), fit(DATA[OTHERS], formula))


def test_missing_ids_form_no_cluster():
    results = fit(blank(DATA, hh=[5, 50, 90], z=[90]))
    assert_same(results, fit(DATA.drop([5, 50, 90])))
    assert dict(results.dropped) == {"missing hh": 3}


@pytest.mark.parametrize("name", ["y", "z", "hh", "role", "x", "w"])
def test_raise(name):
    with pytest.raises(phi.DataError, match=f"'{name}' is missing in row 5.*missing=\"drop\""):
        phi.aipw(f"{HEAD} + x + mean(w)", blank(DATA, **{name: [5]}), missing="raise")


def test_columns_that_are_not_used_cost_nothing():
    assert not read(FORMULA, blank(DATA, w=[5], area=[6]), missing="raise")[1].dropped


def test_summaries_say_whom_they_pass_over():
    sample, source = read(f"{HEAD} + mean(x)", blank(DATA, x=[5]))
    assert sample.averaged.all()
    assert source.notes[0].text == "Neighbour summaries pass over rows without x (1)."


def test_weights_and_focal_marks():
    data = DATA.assign(k=DATA.k.mask(DATA.id == 1, 0), pick=DATA.id != 2)
    sample, source = read(HEAD, blank(data, k=[3], pick=[4]), weights="k", focal="pick")
    assert source.dropped == {"missing pick": 1, "not focal": 1, "missing k": 1, "zero weight": 1}
    assert list(np.flatnonzero(~sample.averaged)) == [1, 2, 3, 4]


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
def test_the_family_study(estimator):
    rng = np.random.default_rng(3)
    x = rng.normal(size=1500)
    mother, father = rng.random((2, 1500)) < 0.3 + 0.15 * np.tanh(x)
    y = 2 * x + 1.0 * mother + 0.5 * father + rng.normal(0, 0.3, 1500)
    data = pd.concat(
        [
            pd.DataFrame({"role": "child", "z": False, "y": y, "x": x}),
            pd.DataFrame({"role": "mother", "z": mother}),
            pd.DataFrame({"role": "father", "z": father}),
        ]
    ).rename_axis("family")
    formula = "y ~ z | exposure(family, subsets=role)"
    results = estimator(f"{formula} + x", data).fit()
    labels = ["ASE0_child(0,0,1)", "ASE0_child(0,1,0)", "ASE0_child(0,1,1)"]
    assert list(results.params.index) == labels
    assert (abs(results.params - [1.0, 0.5, 1.5]) < 3 * results.bse).all()
    assert results.nobs == 1500
    assert "ASE0_child" in str(results.summary())
    strict = estimator(f"{formula} + x", data, focal=data.role == "child", missing="raise")
    assert_same(strict.fit(), results)
    assert_same(estimator(f"{formula} + x + mean(x, by=role)", data).fit(), results)
    means = pd.Series(y).groupby([father, mother]).mean().to_numpy()
    if estimator is phi.aipw:
        np.testing.assert_allclose(estimator(formula, data).fit().params, means[1:] - means[0])
