import os
from pathlib import Path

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
