import sys

import numpy as np
import pytest

import pyhetint as phi

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    return Figure().subplots()


def bars(ax, axis):
    """Each series' estimates and the two ends of its intervals, along one axis."""
    return [
        np.column_stack([point.get_xydata()[:, axis], np.array(bar.get_segments())[:, :, axis]])
        for point, _, (bar,) in ax.containers
    ]


def table(results, **options):
    return np.column_stack([results.params, results.conf_int(**options)])


@pytest.mark.parametrize("options", [{}, {"alpha": 0.2}, {"joint": True}])
def test_effects_have_the_tables_intervals(small_fit, ax, options):
    assert small_fit.plot(ax, **options) is ax
    np.testing.assert_allclose(np.vstack(bars(ax, 1)), table(small_fit, **options))
    ticks = [tick.get_text() for tick in ax.get_xticklabels()]
    places = np.vstack(bars(ax, 0))[:, 0].round().astype(int)
    assert all(map(str.endswith, small_fit.params.index, (ticks[place] for place in places)))
    assert len({point.get_marker() for point, _, _ in ax.containers}) == 6
    assert "(child, parent)" in ax.get_xlabel() and "Effect on y" in ax.get_ylabel()


def test_choosing_effects(small_fit, ax):
    small_fit.plot(ax, effect="ASE0", subset="parent")
    chosen = small_fit.params.index.str.startswith("ASE0_parent")
    np.testing.assert_allclose(bars(ax, 1)[0], table(small_fit)[chosen])


def test_aggregates_and_contrasts_go_down_the_page(small_fit):
    for effects in (
        small_fit.aggregate(over="exposure"),
        small_fit.contrast((1, (1, 0)), (0, (0, 1))),
    ):
        ax = effects.plot(Figure().subplots())
        np.testing.assert_allclose(bars(ax, 0)[0], table(effects))
        assert [tick.get_text() for tick in ax.get_yticklabels()] == list(effects.params.index)


def test_heat_map(small_fit, ax):
    assert small_fit.plot(ax, kind="heatmap", effect="ASE0_child") is ax
    grid, texts = ax.images[0].get_array(), {t.get_position(): t.get_text() for t in ax.texts}
    for row in small_fit.tidy().query("term.str.startswith('ASE0_child')").itertuples():
        assert grid[row.exposure] == row.estimate
        limits = texts[row.exposure[::-1]].split("\n")[1].strip("[]").split(",")
        assert [*map(float, limits)] == pytest.approx([row.conf_low, row.conf_high], abs=5e-3)
    assert texts[0, 0] == "baseline" and ax.get_ylabel() == "Exposure to child"


def test_allocation_curves(small_fit, ax):
    policy = small_fit.allocation([0.6, 0.2, 0.4])
    assert policy.plot(ax, effect="direct", alpha=0.1) is ax
    rows = policy.tidy(0.1).query("effect == 'direct'").sort_values("exposure")
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), rows[["exposure", "estimate"]].astype(float)
    )
    band = set(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert band == {*rows["conf_low"], *rows["conf_high"]}


def test_overlap_and_balance_show_the_diagnostics(small_fit, ax):
    found = small_fit.diagnostics()
    assert small_fit.plot(ax, kind="overlap") is ax
    ranges = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ranges, found.cells[["min_propensity", "max_propensity"]])
    before, after = small_fit.plot(Figure().subplots(), kind="balance").lines
    np.testing.assert_allclose(before.get_xdata(), found.balance["before"])
    np.testing.assert_allclose(after.get_xdata(), found.balance["after"])


def test_comparison(small_ols, small_fit, ax):
    terms = {"ASE0_child(0,1)": "One parent", "ADE_child(0,0)": "Own"}
    fits = {"_OLS": small_ols.ade(), "AIPW": small_fit}
    assert phi.compare(fits, terms=terms).plot(ax) is ax
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["One parent", "Own"]
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == list(fits)
    np.testing.assert_allclose(bars(ax, 0)[1][:, 1:], small_fit.conf_int().loc[list(terms)])
    assert bars(ax, 1)[0][0, 0].round() == 1


def test_names_are_not_mathematics(small, ax):
    data = small.data.assign(role=small.data["role"].map({"child": "$a_{", "parent": "$b"}))
    phi.ols("y ~ z | exposure(cluster, subsets=role)", data).fit().plot(ax)
    ax.figure.draw_without_rendering()


def test_new_axes_by_default(small_fit):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = small_fit.plot("overlap")
    ax.figure.draw_without_rendering()
    assert "0.1" in [tick.get_text() for tick in ax.get_xticklabels()]
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "'heatmap'"),
        ({"kind": "allocation"}, r"allocation\(\)"),
        ({"kind": "overlap"}, "no propensities"),
        ({"effect": "ATE"}, "ADE, ASE0, ASE1"),
        ({"subset": "aunt"}, "child, parent"),
    ],
)
def test_bad_options(small_ols, ax, options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        small_ols.plot(ax, **options)


def test_a_missing_matplotlib_says_what_to_install(small_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in (small_fit.plot, phi.compare([small_fit]).plot):
        with pytest.raises(ImportError, match=r"matplotlib.*pip install.*\[plot\]"):
            plot()
