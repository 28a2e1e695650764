import dataclasses
import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from pyhetint import PyhetintError
from pyhetint.simulate import Simulation, households, network, paper, villages

DESIGNS = [households, paper, villages, network]


def averaged_effect(simulation, label):
    """The effect by its definition, with its standard error: each cluster counts once."""
    kind, role, entries = re.fullmatch(r"(ADE|ASE0|ASE1)_?(.*)\((.*)\)", label).groups()
    exposure = tuple(float(entry) for entry in entries.split(","))
    outcome, data = simulation.potential_outcome, simulation.data
    if kind == "ADE":
        effect = outcome(1, exposure) - outcome(0, exposure)
    else:
        effect = outcome(int(kind[-1]), exposure) - outcome(int(kind[-1]), (0,) * len(exposure))
    effect = pd.Series(effect)
    if role:
        effect = effect[data["role"].astype(str) == role]
    means = effect.groupby(data["cluster"]).mean().dropna()
    return means.mean(), means.sem()


def neighbour_sum(data, column, role=None):
    values = data[column] * (1 if role is None else data["role"] == role)
    return values.groupby(data["cluster"]).transform("sum") - values


def neighbour_mean(data, column, role=None):
    return (neighbour_sum(data, column, role) / neighbour_sum(data.assign(n=1), "n", role)).fillna(
        0
    )


def logit_fit(z, *columns):
    design = np.column_stack([np.ones(len(z)), *columns])
    slopes = np.zeros(design.shape[1])
    for _ in range(6):
        p = expit(design @ slopes)
        slopes += np.linalg.solve(design.T * p * (1 - p) @ design, design.T @ (z - p))
    return slopes, expit(design @ slopes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: households(
            12000,
            children=(0, 3),
            parents=(0, 2),
            interaction=(0.2, -0.1),
            parent_ratio=2,
            size_effect=0.4,
            sex_effect=1,
            nonlinear="both",
            seed=1,
        ),
        lambda: households(5000, children=0, parents=(1, 3), size_effect=0.5, seed=1),
        lambda: paper(2000, interference="reciprocal", omega=2, gamma=3, seed=1),
        lambda: villages(300, roles=2, spillover=(0.2, 0.7), interaction=0.3, seed=1),
        lambda: network(500, crossing=0.1, interaction=0.3, bins=(0, 1, 3), seed=1),
    ],
)
def test_truth_is_the_average_of_potential_outcomes(make):
    simulation = make()
    for label, truth in simulation.truth.items():
        effect, error = averaged_effect(simulation, label)
        assert abs(effect - truth) <= 4 * error + 1e-12, label


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 2), st.integers(0, 2), st.integers(0, 1), st.integers(1, 2))
def test_household_labels_are_the_possible_effects(fewest, more, parents, most_parents):
    simulation = households(
        300, children=(fewest, max(fewest + more, 1)), parents=(parents, most_parents), seed=0
    )
    data = simulation.data.assign(n=1)
    rows = zip(
        data["role"], *(neighbour_sum(data, "n", r) for r in ("child", "parent")), strict=True
    )
    expected = {
        f"{kind}_{role}({a},{b})"
        for role, children, others in set(rows)
        for a in range(children + 1)
        for b in range(others + 1)
        for kind in ("ADE", "ASE0", "ASE1")
        if kind == "ADE" or a + b
    }
    assert set(simulation.truth.index) == expected
    assert data["cluster"].nunique() == 300


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(4, 7), st.integers(0, 2), st.sampled_from([1, 2]))
def test_village_labels_are_the_possible_effects(smallest, more, roles):
    bins = (0, 0.22, 0.3, 0.6)
    simulation = villages(200, size=(smallest, smallest + more), roles=roles, bins=bins, seed=0)
    data = simulation.data
    expected = set()
    for levels in np.ndindex((4,) * roles):
        exposure = tuple(bins[level] for level in levels)
        able = data[np.isfinite(simulation.potential_outcome(0, exposure))]
        names = {f"_{role}" for role in able["role"]} if roles == 2 else {""} if len(able) else ()
        expected |= {f"ADE{name}({','.join(map(str, exposure))})" for name in names}
    assert set(simulation.truth.filter(like="ADE").index) == expected


def test_households_follow_their_equations():
    simulation = households(
        20000,
        children=(1, 3),
        direct=2,
        interaction=(0.1, 0.2),
        parent_ratio=0.5,
        size_effect=0.1,
        x_effect=0.7,
        sex_effect=0.4,
        treatment_rate=0.3,
        confounding=(0.8, -0.4),
        correlation=0.3,
        idle_covariates=2,
        seed=2,
    )
    data = simulation.data
    x, z = data["x"], data["z"]
    peers = (neighbour_mean(data, "x", "child") + neighbour_mean(data, "x", "parent")) / 2
    children, parents = neighbour_sum(data, "z", "child"), neighbour_sum(data, "z", "parent")
    size = data.groupby("cluster")["x"].transform("size")
    scale = (1 + 0.1 * (size - 4)) * np.where(data["role"] == "parent", 0.5, 1)
    mean = x + peers + z * (0.7 * x + 0.4 * (data["sex"] - 0.5))
    mean += scale * (2 * z + (0.3 + 0.1 * z) * children + (0.6 + 0.2 * z) * parents)
    np.testing.assert_allclose(simulation.potential_outcome(z), mean, atol=1e-12)
    np.testing.assert_allclose(
        simulation.potential_outcome(z, (children, parents)), mean, atol=1e-12
    )
    errors = (data["y"] - mean)[data["role"] == "parent"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.cov(errors.T), [[1, 0.3], [0.3, 1]], atol=0.04)
    np.testing.assert_allclose(logit_fit(z, x, peers)[0], [math.log(3 / 7), 0.8, -0.4], atol=0.05)
    assert simulation.formula.endswith("mean(x, by=role) + sex + w1 + w2")


def test_contagion_ties_treatments_but_not_errors():
    simulation = households(10000, confounding=0, contagion=1, seed=3)
    z = simulation.data["z"].to_numpy()
    errors = simulation.data["y"] - simulation.potential_outcome(z)
    assert np.corrcoef(z[::4], z[1::4])[0, 1] > 0.12
    assert abs(np.corrcoef(z, errors)[0, 1]) < 0.02


@pytest.mark.parametrize("wrong", [None, "outcome", "treatment"])
def test_nonlinearity_biases_the_matching_linear_estimator_only(wrong):
    data = households(40000, spillover=0, confounding=(0.5, 0), nonlinear=wrong, seed=4).data
    x, y, z = (data[column].to_numpy() for column in "xyz")
    regression = np.polyfit(x[z == 1], y[z == 1], 1)[1] - np.polyfit(x[z == 0], y[z == 0], 1)[1]
    p = logit_fit(z, x)[1]
    weighting = np.average(y, weights=z / p) - np.average(y, weights=(1 - z) / (1 - p))
    for name, estimate in {"outcome": regression, "treatment": weighting}.items():
        assert abs(estimate - 1) > 0.08 if name == wrong else abs(estimate - 1) < 0.035


def test_households_give_every_null():
    assert (households(1, direct=0).truth.filter(like="ADE") == 0).all()
    assert (households(1, spillover=0).truth.filter(like="ASE") == 0).all()
    truth = households(1, spillover=0.4, interaction=0.1).truth
    assert truth["ASE1_child(1,1)"] == pytest.approx(truth["ASE1_child(0,2)"])
    truth = households(1).truth
    np.testing.assert_allclose(truth.filter(like="ADE"), 1)
    assert truth["ASE0_child(1,1)"] == truth["ASE0_parent(1,1)"]


@pytest.mark.parametrize(
    ("interference", "at_zero", "at_top"),
    [
        ("HO", 0, 3),
        ("HE1", 0, 5),
        ("HE2", 0, 5),
        ("linear", 0, 5),
        ("sqrt", 0, 5**0.5),
        ("reciprocal", 1, 1 / 6),
        ("quadratic", 0, 7.5),
        (lambda first, second: math.exp(first - second), 1, 1 / math.e),
    ],
)
def test_paper_truth(interference, at_zero, at_top):
    truth = paper(1, interference=interference, omega=3, gamma=2).truth
    assert len(truth) == 32
    assert truth["ADE_1(1,2)"] == pytest.approx(3 + 2 * at_top)
    assert truth["ASE1_1(1,2)"] == pytest.approx(2 * (at_top - at_zero))
    assert (truth.filter(like="ASE0") == 0).all()


def test_paper_follows_its_equations():
    simulation = paper(20000, interference="HE2", x_sd=2, seed=5)
    data = simulation.data
    x, z = data["x"], data["z"]
    means = data.groupby(["cluster", "role"])["x"].mean().unstack().loc[data["cluster"]].to_numpy()
    spill = neighbour_sum(data, "z", 1) + 2 * neighbour_sum(data, "z", 2)
    mean = z + (spill + x + means[:, 0]) * z + x + means[:, 0]
    np.testing.assert_allclose(simulation.potential_outcome(z), mean, atol=1e-12)
    np.testing.assert_allclose([x.std(), (data["y"] - mean).std()], [2, 1], rtol=0.01)
    np.testing.assert_allclose(logit_fit(z, x, *means.T)[0], [-1, 0.5, 0.25, 0.25], atol=0.03)


@pytest.mark.parametrize(
    ("x_sd", "bound", "error"), [(0.2, 0.0081, 0.037), (0.2**0.5, 0.0094, 0.038)]
)
def test_paper_efficiency_bound(x_sd, bound, error):
    x = paper(100000, x_sd=x_sd, seed=6).data["x"].to_numpy().reshape(-1, 4)
    p = expit(-1 + x / 2 + x.mean(axis=1, keepdims=True) / 2).T
    q = 1 - p
    others = [q[2] * q[3], p[2] * q[3] + q[2] * p[3], p[2] * p[3]]
    # The cluster's mean effect varies as twice its first subset's mean of x.
    variances = [
        (np.mean(1 / (p[0] * q[0] * own * other)) / 2 + 2 * x_sd**2) / 5000
        for own in (q[1], p[1])
        for other in others
    ]
    assert np.mean(variances) == pytest.approx(bound, abs=1e-4)
    assert variances[0] ** 0.5 == pytest.approx(error, abs=1e-3)


def test_villages_follow_their_equations():
    simulation = villages(50, size=(11, 21), bins=(0, 0.3, 0.6), interaction=0.2, seed=7)
    data = simulation.data
    share = neighbour_mean(data, "z").round(9)
    level = (share >= 0.3).astype(int) + (share >= 0.6)
    mean = data["x"] + neighbour_mean(data, "x") + 0.5 * level
    mean += data["z"] * (1 + data["x"] + 0.2 * level)
    np.testing.assert_allclose(simulation.potential_outcome(data["z"]), mean, atol=1e-12)
    assert data.groupby("cluster").size().between(11, 21).all()


@pytest.mark.parametrize(("crossing", "bins"), [(0, (0, 1, 2)), (0.1, None)])
def test_network_follows_its_equations(crossing, bins):
    simulation = network(300, crossing=crossing, bins=bins, seed=8)
    data, edges = simulation.data, simulation.edges
    ties = set(zip(edges["id"], edges["neighbour"], strict=True))
    assert len(ties) == len(edges)
    assert all(a != b and (b, a) in ties for a, b in ties)
    assert 2.5 < len(edges) / len(data) < 3.1
    ends = [data["cluster"].to_numpy()[edges[column]] for column in edges]
    assert np.mean(ends[0] != ends[1]) == pytest.approx(crossing, rel=0.25)
    peers = data.loc[edges["neighbour"]].groupby(edges["id"].to_numpy())
    peers = peers.agg({"x": "mean", "z": "sum"}).reindex(data["id"], fill_value=0)
    level = peers["z"].clip(upper=2) if bins else peers["z"]
    mean = data["x"] + peers["x"] + 0.5 * level + data["z"] * (1 + data["x"])
    np.testing.assert_allclose(simulation.potential_outcome(data["z"]), mean, atol=1e-12)
    able = np.isfinite(simulation.potential_outcome(0, 2))
    assert able.sum() == (edges["id"].value_counts() >= 2).sum()


@pytest.mark.parametrize("design", DESIGNS)
def test_seeds(design):
    data = design(5, seed=9).data
    assert data.equals(design(5, seed=np.random.SeedSequence(9)).data)
    assert data.equals(design(5, seed=np.random.default_rng(9)).data)
    assert not data.equals(design(5).data)


def test_simulation_is_frozen_and_shares_nothing():
    simulation = households(5, seed=0)
    outcomes = simulation.potential_outcome(1)
    simulation.truth.iloc[0] = 99
    simulation.data.loc[:, ["x", "z"]] = 0
    assert households(5).truth.iloc[0] == 1
    copy = pickle.loads(pickle.dumps(dataclasses.replace(simulation, truth={"ADE": 1})))
    np.testing.assert_array_equal(copy.potential_outcome(1), outcomes)
    assert repr(copy).startswith("Simulation(20 rows, 1 true effects")
    with pytest.raises(dataclasses.FrozenInstanceError):
        simulation.formula = ""


@pytest.mark.parametrize(
    ("design", "options"),
    [(design, {"n_clusters": 0}) for design in DESIGNS]
    + [(design, {"seed": seed}) for design in DESIGNS for seed in (-1, 0.5)]
    + [
        (households, {"children": 0, "parents": 0}),
        (households, {"children": (3, 1)}),
        (households, {"spillover": (1, 2, 3)}),
        (households, {"direct": np.nan}),
        (households, {"treatment_rate": 1}),
        (households, {"correlation": -0.1}),
        (households, {"nonlinear": True}),
        (paper, {"interference": "ho"}),
        (paper, {"interference": lambda first, second: None}),
        (villages, {"bins": (0.2, 0.5)}),
        (villages, {"bins": (0, 2)}),
        (villages, {"spillover": (1, 2)}),
        (villages, {"size": 3, "roles": 2}),
        (villages, {"roles": 3}),
        (network, {"bins": (0, 0.5)}),
        (network, {"crossing": 0.1, "n_clusters": 1}),
    ],
)
def test_bad_options(design, options):
    with pytest.raises(PyhetintError, match=next(iter(options))):
        design(**options)


@pytest.mark.parametrize(
    ("z", "exposure"), [(2, (0, 0)), ([0, 1], (0, 0)), (1, 1), (1, (0, 5)), (1, (0, "a"))]
)
def test_bad_cells(z, exposure):
    with pytest.raises(PyhetintError, match=r"z must|exposure must"):
        households(5).potential_outcome(z, exposure)


def test_own_simulation():
    with pytest.raises(PyhetintError, match="potential outcomes"):
        Simulation(pd.DataFrame(), {}, "").potential_outcome(1)
    for truth in ([1], {"a": "b"}, pd.Series([1, 2], index=["a", "a"])):
        with pytest.raises(PyhetintError, match="truth"):
            Simulation(pd.DataFrame(), truth, "")
