"""One script, run on statsmodels' results and on ours."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import pyhetint as phi

FORMULA = "y ~ z | exposure(cluster, measure='any') + x"


@pytest.fixture(scope="module")
def data(equal):
    return phi.add_exposure(FORMULA, equal.data)


@pytest.fixture(scope="module")
def theirs(data):
    """Four coefficients, as ours has four effects."""
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"]}, "use_t": True}
    return smf.ols("y ~ z + exposure + x", data).fit(**options)


@pytest.fixture(scope="module", params=[phi.ols, phi.aipw])
def ours(request, data):
    return request.param(FORMULA, data).fit(
        cov_type="cluster", cov_kwds={"groups": data["cluster"]}
    )


def script(res):
    a, b, c, _ = names = res.model.exog_names
    pair = np.eye(4)[:2]
    # statsmodels' wrapper fails to label a part of the covariance.
    bare = getattr(res, "_results", res)
    found = {
        name: getattr(res, name) for name in ("params", "bse", "tvalues", "pvalues", "cov_type")
    }
    found |= {
        "names": names,
        "endog": res.model.endog_names,
        "nobs": float(res.nobs),
        "conf_int": res.conf_int(0.1),
        "cov": res.cov_params(),
        "cov_r": bare.cov_params(pair),
        "cov_row": bare.cov_params(pair[0]),
        "cov_other": bare.cov_params(pair, other=np.eye(4)[1:]),
        "cov_column": bare.cov_params(column=[0, 2]),
        "summary": res.summary("out", None, "Title", 0.1).as_text(),
        "table": res.summary().tables[1].as_html(),
    }
    found |= {form: getattr(res.summary(), f"as_{form}")() for form in ("latex", "html", "csv")}
    hypotheses = [
        f"{a} = {b}",
        f"{a} = 1, 2 * {b} - {c} = 0",
        [a, b],
        pair[0],
        pair,
        (pair, [1, 0]),
    ]
    for k, hypothesis in enumerate(hypotheses):
        t = res.t_test(hypothesis)
        found |= {(k, name): getattr(t, name) for name in ("effect", "sd", "tvalue", "pvalue")}
        found[k, "interval"], found[k, "frame"] = t.conf_int(0.1), t.summary_frame()
        found[k, "printed"] = str(t)
        found[k, "normal"] = res.t_test(hypothesis, None, False).pvalue
        joint = {"f": res.f_test(hypothesis), "wald": res.wald_test(hypothesis, scalar=True)}
        for kind, test in joint.items():
            for name in ("statistic", "fvalue", "pvalue", "df_num", "df_denom"):
                found[k, kind, name] = getattr(test, name)
        found[k, "matrix"] = res.wald_test(hypothesis, scalar=False).statistic
    return found


def outline(value):
    container = type(value) if isinstance(value, pd.Series | pd.DataFrame | list | str) else None
    return container, np.shape(value), np.asarray(value).dtype.kind in "if"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_same_script_gives_the_same_shapes(ours, theirs):
    expected, found = script(theirs), script(ours)
    assert {k: outline(v) for k, v in found.items()} == {k: outline(v) for k, v in expected.items()}
    for key in ("cov_type", "endog", "nobs"):
        assert found[key] == expected[key]
    for key in ("conf_int", (0, "frame")):
        assert list(found[key].columns) == list(expected[key].columns)
    for key in ("params", "bse", "tvalues", "pvalues", "conf_int", "cov"):
        assert list(found[key].index) == found["names"]


@pytest.mark.parametrize(
    "method", ["conf_int", "cov_params", "t_test", "wald_test", "f_test", "summary"]
)
def test_arguments_come_in_the_same_order(ours, theirs, method):
    def positional(results):
        parameters = inspect.signature(getattr(type(results), method)).parameters.values()
        return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    # Older versions of statsmodels end conf_int with a deprecated argument.
    assert positional(ours) == [name for name in positional(theirs._results) if name != "cols"]


def test_a_test_of_one_effect_agrees_with_the_table(ours):
    label = ours.params.index[1]
    t, f = ours.t_test(label), ours.f_test(label)
    assert t.effect[0] == ours.params[label] and t.sd.item() == pytest.approx(ours.bse[label])
    np.testing.assert_allclose(t.conf_int(0.1)[0], ours.conf_int(0.1).loc[label])
    assert f.fvalue == pytest.approx(ours.tvalues[label] ** 2)
    np.testing.assert_allclose(np.log([t.pvalue, f.pvalue]), np.log(ours.pvalues[label]), 1e-6)


def test_ols_reports_the_regressions_own_coefficients(data, theirs):
    results = phi.ols(FORMULA, data, spec="additive").fit()
    names = ["z", "exposure"]
    np.testing.assert_allclose(results.params[["ADE(0)", "ASE0(1)"]], theirs.params[names])
    np.testing.assert_allclose(results.regression.bse[names], theirs.bse[names])
    np.testing.assert_allclose(results.bse[["ADE(0)", "ASE0(1)"]], theirs.bse[names], rtol=0.02)


def test_summary_col(ours, theirs):
    table = summary_col([theirs, ours]).tables[0]
    row = list(table.index).index("ADE(1)")
    assert table.iloc[row, 1] == f"{ours.params['ADE(1)']:.4f}"
    assert table.iloc[row + 1, 1] == f"({ours.bse['ADE(1)']:.4f})"
    text = str(summary_col([ours], stars=True, info_dict={"N": lambda res: f"{res.nobs:.0f}"}))
    assert f"{ours.params['ADE(1)']:.4f}***" in text and "3600" in text


def test_etable(ours, theirs):
    maketables = pytest.importorskip("maketables")
    before = ours.params
    table = maketables.ETable([theirs, ours])
    cell = table.df.loc[("coef", "ADE(1)")].iloc[1]
    assert f"{before['ADE(1)']:.3f}" in cell and f"({ours.bse['ADE(1)']:.3f})" in cell
    assert table.df.loc[("stats", "Observations")].tolist() == ["3,600", "3,600"]
    assert "ASE0(1)" in table.make(type="tex")
    maketables.ETable([ours], labels={"ADE(0)": "Direct"})
    pd.testing.assert_series_equal(ours.params, before)
