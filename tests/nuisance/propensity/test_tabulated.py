"""Cell probabilities that are worked out in batches."""

import numpy as np
import pytest

import pyhetint as phi
from pyhetint.nuisance.propensity import tabulated


class Counting:
    """An offset that records how many cells each call asks for."""

    def __init__(self, offset):
        self.offset, self.stratum, self.asked = offset, offset.stratum, []

    def cells(self, cells):
        self.asked.append(len(cells))
        return self.offset.cells(cells)


@pytest.mark.parametrize(
    ("order", "most_calls"),
    [
        (list, 0.3),
        (lambda cells: sorted(cells, key=lambda cell: cell.exposure), 0.3),
        (lambda cells: cells[::7], 1),
    ],
    ids=["in turn", "both arms side by side", "scattered"],
)
def test_no_order_of_asking_repeats_the_work(monkeypatch, order, most_calls):
    data = phi.simulate.villages(100, size=(10, 50), seed=0).data
    (fitted,) = phi.aipw("y ~ z | exposure(cluster)", data).fit()._support.fit.strata
    monkeypatch.setattr(tabulated, "_BATCH", 6 * len(fitted.stratum))
    offset, cells = Counting(fitted.propensity.offset), order(list(fitted.stratum.cells))
    lines = tabulated.CellLines(offset)
    np.testing.assert_allclose([lines[cell] for cell in cells], offset.offset.cells(cells))
    assert len(offset.asked) <= most_calls * len(cells)
    assert sum(offset.asked) <= len(cells)
