import pytest

import pyhetint as phi

NAMES = ["1e5", "007", "a|b", "<b>", "50%_$&#", "*x* [y](z) \\n --", "1. a* b"]


@pytest.fixture(scope="session")
def small():
    return phi.simulate.households(400, interaction=(0.2, 0.4), seed=3)


@pytest.fixture(scope="session")
def small_fit(small):
    return phi.aipw(small.formula, small.data).fit()


@pytest.fixture(scope="session")
def small_ols(small):
    return phi.ols(small.formula, small.data).fit()


@pytest.fixture(scope="session")
def awkward(small):
    """By name, a fit whose outcome and one subset are called so."""
    fits = {}
    for name in NAMES:
        data = small.data.assign(role=small.data["role"].map({"child": name, "parent": "p"}))
        data["out"] = data["y"]
        column = name.replace("\\", "")
        formula = f"`{column}` ~ z | exposure(cluster, subsets=role, measure='any') + x"
        fits[name] = phi.ols(formula, data.rename(columns={"out": column})).fit()
    return fits
