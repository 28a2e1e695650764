"""What memory cannot hold is refused in words."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.sample.expressions import factors
from tests.sample.frames import HEAD, households, read


def test_a_matrix_past_the_spare_memory_is_refused_before_any_term_is_computed(monkeypatch):
    monkeypatch.setattr(factors, "spare_memory", lambda: 5e8)
    data = pd.concat([households()] * 100)
    terms = " + ".join(f"never(x, {k})" for k in range(300))
    with pytest.raises(phi.DataError, match=r"300 design columns .* limit here is 0.5 GB"):
        read(f"{HEAD} + {terms}", data, {"never": pytest.fail})


def test_running_out_names_the_remedies(monkeypatch):
    monkeypatch.setattr("pyhetint.sample.build.build_matrices", lambda *_: np.empty(2**57))
    with pytest.raises(phi.DataError, match=r"more memory.*Use fewer terms"):
        read(HEAD, households())
