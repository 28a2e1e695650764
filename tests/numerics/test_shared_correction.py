"""Outcomes that share a leverage correction get the residuals that each would get alone."""

import numpy as np
import pytest

from pyhetint.numerics.glm import Projection
from pyhetint.numerics.residuals import corrected_residuals


@pytest.mark.parametrize("weighted", [False, True])
def test_a_memo_changes_no_residual(weighted):
    rng, memo = np.random.default_rng(0), {}
    weights = rng.uniform(0.5, 2, 300) if weighted else None
    projection = Projection(rng.normal(size=(2, 300)), np.array([300]), weights)
    for n_groups in (5, 100):
        groups = [rng.integers(n_groups, size=300)]
        for outcome in rng.normal(size=(2, 300)):
            fits = [projection.fit(outcome)]
            shared = corrected_residuals(fits, groups, memo=memo)
            np.testing.assert_array_equal(shared, corrected_residuals(fits, groups))
    assert len(memo) == 2
