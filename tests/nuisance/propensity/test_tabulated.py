"""Cell probabilities that are worked out in batches."""

import numpy as np
import pytest

import pyhetint as phi
from pyhetint.nuisance.propensity import tabulated
from pyhetint.sample.strata import by_exposure


class Counting:
    """An offset that records how many cells each call asks for."""

    def __init__(self, offset):
        self.offset, self.stratum, self.asked = offset, offset.stratum, []

    def cells(self, cells):
        self.asked.append(len(cells))
        return self.offset.cells(cells)


@pytest.mark.parametrize(
    ("order", "most_calls", "most_cells"),
    [(by_exposure, 0.25, 1.1), (list, 0.5, 2.2), (lambda cells: cells[::7], 1, 3)],
    ids=["by exposure", "by own treatment", "scattered"],
)
def test_no_order_of_asking_repeats_much_work(monkeypatch, order, most_calls, most_cells):
    data = phi.simulate.villages(100, size=(10, 50), seed=0).data
    (fitted,) = phi.aipw("y ~ z | exposure(cluster)", data).fit()._support.fit.strata
    monkeypatch.setattr(tabulated, "_BATCH", 6 * len(fitted.stratum))
    offset, cells = Counting(fitted.propensity.offset), order(list(fitted.stratum.cells))
    lines = tabulated.CellLines(offset)
    np.testing.assert_allclose([lines[cell] for cell in cells], offset.offset.cells(cells))
    assert len(offset.asked) <= most_calls * len(cells)
    assert sum(offset.asked) <= most_cells * len(cells)
