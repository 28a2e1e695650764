"""What fit() reports where cells are thin or empty, and how the summary and the plots say so."""

import re

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from tests.estimation.studies import others, units

pytestmark = pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")


def villages(rates, count=120, sizes=(10, 30), seed=0):
    """Each village draws its rate of treatment. y is z, plus the share of the others treated."""
    rng = np.random.default_rng(seed)
    size = rng.integers(*sizes, count, endpoint=True)
    village = np.repeat(np.arange(count), size)
    rate = np.resize(rates, count)[village]
    z = (rng.random(len(village)) < rate) * 1
    share = (np.bincount(village, z)[village] - z) / (size[village] - 1)
    y = z + share + 0.5 * rng.standard_normal(len(z))
    poor = np.where(rng.random(len(z)) < 0.6, "poor", "rich")
    return pd.DataFrame({"y": y, "z": z, "village": village, "rate": rate, "poor": poor})


def flat(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def families():
    simulation = phi.simulate.households(500, seed=0)
    return phi.aipw(simulation.formula, simulation.data).fit()


def test_the_summary_opens_with_the_line_in_words(families):
    summary, line = families.summary(), families.linear()
    opening = str(summary).split("Linear summary")[1].split("Direct effects")[0]
    row = next(row for row in opening.splitlines() if row.startswith("each treated parent"))
    shown = [float(figure) for figure in re.findall(r"\d\.\d+", row)]
    labels = ["peer_child(parent)", "peer_parent(parent)"]
    np.testing.assert_allclose(shown[::2], line.params[labels], atol=1e-3)
    np.testing.assert_allclose(shown[1::2], line.bse[labels], atol=1e-3)
    assert len(opening.strip().splitlines()) == 7
    _, effects = summary.tables
    assert len(effects) == len(families.params) + 1


def test_too_many_restrictions_give_way_to_the_line():
    results = phi.aipw("y ~ z | exposure(village)", villages([0.3, 0.5, 0.7], 60), min_clusters=2)
    text = flat(results.fit().summary())
    assert re.search(r"No spillover: F\(2, .*In the linear summary, since \d+ restrictions", text)


def test_without_a_supported_cell_fit_gives_the_line():
    data = villages(np.linspace(0.2, 0.8, 40), 40, (60, 60)).drop(columns="rate")
    with pytest.warns(phi.PyhetintWarning, match="linear summary"):
        results = phi.aipw("y ~ z | exposure(village)", data, min_clusters=8).fit()
    assert list(results.params.index) == ["own", "peer", "own_peer"]
    assert abs(results.params["peer"] - 1 / 59) < 3 * results.bse["peer"]


@pytest.mark.parametrize("arm", [True, False])
def test_the_first_note_is_a_formula_that_works(arm):
    data = villages([0.3, 0.7], sizes=(10, 50))
    data = data if arm else data.drop(columns="rate")
    results = phi.aipw("y ~ z | exposure(village)", data).fit()
    assert flat(results.summary()).split("Notes: - ")[1].startswith(results.notes[0])
    formula = re.search(r"""(['"])(y ~ .*\))\1""", results.notes[0])[2]
    assert ("given=rate" if arm else "bins=") in formula
    better = phi.aipw(formula, data).fit()
    assert len(better.skipped) < len(better.params)


def test_the_eligible_are_left_their_total_effect():
    data = villages([0.0, 1.0])
    data["z"] *= data["poor"] == "poor"
    formula = "y ~ z | exposure(village, given=rate, subsets=poor)"
    results = phi.aipw(formula, data, average="unit").fit()
    means = data.groupby(["poor", "rate"])["y"].mean().unstack()
    gaps = means[1.0] - means[0.0]
    expected = {"total_poor(1)": gaps["poor"], "ASE0_rich(1)": gaps["rich"]}
    assert results.params.to_dict() == pytest.approx(expected)
    text = flat(results.summary())
    assert "No total effect" in text and "needs no change" in text
    assert "Linear summary" not in text and "not available" not in text


def test_effects_on_the_untreated_alone_need_no_advice():
    data = villages([0.5], 300, (4, 4))
    data["head"] = ~data["village"].duplicated()
    data.loc[data["head"], "z"] = 0
    results = phi.aipw("y ~ z | exposure(village)", data, focal="head").fit()
    assert len(results.skipped) > len(results.params)
    assert not any("lack support" in note for note in results.notes)


def test_cells_lost_to_fixed_effects_are_not_called_thin():
    results = phi.ols("y ~ z | exposure(village) | village", villages([0.5], 200, (4, 4))).fit()
    assert "fixed effects for village" in results.notes[0]
    assert not any("thin" in note.split() or "No single cell" in note for note in results.notes)


def test_an_overlooked_arm_warns():
    with pytest.warns(phi.PyhetintWarning, match="given=rate"):
        phi.aipw("y ~ z | exposure(village)", villages([0.3, 0.7], sizes=(10, 50))).fit()


def test_bins_advised_for_a_mostly_zero_exposure_are_accepted():
    data = villages([0.5], 100, (4, 6))
    data["dose"] = np.maximum(data["village"] - 74, 0)
    results = phi.aipw("y ~ z | exposure(village, given=dose)", data).fit()
    assert "bins=[0, 1]" in results.notes[0]


def test_thin_arms_are_told_to_lower_the_threshold():
    data = villages([0.2, 0.4, 0.6, 0.8], 14)
    data.loc[data["village"] > 10, "rate"] = 0.2
    results = phi.aipw("y ~ z | exposure(village, given=rate)", data).fit()
    assert "min_clusters=2" in results.notes[0]


@pytest.mark.parametrize(
    ("exposure", "sizes", "label"),
    [("", (4, 4), "total(3)"), ("", (5, 40), "total"), (", measure='share'", (5, 40), "total(1)")],
)
def test_whole_clusters_give_their_total_effect(exposure, sizes, label):
    with pytest.warns(phi.PyhetintWarning, match="Whole clusters"):
        results = phi.aipw(
            f"y ~ z | exposure(village{exposure})", villages([0, 1], sizes=sizes)
        ).fit()
    assert list(results.params.index) == [label]
    assert abs(results.params[label] - 2) < 3 * results.bse[label] < 0.2


@pytest.mark.parametrize("exposure", ["given=rate", "measure='any'"])
def test_a_stray_cell_does_not_hide_the_total(exposure):
    data = villages([0.0, 1.0])
    data.loc[(data["village"] < 16) & ~data["village"].duplicated(), "z"] = 0
    results = phi.aipw(f"y ~ z | exposure(village, {exposure})", data).fit()
    assert {"ADE(1)", "total(1)"} <= set(results.params.index)
    assert "No total effect: F(1," in flat(results.summary())


def test_levels_of_text_are_written_and_read_as_text():
    data = villages([0.2, 0.5, 0.8])
    data["arm"] = pd.cut(data["rate"], 3, labels=["low", "mid", "high"])
    results = phi.aipw("y ~ z | exposure(village, given=arm)", data).fit()
    assert list(results.ade().tidy()["exposure"]) == ["low", "mid", "high"]
    against = results.ase(0, baseline="high").params["ASE0(low)"]
    assert against == pytest.approx(-results.params["ASE0(high)"])
    assert "against exposure low" in str(results.summary())
    assert "mid" in str(results.diagnostics())


def test_response_by_cell():
    data = villages([0.3, 0.7])
    data.loc[::5, "y"] = np.nan
    results = phi.aipw("y ~ z | exposure(village, given=rate)", data).fit()
    expected = data["y"].notna().groupby([data["z"], data["rate"]]).mean()
    np.testing.assert_allclose(results.diagnostics().response["rate"], expected)


@pytest.fixture(scope="module")
def rings():
    """Treated neighbours add 0.5 within one unit of distance, and nothing in two further rings."""
    rng = np.random.default_rng(0)
    count = 1600
    cluster = np.arange(count) // 8
    data = pd.DataFrame({"id": np.arange(count), "cluster": cluster})
    data["z"] = rng.integers(2, size=count)
    ties = data.merge(data, on="cluster").query("id_x != id_y")
    ties["distance"] = np.abs(ties["id_x"] - ties["id_y"])
    near = (ties["z_y"] * (ties["distance"] == 1)).groupby(ties["id_x"]).sum()
    data["y"] = data["z"] + 0.5 * near + 0.5 * rng.standard_normal(count)
    return data, ties[["id_x", "id_y", "distance"]]


def test_rings_are_selected_like_subsets(rings):
    data, ties = rings  # noqa: RUF059 - the formula finds the ties here
    formula = "y ~ z | exposure(cluster, network=ties, unit=id, rings=[1, 2, 3])"
    choice = phi.select_structure(formula, data)
    assert choice.partition == (("0to1",), ("1to2", "2to3"))
    line = phi.aipw(choice.formula, data).fit().linear("additive")
    assert (np.abs(line.params - [1, 0.5, 0]) < 3 * line.bse).all()


def test_the_plot_by_ring_shows_the_slopes(rings):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data, ties = rings  # noqa: RUF059
    formula = "y ~ z | exposure(cluster, network=ties, unit=id, rings=[1, 3])"
    results = phi.aipw(formula, data).fit()
    ax = results.plot(kind="rings")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0 to 1", "1 to 3"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), results.linear("additive").params[1:])
    pyplot.close("all")


def test_the_line_is_drawn_through_the_cells():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = phi.aipw("y ~ z | exposure(village)", villages([0.5], 300, (4, 4))).fit()
    own, _, product = results.linear().params
    points, line = results.plot(kind="linear", effect="ADE").lines[:2]
    np.testing.assert_allclose(points.get_ydata(), results.ade().params)
    np.testing.assert_allclose(line.get_ydata(), own + product * np.arange(4))
    pyplot.close("all")


@pytest.mark.parametrize("effect", ["ADE", "ASE0", "ASE1"])
def test_binned_counts_in_ragged_villages_lie_on_their_true_line(effect):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = units(np.random.default_rng(1).integers(8, 31, 500))
    data["z"] = 1 * (data.u < 0.35)
    data["y"] = data.z + 0.5 * others(data, data.z) + data.x + 0.01 * data.e
    results = phi.aipw("y ~ z | exposure(c, bins=[0, 5, 8]) + x", data).fit()
    points, line = results.plot(kind="linear", effect=effect).lines[:2]
    on_line = np.interp(points.get_xdata(), *line.get_data())
    np.testing.assert_allclose(points.get_ydata(), on_line, atol=0.02)
    pyplot.close("all")
