"""Tables keep their names and numbers in other programs."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyhetint as phi
from pyhetint.report.spreadsheet import csv_text
from tests.sample.frames import fit, households

DATA = households(sizes=(2, 3)).assign(arm=lambda d: np.array(["a", "b, c", "d"])[d.hh % 3])
PLAIN = "y ~ z | exposure(hh)"


@pytest.fixture(scope="module")
def plain():
    return fit(DATA, PLAIN)


def test_flat_tables_are_saved_alone_and_together(plain):
    results = [
        plain,
        plain.aggregate(),
        plain.ade(by="area"),
        plain.allocation([0.3, 0.6]),
        plain.ratio("ASE0(1)", "ADE(0)"),
        fit(DATA, "y ~ z | exposure(hh, subsets=role)"),
        fit(DATA, "y ~ z | exposure(hh, given=arm)"),
        fit(DATA, "y + w ~ z | exposure(hh, measure='none')"),
    ]
    tables = [each.tidy(flat=True) for each in results]
    for table, each in zip(tables, results, strict=True):
        table.to_stata(file := io.BytesIO(), write_index=False)
        back = pd.read_stata(io.BytesIO(file.getvalue()))
        pd.testing.assert_frame_equal(back, table, check_dtype=False)
        np.testing.assert_array_equal(back["estimate"], each.params)
    joined = pd.concat(tables)
    assert {"0,1", "b, c", "0.3", "1"} <= set(joined["exposure"])
    joined.to_parquet(file := io.BytesIO())
    assert pd.read_parquet(file)["term"].tolist() == joined["term"].tolist()


def test_excel_gets_text_and_no_formula():
    openpyxl = pytest.importorskip("openpyxl")
    data = DATA.assign(role=DATA.role.replace({"child": "=1+1", "parent": "-ve"}))
    table = fit(data, "y ~ z | exposure(hh, subsets=role)").tidy(flat=True)
    table.to_excel(file := io.BytesIO(), index=False, engine="openpyxl")
    assert all(c.data_type != "f" for row in openpyxl.load_workbook(file).active for c in row)
    back = pd.read_excel(file)
    assert set(back["subset"]) == {"'=1+1", "-ve"}
    np.testing.assert_allclose(back["estimate"], table["estimate"])


@pytest.mark.parametrize(
    "text", ["=1+1", "+1 peer", "-a", "@SUM(A1)", " =1", "\t=1", "\r=1", "-1+1"]
)
def test_text_never_starts_a_formula(text):
    rows = list(csv.reader(io.StringIO(csv_text([text, "b"], [[-1.5, 'x,"y"\nz']]), newline="")))
    assert rows == [[f"'{text}", "b"], ["-1.5", 'x,"y"\nz']]


def test_names_stay_text_in_statsmodels_tables(plain):
    names = [f"={k}<b>a^b{{,_%" for k in range(len(plain.params))]
    summary = plain.summary(yname="<b>y^2", xname=names)
    for table in summary.tables[:2]:
        assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
        assert "^" not in table.as_latex_tabular() and "<" not in table.as_latex_tabular()
        assert len({len(row) for row in csv.reader(table.as_csv().splitlines())}) == 1
    for text in (summary.tables[1].as_csv(), summary.as_csv()):
        back = pd.read_csv(io.StringIO(text), index_col=0)
        assert list(back.index) == [f"'{name}" for name in names]
        np.testing.assert_allclose(back["Estimate"], plain.params, rtol=1e-5)


def test_a_comparison_as_csv(plain):
    rows = list(csv.reader(phi.compare({"=a": plain, "b, c": plain}).as_csv().splitlines()))
    assert rows[0] == ["", "'=a", "b, c"] and {len(row) for row in rows} == {3}


@pytest.mark.parametrize("kind", ["effects", "overlap"])
def test_a_subfigures_axes(plain, kind):
    axes = Figure().subfigures(1, 2)[0].subplots()
    assert plain.plot(axes, kind=kind) is axes and axes.has_data()
