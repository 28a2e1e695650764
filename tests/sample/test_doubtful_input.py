"""Input that could be misread in silence, and habits from other tools, get their remedy."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.sparse import dok_array

import pyhetint as phi
from pyhetint.sample.frame.table import Table
from tests.sample.frames import assert_same, fit, households, model_matrix, read

PLAIN = "y ~ z | exposure(hh)"
DATA = households(240, sizes=(3, 3)).assign(village=lambda d: d.hh // 8)


def objection(job):
    """The text of an error, or else of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            job()
        except phi.PyhetintError as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is phi.PyhetintWarning)


LATER = DATA[DATA.hh >= 50]
RENUMBERED = LATER.reset_index(drop=True)
SORTED = DATA.sort_values("x")


@pytest.mark.parametrize(
    ("data", "series"),
    [
        (RENUMBERED, DATA.k),
        (RENUMBERED, DATA.k * 2),
        (RENUMBERED, DATA.z == 0),
        (RENUMBERED[RENUMBERED.w > 0], DATA.z == 1),
        (RENUMBERED, DATA.x > 0),
        (RENUMBERED[RENUMBERED.w > 0], DATA.k),
        (RENUMBERED.sort_values("x"), DATA.x > 0),
        (SORTED.reset_index(drop=True), DATA.k),
        (SORTED.reset_index(drop=True), SORTED.x > 0),
        (SORTED, pd.Series(SORTED.k.to_numpy())),
        (pl.from_pandas(SORTED), DATA.k),
    ],
)
def test_a_doubtful_series(data, series):
    assert ".to_numpy()" in objection(lambda: Table(data).read(series, "weights="))


@pytest.mark.parametrize(
    ("data", "series"),
    [
        (DATA, DATA.x > 0),
        (DATA, 1 / DATA.k),
        (LATER, DATA.k),
        (LATER, DATA.x > 0),
        (DATA.head(300), DATA.k),
        (LATER, DATA.z == 0),
        (LATER, 1 - DATA.z),
        (LATER, ~DATA.z.astype(bool)),
        (DATA.assign(head=DATA.id % 2), (DATA.id % 2 == 0).rename("head")),
        (SORTED, DATA.x > 0),
        (DATA, SORTED.k),
        (DATA.set_index("id").head(300), DATA.set_index("id").x > 0),
    ],
)
def test_a_sound_series_is_matched_in_silence(data, series):
    assert not objection(lambda: Table(data).read(series, "weights="))
    np.testing.assert_array_equal(Table(data).read(series, "focal=").values, series[data.index])


@pytest.mark.parametrize(
    "job",
    [
        lambda: phi.aipw(PLAIN, RENUMBERED, focal=DATA.x > 0),
        lambda: phi.aipw(PLAIN, RENUMBERED).fit(cov_kwds={"groups": DATA.village}),
        lambda: fit(RENUMBERED, PLAIN).ade(by=DATA.area),
        lambda: model_matrix("I(x * old)", RENUMBERED, scope={"old": DATA.k}),
        lambda: model_matrix("I(old.k)", RENUMBERED, scope={"old": DATA}),
    ],
)
def test_a_series_from_before_the_filter_in_any_role(job):
    assert "reset_index()" in objection(job)


def through_stata(data, labels, **options):
    data.to_stata(file := io.BytesIO(), value_labels=labels, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


AGED = DATA.assign(age=np.where(DATA.id % 20, 18 + DATA.id % 61, 99))
STATA = through_stata(AGED, {"age": {99: "Refused"}})


@pytest.mark.parametrize(
    "formula",
    [
        *(
            f"{PLAIN} + {term}"
            for term in [
                "age",
                "mean(age)",
                "np.log(age)",
                "I(age > 30)",
                "bs(age, 4)",
                "I(age.cat.codes)",
            ]
        ),
        "age ~ z | exposure(hh)",
        "y ~ age | exposure(hh)",
        "y ~ z | exposure(age)",
        "y ~ z | exposure(hh, given=age)",
    ],
)
def test_a_labelled_code_is_named_with_the_remedy(formula):
    text = objection(lambda: phi.aipw(formula, STATA))
    assert "'Refused'" in text and "convert_categoricals=False" in text


@pytest.mark.parametrize(
    "data",
    [
        STATA[STATA.age != "Refused"],
        STATA.assign(age=STATA.age.cat.rename_categories(str)),
        through_stata(AGED, {"age": {98: "Refused"}}),
        through_stata(AGED.assign(age=AGED.id % 4), {"age": {3: "Refused"}}),
    ],
)
def test_what_is_left_of_a_labelled_code(data):
    assert "read_stata" in objection(lambda: phi.aipw(f"{PLAIN} + age", data))


def test_the_remedies_for_a_labelled_code_work():
    mended = pd.to_numeric(STATA["age"].astype(object), errors="coerce")
    np.testing.assert_array_equal(mended, AGED.age.mask(AGED.age == 99))
    assert not objection(lambda: phi.aipw(f"{PLAIN} + C(age) + I(age == 'Refused')", STATA))


@pytest.mark.parametrize("name", ["x", "y", "z", "hh"])
def test_statas_missing_values(name):
    data = through_stata(
        DATA.assign(**{name: DATA[name].mask(DATA.id == 4)}), {}, convert_missing=True
    )
    with pytest.raises(phi.DataError, match=f"'{name}' holds Stata's.*convert_missing=False"):
        phi.aipw(f"{PLAIN} + x", data)


def test_statas_floats_are_the_levels_that_were_typed():
    column = Table({"share": np.float32([0.4, 0.7, 0.4])}).column("share")
    assert column.labels.names == ("0.4", "0.7")


@pytest.mark.parametrize(
    "slip",
    [
        "Ré A-0\u200b",
        "\ufeffRé A-0",
        "Ré\u00a0A-0",
        "Re\u0301 A-0",
        "Ré  A-0",
        "Ré A\u20110",
        "Ré A-\u20600",
        "Ré\tA-0",
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_ids_that_look_the_same(slip, dtype):
    ids = ("Ré A-" + DATA.hh.astype(str)).mask(DATA.id == 0, slip).astype(dtype)
    with pytest.raises(phi.DataError, match=r"'hh' has the labels.*cannot be seen"):
        phi.aipw(PLAIN, DATA.assign(hh=ids))


def test_ids_that_look_different_or_blank():
    ids = DATA.hh.astype(str).replace({"0": "1 11", "1": "11 1", "2": "a", "3": "A", "4": "\u200b"})
    sample, source = read(PLAIN, DATA.assign(hh=ids))
    assert sample.n_clusters == 239 and source.dropped == {"missing hh": 3}


def restarting(counts, place):
    household = np.concatenate([np.arange(count) + 1 for count in counts]).repeat(3)
    return (
        DATA[: len(household)]
        .drop(columns="village")
        .assign(hh=household, **{place: np.repeat(np.arange(len(counts)), 3 * np.array(counts))})
    )


@pytest.mark.parametrize(
    ("counts", "place"), [([24] * 10, "village"), ([21, 30, 12, 25, 18], "v001")]
)
def test_ids_that_restart(counts, place):
    data = restarting(counts, place)
    for stored in (data, data.sample(frac=1, random_state=0)):
        assert f"exposure({place}:hh)" in objection(lambda: fit(stored, PLAIN))  # noqa: B023
    assert f"{place}:hh" in objection(lambda: phi.aipw(PLAIN, data).fit(cov_kwds={"groups": place}))
    assert not objection(lambda: fit(data, f"y ~ z | exposure({place}:hh)")).count("restart")


def test_crossed_and_nested_columns_are_not_restarts():
    data = DATA.assign(grade=DATA.id % 4, school=DATA.hh // 2).sample(frac=1, random_state=0)
    assert not any(
        "restart" in note.text for note in read("y ~ z | exposure(village)", data)[1].notes
    )


@pytest.mark.parametrize(
    "groups", ["district:within", ["village"], DATA[["village"]], DATA[["village"]].to_numpy()]
)
def test_ways_to_give_groups(groups):
    model = phi.aipw(PLAIN, DATA.assign(district=DATA.village // 5, within=DATA.village % 5))
    assert_same(model.fit(cov_kwds={"groups": groups}), model.fit(cov_kwds={"groups": "village"}))


@pytest.mark.parametrize(
    "groups",
    [
        ["village", "area"],
        "village + area",
        "village area",
        DATA[["village", "area"]],
        DATA[["village", "k"]].to_numpy(),
        (DATA.village, DATA.k),
    ],
)
def test_two_way_groups(groups):
    with pytest.raises(phi.DataError, match=r"no two-way clustering.*coarser"):
        phi.aipw(PLAIN, DATA).fit(cov_kwds={"groups": groups})


@pytest.mark.parametrize("index", [pa.uint8(), pa.uint32(), pa.int16()])
def test_arrow_dictionaries(index):
    holed = DATA.assign(area=DATA.area.mask(DATA.id == 3))
    column = pa.array(holed.area.astype(object), pa.string(), from_pandas=True).cast(
        pa.dictionary(index, pa.string())
    )
    table = pa.Table.from_pandas(DATA.drop(columns="area")).append_column("area", column)
    chunked = pa.concat_tables([table[:100], table[100:]])
    expected = fit(holed, f"{PLAIN} + I(area == 'east')")
    for stored in (chunked, chunked.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_same(fit(stored, f"{PLAIN} + I(area == 'east')"), expected)


def test_an_arrow_dictionary_of_numbers_keeps_the_lowest_arm_as_baseline():
    data = DATA.assign(arm=np.array([0.8, 0.0, 0.4])[DATA.hh % 3])
    table = pa.Table.from_pandas(data.drop(columns="arm"))
    table = table.append_column("arm", pa.array(data.arm).dictionary_encode())
    formula = "y ~ z | exposure(hh, given=arm)"
    assert_same(fit(table, formula), fit(data, formula))


@pytest.mark.parametrize("slip", ["about 0.4", "#DIV/0!"])
def test_a_mistyped_arm(slip):
    arm = pd.Series(np.array(["0", "0.4", "0.8"])[DATA.hh % 3], dtype=object)
    formula = "y ~ z | exposure(hh, given=arm)"
    assert slip in objection(
        lambda: phi.aipw(formula, DATA.assign(arm=arm.mask(DATA.id == 4, slip)))
    )
    assert not objection(lambda: phi.aipw(formula, DATA.assign(arm=arm.replace("0", "control"))))


def test_a_categorical_of_many_numbers():
    data = DATA.assign(x=DATA.x.astype("category"))
    assert ".astype(float)" in objection(lambda: phi.aipw(f"{PLAIN} + x", data))


def test_polars_wide_integers():
    frame = pl.from_pandas(DATA).cast({"hh": pl.Int128, "k": pl.Int128})
    frame = frame.with_columns(pl.col("hh") * 2**62 * 1024 + 1)
    assert_same(fit(frame, f"{PLAIN} + k"), fit(DATA, f"{PLAIN} + k"))


@pytest.mark.parametrize("written", ["ties", "ties.T", "nets['kin']"])
def test_a_dictionary_of_keys(written):
    ties = dok_array((DATA.hh.to_numpy()[:, None] == DATA.hh.to_numpy()) - np.eye(len(DATA)))
    scope = {"ties": ties, "nets": {"kin": ties}}
    sample, _ = read(f"y ~ z | exposure(hh, network={written})", DATA, scope)
    np.testing.assert_array_equal(sample.exposure, read(PLAIN, DATA)[0].exposure)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("i(k)", "C(x)"),
        ("i.k", "C(k)"),
        ("ib2.k", "C(k)"),
        ("c.x", "Write x alone"),
        ("L.x", "shift()"),
        ("i.k#c.x", "a:b"),
        ("I(k # 2)", "a:b"),
        ("x^2", "I(x**2)"),
        ("I(x^2)", "**"),
        ("I(k^2)", "**"),
        ("I(2^k)", "**"),
        ("np.log(k^2 + 1)", "**"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("I(x > 0 && w > 0)", "with & or |"),
        ("I(x > 0 & w > 0)", "each in brackets"),
        ("I(x > 0 and w > 0)", "with & or |"),
        ("I(k %in% c(1, 2))", "isin"),
        ("is.na(x)", "isna()"),
        ("poly(x, 2, raw=TRUE)", "True"),
        ("ns(x, 3)", "cr(x"),
        ("C(k, ref=2)", "Treatment("),
        ("I(k = 1)", "=="),
        ("I(k %% 2)", "remainder"),
        ("I(k != .)", "isna()"),
        ("x, robust", "cov_kwds"),
        ("csw(x, w)", "compare()"),
        ("df$x", "without its frame"),
        ("(1 | village)", "no random effects"),
    ],
)
def test_habits_in_the_formula(term, remedy):
    assert remedy in objection(lambda: phi.aipw(f"{PLAIN} + {term}", DATA)).splitlines()[0]


@pytest.mark.parametrize(
    ("job", "remedy"),
    [
        (lambda: phi.aipw(PLAIN, DATA, weights="~k"), "without ~"),
        (lambda: phi.aipw(PLAIN, DATA, focal="x > 0"), "df.eval('x > 0')"),
        (lambda: phi.aipw(PLAIN, DATA).fit(weights="k"), "estimator's weights="),
        (lambda: phi.aipw("y ~ (k = z) | exposure(hh)", DATA), "[took ~ offer]"),
        (lambda earlier=DATA.x: phi.aipw(f"{PLAIN} + earlier", RENUMBERED), "before filtering"),
    ],
)
def test_habits_elsewhere(job, remedy):
    assert remedy in objection(job)


def test_columns_with_such_names_are_columns():
    data = DATA.assign(**{"i.k": DATA.w, "TRUE": DATA.x})
    np.testing.assert_array_equal(model_matrix("i.k + TRUE", data), DATA[["w", "x"]])


@pytest.mark.parametrize("estimator", [phi.aipw, phi.ipw, phi.ols])
@pytest.mark.parametrize(
    ("option", "remedy"),
    [
        ("subset", "focal="),
        ("cluster", "cov_kwds"),
        ("vcov", "cov_kwds"),
        ("instrument", "[took ~ offer]"),
        ("absorb", "| school"),
        ("pweight", "weights="),
        ("given", "inside exposure()"),
        ("eligible", "TwoStage(eligible="),
        ("saturation", "given="),
        ("by", "ade(by="),
        ("random_state", "seed="),
        ("focus", "nearest is focal="),
    ],
)
def test_habits_among_the_arguments(estimator, option, remedy):
    assert remedy in objection(lambda: estimator(PLAIN, DATA, **{option: "k"}))


@pytest.mark.parametrize(
    ("title", "options", "remedy"),
    [
        ("Survey" + "," * 9 + "\n", {}, "skiprows=1"),
        ("Survey\n", {}, "skiprows=1"),
        ("Survey,2024" + "," * 8 + "\n" + "," * 9 + "\n", {}, "skiprows=2"),
        ("", {"header": None}, "header=None"),
    ],
)
def test_a_header_in_the_wrong_place(title, options, remedy):
    data = pd.read_csv(io.StringIO(title + DATA.to_csv(index=False)), **options)
    assert remedy in objection(lambda: phi.aipw(PLAIN, data))
