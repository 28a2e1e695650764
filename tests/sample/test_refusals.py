"""Data that cannot be used gets an error that names the column and the remedy."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pyhetint as phi
from tests.sample.frames import FORMULA, HEAD, fit, households, model_matrix, read

DATA = households()


def one(name, value):
    """A column with one value replaced."""
    column = DATA[name].astype(float if isinstance(value, float) else object).copy()
    column.iloc[5] = value
    return {name: column}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"z": DATA.z + 1}, "'z' must be binary.*2 levels: 1, 2.*treated="),
        (one("z", 2), "'z' must be binary.*3 levels.*Recode.*only in row 5.*totals"),
        ({"z": DATA.w}, "'z' must be binary.*Recode"),
        ({"z": DATA.role}, "'z' must be binary.*'child', 'parent'.*treated="),
        ({"z": 1}, "'z' is 1 for every unit"),
        (one("role", "Child"), "'role' has the labels 'Child' and 'child'.*str.lower"),
        (one("role", "child "), "'role' has the labels 'child' and 'child '.*str.strip"),
        (one("role", "child."), "'role' has the labels 'child' and 'child.'"),
        (one("role", "\uff43hild"), "'role' has the labels 'child' and '\uff43hild'"),
        (one("role", "child\u200b"), "'role' has the labels 'child' and"),
        (one("role", "child\x01"), r"'child' and 'child\\x01'.*cannot be seen"),
        ({"k": DATA.area.replace("west", "?")}, r"'k' has the label '\?' in \d+ rows"),
        (one("role", "."), "'role' has the label '.' in 1 row.*Make it missing"),
        (one("hh", "7"), "'hh' has the labels.*spaces or form"),
        (one("hh", "NA"), "'hh' has the label 'NA' in 1 row.*Make it missing"),
        (one("hh", np.inf), "'hh' has an infinite id"),
        ({"hh": [[1]] * len(DATA)}, "'hh' must hold one plain value"),
        (one("x", np.inf), "'x' is infinite in row 5.*make them missing"),
        (one("y", -np.inf), "'y' is infinite in row 5"),
        (one("x", 1e200), "'x' is beyond 1e"),
        ({"y": DATA.area}, "'y' must hold numbers.*'east'.*Recode"),
        ({"k": pd.to_datetime(DATA.k, unit="D")}, "'k' holds datetime.*Convert"),
        ({"k": "p" + DATA.id.astype(str)}, r"'k' is text with \d+ different.*C\(k\)"),
        ({"k": DATA.area.mask(DATA.id == 5, "East")}, "'k' has the labels 'East' and 'east'"),
        ({"y": np.nan}, f"No rows are left.*missing y: {len(DATA)}"),
        ({"y": DATA.y.where(DATA.hh == 0)}, r"only one cluster of 'hh'.*missing y: \d+"),
    ],
)
def test_columns(columns, message):
    with pytest.raises(phi.DataError, match=message):
        phi.aipw(FORMULA, DATA.assign(**columns))


@pytest.mark.parametrize("text", ["1,5", "1 200", ".", "12%", "$3", "1.5", "\u22122"])
@pytest.mark.parametrize("name", ["x", "y", "k"])
def test_numbers_stored_as_text(name, text):
    column = one(name, text)[name]
    for stored in (column, column.astype(str)):
        with pytest.raises(phi.DataError, match=f"'{name}' holds numbers stored as.*to_numeric"):
            phi.aipw(FORMULA, DATA.assign(**{name: stored}))


@pytest.mark.parametrize("term", ["t", "mean(t)", "np.log(t)", "sieve(t)", "w:t", "I(t > 3)"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_numbers_never_become_dummies(term, dtype):
    text = DATA.x.astype(str).str.replace(".", ",").astype(dtype)
    with pytest.raises(phi.DataError, match="'t' holds numbers stored as text, such as '-"):
        model_matrix(term, DATA.assign(t=text))


def test_c_declares_categories_but_keeps_no_two_of_one_name():
    assert model_matrix("C(t)", DATA.assign(t=(DATA.k % 3).astype(str))).shape[1] == 2
    assert model_matrix("C(area)", DATA.assign(**one("area", "East"))).shape[1] == 3
    with pytest.raises(phi.DataError, match="'east' and 'east '"):
        model_matrix("C(area)", DATA.assign(**one("area", "east ")))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("np.log(k - 20)", r"'np.log\(k - 20\)' is infinite"),
        ("mean(I(1 / (k - 20)))", r"'I\(1 / \(k - 20\)\)' is infinite"),
        ("np.sqrt(x)", r"'np.sqrt\(x\)' is not defined in \d+ rows"),
        ("I(x * 1e99):I(w * 1e99)", "is beyond 1e"),
        ("C(role, [[np.nan], [1]])", r"The contrast in C\(role.* cannot be used"),
        pytest.param(f"I(x{' + x' * 300})", "more than 100 deep", id="long"),
        pytest.param(f"{'(' * 1500}x{')' * 1500}", "more than 100 deep", id="deep"),
        ("aera", "no column 'aera'. The nearest is 'area'"),
        ("mean(x, by=rol)", "no column 'rol'. The nearest is 'role'"),
        ("y", "outcome 'y' cannot be among the covariates.*Remove"),
        ("mean(y)", "outcome 'y' cannot"),
        ("mean('y')", "outcome 'y' cannot"),
        ("x:z", "treatment 'z' cannot be among the covariates.*Remove"),
        ("mean(x, by='z')", "treatment 'z' cannot"),
        ("sieve(x, Q('z'))", "treatment 'z' cannot"),
    ],
)
def test_terms(terms, message):
    with pytest.raises(phi.PyhetintError, match=message):
        model_matrix(terms, DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w"}, "weights 'w' are negative.*0 or more"),
        ({"weights": "kk"}, "weights=.*nearest is 'k'"),
        ({"weights": [1, 2]}, "weights= must be a column's name, or one value for each"),
        ({"weights": DATA.k[1:]}, "weights= is a Series whose index.*to_numpy"),
        ({"weights": DATA.k * 0}, "No rows are left.*zero weight"),
        ({"focal": "k"}, "'k' must be binary"),
        ({"treated": "cash"}, "treated='cash' must be one of the levels of 'z': 0, 1"),
        ({"propensity_terms": "x + z"}, "treatment 'z' cannot"),
        ({"outcome_terms": ""}, 'outcome_terms is empty. Write "1"'),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"formula_engine": "R"}, "'formulaic', 'patsy'"),
    ],
)
def test_options(options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        phi.aipw(FORMULA, DATA, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.rename(columns={"w": "x"}), "more than one column named 'x'. Rename"),
        (pa.table([[1], [2]], names=["x", "x"]), "one column (of each name|named 'x')"),
        (DATA.rename(columns={"x": "x "}), "no column 'x'. The nearest is 'x '"),
        (DATA.iloc[:0], "no rows"),
        (pd.concat({"a": DATA}, axis=1), "several levels"),
        (pd.DataFrame({"y;z;hh": [1]}), "one column.*sep="),
        (pl.LazyFrame({"y": [1]}), "Collect a lazy frame"),
        ("data.csv", "not a str"),
        ({"y": [1], "z": [1, 2]}, "cannot be made into a frame"),
    ],
)
def test_frames(data, message):
    with pytest.raises(phi.PyhetintError, match=message):
        phi.aipw(FORMULA, data)


def test_a_mark_for_a_missing_treatment_is_not_the_control_level():
    with pytest.raises(phi.DataError, match=r"'z' has the label '\.'"):
        fit(DATA.assign(z=DATA.z.map({0: ".", 1: "cash"})), treated="cash")


def test_no_estimable_effect_says_what_removed_the_rest():
    with pytest.raises(phi.SupportError, match=r"missing y: \d+"):
        fit(DATA.assign(y=DATA.y.where(DATA.hh < 4)))


def test_under_twenty_clusters_warns():
    data = households(20, sizes=(2, 2))
    with pytest.warns(phi.PyhetintWarning, match="only 19 clusters"):
        fit(data[2:], "y ~ z | exposure(hh)", min_clusters=2)
    assert not read("y ~ z | exposure(hh)", data)[1].notes


def test_ids_that_a_float_cannot_tell_apart_warn():
    with pytest.warns(phi.PyhetintWarning, match="hh is stored as float32 with ids past"):
        fit(DATA.assign(hh=(DATA.hh * 8 + 2**25).astype("float32")))


@pytest.fixture(scope="module")
def large():
    data = households(30_000, sizes=(4, 4))
    wide = pd.DataFrame(np.zeros((len(data), 120), np.int8)).add_prefix("v")
    return data.assign(half=data.id % 2, hundred=data.id % 100, many=data.id % 21).join(wide)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("exposure(hh, subsets=many)", "subsets=many has 21 levels, and the limit is 20"),
        ("exposure(half)", "more than 5,000 levels.*bins="),
        ("exposure(half, measure='share')", "more than 5,000 levels.*bins="),
        ("exposure(hh) + x + x:C(hh)", r"30,000 design columns.*limit is 5,000.*C\(hh\)"),
        ("exposure(hh) + x:C(k):C(hundred)", "10,000 design columns"),
        ("exposure(hh) + mean(C(hh))", "limit is 5,000"),
        ("exposure(hh) + mean(x, by=hh)", "by=hh has 30,000 levels, and the limit is 100"),
        ("exposure(hh) + sieve(x, w, k, degree=40)", "12,340 design columns"),
        ("exposure(hh) + bs(x, df=6000)", "6,000 design columns"),
        ("exposure(hh) + poly(x, 2 * 3000)", "6,000 design columns"),
        ("exposure(hh) + (.)**2", "limit is 5,000"),
        ("exposure(hh) + " + "*".join(f"v{k}" for k in range(13)), "limit is 5,000"),
    ],
)
def test_limits_are_refused_before_memory_is_taken(large, right, message):
    tracemalloc.start()
    try:
        with pytest.raises(phi.PyhetintError, match=message):
            phi.aipw(f"y ~ z | {right}", large)
        assert tracemalloc.get_traced_memory()[1] < 70e6
    finally:
        tracemalloc.stop()


def test_too_many_values_are_refused():
    data = households(150_000, sizes=(2, 2))
    with pytest.raises(phi.DataError, match="4,000 design columns for 300,000 rows"):
        phi.aipw("y ~ z | exposure(hh) + x:C(id % 4000)", data)


def test_the_limits_themselves_are_allowed():
    data = households(2, sizes=(5000, 5000))
    assert len(read("y ~ z | exposure(hh)", data)[0].exposure_map.levels[0]) == 5000
    assert len(read("y ~ z | exposure(hh, subsets=I(id % 20))", data)[0].subset_names) == 20
    assert read(HEAD, data)[0].n_clusters == 2


def test_a_scalar_function_and_an_unseen_mark_in_a_name_get_remedies_that_work():
    with pytest.raises(phi.PyhetintError, match=r"np\.log"):
        read("y ~ z | exposure(hh) + log(k)", households(), {"log": math.log})
    with pytest.raises(phi.PyhetintError, match=r"rename\(columns=\{'\\ufeffhh': 'hh'\}\)"):
        read("y ~ z | exposure(hh)", households().rename(columns={"hh": "\ufeffhh"}))
