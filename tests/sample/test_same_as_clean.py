"""However the data is stored, the results are those of the clean frame."""

import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pyhetint as phi
from tests.sample.frames import (
    FORMULA,
    HEAD,
    assert_same,
    blank,
    fit,
    households,
    model_matrix,
    read,
)

DATA = households()
HOLES = blank(DATA, y=[3], x=[10], k=[30], z=[50], role=[70], hh=[90])
ARROW_LEVELS = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))


def arrow(data):
    return pa.Table.from_pandas(data.convert_dtypes())


def whole(column, shift):
    return pd.Series([None if pd.isna(v) else int(v) + shift for v in column], dtype=object)


def words(column, no, yes):
    return column.map({0: no, 1: yes})


def with_arrow_nan(column):
    return pd.arrays.ArrowExtensionArray(pa.array(column.to_numpy(float), from_pandas=False))


STORED = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "text index": lambda d: d.set_axis([f"r{-k}" for k in range(len(d))]),
    "ids in the index": lambda d: d.set_index(["hh", "role"]),
    "blank rows": lambda d: d.reindex([-1, *d.index, -2]),
    "blank text": lambda d: d.assign(role=d.role.fillna(" ")),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow NaN": lambda d: d.assign(hh=with_arrow_nan(d.hh), x=with_arrow_nan(d.x)),
    "arrow levels": lambda d: d.astype({"role": ARROW_LEVELS}),
    "python strings": lambda d: d.astype({"role": "string[python]"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(Decimal, na_action="ignore")),
    "float32": lambda d: d.astype(dict.fromkeys(["x", "y", "z", "hh", "k"], "float32")),
    "float16": lambda d: d.astype({"hh": "float16", "z": "float16"}),
    "int8": lambda d: d.astype({"k": "Int8", "z": "Int8"}),
    "sparse": lambda d: d.astype({"z": "Sparse[float]", "hh": "Sparse[float]"}),
    "dict": lambda d: d.to_dict("list"),
    "pyarrow": arrow,
    "pyarrow levels": lambda d: arrow(d.astype({"role": "category"})),
    "polars": lambda d: pl.from_arrow(arrow(d)),
    "polars enum": lambda d: pl.from_arrow(arrow(d)).cast({"role": pl.Enum(["child", "parent"])}),
    "polars levels": lambda d: pl.from_arrow(arrow(d)).cast({"role": pl.Categorical, "z": bool}),
    "text ids": lambda d: d.assign(hh=d.hh.map("h{}".format, na_action="ignore")),
    "float ids": lambda d: d.assign(hh=d.hh / -7),
    "date ids": lambda d: d.assign(hh=pd.to_datetime(d.hh, unit="D")),
    "mixed ids": lambda d: d.assign(hh=d.hh.astype(object).replace({3: "three"})),
    "unused ids": lambda d: d.assign(hh=pd.Categorical(d.hh, np.arange(300.0, -5, -1))),
    "unused subsets": lambda d: d.assign(role=pd.Categorical(d.role, ["cat", "child", "parent"])),
    "ids past 2^53": lambda d: d.assign(hh=d.hh.astype("Int64") + 2**60),
    "ids past 2^64": lambda d: d.assign(hh=whole(d.hh, 2**70)),
    "polars past 2^53": lambda d: pl.from_arrow(arrow(d)).with_columns(pl.col("hh") + 2**60),
    "bool treatment": lambda d: d.astype({"z": "boolean"}),
    "yes and no": lambda d: d.assign(z=words(d.z, "No", "YES")),
    "true and false": lambda d: d.assign(z=words(d.z, "false ", "True").astype("category")),
    "near 1e9": lambda d: d.assign(x=d.x + 1e9),
    "near 1e-9": lambda d: d.assign(x=d.x * 1e-9),
}


@pytest.fixture(scope="module")
def clean():
    return fit(DATA)


@pytest.fixture(scope="module")
def holed():
    return fit(HOLES)


@pytest.mark.parametrize("name", STORED)
def test_storage(name, clean, holed):
    tolerance = 1e-5 if name == "near 1e9" else 1e-7
    assert_same(fit(STORED[name](DATA)), clean, tolerance)
    assert_same(fit(STORED[name](HOLES)), holed, tolerance)


def test_rows_are_sorted_stably_among_many_clusters():
    data = households(70_000, sizes=(1, 2)).sample(frac=1, random_state=0)
    sample, _ = read("y ~ z | exposure(hh)", data)
    np.testing.assert_array_equal(sample.position, np.argsort(data.hh.to_numpy(), kind="stable"))


def test_two_columns_of_ids(holed):
    data = HOLES.assign(village=HOLES.hh // 11, house=(HOLES.hh % 11).astype("string"))
    assert_same(fit(data, FORMULA.replace("hh", "village:house")), holed)


@pytest.mark.parametrize(
    ("column", "treated"),
    [
        (words(DATA.z, "placebo", "cash"), "cash"),
        (pd.Categorical.from_codes(DATA.z, ["Control", "Tratado"], ordered=True), "Tratado"),
        (pd.Categorical.from_codes(DATA.z, [0, "Hombre"]), "Hombre"),
        (DATA.z + 1, 2),
        (1 - DATA.z, 0),
        (DATA.z == 1, True),
    ],
)
def test_treated_names_the_level(column, treated, clean):
    assert_same(fit(DATA.assign(z=column), treated=treated), clean)


def test_binary_outcomes():
    high = (DATA.y > 0).astype(int)
    expected = fit(DATA.assign(y=high))
    for column in (high == 1, words(high, "no", "yes"), high.astype("category")):
        assert_same(fit(DATA.assign(y=column)), expected)
    assert_same(fit(DATA, FORMULA.replace("y ~", "I(y > 0) ~")), expected)


def test_levels_that_mix_numbers_and_text():
    male = (DATA.w > 0).astype(int)
    data = DATA.assign(male=male, sexo=pd.Categorical.from_codes(male, [0, "Hombre"]))
    assert_same(fit(data, f"{HEAD} + sexo + mean(sexo)"), fit(data, f"{HEAD} + male + mean(male)"))
    assert fit(data, "y ~ z | exposure(hh, subsets=sexo)").params.index[0] == "ADE_0(0,0)"


@pytest.mark.parametrize(
    "name", ["mean", "exposure", "C", "Intercept", "np", "año", "a.b", "class", "`my age`", "`2%`"]
)
def test_names(name, clean):
    formula = f"{HEAD} + {name} + I(k) + mean(I({name} + 0), by=C(role))"
    assert_same(fit(DATA.rename(columns={"x": name.strip("`")}), formula), clean)


def test_names_in_every_role(clean):
    names = {"y": "net pay", "z": "z.1", "hh": "ménage id", "role": "ro\u0302le"}
    formula = '`net pay` ~ z.1 | exposure("ménage id", subsets=rôle) + x + k + mean(x, by="rôle")'
    assert_same(fit(DATA.rename(columns=names), formula), clean)


def test_a_column_named_like_a_term_is_its_own_term():
    found = model_matrix("`mean(x)` + mean(x)", DATA.assign(**{"mean(x)": DATA.w}))
    np.testing.assert_array_equal(found.iloc[:, 0], DATA.w)
    np.testing.assert_array_equal(found["mean(x)_"], model_matrix("mean(x)", DATA)["mean(x)"])


def test_the_callers_functions_and_variables(clean):
    def stretch(values, by):
        return values * by

    factor, outside = 3, DATA.k.to_numpy()  # noqa: F841
    formula = f"{HEAD} + stretch(x, factor) + outside + mean(x, by=role)"
    assert_same(phi.aipw(formula, DATA).fit(), clean)
    assert_same(*[phi.aipw(formula, DATA).fit() for _ in range(1)], clean)


def test_an_outside_series_is_matched_by_label_or_refused():
    shuffled, scope = DATA.sample(frac=1, random_state=0), {"w2": DATA.w, "other": DATA}
    found = model_matrix("I(x * w2)", shuffled, scope=scope)
    np.testing.assert_array_equal(found.iloc[:, 0], shuffled.x * shuffled.w)
    with pytest.raises(phi.DataError, match=r"index is not the data's.*to_numpy"):
        model_matrix("I(x * other.w)", shuffled, scope=scope)


@pytest.mark.parametrize("extra", ["I(2 * x + 1)", "c", "mean(c, include_self=True)", "sieve(c)"])
def test_duplicated_and_constant_covariates(extra, clean):
    assert_same(fit(DATA.assign(c=0.1), f"{FORMULA} + {extra}"), clean)


def test_rounding_noise_is_not_a_covariate():
    data = households(150, sizes=(3, 4))
    data = data.assign(c=0.1, shared=np.sqrt(data.hh))
    formula = "y ~ z | exposure(hh) + x"
    assert_same(fit(data, f"{formula} + sd(shared) + sieve(mean(c))"), fit(data, formula))


def test_a_covariate_that_is_constant_within_one_cell():
    data = households(300, sizes=(2, 2))
    cell = data.groupby("hh").z.transform("sum") == 2
    data = data.assign(x=data.x.mask(cell, 0.5))
    results = fit(data, "y ~ z | exposure(hh) + x")
    assert len(results.params) == 4
    assert_same(fit(data.assign(x=3 - 1e3 * data.x), "y ~ z | exposure(hh) + x"), results)


def test_products_neither_wrap_around_nor_cancel():
    found = model_matrix("k:j + I(k * j)", DATA.assign(j=DATA.k).astype({"k": "int8", "j": "int8"}))
    np.testing.assert_array_equal(found.T, [DATA.k**2] * 2)
    far = DATA.assign(x=DATA.x + 1e9, w=DATA.w - 1e9)
    assert_same(fit(far, f"{HEAD} + x * w"), fit(DATA, f"{HEAD} + x * w"), 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_rescaled_weights(scale):
    assert_same(fit(DATA, weights=scale * DATA.k.to_numpy()), fit(DATA, weights="k"))


def test_the_callers_frame_is_neither_changed_nor_watched(holed):
    data = HOLES.copy()
    model = phi.aipw(FORMULA, data)
    pd.testing.assert_frame_equal(data, HOLES)
    data.loc[:, ["x", "y"]], data.loc[:, "area"] = 0.0, "east"
    assert_same(model.fit().ade(by="area"), holed.ade(by="area"))


def test_values_are_never_evaluated():
    data = DATA.assign(area=DATA.area.replace({"north": "1/0", "west": "{x}`"}))
    found = model_matrix("area + mean(x, by=area)", data)
    np.testing.assert_array_equal(found["area[T.{x}`]"], DATA.area == "west")
    assert "mean(x, by=area)[1/0]" in found


def test_results_work_in_a_fresh_process(tmp_path):
    def local(values):
        return values**2

    results = phi.aipw(f"{FORMULA} + local(x)", DATA).fit()
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    code = (
        "import pickle, sys; r = pickle.load(open(sys.argv[1], 'rb')); "
        "print(r.test_direct().pvalue, r.ade(by='area').params.sum(), r.summary())"
    )
    command = [sys.executable, "-c", code, tmp_path / "results"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(phi.__path__[0]).parent)
    assert done.returncode == 0, done.stderr
    pvalue, total, summary = done.stdout.split(" ", 2)
    assert summary == f"{results.summary()}\n"
    # The other process may have more BLAS threads, whose sums differ in the last digits.
    assert float(pvalue) == pytest.approx(results.test_direct().pvalue, rel=1e-10, abs=0)
    assert float(total) == pytest.approx(results.ade(by="area").params.sum(), rel=1e-12)
