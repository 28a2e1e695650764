"""Blocks and ineligibles that the formula names and the design forgets."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.errors import PyhetintError

ARMS = "y ~ z | exposure(village, given=arm)"
BLOCKED = phi.TwoStage(strata="block")


@pytest.fixture(scope="module")
def trial():
    """Ten of the first block's 40 villages are treated, and 30 of the second's."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(80), 12)
    block, poor = village // 40, np.arange(len(village)) % 3 > 0
    arm = 1 * ((village % 4 == 0) != block)
    data = pd.DataFrame({"village": village, "block": block, "arm": arm, "poor": 1 * poor})
    z = arm * poor * (np.arange(len(village)) % 12 < 6)
    return data.assign(z=z, y=block + z + rng.normal(size=len(z)))


def alarms(formula, data, design):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        phi.ipw(formula, data, propensity=design).fit()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("term", ["+ block", "+ C(block)", "| block"])
def test_blocks_of_clusters(trial, term):
    assert "TwoStage(strata=)" in alarms(f"{ARMS} {term}", trial, phi.TwoStage())
    assert not alarms(f"{ARMS} {term}", trial, BLOCKED)


def test_many_small_blocks(trial):
    data = trial.assign(block=trial.village // 2, arm=trial.village // 2 % 2)
    data = data.assign(z=data.arm * (data.index % 2))
    assert "TwoStage(strata=)" in alarms(f"{ARMS} | block", data, phi.TwoStage())


def test_eligibility_as_a_covariate(trial):
    assert "differ with poor" in alarms(f"{ARMS} + poor", trial, BLOCKED)
    assert not alarms(f"{ARMS} + poor", trial, phi.TwoStage(strata="block", eligible="poor"))


@pytest.mark.parametrize(
    ("forgetful", "right"),
    [
        (phi.Bernoulli(0.5), phi.Bernoulli("p")),
        (phi.CompleteRandomization(), phi.CompleteRandomization(strata="block")),
    ],
)
def test_blocks_of_units(trial, forgetful, right):
    data = trial.assign(p=0.3 + 0.4 * trial.block, pair=trial.index // 2)
    data["z"] = np.random.default_rng(1).random(len(data)) < data.p
    formula = "y ~ z | exposure(pair) | block"
    assert "differ with block" in alarms(formula, data, forgetful)
    assert not alarms(formula, data, right)


def test_the_advised_call_keeps_the_ineligible_apart(trial):
    with pytest.raises(PyhetintError, match=r"given=arm, subsets=poor\)"):
        phi.aipw("y ~ z | exposure(village)", trial, propensity=phi.TwoStage()).fit()


def test_a_few_lost_clusters_warn_if_they_are_unlike_the_rest(trial):
    """Three villages of the treated arm have one person, who is untreated."""
    small = trial.village.isin([0, 4, 8])
    data = trial[~small | (trial.index % 12 == 0)]
    assert not alarms(ARMS, data, BLOCKED)
    assert "small clusters differ" in alarms(ARMS, data.assign(y=data.y + 9 * small), BLOCKED)
