"""The array routines under the default models, against slower ways to the same numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from threadpoolctl import ThreadpoolController

from pyhetint._parallel import in_threads
from pyhetint.numerics import softmax, softmax_curvature
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.glm import Projection
from pyhetint.numerics.grouping import Groups, compress, group_sums, stable_order
from pyhetint.numerics.leverage import correct
from pyhetint.numerics.newton import ROUGH_ENOUGH
from pyhetint.numerics.poisson_binomial import leave_one_out, poisson_binomial
from pyhetint.numerics.softmax_masses import Masses
from pyhetint.numerics.standardize import cross_products, standardize, whiten

CHANCES = st.one_of(st.sampled_from([0.0, 1.0, 0.5, 1e-9, 1 - 1e-9]), st.floats(1e-4, 1 - 1e-4))


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(CHANCES, min_size=1, max_size=30))
def test_leaving_a_trial_out_is_accurate_in_both_tails(chances):
    trials = np.array(chances)[:, None]
    found = leave_one_out(trials, poisson_binomial(trials))[..., 0]
    for left_out in range(len(chances)):
        expected = np.ones(1)
        for chance in np.delete(chances, left_out):
            expected = np.convolve(expected, [1 - chance, chance])
        np.testing.assert_allclose(found[:, left_out], expected, rtol=1e-9, atol=1e-290)


@pytest.mark.parametrize(("units", "blocks"), [(60, 6), (60, 40), (20_000, 12_000)])
@pytest.mark.parametrize("power", [0.5, 1.0])
def test_leverage_correction_is_a_matrix_power(units, blocks, power):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(units, 3)))[0].T
    residual, block = rng.normal(size=units), rng.integers(blocks, size=units)
    found, _ = correct(basis, residual, block, power)
    for own in (block == value for value in np.unique(block)[:40]):
        rest = np.eye(own.sum()) - basis[:, own].T @ basis[:, own]
        expected = linalg.fractional_matrix_power(rest, -power) @ residual[own]
        np.testing.assert_allclose(found[own], expected, atol=1e-8)


def test_standardize_drops_only_aliased_terms():
    x, w = np.random.default_rng(0).normal(size=(2, 100))
    values = np.array([x + 1e9, np.full(100, 0.1), 2 * x, w * 1e-9, x - w, np.zeros(100)])
    expected = [(term - term.mean()) / term.std() for term in (x, w)]
    np.testing.assert_allclose(standardize(values), expected, atol=1e-6)


def test_every_route_through_the_softmax_reaches_one_maximum(monkeypatch):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(2, 8000))
    chosen = np.argmax(rng.normal(size=(5, 2)) @ terms + rng.gumbel(size=(5, 8000)), axis=0)
    order = np.argsort(chosen)
    terms, chosen, base = whiten(standardize(terms))[:, order], chosen[order], np.ones((5, 8000))
    for limit in (600, 0):
        monkeypatch.setattr(softmax, "MAX_DENSE", limit)
        monkeypatch.setattr(softmax_curvature, "MAX_DENSE", limit)
        monkeypatch.setattr(softmax, "_WORTH_DENSE", limit)
        model = softmax.Softmax(base, terms, chosen, None)
        coefficients, converged, _ = model.fit()
        gradient = ((chosen == np.arange(5)[:, None]) - model.probabilities(coefficients)) @ terms.T
        assert converged
        np.testing.assert_allclose(gradient, coefficients * [0, 20, 20], atol=1e-3)


@pytest.mark.parametrize("smallest", [1.0, 1e-60])
def test_a_large_softmax_gives_the_probabilities_of_double_precision(monkeypatch, smallest):
    rng, size = np.random.default_rng(1), ROUGH_ENOUGH
    terms = rng.normal(size=(2, size))
    chosen = np.argmax(rng.normal(size=(5, 2)) @ terms + rng.gumbel(size=(5, size)), axis=0)
    order = np.argsort(chosen)
    terms, chosen, base = whiten(standardize(terms))[:, order], chosen[order], np.ones((5, size))
    base[0, 0] = smallest
    model = softmax.Softmax(base, terms, chosen, None)
    *_, found = model.fit()
    monkeypatch.setattr(softmax, "WORTH_ROUGH", np.inf)
    mass = base * np.exp(model.fit()[0] @ terms)
    np.testing.assert_allclose(found, mass[chosen, np.arange(size)] / mass.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("shape", [(0, 9_000), (3, 9_000), (3, 50), (7, 9_000)])
def test_cross_products_are_those_of_every_pair_of_lines(shape):
    lines = np.random.default_rng(0).normal(size=shape)
    expected = np.einsum("iu,ju->ij", lines, lines)
    np.testing.assert_allclose(cross_products(lines), expected, atol=1e-9)


def test_a_wide_softmax_takes_few_steps_when_size_rules_classes_out(monkeypatch):
    rng, classes = np.random.default_rng(0), np.arange(24)[:, None]
    size = rng.integers(1, 7, 20_000)
    chosen = rng.integers(4 * size)
    order = np.argsort(chosen)
    terms = whiten(standardize(np.vstack([rng.normal(size=(29, 20_000)), size])))[:, order]
    model = softmax.Softmax(1.0 * (classes < 4 * size[order]), terms, chosen[order], None)
    objective, steps = softmax.Softmax._objective, []
    monkeypatch.setattr(softmax.Softmax, "_objective", lambda *a: steps.append(1) or objective(*a))
    coefficients, converged, _ = model.fit()
    gradient = ((chosen[order] == classes) - model.probabilities(coefficients)) @ terms.T
    assert converged
    assert len(steps) < 40
    np.testing.assert_allclose(gradient[:, 1:], 20 * coefficients[:, 1:], atol=1e-2)


def test_a_large_softmax_takes_few_steps_beside_rare_levels(monkeypatch):
    rng, size, n_classes = np.random.default_rng(0), 30_000, 56
    dummies = rng.random((10, size)) < np.geomspace(1e-4, 2e-3, 10)[:, None]
    terms = whiten(standardize(np.vstack([rng.normal(size=size), dummies])))
    chosen = np.sort(rng.integers(n_classes, size=size))
    model = softmax.Softmax(np.ones((n_classes, size)), terms, chosen, None)
    objective, steps = softmax.Softmax._objective, []
    monkeypatch.setattr(softmax.Softmax, "_objective", lambda *a: steps.append(1) or objective(*a))
    coefficients, converged, _ = model.fit()
    indicators = chosen == np.arange(n_classes)[:, None]
    gradient = (indicators - model.probabilities(coefficients)) @ terms.T
    assert converged
    assert len(steps) < 150
    np.testing.assert_allclose(gradient[:, 1:], 20 * coefficients[:, 1:], atol=1e-2)


@pytest.mark.parametrize("largest", [3, 300, 70_000, 2**40])
def test_stable_order_is_a_stable_sort(largest):
    codes = np.random.default_rng(0).integers(largest, size=50).repeat(4)[::-1]
    np.testing.assert_array_equal(stable_order(codes), np.argsort(codes, kind="stable"))


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(st.integers(0, 5) | st.integers(0, 5_000), min_size=1, max_size=30), st.booleans())
def test_codes_and_their_sums_in_any_order(values, ascending):
    key = np.array(sorted(values) if ascending else values)
    distinct, expected = np.unique(key, return_inverse=True)
    codes, count = compress(key)
    assert (codes.tolist(), count) == (expected.tolist(), len(distinct))
    lines = np.arange(2.0 * len(key)).reshape(2, -1)
    np.testing.assert_allclose(group_sums(codes, lines), lines @ (key[:, None] == distinct))


@pytest.mark.parametrize("bad", [0, 4, 8])
def test_threads_keep_the_order_and_pass_an_error_on(bad):
    assert in_threads(str, range(9), 10**6) == list("012345678")
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda number: 1 / (number - bad), range(9), 10**6)


def test_two_threads_share_those_of_blas_and_give_them_back():
    blas = ThreadpoolController().select(user_api="blas")

    def threads(_=None):
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        usual = threads()
        nested = in_threads(lambda _: in_threads(threads, range(2), 10**6), range(2), 10**6)
        assert nested == [[{1} if usual else set()] * 2] * 2
        assert threads() == usual


@pytest.mark.parametrize(("precision", "accuracy"), [(np.float32, 5e-6), (np.float64, 1e-13)])
def test_masses_carried_from_step_to_step_are_the_exponentials(precision, accuracy):
    rng = np.random.default_rng(0)
    terms, base = rng.standard_t(5, size=(3, 400)), rng.random((4, 400))
    masses = Masses(base, terms, np.linalg.norm(terms, axis=0).max(), precision)
    coefficients = np.zeros((4, 3))
    for size in (0, 0.3, *np.geomspace(0.1, 1e-9, 17), 0.3):
        coefficients = coefficients + size * rng.normal(size=(4, 3))
        found = np.hstack([block.mass for block in masses.at(coefficients)])
        np.testing.assert_allclose(found, base * np.exp(coefficients @ terms), rtol=accuracy)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 30)), min_size=1, max_size=8))
def test_groups_are_summed_however_their_units_lie(runs):
    codes = np.repeat(*np.transpose(runs))
    values, groups = np.random.default_rng(0).normal(size=len(codes)), Groups(codes, 6)
    expected = [values[codes == code].sum() for code in range(6)]
    others = ((codes == codes[:, None]) & ~np.eye(len(codes), dtype=bool)) @ values
    np.testing.assert_allclose(groups.sums(values), expected, atol=1e-12)
    np.testing.assert_allclose(groups.others(values), others, atol=1e-12)


@pytest.mark.parametrize("count", range(5))
def test_a_projection_on_its_leading_terms_is_their_own_regression(count):
    rng = np.random.default_rng(0)
    x, w, v, y = rng.normal(size=(4, 50))
    terms, weights = np.array([x, w, x - w, v]), rng.uniform(0.5, 2, 50)
    found = Projection(terms, np.array([20, 30]), weights).leading(count).fit(y)
    matrix = np.vstack([np.arange(50) < 20, np.arange(50) >= 20, terms[:count]]).T
    root = np.sqrt(weights)
    expected = y - matrix @ np.linalg.lstsq(matrix * root[:, None], y * root, rcond=1e-10)[0]
    np.testing.assert_allclose(found.residual, expected, atol=1e-10)


def test_affine_values_add_up_on_the_same_terms_or_on_others():
    rng = np.random.default_rng(0)
    terms, others, level = rng.normal(size=(3, 9)), rng.normal(size=(1, 9)), rng.normal(size=9)
    total = Affine.on(terms, 1.0, np.array([2.0])) + Affine.on(terms, 0.5, np.array([3.0]), first=2)
    total = total + Affine.of(level) + Affine(0.0, np.array([4.0]), others)
    expected = 1.5 + 2 * terms[0] + 3 * terms[2] + level + 4 * others[0]
    np.testing.assert_allclose(total.values(), expected)
    np.testing.assert_allclose(total.values(np.array([7, 2])), expected[[7, 2]])
