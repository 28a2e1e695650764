"""Among thousands of averages, a table's errors must not wait for their whole covariance."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.inference import basis


@pytest.fixture(scope="module")
def data():
    rng, place = np.random.default_rng(0), np.arange(14_000)
    x, z = rng.normal(size=len(place)), rng.integers(2, size=len(place))
    columns = {
        "hh": place // 7,
        "role": place % 7,
        "x": x,
        "z": z,
        "y": x + z + rng.normal(size=14_000),
    }
    return pd.DataFrame({**columns, "rare": 1 * (rng.random(len(place)) < 0.05)})


@pytest.mark.parametrize("outcome", ["y", "rare"])
def test_errors_alone_are_those_of_the_covariance(data, outcome, monkeypatch):
    def refuse(*_):
        raise AssertionError("The whole covariance was worked out.")

    with monkeypatch.context() as patch:
        patch.setattr(basis, "kernel_covariance", refuse)
        results = phi.aipw(f"{outcome} ~ z | exposure(hh, subsets=role) + x", data).fit()
        errors = results.bse
    np.testing.assert_allclose(errors**2, np.diag(results.cov_params()), rtol=1e-10)
