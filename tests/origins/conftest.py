import numpy as np
import pandas as pd
import pytest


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
