"""Formulas give the engines' own columns, and a malformed one is underlined at its fault."""

import formulaic
import numpy as np
import patsy
import pytest

import pyhetint as phi
from tests.sample.frames import (
    HEAD,
    assert_same,
    assert_same_span,
    fit,
    households,
    model_matrix,
    read,
)

DATA = households()
COMMON = [
    "x * w + area",
    "(x + w + k)**2 - x:k",
    "area / x",
    "area:role",
    "x:area + C(k % 3)",
    "role * area * x",
    "bs(x, df=5) + center(w):role + np.log(k) + I(x > 0)",
    "cr(x, df=4)",
    "C(area, Treatment('north')) * x",
    "C(area, Sum) + C(role, levels=['parent', 'child'])",
    "Q('x') + standardize(w)",
]


@pytest.mark.parametrize("terms", COMMON)
def test_both_engines_span_patsys_columns(terms):
    expected = patsy.dmatrix(terms, DATA.astype({"area": object, "role": object}))
    for engine in ("formulaic", "patsy"):
        assert_same_span(model_matrix(terms, DATA, formula_engine=engine), expected)


@pytest.mark.parametrize(
    "terms",
    ["x * area", "poly(x, 3)", "bs(x, df=4)", "C(area, contr.helmert)", "log(k) + scale(x)"],
)
def test_columns_and_names_are_formulaics(terms):
    found, expected = model_matrix(terms, DATA), formulaic.model_matrix(terms, DATA).iloc[:, 1:]
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected.to_numpy(float), atol=1e-12)


def test_patsy_brings_its_own_terms():
    terms = "te(cr(x, df=3), cr(w, df=3)) + C(area, Treatment(reference='west'))"
    found = model_matrix(terms, DATA, formula_engine="patsy")
    expected = patsy.dmatrix(terms, DATA.astype({"area": object}), return_type="dataframe")
    np.testing.assert_allclose(found, expected[list(found.columns)], atol=1e-12)
    assert found.shape[1] == expected.shape[1] - 1


def test_the_engines_give_the_same_results():
    data = DATA.rename(columns={"y": "net pay"}).convert_dtypes()
    formula = "Q('net pay') ~ z | exposure(hh) + bs(x, df=3) + C(area) + mean(center(x), by=role)"
    assert_same(fit(data, formula, formula_engine="patsy"), fit(data, formula))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "formula",
    [
        "y~z|exposure(hh)+x+w",
        "y ~ z | x + exposure(cluster='hh', subsets=None,) + w",
        "y ~ z |\n x + w + x\n + exposure(hh)",
        "{y + 0} ~ I(z == 1) | exposure(`hh`) + 1 + x + w + k - k",
    ],
)
def test_ways_to_write_one_model(formula, engine):
    sample, _ = read(formula, DATA, formula_engine=engine)
    np.testing.assert_array_equal(sample.outcome_matrices[0].values, [DATA.x, DATA.w])
    np.testing.assert_array_equal([sample.outcome, sample.treatment], [DATA.y, DATA.z])


def test_the_dot_leaves_out_columns_with_a_role():
    sample, source = read(f"{HEAD} + . - id", DATA, weights="k", propensity_terms="~ 1")
    assert sample.outcome_matrices[0].names == ("x", "w", "area[T.north]", "area[T.west]")
    assert sample.propensity_matrices[0].names == ()
    assert source.notes[0].text == "The dot stands for id, x, w, area."


def test_the_constant_stays_and_the_notes_say_so():
    sample, source = read(f"{HEAD} + area - 1", DATA)
    assert len(sample.outcome_matrices[0].names) == 2
    assert "cannot remove it" in source.notes[0].text


def test_a_change_from_baseline_may_adjust_for_the_baseline():
    sample, _ = read("I(y - w) ~ z | exposure(hh) + w", DATA)
    np.testing.assert_array_equal(sample.outcome, DATA.y - DATA.w)


# The stretch that the error must underline is between « and ».
MALFORMED = {
    "«y z | exposure(hh)»": "has no ~",
    "y ~ «z + x»": r"has no \|",
    "y ~ z | exposure(hh) | k «|» x": "one too many",
    "y ~ z | exposure(hh) | k «*» area": "crossed as in",
    "y ~ z | exposure(hh) | «k[x]»": "Slopes go among the covariates",
    "y ~ z | x | «exposure(hh)»": r"after the first \|",
    "y ~ z | exposure(hh) | «z»": "cannot be among the covariates",
    "y ~ z | exposure(hh, given=k, measure=«'any'»)": "none are counted",
    "y ~ z | exposure(hh, given=«y»)": "cannot be the outcome",
    "y ~ z | exposure(hh, given=k) + «k»": "given exposure 'k' cannot be among",
    "y ~ z | exposure(hh, given=area, bins=«[0, 1]»)": "cuts numbers",
    "y ~ z | exposure(hh, given=k, bins=«[50, 80]»)": "below the first bin",
    "y ~ z | exposure(hh, measure=«k»)": "write given=k",
    "y ~ z | exposure(hh, rings=«[5]»)": "describes a network",
    "y ~ z | exposure(hh) + «count(by=tie)»": "third column",
    "y ~ «(k ~ z)» | exposure(hh)": r"\[took ~ offer\]",
    "y ~ [z ~ «z»] | exposure(hh)": "cannot be the take-up",
    "y + «y» ~ z | exposure(hh)": "listed twice",
    "y + w ~ z | exposure(hh) + «w»": "outcome 'w' cannot be among",
    "y ~ z «~» x | exposure(hh)": "second ~",
    "«~» z | exposure(hh)": "outcome is missing",
    "y «-» w ~ z | exposure(hh)": "calculation goes inside I",
    "y ~ z «+» x | exposure(hh)": "Covariates go after",
    "y ~ «y» | exposure(hh)": "cannot be the outcome",
    "«mean(x)» ~ z | exposure(hh)": "belong among the covariates",
    "«poly(y, 2)» ~ z | exposure(hh)": "2 columns",
    "y ~ z | «x»": r"must be an exposure\(\) term",
    "y ~ z | exposure(hh) + «exposure(k)»": "one exposure",
    "y ~ z | exposure(hh) «*» x": "stand alone",
    "y ~ z | «exposure()»": "cluster ids",
    "y ~ z | exposure«(»hh + x": "never closed",
    "y ~ z | exposure(hh«]»": "closes nothing",
    "y ~ z | exposure(«h»)": "nearest is 'hh'",
    "y ~ z | exposure(«hh + k»)": "village:household",
    "y ~ z | exposure(hh, «role»)": "subsets=",
    "y ~ z | exposure(hh, «subset=role»)": "nearest is subsets=",
    "y ~ z | exposure(hh, subsets=«z»)": "cannot also define",
    "y ~ z | exposure(hh, bins=[0], «bins=[0]»)": "twice",
    "y ~ z | exposure(hh, measure=«'mean'»)": "'count', 'share'",
    "y ~ z | exposure(hh, bins=«[1, 2]»)": "rise from 0",
    "y ~ z | exposure(hh, bins=«[0, 10**400]»)": "rise from 0",
    "y ~ z | exposure(hh, bins=«3»)": "rise from 0",
    "y ~ z | exposure(hh, bins=«[0, 0.5]»)": "whole numbers",
    "y ~ z | exposure(hh, bins=«[0, 50]», measure='share')": "per cent",
    "y ~ z | exposure(hh, bins=«[0, 1]», measure='any')": "nothing to bin",
    "y ~ z | exposure(hh, subsets=role, bins=«{'kid': [0]}»)": "subsets are child, parent",
    "y ~ z | exposure(hh, merge=«{'a': ['b']}»)": "subsets=",
    "y ~ z | exposure(hh, subsets=area, merge=«{'a': ['south']}»)": "must be a level",
    "y ~ z | exposure(hh, subsets=area, merge=«{'east': ['west']}»)": "second subset 'east'",
    "y ~ z | exposure(hh, unit=«id»)": "Add network=",
    "y ~ z | exposure(hh, network=«absent», unit=id)": "no variable 'absent'",
    "y ~ z | exposure(hh, network=[], directed=«'no'»)": "True, False",
    "y ~ z | exposure(hh) + x «+»": "missing after",
    "y ~ z | exposure(hh) + x + «*» w": "missing before",
    "y ~ z | exposure(hh) + my «age»": "backticks",
    "y ~ z | exposure(hh) + «`»x": "never closed",
    "y ~ z | exposure(hh) + x «>» 3": r"inside I\(\)",
    "y ~ z | exposure(hh) + «2»*x": "not a term",
    "y ~ z | exposure(hh) + x^«2»": r"I\(x\*\*2\)",
    "y ~ z | exposure(hh) + «I(x +)»": "cannot be read",
    "y ~ z | exposure(hh) + «meen(x)»": r"nearest is mean\(\)",
    "y ~ z | exposure(hh) + «te(x)»": 'formula_engine="patsy"',
    "y ~ z | exposure(hh) + «bs(x, df=1)»": "cannot be computed",
    "y ~ z | exposure(hh) + «max(x, 0)»": "one variable",
    "y ~ z | exposure(hh) + «mean(x, per=role)»": "no argument per=",
    "y ~ z | exposure(hh) + «mean(x, include_self=1)»": "True, False",
    "y ~ z | exposure(hh) + «I(mean(x, by=role) - sd(x, by=area))»": "same by=",
    "y ~ z | exposure(hh) + «I(mean(x, by=role) - sd(x, by=I(w > 0)))»": "same by=",
    "y ~ z | exposure(hh) + «sieve()»": "needs a variable",
    "y ~ z | exposure(hh) + «sieve(x, degree=0)»": "1 or more",
    "y ~ z | exposure(hh) + «sieve(x, knots=2)»": 'basis="spline"',
    f"y ~ z | exposure(hh) + {'x + ' * 40}«xx»{' + w' * 40}": "nearest is 'x'",
}


@pytest.mark.parametrize("marked", MALFORMED)
def test_errors_point_at_the_place(marked):
    before, fault, after = marked.replace("»", "«").split("«")
    with pytest.raises(phi.FormulaError, match=MALFORMED[marked]) as caught:
        phi.aipw(before + fault + after, DATA)
    *_, shown, line = str(caught.value).splitlines()
    start = line.index("^")
    assert shown[start : len(line)] == fault
    assert before.endswith(shown[4:start])


def test_a_formula_must_be_text():
    with pytest.raises(phi.FormulaError, match="must be text, not a DataFrame"):
        phi.aipw(DATA, DATA)
