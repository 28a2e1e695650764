import io
import re

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi


def width(document):
    return max(map(len, str(document).splitlines()))


def printed(summary, label):
    line = next(line for line in str(summary).splitlines() if line.startswith(f"{label} "))
    return line.split()[1:]


def test_each_row_shows_its_own_figures(small_fit):
    summary, brief = small_fit.summary(alpha=0.1), small_fit.summary()
    for row in small_fit.tidy(0.1).itertuples():
        estimate, error, t, p, low, high, *stars = _figures(summary, row.term)
        child, parent = printed(brief, row.term)[:2]
        assert (int(child), int(parent)) == row.exposure
        expected = [row.estimate, row.std_error, row.conf_low, row.conf_high]
        assert [*map(float, (estimate, error, low, high))] == pytest.approx(expected, abs=5e-4)
        assert float(t) == pytest.approx(row.statistic, abs=5e-3)
        assert float(p.lstrip("<")) == pytest.approx(row.p_value, abs=5e-5)
        marks = ["", ".", "*", "**", "***"][sum(row.p_value < a for a in (0.1, 0.05, 0.01, 0.001))]
        assert "".join(stars) == marks


def test_the_parts_come_in_order(small_fit):
    text = str(small_fit.summary())
    test = small_fit.test_spillover()
    parts = [
        "Call: aipw(",
        "1,600 units in 400 clusters",
        "Direct effects on units with role = child:",
        "Spillover effects on untreated units with role = child, against exposure (0,0):",
        "Direct effects on units with role = parent:",
        "Signif. codes",
        f"F({test.df_num}, {test.df_denom:.1f}) = {test.statistic:.4g}",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "Joint tests" not in str(small_fit.summary(slim=True))


def test_other_names(small_fit):
    effects = small_fit.aggregate(over="exposure")
    text = str(effects.summary("Income", ["kids", "adults"], "A title"))
    assert text.startswith("A title\n") and "Outcome:    Income" in text and "\nadults " in text
    with pytest.raises(phi.PyhetintError, match="list of 2 names"):
        effects.summary(xname=["kids"])


def test_csv_has_every_digit(small_fit):
    table = pd.read_csv(io.StringIO(small_fit.summary().as_csv()), index_col=0)
    np.testing.assert_allclose(table["Estimate"], small_fit.params, rtol=1e-12)
    np.testing.assert_allclose(table[["2.5%", "97.5%"]], small_fit.conf_int(), rtol=1e-12)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (-1e15, 0), (1e90, 0), (1, 1e8)])
def test_any_scale_fits_and_keeps_its_digits(small, scale, shift):
    data = small.data.assign(y=small.data["y"] * scale + shift)
    means = phi.aipw("y ~ z | exposure(cluster) + x", data).fit().means()
    summary = means.summary(alpha=0.05)
    assert width(summary) <= 88 and width(means.diagnostics()) <= 88
    for row in means.tidy().itertuples():
        estimate, error = map(float, _figures(summary, row.term)[:2])
        assert abs(estimate - row.estimate) < row.std_error / 10
        assert error == pytest.approx(row.std_error, rel=0.01, abs=0)


def _figures(summary, label):
    """A row without the exposure's columns, which give way where it is wide."""
    return [cell for cell in printed(summary, label) if not cell.isdigit()]


def test_long_names_fit_and_stay_whole_in_other_formats(small):
    long = "a_very_long_name_" * 7
    data = small.data.assign(role=small.data["role"].astype(str) + long, id=long)
    data = data.assign(**{f"y{long}": data["y"], f"x{long}": data["x"]})
    data["id"] += data["cluster"].astype(str)
    results = phi.aipw(f"y{long} ~ z | exposure(id, subsets=role) + x{long}", data).fit()
    for effects in (results, results.ade(by="sex"), results.allocation([0.3, 0.6], by="role")):
        summary = effects.summary(title=long, alpha=0.05)
        assert width(summary) <= 88
        assert all(label in summary.as_html() for label in effects.params.index)
    assert width(results.diagnostics()) <= 88


def test_twenty_subsets_fit():
    generator = np.random.default_rng(0)
    first = np.repeat(np.arange(1200) % 10 * 2, 2)
    data = pd.DataFrame({"cluster": np.arange(2400) // 2, "kind": first + np.arange(2400) % 2})
    data = data.assign(z=generator.integers(2, size=2400), y=generator.normal(size=2400))
    results = phi.aipw("y ~ z | exposure(cluster, subsets=kind)", data).fit()
    assert results.tidy()["subset"].nunique() == 20
    assert width(results.summary(alpha=0.05)) <= 88 and width(results.diagnostics()) <= 88


def test_the_footer_stays_short():
    data = phi.simulate.households(500, children=(1, 12), parents=(1, 6), seed=0).data
    results = phi.aipw("y ~ z | exposure(cluster, subsets=role) + x", data).fit()
    text = str(results.summary())
    footer = text[text.index("Notes:") :]
    assert len(results.skipped) > 200 and width(text) <= 88
    assert f"{len(results.skipped)} effects skipped" in footer and ".skipped" in footer
    assert len(footer.splitlines()) <= 25


def test_allocations_by_subset_say_their_order(small_fit):
    summary = small_fit.allocation({"parent": 0.2, "child": 0.6}).summary()
    assert re.search(r"as\s+child/parent", str(summary)) and "mean(0.6/0.2)" in str(summary)
