"""An expression means what it means on the caller's frame, and no gap turns into an answer."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyhetint as phi
from pyhetint.formula.expression import read_expression
from pyhetint.formula.scan import Span
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.table import Table
from tests.sample.frames import blank, households, model_matrix

LEVELS = ["never", "rarely", "often", "always"]
FULL = households(60, sizes=(3, 4)).assign(
    a=lambda d: d.id % 2,
    b=lambda d: d.id % 5 // 3,
    likert=lambda d: pd.Categorical.from_codes(np.array([0, 2, 3])[d.id % 3], LEVELS, ordered=True),
    day=lambda d: pd.to_datetime(d.k, unit="D"),
    single=lambda d: np.float32([0.1, 0.4, 0.7])[d.id % 3],
)
DATA = blank(FULL, x=[1, 5, 40], w=[5, 9], likert=[7], area=[3], day=[2])


def lag(values, by):
    return values.groupby(by).shift()


def above(values):
    return values > np.median(values)


def high_in(values, by):
    return values > values.groupby(by).transform("median")


def fifth(values):
    return (values * 1000) ** 5 / 1e20


def digits(values):
    return values.astype(str).str.len()


def spoil(values):
    values.iloc[:] = 0
    return values


SCOPE = {each.__name__: each for each in (lag, above, high_in, fifth, digits, spoil)}
SCOPE["stats"] = stats


def computed(text, data=DATA):
    table = Table(data)
    expression = read_expression(Span.of(text, "term"), table.names)
    return Namespace(table, SCOPE, "formulaic").column(expression).numbers()


def on_the_frame(text, data=DATA):
    value = eval(
        text, {**SCOPE, "I": lambda v: v, "np": np, "pd": pd, **{name: data[name] for name in data}}
    )
    return pd.Series(value, data.index).to_numpy(float, na_value=np.nan)


AS_THEY_ARE = [
    "x.diff()",
    "x.shift(-1)",
    "x.groupby(hh).diff()",
    "x.groupby([hh, a]).shift() - w",
    "x.groupby(hh).transform(lambda s: s.shift())",
    "x.groupby(hh).transform('size')",
    "x.groupby(hh).cumcount()",
    "x - x.groupby(hh).transform('mean')",
    "x.rolling(3, min_periods=1).mean()",
    "x.ffill()",
    "x.dropna().diff()",
    "x.fillna(0) + w",
    "x.fillna(x.mean())",
    "x.isna()",
    "x.isna() | (x > 0)",
    "x.rank()",
    "np.where(x.isna(), w, x)",
    "np.where(a == 1, x, 0)",
    "np.select([x.isna(), x > 0], [2, 1], 0)",
    "np.nanmean(np.column_stack([k, x]), axis=1)",
    "pd.concat([x, k], axis=1).mean(axis=1)",
    "x - x[a == 0].mean()",
    "lag(x, hh)",
    "a & b",
    "(a | b) ^ a",
    "~a",
    "k // 7 + k % 7",
    "np.array([3, 5])[a]",
    "digits(k)",
    "single == 0.4",
    "single.isin(np.float32([0.7]))",
    "day.dt.day",
    "area.str.split('s').str.len()",
    "pd.qcut(x, 4, labels=False)",
    "[v + 1 for v in x]",
]


@pytest.mark.parametrize("text", AS_THEY_ARE)
def test_as_on_the_frame(text):
    for data in (FULL, DATA, DATA.sample(frac=1, random_state=0)):
        np.testing.assert_allclose(computed(text, data), on_the_frame(text, data))


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("x > 0", "x"),
        ("(x > 0).astype(int)", "x"),
        ("(x > 0) & (w < 1)", "x + w"),
        ("~(x > 0) * w", "x + w"),
        ("x.between(0, 1)", "x"),
        ("np.where(x > 0, 1, 0)", "x"),
        ("np.select([x > 1, x > 0], [2, 1], 0)", "x"),
        ("k.where(x > 0, 0)", "x"),
        ("np.digitize(x, [0, 1])", "x"),
        ("x.apply(lambda v: 1 if v > 0 else 0)", "x"),
        ("x.diff() > 0", "x.diff()"),
        ("(x > 0) * w.fillna(0)", "x"),
        ("high_in(x, hh)", "x"),
        ("likert.cat.codes", "likert"),
        ("likert >= 'rarely'", "likert"),
        ("area == 'east'", "area"),
        ("area.isin(['east'])", "area"),
        ("area.str.startswith('e', na=False)", "area"),
        ("day > '1970-03-01'", "day"),
    ],
)
def test_a_gap_never_becomes_an_answer(text, source):
    absent = eval(f"({source}).isna()", dict(DATA.items()))
    np.testing.assert_allclose(computed(text), np.where(absent, np.nan, on_the_frame(text)))


@pytest.mark.parametrize(
    "text",
    [
        "above(x)",
        "x > np.median(x)",
        "stats.zscore(x)",
        "stats.rankdata(x)",
        "stats.boxcox(np.exp(x))[0]",
        "x.astype(int)",
        "I(np.argsort(np.argsort(x)) / 10)",
        "np.searchsorted(np.sort(x), x)",
    ],
)
def test_what_cannot_bear_a_gap_gets_the_complete_rows(text):
    found, present = computed(text), DATA.x.notna().to_numpy()
    np.testing.assert_allclose(found[present], on_the_frame(text, DATA[present]))
    assert np.isnan(found[~present]).all()


def test_a_gap_stays_between_the_steps():
    np.testing.assert_allclose(computed("x.astype(int).diff()"), np.trunc(DATA.x).diff())
    np.testing.assert_allclose(computed("center(x).shift()"), (DATA.x - DATA.x.mean()).shift())
    np.testing.assert_allclose(computed("center(x.diff())"), DATA.x.diff() - DATA.x.diff().mean())
    np.testing.assert_allclose(
        computed("a & b", blank(FULL, a=[4])), (FULL.a & FULL.b).mask(FULL.id == 4)
    )


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "int64", "uint64", "int64[pyarrow]"])
@pytest.mark.parametrize("text", ["k**12", "k * k + k", "50 - k", "k**-1", "fifth(k)", "k.pow(12)"])
def test_integers_never_overflow(text, dtype):
    expected = on_the_frame(text, FULL.astype({"k": float}))
    np.testing.assert_allclose(computed(text, FULL.astype({"k": dtype})), expected)


@pytest.mark.parametrize(
    "text",
    [
        "x.groupby(hh).diff()",
        "(x > 0) & (a == 1)",
        "a & b",
        "likert.cat.codes",
        "likert > 'rarely'",
        "np.where(a == 1, x, k)",
        "k.fillna(0) % 2",
    ],
)
def test_every_storage_gives_the_same(text):
    data = blank(DATA, k=[11]).drop(columns="day")
    nullable = data.convert_dtypes()
    polars = pl.from_pandas(nullable).cast({"likert": pl.Enum(LEVELS), "a": pl.Int128})
    for stored in (nullable, data.convert_dtypes(dtype_backend="pyarrow"), polars):
        np.testing.assert_allclose(computed(text, stored), computed(text, data))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, len(FULL) - 1), max_size=40), st.integers(-2, 2))
def test_lags_with_any_gaps(rows, periods):
    data, text = blank(FULL, x=list(rows)), f"x.groupby(hh).shift({periods})"
    np.testing.assert_array_equal(computed(text, data), on_the_frame(text, data))


def test_a_lagged_covariate_sees_rows_that_are_dropped():
    data = blank(DATA, hh=[20], z=[30])
    found = model_matrix("I(x.shift())", data).iloc[:, 0]
    np.testing.assert_array_equal(found, data.x.shift()[found.index])
    assert {1, 21} <= set(found.index) and 2 not in found.index


def test_a_function_cannot_change_the_data():
    data = FULL.copy()
    np.testing.assert_array_equal(computed("spoil(x) + x", data), FULL.x)
    pd.testing.assert_frame_equal(data, FULL)


@pytest.mark.parametrize(
    "term",
    [
        "te(cr(x, df=100), cr(w, df=100))",
        "te(bs(x, 20), bs(w, 20), cc(k, 20))",
        "bs(x, knots=np.linspace(-1, 1, 6000))",
        "bs(x, None, np.linspace(-1, 1, 6000))",
        "bs(x, degree=6000)",
        "cr(x, knots=list(range(6000)))",
        "cc(x, df=6000)",
        "poly(x, degree=6000)",
        "np.vander(x, 6000)",
        "pd.get_dummies(id)",
        "mean(cr(center(x), 6000))",
    ],
)
def test_a_wide_basis_is_refused_before_it_is_computed(term):
    data = households(5000, sizes=(4, 4))
    model_matrix("te(cr(x, df=3), cr(w, df=3))", FULL, formula_engine="patsy")
    tracemalloc.start()
    try:
        with pytest.raises(phi.DataError, match="limit is 5,000"):
            model_matrix(term, data, formula_engine="patsy")
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
