import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pyhetint.numerics.imbalance import Imbalance


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 999), st.sampled_from([(), (3,)]), st.integers(0, 12))
def test_an_imbalance_has_the_totals_of_its_weights(seed, lines, first):
    rng = np.random.default_rng(seed)
    target, terms = rng.normal(size=(*lines, 12)), rng.normal(size=(4, 12))
    run, scattered = slice(first, 12), rng.permutation(12)[:5]
    less = rng.normal(size=(*lines, 12 - first)), rng.normal(size=(*lines, 5))
    expected = target.copy()
    expected[..., run] -= less[0]
    expected[..., scattered] -= less[1]

    found = Imbalance.of(target).less(run, less[0]).less(scattered, less[1])
    np.testing.assert_allclose(found.by_unit(), expected, atol=1e-12)
    np.testing.assert_allclose(found.total[..., 0], expected.sum(axis=-1), atol=1e-12)
    np.testing.assert_allclose(found.moments(terms), expected @ terms.T, atol=1e-12)


def test_remembered_totals_are_not_mixed_up_or_overwritten():
    imbalance = Imbalance.on(slice(1, 3), np.array([1.0, 2.0]), 4)
    for value in range(20):
        terms = np.full((1, 4), float(value))
        imbalance.moments(terms)[:] = -1.0
        assert imbalance.moments(terms) == [3.0 * value]
