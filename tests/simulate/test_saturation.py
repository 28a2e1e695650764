"""The saturation experiment draws what its options say, and knows its truth."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.errors import PyhetintError
from pyhetint.simulate import monte_carlo, saturation

EVERYTHING = {
    "saturations": (0, 0.5, 1),
    "shares": (2, 1, 1),
    "blocks": 3,
    "eligible": 0.7,
    "sampled": 0.6,
    "take_up": 0.6,
    "spillover": (0.8, 0.3),
    "interaction": 0.5,
    "x_effect": 0.5,
}


def test_arms_blocks_and_offers():
    data = saturation(240, shares=(2, 1, 1), blocks=3, block_odds=4, eligible=0.5, seed=0).data
    clusters = data[data.eligible == 1].groupby("cluster")
    arms = pd.crosstab(clusters.block.first(), clusters.saturation.first())
    assert arms.loc[1].tolist() == [40, 20, 20]
    np.testing.assert_allclose(arms[0.8] / arms[0], [1 / 8, 1 / 2, 2], rtol=0.1)
    assert ((clusters.z.sum() - clusters.saturation.sum()).abs() < 1).all()
    assert not data.z[data.eligible == 0].any()


def test_a_survey_and_take_up():
    data = saturation(200, size=40, sampled=0.25, take_up=0.6, seed=0).data
    assert (data.groupby("cluster").size() == 10).all()
    assert data[data.saturation == 0.4].groupby("cluster").z.mean().std() > 0.1
    assert data.groupby("z").took.mean().tolist() == pytest.approx([0, 0.6], abs=0.05)


def test_the_truth_is_what_the_estimators_find():
    sim = saturation(1500, **EVERYTHING, seed=1)
    results = phi.aipw(sim.formula, sim.data, propensity=sim.propensity).fit()
    instrumented = sim.formula.replace("~ z", "~ [took ~ z]")
    compliers = phi.aipw(instrumented, sim.data, propensity=sim.propensity).fit()
    parts = [results, results.total(), results.overall(), results.overall(by="group"), compliers]
    table = pd.concat(part.tidy() for part in parts).drop_duplicates("term").set_index("term")
    table = table.loc[sim.truth.index]
    assert ((table.estimate - sim.truth).abs() < 3.5 * table.std_error).all()
    assert table.std_error.max() < 0.1


def test_potential_outcomes_average_to_the_truth():
    sim = saturation(1500, **EVERYTHING, seed=2)
    total = sim.potential_outcome(1, 1) - sim.potential_outcome(0, 0)
    np.testing.assert_array_equal(np.isnan(total), sim.data.eligible == 0)
    assert np.nanmean(total) == pytest.approx(sim.truth["total_eligible(1)"], abs=0.02)


def test_monte_carlo_uses_the_design_and_gives_power():
    design = partial(saturation, 30, size=12, saturations=(0, 0.5), spillover=0, blocks=2)
    study = monte_carlo(design, draws=20, seed=0)
    power = study.table["rejection"].droplevel("estimator")
    assert power["ADE(0.5)"] > 0.9
    assert power["ASE0(0.5)"] < 0.25
    sim = design(seed=study.seeds[0])
    first = phi.aipw(sim.formula, sim.data, propensity=phi.TwoStage(strata="block")).fit()
    np.testing.assert_allclose(study.draws.query("draw == 0").estimate, first.params)


@pytest.mark.parametrize(
    "options",
    [
        {"saturations": (0.5,)},
        {"saturations": (0.8, 0.4)},
        {"saturations": (0, 40)},
        {"shares": (1, 1)},
        {"n_clusters": 2},
        {"blocks": 0},
        {"eligible": 0},
        {"sampled": 1.5},
        {"take_up": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(PyhetintError, match=next(iter(options))):
        saturation(**options)
