import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import pyhetint as phi


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The matrices here are small, and several threads in each of several workers only collide."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data, which the project does not ship."""
    folder = os.environ.get("PYHETINT_REFERENCE_DATA")
    if not folder:
        pytest.skip("PYHETINT_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def bogota(reference_data):
    return pd.read_stata(reference_data / "bogota_cct.dta")


@pytest.fixture(scope="session")
def equal():
    """Households of two children and two parents."""
    return phi.simulate.households(900, interaction=(0.2, 0.4), sex_effect=1.0, seed=11)


@pytest.fixture(scope="session")
def varying():
    """Households of none to three children and one or two parents."""
    options = {"children": (0, 3), "parents": (1, 2), "size_effect": 0.2, "contagion": 0.5}
    return phi.simulate.households(1500, **options, seed=12)


@pytest.fixture(scope="session")
def equal_fit(equal):
    return phi.aipw(equal.formula, equal.data).fit()


@pytest.fixture(scope="session")
def varying_fit(varying):
    return phi.aipw(varying.formula, varying.data).fit()


@pytest.fixture(scope="session")
def offers():
    """Households of three. Keener people both take up an offer more often and do better."""
    rng, n = np.random.default_rng(5), 2400
    d = pd.DataFrame({"hh": np.arange(n) // 3, "z": rng.integers(2, size=n)})
    d["x"], keen = rng.normal(size=(2, n))
    d["school"], d["girl"] = d.hh // 8, rng.integers(2, size=n)
    d["took"] = d.z * (keen > -0.3)
    d["g"] = d.groupby("hh").z.transform("sum") - d.z
    peers = d.groupby("hh").took.transform("sum") - d.took
    shock = rng.normal(size=n // 3)[d.hh]
    d["y"] = 2 * d.took + 0.5 * peers + d.x + keen + shock + rng.normal(size=n)
    d["y2"] = 0.7 * d.y + d.z + rng.normal(size=n)
    return d
