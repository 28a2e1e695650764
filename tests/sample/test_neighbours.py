"""Exposures and neighbour summaries against a loop over the rows, in clusters and networks."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import pyhetint as phi
from tests.sample.frames import HEAD, assert_same, blank, fit, households, model_matrix, read

DATA = households(30, sizes=(1, 6)).sample(frac=1, random_state=0).reset_index(drop=True)
N = len(DATA)
IDS = DATA.id.to_numpy()
CLUSTERS = np.equal.outer(DATA.hh.to_numpy(), DATA.hh.to_numpy()) & ~np.eye(N, dtype=bool)
TIES = (np.random.default_rng(1).random((N, N)) < 0.03) & ~np.eye(N, dtype=bool)
EDGES = pd.DataFrame(IDS[np.argwhere(TIES)], columns=["unit", "friend"])
LINKS = {"exposure(hh)": CLUSTERS, "exposure(hh, network=EDGES, unit=id)": TIES}
STATISTICS = {
    "mean": (np.mean, 1),
    "sd": (lambda values: np.std(values, ddof=1), 2),
    "sum": (np.sum, 0),
    "min": (np.min, 1),
    "max": (np.max, 1),
    "count": (len, 0),
}


def loop(how, values, links=CLUSTERS):
    function, least = STATISTICS[how]
    values = np.asarray(values, dtype=float)
    seen = [values[row & ~np.isnan(values)] for row in links]
    return np.array([function(each) if len(each) >= least else np.nan for each in seen])


def add(right, data=DATA, **options):
    return phi.add_exposure(f"y ~ z | {right}", data, **options)


def ties_of(network, options=", unit=id", data=DATA):
    sample, source = read(f"y ~ z | exposure(hh, network=network{options})", data, locals())
    order = np.argsort(sample.position)
    return sample.ties.toarray()[order][:, order], source.notes


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("exposure", LINKS)
@pytest.mark.parametrize("how", STATISTICS)
def test_summaries(how, exposure, own):
    data = blank(DATA.assign(x=DATA.x.round(1)), x=range(0, N, 6), area=range(0, N, 11))
    terms = f"{how}(x, include_self={own}) + {how}(x, by=area, include_self={own})"
    found = add(f"{exposure} + {terms}", data).iloc[:, -4:]
    assert found.columns[1] == f"{how}_x_east" + "_with_self" * own
    links = LINKS[exposure] | own * np.eye(N, dtype=bool)
    inputs = [data.x, *(data.x.where(data.area == area) for area in ("east", "north", "west"))]
    np.testing.assert_allclose(found.T, [loop(how, x, links) for x in inputs], atol=1e-12)


def test_counts_and_shares_of_categories():
    found = add("exposure(hh) + count() + count(by=role) + mean(role) + mean(x, by=None)")
    parent = DATA.role == "parent"
    np.testing.assert_array_equal(found["count"], CLUSTERS.sum(axis=1))
    np.testing.assert_array_equal(found.count_parent, CLUSTERS @ parent.astype(int))
    np.testing.assert_allclose(found.mean_role_T_parent, loop("mean", parent))
    np.testing.assert_allclose(found.mean_x, loop("mean", DATA.x))


@pytest.mark.parametrize("exposure", LINKS)
def test_sd_survives_large_values_and_outliers(exposure):
    expected = loop("sd", DATA.x, LINKS[exposure])
    found = add(f"{exposure} + sd(x)", DATA.assign(x=DATA.x + 1e9)).sd_x
    np.testing.assert_allclose(found, expected, atol=1e-6)
    coded = DATA.x.mask(DATA.id % 5 == 0, 99_999_999)
    found = add(f"{exposure} + sd(x)", DATA.assign(x=coded)).sd_x
    np.testing.assert_allclose(found, loop("sd", coded, LINKS[exposure]), rtol=1e-9)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("mean(np.log(k))", loop("mean", np.log(DATA.k))),
        ("np.log(mean(k))", np.log(loop("mean", DATA.k))),
        ("I(x - mean(x))", DATA.x - loop("mean", DATA.x)),
        ("I(max(x) > 0)", np.where(CLUSTERS.any(axis=1), loop("max", DATA.x) > 0, np.nan)),
        ("max(mean(x * w))", loop("max", loop("mean", DATA.x * DATA.w))),
        ("np.log(sd(k) + 1)", np.log(loop("sd", DATA.k) + 1)),
        ("np.exp(mean(x, by=role))", np.exp(loop("mean", DATA.x.where(DATA.role == "child")))),
    ],
)
def test_nesting_with_an_indicator_where_there_is_no_neighbour(term, expected):
    found, absent = model_matrix(term, DATA), np.isnan(expected)
    assert absent.any()
    filled = np.where(absent, np.nanmean(expected), expected)
    np.testing.assert_allclose(found.iloc[:, 0], filled, atol=1e-12)
    np.testing.assert_array_equal(found[f"no {found.columns[0]}"], absent)


def test_a_summary_of_a_basis_has_a_line_for_each_column():
    basis, found = model_matrix("bs(x, df=3)", DATA), model_matrix("sum(bs(x, df=3))", DATA)
    np.testing.assert_allclose(found, CLUSTERS @ basis.to_numpy(), atol=1e-12)


def test_nested_lines_keep_apart_whatever_their_levels_are_called():
    data = DATA.assign(role=DATA.role + " (home)")
    found = model_matrix("np.exp(sum(x, by=role)) + sum(sum(poly(x, 2), by=role))", data)
    assert found.shape[1] == 6
    expected = np.exp(loop("sum", DATA.x.where(DATA.role == "child")))
    np.testing.assert_allclose(found["np.exp(sum(x, by=role))[child (home)]"], expected)


@pytest.mark.parametrize("exposure", LINKS)
def test_measures(exposure):
    def measured(options):
        found = add(f"{exposure[:-1]}, {options})")
        return found.iloc[:, DATA.shape[1] :].squeeze(axis=1).T

    links = LINKS[exposure]
    count, share = loop("sum", DATA.z, links), loop("mean", DATA.z, links)
    by_role = [loop("sum", DATA.z.where(DATA.role == r), links) for r in ("child", "parent")]
    halves = np.where(np.isnan(share), np.nan, (share >= 0.5) / 2)
    for options, expected in {
        "measure='count'": count,
        "measure=any": count > 0,
        "measure='share'": share,
        "measure='share', bins=[0, 0.5]": halves,
        "bins=[0, 1, 3]": np.select([count >= 3, count >= 1], [3, 1]),
        "subsets=role": by_role,
        "subsets=role, bins={'parent': [0, 2]}": [by_role[0], 2 * (by_role[1] >= 2)],
        "subsets=role, merge={'all': ['child', 'parent']}": count,
    }.items():
        np.testing.assert_array_equal(measured(options), expected, options)
    assert measured("measure='none'").empty
    sample, _ = read(f"y ~ z | {exposure}", DATA, globals())
    np.testing.assert_array_equal(sample.composition[0], links.sum(axis=1)[sample.position])


def test_subsets_follow_declared_levels():
    declared = DATA.assign(role=pd.Categorical(DATA.role, ["parent", "child"]))
    enum = pl.from_pandas(DATA).cast({"role": pl.Enum(["parent", "child"])})
    for data in (declared, pa.Table.from_pandas(declared), enum):
        assert read(HEAD, data)[0].subset_names == ("parent", "child")
    numbered = DATA.assign(role=np.where(DATA.role == "child", 10.0, 9.0))
    assert read(HEAD, numbered)[0].subset_names == ("9", "10")


def test_a_unit_without_neighbours_has_no_share():
    _, source = read("y ~ z | exposure(hh, measure='share')", DATA)
    assert source.dropped == {"no neighbours, so no share": (~CLUSTERS.any(axis=1)).sum()}
    assert "has no share" in source.notes[0].text


def test_share_equals_count_at_equal_sizes():
    data = households(sizes=(3, 3))
    share, count = (fit(data, f"y ~ z | exposure(hh, measure={m}) + x") for m in ("share", "count"))
    assert list(share.params.index[:3]) == ["ADE(0)", "ADE(0.5)", "ADE(1)"]
    np.testing.assert_allclose([share.params, share.bse], [count.params, count.bse])


def test_a_complete_network_equals_the_cluster():
    data = households()
    pairs = data.merge(data, on="hh").query("id_x != id_y")[["id_x", "id_y"]]  # noqa: F841
    formula = "y ~ z | exposure(hh, subsets=role{}) + x + mean(x, by=role)"
    results = phi.aipw(formula.format(", network=pairs, unit=id"), data).fit()
    assert_same(results, fit(data, formula.format("")))


def test_every_form_of_network():
    pairs = EDGES.to_numpy()
    by_id = sparse.csr_array((np.ones(len(pairs)), pairs.T), shape=(N, N))
    frames = EDGES, EDGES.astype(float), EDGES.astype(str), pl.from_pandas(EDGES)
    others = pairs, pairs.tolist(), nx.DiGraph(pairs.tolist()), by_id, by_id.toarray()
    for network in (*frames, *others):
        np.testing.assert_array_equal(ties_of(network)[0], TIES)
    np.testing.assert_array_equal(ties_of(sparse.coo_matrix(TIES), "")[0], TIES)
    np.testing.assert_array_equal(ties_of(nx.Graph(pairs.tolist()))[0], TIES | TIES.T)
    np.testing.assert_array_equal(ties_of(EDGES, ", unit=id, directed=False")[0], TIES | TIES.T)


def test_a_matrix_that_the_ids_cannot_index_follows_the_rows_with_a_warning():
    ties, notes = ties_of(sparse.csr_array(TIES), data=DATA.assign(id=IDS + 1))
    np.testing.assert_array_equal(ties, TIES)
    assert "follows the data's rows" in notes[0].text
    assert notes[0].serious


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (pd.concat([EDGES, EDGES[:2]]), "2 repeated ties. Each tie counts once"),
        ([*EDGES.to_numpy().tolist(), [4, 4]], "1 self-tie"),
        (sparse.csr_array((np.full(len(EDGES), 2), EDGES.to_numpy().T), (N, N)), "weights are not"),
    ],
)
def test_ties_that_are_mended_warn(network, message):
    ties, notes = ties_of(network)
    np.testing.assert_array_equal(ties, TIES)
    assert any(message in note.text and note.serious for note in notes)


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        ([[1, 999]], ", unit=id", "1 unknown id, not found in 'id': 999. Add their rows"),
        ([[1, None]], ", unit=id", "1 tie with a missing id"),
        (EDGES, "", "Add unit="),
        (EDGES, ", unit=hh", "unit=hh must tell the rows apart"),
        (EDGES[:0], ", unit=id", "no ties"),
        (nx.empty_graph(3), ", unit=id", "no ties"),
        (EDGES.assign(weight=1, year=2), ", unit=id", "two columns"),
        ([[2, 3], 1], ", unit=id", "two columns"),
        (sparse.eye(5), "", f"5 by 5, but the data has {N} rows"),
        (sparse.eye(N) * np.nan, "", "missing or infinite"),
    ],
)
def test_networks_that_are_refused(network, options, message):
    with pytest.raises(phi.DataError, match=message):
        ties_of(network, options)


def test_in_a_network_a_missing_treatment_costs_only_those_tied_to_it():
    row = TIES.sum(axis=0).argmax()
    found = add("exposure(hh, network=EDGES, unit=id)", blank(DATA, z=[row])).exposure
    unknown = TIES[:, row] | (DATA.index == row)
    np.testing.assert_array_equal(found, np.where(unknown, np.nan, loop("sum", DATA.z, TIES)))


def test_add_exposure_copies_and_keeps_every_row():
    data = blank(DATA, hh=[0]).set_axis([0] * N)
    found = add("exposure(hh, subsets=role) + x + mean(x, by=role)", data)
    added = ["exposure_child", "exposure_parent", "mean_x_child", "mean_x_parent"]
    assert list(found.columns) == [*DATA.columns, *added]
    pd.testing.assert_frame_equal(found.drop(columns=added), data)
    assert found[added].iloc[0].isna().all()


def test_add_exposure_overwrites_nothing():
    with pytest.raises(phi.DataError, match=r"already has a column 'exposure'.*prefix="):
        add("exposure(hh)", DATA.assign(exposure=9))
    found = add("exposure(hh)", DATA.assign(exposure=9), prefix="peer_")
    pd.testing.assert_frame_equal(add("exposure(hh)", found, prefix="peer_"), found)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_add_exposure_returns_the_callers_kind_of_frame(convert):
    data = convert(DATA)
    found = add("exposure(hh) + mean(x)", data)
    assert type(found) is type(data)
    pd.testing.assert_frame_equal(found.to_pandas(), add("exposure(hh) + mean(x)"))
