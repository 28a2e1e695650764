import pytest

import pyhetint as phi


def rows(table):
    return [line.split() for line in str(table).splitlines() if not line.startswith("--")]


def test_estimates_stand_over_their_errors(small_ols, small_fit):
    table = rows(phi.compare({"A": small_ols, "B": small_fit}, stars=(0.001, 0.2)))
    assert table[0] == ["A", "B"]
    for position, term in enumerate(small_fit.params.index):
        fits = (small_ols, small_fit)
        stars = ["*" * sum(fit.pvalues[term] < level for level in (0.2, 0.001)) for fit in fits]
        estimates = [f"{f.params[term]:.3f}{marks}" for f, marks in zip(fits, stars, strict=True)]
        assert table[1 + 2 * position] == [term, *estimates]
        assert table[2 + 2 * position] == [f"({fit.bse[term]:.3f})" for fit in fits]
    assert ["Estimator", "OLS", "AIPW"] in table and ["Clusters", "400", "400"] in table
    assert table[-1][-4:] == ["*", "p<0.2,", "**", "p<0.001"]


def test_decimal_points_line_up(small_fit):
    lines = str(phi.compare([small_fit.allocation([0.2, 0.6])])).splitlines()[3:31]
    assert len({line.rindex(".") for line in lines}) == 1


def test_terms_choose_order_and_rename(small_ols, small_fit):
    terms = {"ASE0_child(0,1)": "One parent", "ADE_child(0,0)": "Own"}
    table = phi.compare([small_ols.ade(), small_fit], terms=terms)
    assert [row[0] for row in rows(table)[1:5:2]] == ["One", "Own"]
    tidy = table.tidy(0.1)
    assert tidy["term"].tolist() == ["ADE_child(0,0)", *terms]
    assert tidy["conf_low"].iloc[1] == small_fit.conf_int(0.1).loc["ASE0_child(0,1)", 0]


def test_the_footer_says_what_differs(small):
    count = phi.aipw("y ~ z | exposure(cluster) + x", small.data, min_clusters=40).fit()
    any_ = phi.aipw("y ~ z | exposure(cluster, measure='any')", small.data, average="unit").fit()
    text = str(phi.compare([count, any_], terms=["ADE(1)", count.skipped["term"][0]]))
    assert "(1): blank for lack of support" in text and "differently in ADE(1)" in text
    assert "by unit" in text


@pytest.mark.parametrize("scale", [1e-4, 1e-15, 1e15])
def test_any_scale_keeps_its_digits(small, scale):
    fit = phi.ols("y ~ z | exposure(cluster)", small.data.assign(y=small.data["y"] * scale)).fit()
    _, (_, estimate), (error,), *_ = rows(phi.compare([fit], stars=()))
    assert float(estimate) == pytest.approx(fit.params.iloc[0], rel=0.02, abs=0)
    assert float(error.strip("()")) == pytest.approx(fit.bse.iloc[0], rel=0.05, abs=0)
    assert len(estimate) < 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "a"]}, "2 different names"),
        ({"terms": ["ADE_chlid(0,0)"]}, "nearest is 'ADE_child"),
        ({"stars": True}, "stars must list"),
        ({"digits": -1}, "digits"),
    ],
)
def test_bad_options(small_fit, options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        phi.compare([small_fit, small_fit], **options)


def test_unfitted_models_are_refused(small):
    with pytest.raises(phi.PyhetintError, match="fitted results"):
        phi.compare([phi.ols(small.formula, small.data)])
