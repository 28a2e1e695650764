import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pyhetint.numerics.grouping import from_bits, to_bits
from pyhetint.numerics.imbalance import Imbalance, Target, add_runs

SEEDS, LINES = st.integers(0, 999), st.sampled_from([(), (3,)])
quick = settings(derandomize=True, deadline=None, max_examples=60)


@quick
@given(SEEDS, LINES, st.integers(0, 12), st.sampled_from([1, 4]), st.integers(0, 3))
def test_an_imbalance_has_the_totals_of_its_weights(seed, lines, first, n_classes, n_terms):
    rng = np.random.default_rng(seed)
    weights, classes = rng.random(12), rng.integers(n_classes, size=12)
    target, terms = Target(weights, classes, n_classes), rng.normal(size=(n_terms, 12))
    run, scattered = slice(first, 12), rng.permutation(12)[:5]
    shapes = n_classes, 1, 12 - first, 5, 12
    by_class, alike, on_run, on_scattered, on_all = (rng.normal(size=(*lines, n)) for n in shapes)
    expected = (by_class[..., classes] + alike) * weights + on_all
    expected[..., run] -= on_run
    expected[..., scattered] -= on_scattered

    parts = (
        target.times(by_class).less(run, on_run),
        target.times(alike).less(scattered, on_scattered),
        Imbalance.of(on_all),
    )
    found = Imbalance.sum(parts)
    np.testing.assert_allclose(found.by_unit(), expected, atol=1e-12)
    np.testing.assert_allclose(found.total()[..., 0], expected.sum(axis=-1), atol=1e-12)
    np.testing.assert_allclose(found.moments(terms), expected @ terms.T, atol=1e-12)
    assert found.magnitude() >= np.abs(expected).sum() - 1e-12


def test_remembered_totals_are_not_mixed_up_or_overwritten():
    imbalance = Target(np.array([1.0, 2.0]), np.array([0, 1]), 2).times(np.ones(2))
    for value in range(20):
        terms = np.full((1, 2), float(value))
        imbalance.moments(terms)[:] = -1.0
        assert imbalance.moments(terms) == [3.0 * value]


@quick
@given(LINES, st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4)), min_size=1, max_size=4))
def test_runs_add_up(lines, places):
    runs = [(slice(a, a + n), np.full((*lines, n), k + 1.0)) for k, (a, n) in enumerate(places)]
    expected, found = np.zeros((2, *lines, 10))
    for span, values in runs:
        expected[..., span] += values
    span, found[..., span] = add_runs(runs, 10)
    np.testing.assert_array_equal(found, expected)


@quick
@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=70))
def test_bits_meet_as_their_masks_do(pairs):
    first, second = np.array(pairs).T
    found = from_bits(to_bits(first) & to_bits(second), len(pairs))
    np.testing.assert_array_equal(found, first & second)
