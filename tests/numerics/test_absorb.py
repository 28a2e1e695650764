"""Least squares without dummies, against least squares with them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyhetint import DataError
from pyhetint.numerics import absorb, glm
from pyhetint.numerics.absorb import Dummies
from pyhetint.numerics.residuals import corrected_residuals


def dense(sets):
    return np.hstack([codes[:, None] == np.unique(codes) for codes in sets]) * 1.0


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.lists(st.integers(1, 60), min_size=1, max_size=3), st.booleans())
def test_fitted_values_are_those_of_dummies(seed, levels, iterate):
    rng = np.random.default_rng(seed)
    sets = [3 * rng.integers(count, size=90) for count in levels]
    y, weights = rng.normal(size=90), rng.uniform(0.2, 3, 90)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(absorb, "_MAX_DIRECT", 0 if iterate else 600)
        dummies = Dummies(sets, weights)
    root = np.sqrt(weights)
    effects, _, rank, _ = np.linalg.lstsq(dense(sets) * root[:, None], y * root, rcond=1e-10)
    found = dummies.spread(dummies.solve(dummies.sums(y * weights)))
    np.testing.assert_allclose(found, dense(sets) @ effects, atol=1e-8)
    assert dummies.rank >= rank if iterate and len(sets) > 2 else dummies.rank == rank


@pytest.mark.parametrize("breaks", [0, 7])
def test_levels_linked_in_a_chain_are_solved_in_few_steps(monkeypatch, breaks):
    rng, first = np.random.default_rng(0), np.arange(700).repeat(6)
    second = first + np.tile([0, 1], len(first) // 2) + first * breaks // 700
    sets, y = [first, rng.permutation(800)[second]], rng.normal(size=len(first))
    monkeypatch.setattr(absorb, "_MAX_STEPS", 20)
    left = Dummies(sets, None).within(y[None])[0]
    matrix = dense(sets)
    effects = np.linalg.lstsq(matrix.T @ matrix, y @ matrix, rcond=1e-12)[0]
    np.testing.assert_allclose(left, y - matrix @ effects, atol=1e-7)


def test_levels_that_cannot_be_solved_are_named(monkeypatch):
    for name in ("_MAX_DIRECT", "_MAX_BAND", "_SLOW", "_MAX_STEPS"):
        monkeypatch.setattr(absorb, name, 1)
    first, y = np.arange(50).repeat(4), np.random.default_rng(0).normal(size=(1, 200))
    with pytest.raises(DataError, match="person, month could not be told apart"):
        Dummies([first, first + np.arange(200) % 2], None, ["person", "month"]).within(y)


def test_the_correction_for_one_set_is_cr2():
    rng = np.random.default_rng(0)
    level, group, y = rng.integers(12, size=60), rng.integers(15, size=60), rng.normal(size=60)
    left = np.eye(60) - dense([level]) @ np.linalg.pinv(dense([level]))
    expected = np.empty(60)
    for units in map(np.flatnonzero, group == np.unique(group)[:, None]):
        values, vectors = np.linalg.eigh(left[np.ix_(units, units)])
        gain = np.where(values > 1e-9, values, 1) ** -0.5
        expected[units] = vectors * gain @ vectors.T @ (left @ y)[units]
    np.testing.assert_allclose(Dummies([level], None).correct(left @ y, group, 0.5), expected)


def test_a_regression_taken_in_parts_is_the_same(monkeypatch):
    rng = np.random.default_rng(1)
    terms, y, weights = rng.normal(size=(4, 300)), rng.normal(size=300), rng.uniform(1, 2, 300)
    sizes, groups = np.array([120, 180]), rng.integers(40, size=300)
    whole = glm.least_squares(terms, y, sizes, weights)
    monkeypatch.setattr(glm, "_COPIED", 100)
    parts = glm.least_squares(terms, y, sizes, weights)
    np.testing.assert_allclose(parts.slopes, whole.slopes)
    for each in (groups, np.sort(groups)):
        (alone,) = corrected_residuals([whole], [each])
        for found in corrected_residuals([parts, whole, parts], [each] * 3):
            np.testing.assert_allclose(found, alone, atol=1e-8)
