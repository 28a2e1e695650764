"""Sieves span what explicit polynomials and splines do, wherever the variables lie."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from tests.sample.frames import (
    HEAD,
    assert_same,
    assert_same_span,
    blank,
    fit,
    households,
    model_matrix,
    read,
)

DATA = households()
X, W = DATA.x.to_numpy(), DATA.w.to_numpy()
MOVED = [DATA, DATA.assign(x=X + 1e9, w=W * -1e-9)]


def powers(degree, x=X, w=W):
    orders = [(a, b) for a in range(degree + 1) for b in range(degree + 1 - a)]
    return np.column_stack([x**a * w**b for a, b in orders[1:]])


def splines(x, degree, knots):
    inner = np.quantile(x, np.arange(1, knots + 1) / (knots + 1))
    edges = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    return BSpline.design_matrix(x, edges, degree).toarray()


@pytest.mark.parametrize("data", MOVED)
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_power_series(data, degree):
    found = model_matrix(f"sieve(x, w, degree={degree})", data)
    assert found.shape == powers(degree).shape
    assert_same_span(found, powers(degree))


@pytest.mark.parametrize("data", MOVED)
@pytest.mark.parametrize(("degree", "knots"), [(1, 1), (2, 3), (3, 5)])
def test_splines(data, degree, knots):
    found = model_matrix(f"sieve(x, w, degree={degree}, basis='spline', knots={knots})", data)
    expected = [powers(degree), splines(X, degree, knots), splines(W, degree, knots)]
    assert_same_span(found, np.column_stack(expected))


def test_high_degrees_stay_orthonormal():
    found = model_matrix("sieve(x, degree=20)", MOVED[1])
    np.testing.assert_allclose(found.T @ found / len(found), np.eye(20), atol=1e-10)


def test_a_binary_variable_has_no_square():
    found = model_matrix("sieve(x, role)", DATA)
    assert found.shape[1] == 4
    assert_same_span(found, powers(2, w=(DATA.role == "child").to_numpy(float)))


def test_a_missing_value_costs_its_row():
    found = model_matrix("sieve(x, w)", blank(DATA, x=[0]))
    assert_same_span(found, powers(2)[1:])


def test_a_sieve_of_a_summary_has_its_indicator():
    assert_same_span(
        model_matrix("sieve(x, mean(x), degree=1)", DATA), model_matrix("x + mean(x)", DATA)
    )


def test_the_fit_is_that_of_the_explicit_terms():
    explicit = fit(DATA, f"{HEAD} + x * w + I(x**2) + I(w**2)")
    assert_same(fit(MOVED[1], f"{HEAD} + sieve(x, w)"), explicit)


def test_cross_validation_gets_one_design_per_degree():
    sample, _ = read(f"{HEAD} + x", DATA, outcome_terms="sieve(x, w, degree='cv')")
    assert [found.degree for found in sample.propensity_matrices] == [None]
    assert [found.degree for found in sample.outcome_matrices] == [1, 2, 3, 4, 5]
    for found in sample.outcome_matrices:
        assert_same_span(found.values.T, powers(found.degree))
