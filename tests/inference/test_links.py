"""The network and spatial variances, against loops over all pairs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

import pyhetint as phi
from pyhetint.inference import degrees, links
from pyhetint.inference.basis import Basis, kernel_covariance
from pyhetint.inference.joint import Restrictions
from pyhetint.inference.path_lengths import leung_steps

pytestmark = pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
FORMULA = "y ~ z | exposure({}network=ties, unit=id, measure='any') + x"


def draw(size=400, seed=0):
    """Units on both sides of the date line, in villages that are blocks of the map."""
    rng = np.random.default_rng(seed)
    north, east = rng.random((2, size))
    data = pd.DataFrame({"id": rng.permutation(size) + 7, "lat": 40 + north})
    data["lon"] = (179.5 + east + 180) % 360 - 180
    data["village"] = (north * 11).astype(int) * 11 + (east * 11).astype(int)
    data["x"], data["z"] = rng.standard_normal(size), (rng.random(size) < 0.3).astype(int)
    data["y"] = data.x + data.z + np.sin(9 * north) + rng.standard_normal(size)
    return data, phi.nearby(data, "id", ["lat", "lon"], 5).iloc[:, :2]


def fit(estimator, data, ties, cluster, *variance):
    return estimator(FORMULA.format(f"{cluster}, " if cluster else ""), data).fit(*variance)


def paths(data, ties):
    row = pd.Series(range(len(data)), data.id)
    ends = [row[ties.iloc[:, k]].to_numpy(np.int32) for k in (0, 1)]
    graph = sparse.csr_matrix((np.ones(len(ties)), ends), shape=(len(data),) * 2)
    return shortest_path(graph, directed=False, unweighted=True)


def kilometres(data):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy()).T[:, :, None]
    half = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


def assert_double_loop(results, groups, kernel):
    """``kernel`` is between units; two groups take that of their closest units."""
    influence = results.influence()
    between = (
        pd.DataFrame(kernel).groupby(groups.to_numpy()).max().T.groupby(groups.to_numpy()).max()
    )
    between, values = between.loc[influence.index, influence.index].to_numpy(), influence.to_numpy()
    total = sum(
        between[i, j] * np.outer(values[i], values[j])
        for i, j in zip(*np.nonzero(between), strict=True)
    )
    np.testing.assert_allclose(results.cov_params(), total, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize("cluster", [None, "village"])
@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
def test_both_variances_are_a_double_loop(estimator, cluster, kernel):
    data, ties = draw()
    hac = fit(estimator, data, ties, cluster, "hac", {"steps": 3, "kernel": kernel})
    options = {"coords": ["lat", "lon"], "cutoff": 9, "kernel": kernel}
    conley = fit(estimator, data, ties, cluster, "conley", options)
    for results, distance in ((hac, paths(data, ties) / 4), (conley, kilometres(data) / 9)):
        weights = np.maximum(1 - distance, 0) if kernel == "bartlett" else 1.0 * (distance < 1)
        for effects in (results, results.aggregate(), results.allocation([0.2, 0.4])):
            assert_double_loop(effects, data[cluster or "id"], weights)


def test_ghana_is_a_double_loop(reference_data):
    data, ties = (pd.read_csv(reference_data / f"ghana{part}.csv") for part in ("", "_ties"))
    ties = ties[ties.km <= 5].iloc[:, :2]
    within = 1.0 * (paths(data, ties) <= 2)
    for cluster in ("constituency, ", ""):
        formula = f"y ~ z | exposure({cluster}network=ties, unit=id, measure='any')"
        results = phi.ols(formula, data).fit("hac", {"steps": 2})
        assert_double_loop(results, data.constituency if cluster else data.id, within)


def test_stacks_ratios_tests_and_bounds_follow_the_kernel():
    data, ties = draw()
    data["w"], kernel = data.y**2, 1.0 * (paths(data, ties) <= 2)
    formula, reach = FORMULA.format(""), ("hac", {"steps": 2})
    both = phi.aipw(formula.replace("y ~", "y + w ~"), data).fit(*reach)
    ratio = both.ratio("y.ASE0(1)", "w.ADE(0)")
    for effects in (both, both.linear(), ratio, both["y"].linear()):
        assert_double_loop(effects, data.id, kernel)
    gap = phi.aipw(formula.replace("y ~", "I(y - w) ~"), data).fit(*reach)
    assert both.t_test("y.ADE(0) - w.ADE(0)").sd.item() == pytest.approx(gap.bse["ADE(0)"])

    spillovers = gap.params[["ASE0(1)", "ASE1(1)"]]
    chi2 = spillovers @ np.linalg.solve(gap.cov_params(column=spillovers.index), spillovers)
    test = gap.test_spillover()
    assert test.statistic == pytest.approx(chi2 / 2 * test.df_denom / (test.df_denom + 1))
    bounds = gap.sensitivity(0, 0).tidy()
    np.testing.assert_allclose(bounds[["conf_low", "conf_high"]], gap.conf_int())
    adjusted = both.adjusted_pvalues("romano-wolf", seed=0)
    assert (both.pvalues <= adjusted).all()


def test_ties_link_whichever_way_they_run_and_through_hubs():
    data, ties = draw()
    ties = ties[(ties.unit < ties.neighbour) & (ties.unit > 60)]
    hub = pd.DataFrame({"unit": np.arange(30, 60), "neighbour": 7})
    ties = pd.concat([ties, hub])
    steps = paths(data, ties)
    assert np.isinf(steps).sum(axis=1).max() == len(data) - 1
    assert_double_loop(fit(phi.aipw, data, ties, None, "hac", {"steps": 2}), data.id, steps <= 2)


def test_a_neighbour_without_a_cluster_links_those_who_name_it():
    data, _ = draw()
    data["village"] = np.where(data.id < 67, np.nan, data.id // 4)
    named = data[data.village.notna()]
    ties = pd.DataFrame({"unit": named.id, "neighbour": 7 + named.id // 8})
    kernel = ties.neighbour.to_numpy() == ties.neighbour.to_numpy()[:, None]
    assert_double_loop(fit(phi.aipw, data, ties, "village"), named.village, kernel)


def test_an_averaged_unit_needs_its_coordinates():
    data, ties = draw()
    data.loc[5, "lon"] = np.nan
    with pytest.raises(phi.DataError, match="'lon' is missing"):
        fit(phi.aipw, data, ties, None, "conley", {"coords": ["lat", "lon"], "cutoff": 8})


def test_clusters_that_share_a_neighbour_are_linked():
    data, ties = draw()
    steps = paths(data, ties)
    assert_double_loop(fit(phi.aipw, data, ties, "village"), data.village, 1.0 * (steps <= 2))
    with pytest.raises(phi.PyhetintError, match="ties between them"):
        fit(phi.aipw, data, ties, "village", "bootstrap")


def test_the_default_without_a_cluster_is_leungs_reach():
    data, ties = draw(1200)
    results, steps = fit(phi.aipw, data, ties, None), paths(data, ties)
    _, component = connected_components(np.isfinite(steps))
    inside = component == np.bincount(component).argmax()
    length = steps[np.ix_(inside, inside)].sum() / (inside.sum() * (inside.sum() - 1))
    assert length > 2 * np.log(len(data)) / np.log(len(ties) / len(data))
    expected = fit(phi.aipw, data, ties, None, "hac", {"steps": round(length ** (1 / 3))})
    assert results.cov_type == "hac"
    pd.testing.assert_series_equal(results.bse, expected.bse)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.01, 0.3))
def test_leungs_reach_rests_on_all_path_lengths(seed, moved):
    rng, size = np.random.default_rng(seed), 300
    first = np.repeat(np.arange(size), 2)
    jump = np.where(rng.random(2 * size) < moved, rng.integers(1, size, 2 * size), [1, 2] * size)
    step = np.eye(size, dtype=bool)
    step[first, (first + jump) % size] = step[(first + jump) % size, first] = True
    length = shortest_path(step, unweighted=True).sum() / (size * (size - 1))
    small = length < 2 * np.log(size) / np.log(step.sum() / size - 1)
    assert leung_steps(sparse.csr_array(step)) == round(length / 2 if small else length ** (1 / 3))


@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
def test_a_hopeless_reach_is_refused_before_it_is_built(monkeypatch, kernel):
    data, _ = draw()
    ties = phi.nearby(data, "id", ["lat", "lon"], 9).iloc[:, :2]
    monkeypatch.delattr(links, "_within_reach")
    with pytest.raises(phi.PyhetintError, match="200 ties links most pairs of units"):
        fit(phi.aipw, data, ties, None, "hac", {"steps": 200, "kernel": kernel})


def test_degrees_of_freedom_count_the_links():
    data, ties = draw()
    results = phi.ols(FORMULA.format("").removesuffix(" + x"), data).fit("hac", {"steps": 2})
    steps = paths(data, ties)
    unexposed = (steps == 1) @ data.z.to_numpy() == 0
    cells = [unexposed & (data.z == z).to_numpy() for z in (0, 1)]
    v = sum(cell / cell.sum() ** 2 for cell in cells)
    expected = v.sum() ** 2 / (v @ (steps <= 2) @ v) - 1
    assert results.df["ADE(0)"] == pytest.approx(expected, rel=0.02)
    linked = fit(phi.aipw, data, ties, None)
    assert linked.wald_test("ADE(1) = 0").df_denom == pytest.approx(linked.df["ADE(1)"])


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_ids_and_the_order_of_rows_do_not_matter(seed):
    data, ties = draw(300, seed)
    other = data.sample(frac=1, random_state=seed).assign(id=lambda frame: 999 - frame.id)
    for variance in (("hac",), ("conley", {"coords": ["lat", "lon"], "cutoff": 8})):
        one = fit(phi.aipw, data, ties, None, *variance)
        two = fit(phi.aipw, other, 999 - ties, None, *variance)
        np.testing.assert_allclose([one.bse, one.df], [two.bse, two.df], rtol=1e-6)


def test_conley_needs_no_network_and_no_place_for_mere_neighbours():
    data, _ = draw()
    data.loc[:9, ["y", "lat"]] = np.nan
    model = phi.aipw("y ~ z | exposure(village, measure='any') + x", data)
    options = {"coords": ["lat", "x"], "cutoff": 1e-9, "metric": "euclidean"}
    with pytest.warns(phi.PyhetintWarning, match="links no two clusters"):
        pd.testing.assert_series_equal(model.fit("conley", options).bse, model.fit().bse)
    with pytest.raises(phi.PyhetintError, match="Give network="):
        model.fit("hac")


def test_a_reach_that_links_too_much_says_so(monkeypatch):
    data, _ = draw()
    ties = phi.nearby(data, "id", ["lat", "lon"], 8).iloc[:, :2]
    with pytest.warns(phi.PyhetintWarning, match="of all pairs: too many"):
        fit(phi.aipw, data, ties, None, "hac", {"steps": 5})
    with pytest.raises(phi.PyhetintError, match="links most pairs of units"):
        fit(phi.aipw, data, ties, None, "hac", {"steps": 10**9})
    with pytest.raises(phi.PyhetintError, match="500 km links most pairs"):
        fit(phi.aipw, data, ties, None, "conley", {"coords": ["lat", "lon"], "cutoff": 500})
    monkeypatch.setattr(links, "MAX_LINKS", 5_000)
    with pytest.raises(phi.PyhetintError, match="the limit is 5,000"):
        fit(phi.aipw, data, ties, None)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("hac", {"steps": 1.5}, "whole number"),
        ("hac", {"maxlags": 2}, "It takes 'groups', 'steps'"),
        ("hac", {"kernel": "parzen"}, "bartlett"),
        ("conley", {"cutoff": 5}, "needs coordinates"),
        ("conley", {"coords": ["lat", "lon"], "cutoff": -1}, "above 0"),
        ("conley", {"coords": ["lat", "long"], "cutoff": 5}, "nearest is 'lon'"),
        ("conley", {"coords": ["id", "lon"], "cutoff": 5}, "latitude 'id'"),
        ("plugin", None, "takes units to be independent"),
    ],
)
def test_bad_options(cov_type, cov_kwds, message):
    with pytest.raises(phi.PyhetintError, match=message):
        fit(phi.aipw, *draw(), None, cov_type, cov_kwds)


def test_a_variance_that_is_not_positive_says_so():
    # On a ring, the first average's influence alternates in sign, so that its links outweigh it.
    influence = np.array([np.tile([1.0, -1.0], 20), np.repeat([1.0, -1.0], 20)])
    ring = sparse.csr_array(np.roll(np.eye(40), 1, axis=0) + np.roll(np.eye(40), -1, axis=0))
    covariance, contrasts = kernel_covariance(influence, ring), np.eye(2)
    loadings = sparse.csr_array(influence)
    basis = Basis(np.ones(2), influence, loadings, covariance, np.arange(40), 40, ring)
    assert covariance[0, 0] == -40
    np.testing.assert_allclose(basis.variances(contrasts), [40, 112])
    np.testing.assert_allclose(basis.covariance_of(contrasts), np.diag([40, 112]))
    (note,) = basis.doubts(contrasts, ["first", "second"])
    assert note.serious
    assert "variance of first is not positive" in note.text
    mixed = np.array([[1.0, 1.0], [-1.0, 1.0]])
    test = Restrictions("both", basis, mixed, mixed @ basis.values).wald(use_f=False)
    assert test.statistic == pytest.approx(1 / 40 + 1 / 112)
    assert "not positive definite" in " ".join(test.summary().split())


def test_adding_runs_of_loadings_gives_the_same_degrees_of_freedom(monkeypatch):
    data, ties = draw()
    expected = fit(phi.aipw, data, ties, None).df
    monkeypatch.setattr(degrees, "_LONG", 0)
    monkeypatch.delattr(degrees.Degrees, "_by_products")
    np.testing.assert_allclose(fit(phi.aipw, data, ties, None).df, expected, rtol=1e-12)


@pytest.fixture
def pairs():
    """Clusters of four, in which each unit is tied to one other."""
    rng, ids = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"id": ids, "c": ids // 4, "z": rng.integers(2, size=600)})
    return data.assign(y=data.z + rng.normal(size=600), district=ids // 8)


@pytest.mark.parametrize("beyond", ["a row without a cluster", "a cluster of the same group"])
def test_the_bootstrap_refuses_ties_that_leave_their_cluster(pairs, beyond):
    ties, options = pd.DataFrame({"unit": pairs.id, "neighbour": pairs.id ^ 1}), {}
    if beyond == "a row without a cluster":
        pairs, ties = pairs.assign(c=pairs.c.where(pairs.id % 10 > 0)), ties[ties.unit % 10 > 0]
    else:
        ties, options = ties.assign(neighbour=ties.unit ^ 4), {"groups": "district"}
    model = phi.aipw("y ~ z | exposure(c, network=ties, unit=id)", pairs)
    with pytest.raises(phi.SupportError, match="some ties leave theirs"):
        model.fit("bootstrap", {"replications": 20, **options})


def test_a_network_without_exposure_may_lack_outcomes(pairs):
    ties = pd.DataFrame({"unit": pairs.id, "neighbour": pairs.id ^ 1})  # noqa: F841
    data = pairs.assign(y=pairs.y.where(pairs.id > 0))
    formula = "y ~ z | exposure(c, network=ties, unit=id, measure='none')"
    means = data.groupby("z").y.mean()
    found = phi.aipw(formula, data, average="unit").fit().params.iloc[0]
    assert found == pytest.approx(means[1] - means[0])
