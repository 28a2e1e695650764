"""Kinds of tie, rings, `nearby`, and networks whose rows lack clusters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyhetint as phi
from tests.sample.frames import blank, households, read

DATA = households(40)
APART = np.hypot(*(DATA[c].to_numpy()[:, None] - DATA[c].to_numpy() for c in ("x", "w")))
np.fill_diagonal(APART, np.inf)
TIES = phi.nearby(DATA, "id", ["x", "w"], within=1, metric="euclidean")
KINDS = TIES.assign(distance=np.where(TIES.distance <= 0.25, "kin", "friend"))
NEAR, FAR = APART <= 0.25, (APART > 0.25) & (APART <= 0.5)
RINGS = "y ~ z | exposure(hh, network=ties, unit=id, rings=[0.25, 0.5]"


def test_rings_count_and_summarise_their_own_ties():
    ties = TIES  # noqa: F841 - the formula finds it here
    found = phi.add_exposure(f"{RINGS}) + count(by=tie) + sum(k, by=distance)", DATA)
    for ring, inside in {"0to0.25": NEAR, "0.25to0.5": FAR}.items():
        np.testing.assert_array_equal(found[f"exposure_{ring}"], inside @ DATA.z)
        word = ring.replace(".", "_")
        np.testing.assert_array_equal(found[f"count_{word}"], inside.sum(axis=1))
        np.testing.assert_array_equal(found[f"sum_k_{word}"], inside @ DATA.k)


def test_subsets_cross_kinds():
    formula = "y ~ z | exposure(hh, network=ties, unit=id, subsets=role, bins=[0, 2])"
    sample, _ = read(formula, DATA, {"ties": KINDS})
    assert sample.exposure_map.axes == ("child_friend", "child_kin", "parent_friend", "parent_kin")
    expected = NEAR & (DATA.role == "parent").to_numpy()
    np.testing.assert_array_equal(sample.axis_ties(3).toarray(), expected)
    np.testing.assert_array_equal(sample.counts[3], expected @ DATA.z)
    np.testing.assert_array_equal(sample.exposure[3], expected @ DATA.z >= 2)
    flipped, _ = read(formula, DATA.assign(z=1 - DATA.z), {"ties": KINDS})
    np.testing.assert_array_equal(
        sample.with_treatment(flipped.treatment).exposure, flipped.exposure
    )


def test_merged_rings_are_one_wider_ring():
    merged, _ = read(RINGS + ", merge={'all': ['0to0.25', '0.25to0.5']})", DATA, {"ties": TIES})
    assert merged.exposure_map.axes == ("all",)
    np.testing.assert_array_equal(merged.exposure[0], (NEAR | FAR) @ DATA.z)


def test_unused_numbers_are_noted_and_weights_warn():
    formula = "y ~ z | exposure(hh, network=ties, unit=id)"
    for name, serious in {"distance": False, "weight": True}.items():
        sample, source = read(formula, DATA, {"ties": TIES.rename(columns={"distance": name})})
        np.testing.assert_array_equal(sample.exposure[0], (APART <= 1) @ DATA.z)
        assert [note.serious for note in source.notes if "not used" in note.text] == [serious]


@pytest.mark.parametrize(
    ("ties", "options", "message"),
    [
        (TIES.iloc[:, :2], ", rings=[1]", "has none"),
        (TIES, ", rings=[0, 1]", "upper edges that rise from above 0"),
        (TIES.assign(distance=-1), ", rings=[1]", "negative"),
        (TIES.assign(distance=900), ", rings=[1]", "same units"),
        (blank(KINDS, distance=[3]), "", "missing in row 3"),
        (pd.concat([KINDS, KINDS[:1].assign(distance="work")]), "", "more than one kind"),
    ],
)
def test_ties_that_are_refused(ties, options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        read(f"y ~ z | exposure(hh, network=ties, unit=id{options})", DATA, {"ties": ties})


def test_without_a_cluster_every_row_is_its_own():
    shuffled = DATA.sample(frac=1, random_state=0)
    sample, source = read("y ~ z | exposure(network=ties, unit=id)", shuffled, {"ties": TIES})
    assert not sample.clustered
    assert list(source.cluster_ids) == list(DATA.id)
    np.testing.assert_array_equal(sample.exposure[0], (APART <= 1) @ DATA.z)


def test_a_neighbour_without_a_cluster_is_as_one_that_is_not_focal():
    data = households(300, sizes=(3, 3))
    pairs = data.merge(data, on="hh").query("id_x != id_y")
    ties = pairs[["id_x", "id_y"]]  # noqa: F841 - the formula finds it here
    formula, outside = "y ~ z | exposure(hh, network=ties, unit=id) + mean(x)", data.id % 9 == 0
    found = phi.ols(formula, data.assign(hh=data.hh.mask(outside))).fit()
    expected = phi.ols(formula, data, focal=~outside).fit()
    assert (found.n_clusters, dict(found.dropped)) == (300, {"missing hh": 100})
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.bse, expected.bse)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([-90, -45, 0, 89.9]), st.sampled_from([-180, 0, 179.9]), st.integers(0, 99))
def test_nearby_equals_the_haversine_formula_anywhere(latitude, longitude, seed):
    shifts = np.random.default_rng(seed).uniform(-0.2, 0.2, (2, 40))
    lat, lon = np.clip(latitude + shifts[0], -90, 90), (longitude + shifts[1] + 180) % 360 - 180
    ties = phi.nearby({"id": np.arange(40), "lat": lat, "lon": lon}, "id", ["lat", "lon"], 12)
    a, b = np.radians(lat), np.radians(lon)
    inner = np.sin((a[:, None] - a) / 2) ** 2
    inner += np.cos(a[:, None]) * np.cos(a) * np.sin((b[:, None] - b) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(inner))
    unit, neighbour = np.nonzero((km <= 12) & ~np.eye(40, dtype=bool))
    assert (ties.unit.tolist(), ties.neighbour.tolist()) == (unit.tolist(), neighbour.tolist())
    np.testing.assert_allclose(ties.distance, km[unit, neighbour], atol=1e-8)


@pytest.mark.parametrize(
    ("change", "coords", "message"),
    [
        ({"x": 91}, ["x", "w"], "latitude 'x' lies outside"),
        ({"w": -999}, ["x", "w"], "longitude 'w' lies outside"),
        ({"w": np.nan}, ["x", "w"], "'w' is missing"),
        ({"lon": 0, "lat": 0}, ["lon", "lat"], "latitude first"),
        ({"id": 1}, ["x", "w"], "tell the rows apart"),
    ],
)
def test_points_that_are_refused(change, coords, message):
    with pytest.raises(phi.DataError, match=message):
        phi.nearby(DATA.assign(**change), "id", coords, 5)


def test_too_many_ties_are_refused():
    with pytest.raises(phi.DataError, match="too many ties"):
        phi.nearby(households(5_000), "id", ["x", "w"], 2_000)


def test_rings_give_the_ghana_studys_counts(reference_data):
    data = pd.read_csv(reference_data / "ghana.csv")
    ties = pd.read_csv(reference_data / "ghana_ties.csv")  # noqa: F841 - the formula finds it here
    formula = "y ~ z | exposure(block, network=ties, unit=id, rings=[5, 10]) + count(by=tie)"
    found = phi.add_exposure(formula, data).iloc[:, -4:]
    np.testing.assert_array_equal(found, data[["t5", "t10", "n5", "n10"]])
