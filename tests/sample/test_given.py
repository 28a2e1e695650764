"""An exposure that is a column of the data."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from tests.sample.frames import blank, households, read

DATA = households(sizes=(2, 4)).assign(arm=lambda d: np.array([0.8, 0.0, 0.4])[d.hh % 3])
GIVEN = "y ~ z | exposure(hh, given=arm)"


def names_by_row(sample):
    names = np.array(sample.exposure_map.names[0])[sample.exposure[0]]
    return pd.Series(names, sample.position).sort_index().tolist()


@pytest.mark.parametrize(
    "store",
    [
        lambda arm: arm,
        lambda arm: arm.astype("float32"),
        lambda arm: arm.astype("Float32"),
        lambda arm: arm.astype("float32").astype("category"),
        lambda arm: arm.astype(str),
        lambda arm: arm.where(arm.index % 2 == 0, arm * 3 / 3 * (1 + 1e-15)),
    ],
)
def test_numbers_are_the_levels_however_they_are_stored(store):
    sample, _ = read(GIVEN, DATA.assign(arm=store(DATA.arm)))
    np.testing.assert_allclose(sample.exposure_map.levels[0], [0, 0.4, 0.8], rtol=1e-14)
    assert names_by_row(sample) == [f"{value:g}" for value in DATA.arm]
    assert sample.exposure_map.arm and sample.exposure_map.numeric
    assert not sample.composition.any()


def test_text_is_sorted_and_a_categorical_keeps_its_order():
    words = DATA.arm.map({0: "none", 0.4: "low", 0.8: "high"})
    sample, source = read(GIVEN, DATA.assign(arm=words))
    assert sample.exposure_map.names == (("high", "low", "none"),)
    assert not sample.exposure_map.numeric
    assert "baseline of arm is its first level, high" in source.notes[0].text
    ordered = pd.Categorical(words, ["unused", "none", "low", "high"])
    sample, _ = read(GIVEN, DATA.assign(arm=ordered))
    assert sample.exposure_map.names == (("none", "low", "high"),)
    assert names_by_row(sample) == words.tolist()


def test_bins_cut_a_units_own_exposure():
    sample, _ = read("y ~ z | exposure(hh, given=w, bins=[-9, -0.5, 0.5, 50])", DATA)
    expected = pd.cut(DATA.w, [-9, -0.5, 0.5, 50], right=False, labels=["-9", "-0.5", "0.5"])
    assert names_by_row(sample) == expected.tolist()
    assert not sample.exposure_map.arm
    np.testing.assert_array_equal(sample.given_values, DATA.w[sample.position])


def test_a_missing_value_costs_only_its_row_which_stays_in_the_summaries():
    formula = "y ~ z | exposure(hh, given=arm, subsets=role) + mean(x) + count()"
    sample, source = read(formula, blank(DATA, z=[0], arm=[9], role=[20]))
    assert source.dropped == {"missing z": 1, "missing role": 1, "missing arm": 1}
    assert sample.exposure_map.axes == ("",)
    whole = read(formula, DATA)[0].outcome_matrices[0].values
    np.testing.assert_array_equal(sample.outcome_matrices[0].values, whole[:, sample.position])


def test_it_gives_the_cell_means():
    means = DATA.groupby(["z", "arm"]).y.mean()
    params = phi.aipw(GIVEN, DATA, average="unit").fit().params
    assert params["ADE(0.4)"] == pytest.approx(means[1, 0.4] - means[0, 0.4])
    assert params["ASE0(0.8)"] == pytest.approx(means[0, 0.8] - means[0, 0.0])


@pytest.mark.parametrize(
    ("arm", "message"),
    [(1, "is 1 for every unit"), (DATA.z, "own treatment"), (np.inf, "infinite")],
)
def test_exposures_that_are_refused(arm, message):
    with pytest.raises(phi.DataError, match=message):
        read(GIVEN, DATA.assign(arm=arm))


def test_missing_treatments_that_cost_most_rows_name_the_remedies():
    data = households(30, sizes=(40, 50))
    data = data.assign(z=data.z.mask(data.index % 10 == 0))
    with pytest.raises(phi.DataError, match=r"given=column.*fill in z.*drop those rows"):
        read("y ~ z | exposure(hh)", data)


@pytest.mark.parametrize("control", ["control", "zilch"])
def test_a_baseline_that_the_alphabet_chose_wrongly_warns(control):
    words = DATA.arm.map({0: control, 0.4: "half", 0.8: "all"})
    data = DATA.assign(arm=words, z=DATA.z * (DATA.arm > 0))
    (note,) = read(GIVEN, data)[1].notes
    assert note.serious and f"[{control!r}, 'all', 'half']" in note.text
    chosen = pd.Categorical(words, [control, "all", "half"])
    assert not read(GIVEN, data.assign(arm=chosen))[1].notes[0].serious


def test_numbers_in_text_sort_by_value_and_noise_is_zero():
    words = DATA.arm.map({0: "5%", 0.4: "40%", 0.8: "100%"})
    sample, _ = read(GIVEN, DATA.assign(arm=words))
    assert sample.exposure_map.names == (("5%", "40%", "100%"),)
    assert names_by_row(sample) == words.tolist()
    noisy = DATA.arm + (DATA.hh % 2) * (0.1 + 0.2 - 0.3)
    assert read(GIVEN, DATA.assign(arm=noisy))[0].exposure_map.names == (("0", "0.4", "0.8"),)


def test_intervals_are_named_as_rings_are():
    sample, _ = read(GIVEN, DATA.assign(arm=pd.cut(DATA.arm, [-1, 0.5, 1])))
    assert sample.exposure_map.names == (("-1to0.5", "0.5to1"),)


def test_an_arm_with_a_slip_warns_and_a_rare_own_exposure_does_not():
    sample, source = read(GIVEN, DATA.assign(arm=DATA.arm.mask(DATA.id == 0, 0.4)))
    assert not sample.exposure_map.arm
    assert "constant within all but 1 cluster of hh, the first being 0" in source.notes[0].text
    assert not read(GIVEN, DATA.assign(arm=DATA.id % 100 == 0))[1].notes
