"""Simulated designs against the exact ones that they imitate."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.errors import DataError, PyhetintError

N = 480
_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"id": range(N), "hh": np.arange(N) // 3, "x": _rng.normal(size=N)})
DATA["block"], DATA["role"] = DATA.hh % 2, _rng.choice(["a", "b"], N)
# A third of block 0 is treated, and two thirds of block 1.
DATA["z"] = 1 * (
    DATA.assign(u=_rng.random(N)).groupby("block").u.rank(pct=True) <= (1 + DATA.block) / 3
)
DATA["y"] = DATA.x + DATA.z + DATA.block + _rng.normal(size=N)
TIES = pd.DataFrame(
    {"id": np.tile(DATA.id, 2), "to": np.r_[np.roll(DATA.id, 1), np.roll(DATA.id, 7)]}
).assign(km=np.repeat([1.0, 8.0], N))
FORMULA = "y ~ z | exposure(hh)"


def within_blocks(data, rng):
    z, block = data["z"].to_numpy().copy(), data["block"].to_numpy()
    for rows in (block == 0, block == 1):
        z[rows] = rng.permutation(z[rows])
    return z


def fit(design, formula=FORMULA, data=DATA, **options):
    return phi.ipw(formula, data, propensity=design, **options).fit()


def assert_close(found, exact):
    """Within the simulation's error, which is a fraction of the standard error."""
    assert list(found.params.index) == list(exact.params.index)
    assert ((found.params - exact.params).abs() < 0.5 * exact.bse).all()


def assert_same_chances(found, exact, draws=1500):
    """Each unit's simulated probability of its cell is within binomial error of the true one."""
    simulated, true = (
        np.concatenate([each.propensity.observed for each in results._support.fit.strata])
        for results in (found, exact)
    )
    errors = (simulated - true) / np.sqrt(true * (1 - true) / draws + 1e-12)
    assert np.abs(errors).max() < 4.5
    assert errors.std() < 1.2
    assert_close(found, exact)


@pytest.mark.parametrize(
    "exposure",
    [
        "hh",
        "hh, subsets=role, measure='any'",
        "hh, measure='none'",
        "hh, network=TIES, unit=id, rings=[5, 10], measure='any'",
        "network=TIES, unit=id, rings=[10], measure='any'",
    ],
)
def test_it_agrees_with_complete_randomization(exposure):
    formula = f"y ~ z | exposure({exposure})"
    found = fit(phi.CustomDesign(within_blocks, 1500), formula)
    exact = fit(phi.CompleteRandomization("block"), formula)
    assert_same_chances(found, exact)
    assert_close(found.ade(target="treated"), exact.ade(target="treated"))


def test_a_given_exposure_is_drawn_with_the_treatment():
    def draw(data, rng):
        arm = rng.choice([0.25, 0.75], N // 3, p=[0.4, 0.6])[data["hh"]]
        return pd.DataFrame({"z": rng.random(N) < arm, "arm": np.where(arm < 0.5, "few", "many")})

    data, formula = (
        DATA.assign(**draw(DATA, np.random.default_rng(1))),
        FORMULA[:-1] + ", given=arm)",
    )
    found = fit(phi.CustomDesign(draw, 300), formula, data)
    exact = fit(phi.TwoStage([0.25, 0.75], [0.4, 0.6]), formula, data)
    assert_same_chances(found, exact, 300)
    assert_close(found.overall(), exact.overall())
    with pytest.raises(DataError, match=r"the pair \(treatment, exposure\)"):
        fit(phi.CustomDesign(within_blocks), formula, data)


def test_matched_pairs_rule_out_the_cells_that_they_never_fill():
    def pairs(data, rng):
        first = rng.integers(2, size=N // 2)
        return np.column_stack([first, 1 - first]).ravel()

    data = DATA.assign(pair=DATA.id // 2, z=pairs(DATA, np.random.default_rng(1)))
    found = fit(phi.CustomDesign(pairs, 1500), data=data)
    assert_same_chances(found, fit(phi.CompleteRandomization("pair"), data=data))


def test_rerandomisation_and_the_ineligible():
    able = DATA.role.eq("a").to_numpy()

    def balanced(data, rng):
        x = able * data["x"].to_numpy()
        while True:
            z = rng.integers(2, size=N)
            if abs((z - 0.5) @ x) < 4:
                return z

    data = DATA.assign(able=able, z=able * balanced(DATA, np.random.default_rng(1)))
    formula = "y ~ z | exposure(hh, measure='any')"
    found = fit(phi.CustomDesign(balanced, 1500, eligible="able"), formula, data)
    assert_close(found, fit(phi.Bernoulli(0.5, eligible="able"), formula, data))
    assert any("leaves out the ineligible" in note for note in found.notes)


def test_cells_that_the_draws_hardly_reach_are_named():
    with pytest.warns(phi.PyhetintWarning, match=r"hardly reach some cells: untreated at \(0\)"):
        fit(phi.CustomDesign(within_blocks, 100))
    assert not any("hardly" in note for note in fit(phi.CustomDesign(within_blocks, 1500)).notes)


def test_the_seed_fixes_the_estimates_and_the_data_is_left_alone():
    def careless(data, rng):
        data["z"] = within_blocks(data, rng)
        return data

    data = DATA.copy()
    first, again, other = (
        fit(phi.CustomDesign(careless, 100, seed=k), data=data) for k in (0, 0, 1)
    )
    pd.testing.assert_frame_equal(data, DATA)
    assert first.params.equals(again.params)
    assert not first.params.equals(other.params)
    assert pickle.loads(pickle.dumps(first)).total().params.equals(first.total().params)


def test_draws_unlike_the_data_warn():
    with pytest.warns(phi.PyhetintWarning) as caught:
        fit(phi.CustomDesign(lambda data, rng: rng.random(N) < 0.2, 100))
    assert any("very unlikely under CustomDesign" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda data, rng: data["z"], "same assignment every time"),
        (lambda data, rng: data["z"].sample(frac=1, random_state=rng), r"\.to_numpy\(\)"),
        (lambda data, rng: rng.random(N), "0 or 1"),
        (lambda data, rng: rng.integers(2, size=N // 3), "each of the data's 480 rows"),
        (lambda data, rng: data[["x"]], r"needs the columns \['z'\]"),
        ("z", "takes a function"),
    ],
)
def test_a_faulty_function_is_refused(draw, message):
    with pytest.raises(PyhetintError, match=message):
        fit(phi.CustomDesign(draw, 100))


@pytest.mark.parametrize("values", [("no", "yes"), (1, 2), (2, 1), (1, 0), (True, False)])
def test_a_draw_is_read_in_the_treatment_columns_own_values(values):
    data = DATA.assign(z=np.array(values)[DATA.z])
    design = phi.CustomDesign(within_blocks, 100)
    assert fit(design, data=data, treated=values[1]).params.equals(fit(design).params)


@pytest.mark.parametrize("values", [("no", "yes"), (2, 1), (1, 0)])
def test_true_means_treated_however_numbers_and_text_code_it(values):
    data = DATA.assign(z=np.array(values)[DATA.z])
    design = phi.CustomDesign(lambda _, rng: within_blocks(DATA, rng) == 1, 100)
    assert fit(design, data=data, treated=values[1]).params.equals(fit(design).params)


def test_a_function_with_other_arguments_is_refused():
    with pytest.raises(phi.PyhetintError, match=r"draw\(data, rng\), and this function takes"):
        phi.CustomDesign(lambda data: data["z"])
