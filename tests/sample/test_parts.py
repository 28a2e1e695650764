"""Several outcomes, take-up and fixed effects, as the sample holds them."""

import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.sample.build import Reading, build_samples
from pyhetint.sample.expressions import factors
from tests.sample.frames import blank, households, read

DATA = households().assign(school=lambda d: d.hh % 25, took=lambda d: d.z * (d.w > 0))
HEAD = "y ~ z | exposure(hh)"


def test_each_outcome_has_the_sample_that_it_would_have_alone():
    data = blank(DATA, w=[3, 4], x=[4, 5], took=[6])
    right = "[took ~ z] | exposure(hh) + x"
    built = build_samples(f"y + w + I(2 * y) ~ {right}", data, {}, Reading())
    for name, (sample, source) in zip(["y", "w", "I(2 * y)"], built, strict=True):
        ((alone, own),) = build_samples(f"{name} ~ {right}", data, {}, Reading())
        assert (source.specification.text, source.dropped) == (own.specification.text, own.dropped)
        np.testing.assert_array_equal(sample.outcome, alone.outcome)
        needed = ["w" if name == "w" else "y", "x", "took"]
        np.testing.assert_array_equal(sample.averaged, data[needed].notna().all(axis=1))
        np.testing.assert_array_equal(sample.take_up, data.took == 1)
    (first, _), (second, _), (third, _) = built
    assert first.averaged is third.averaged
    assert first.outcome_matrices[0] is second.outcome_matrices[0]


def test_take_up_must_be_binary():
    with pytest.raises(phi.DataError, match=r"take-up that is yes or no.*I\(k > 0\) ~ z"):
        build_samples("y ~ [k ~ z] | exposure(hh)", DATA, {}, Reading())


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("| school", ["school"]),
        ("+ C(school)", ["school"]),
        ("+ I(school.astype(str) + 's')", ["school"]),
        ("+ C(school) | school", ["school"]),
        ("| school^area", ["school", "area"]),
        ("| area:school", ["school", "area"]),
        ("+ C(school):area", ["school", "area"]),
    ],
)
def test_fixed_effects_are_codes_and_no_dummies(right, columns):
    matrix = read(f"{HEAD} + x {right}", DATA)[0].outcome_matrices[0]
    (effect,), expected = matrix.absorbed, DATA.groupby(columns).ngroup()
    assert matrix.names == ("x",)
    assert (
        effect.n_levels == expected.nunique() == len(set(zip(effect.codes, expected, strict=True)))
    )
    assert set(effect.codes) == set(range(effect.n_levels))


def test_a_few_levels_stay_dummies():
    matrix = read(f"{HEAD} + x + area", DATA)[0].outcome_matrices[0]
    assert (matrix.absorbed, matrix.factors) == ((), ((1, 2),))
    np.testing.assert_array_equal(matrix.categories[0].codes, pd.Categorical(DATA.area).codes)


def test_a_missing_level_costs_its_row_and_a_dot_leaves_the_column_out():
    sample, source = read(
        f"{HEAD} + . | school", blank(DATA, school=[0])[["y", "z", "hh", "x", "school"]]
    )
    assert (source.dropped, sample.outcome_matrices[0].names) == ({"missing school": 1}, ("x",))


def test_a_models_own_terms_keep_the_fixed_effects_unless_they_name_theirs():
    for terms, levels in {"1": [25], "x | area": [3], "x | 0": []}.items():
        sample, _ = read(f"{HEAD} | school", DATA, propensity_terms=terms)
        assert [effect.n_levels for effect in sample.propensity_matrices[0].absorbed] == levels


def test_a_rewritten_formula_keeps_its_third_part():
    specification = read(f"{HEAD} + x | school", DATA)[1].specification
    rewritten = specification.rewrite({"subsets": "role"}, ["count()"])
    assert rewritten == "y ~ z | exposure(hh, subsets=role) + x + count() | school"


def test_ids_that_restart_in_each_village_are_noticed():
    data = households(sizes=(3, 3)).assign(village=lambda d: d.hh // 10)
    assert not read(HEAD, data)[1].notes
    data["hh"] %= 10
    assert any("exposure(village:hh)" in n.text and n.serious for n in read(HEAD, data)[1].notes)
    assert not read("y ~ z | exposure(village:hh)", data)[1].notes


def test_unbinned_shares_are_all_those_that_some_unit_could_have():
    data = households(12, sizes=(2, 40))
    sizes = data.groupby("hh").size() - 1
    sample, _ = read("y ~ z | exposure(hh, measure='share')", data)
    shares = sorted({k / n for n in sizes for k in range(n + 1)})
    assert sample.exposure_map.levels[0].tolist() == shares


def test_terms_that_the_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr(factors, "spare_memory", lambda: 2e8)
    with pytest.raises(phi.DataError, match=r"GB of memory, and the limit here is 0\.2 GB"):
        read(f"{HEAD} + C(id % 2000):x", households(4_000))
