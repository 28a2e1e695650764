import numpy as np
import pytest

import pyhetint as phi

TESTS = ["test_direct", "test_spillover", "test_exposure", "test_subsets", "test_merge"]


def test_one_restriction_is_the_squared_t_test(varying_fit):
    for term in varying_fit.params.index[::7]:
        test = varying_fit.wald_test(f"{term} = 0")
        assert test.statistic == pytest.approx(varying_fit.tvalues[term] ** 2)
        assert test.df_denom == pytest.approx(varying_fit.df[term])
        assert test.pvalue == pytest.approx(varying_fit.pvalues[term])


def test_wald_statistic_and_its_small_sample_scaling(equal_fit):
    direct = equal_fit.ade()
    statistic = direct.params @ np.linalg.solve(direct.cov_params(), direct.params)
    assert direct.wald_test(np.eye(12), use_f=False).statistic == pytest.approx(statistic)
    test = equal_fit.test_direct()
    assert test.statistic == pytest.approx(statistic / 12 * test.df_denom / (test.df_denom + 11))


def test_named_tests_are_their_hypotheses(equal_fit):
    pairs = {"child": ["(0,1) (1,0)", "(0,2) (1,1)"], "parent": ["(0,1) (1,0)", "(2,0) (1,1)"]}
    merge = [
        " = ".join(f"ASE{z}_{role}{g}" for g in pair.split())
        for role in pairs
        for pair in pairs[role]
        for z in (0, 1)
    ]
    labels = equal_fit.params.index
    flat = [
        f"{term} = {term.split('(')[0]}(0,0)"
        for term in labels
        if "ADE" in term and "(0,0)" not in term
    ]
    same = [
        f"{t} = {t.replace('child', 'parent')}" for t in labels if "child" in t and ",2)" not in t
    ]
    for found, hypothesis in [
        (equal_fit.test_merge(), merge),
        (equal_fit.test_exposure(), flat),
        (equal_fit.test_subsets(), same),
        (equal_fit.test_spillover(), [term for term in labels if "ASE" in term]),
    ]:
        expected = equal_fit.wald_test(hypothesis)
        assert (found.df_num, found.statistic) == (
            expected.df_num,
            pytest.approx(expected.statistic),
        )
        assert found.df_denom == pytest.approx(expected.df_denom)


def test_redundant_restrictions_are_reduced(equal_fit):
    test = equal_fit.wald_test(np.eye(32))
    assert (test.df_num, test.n_restrictions) == (22, 32)
    assert "Redundant restrictions: 10 of 32" in str(test)
    with pytest.raises(phi.SupportError, match="contradict"):
        equal_fit.wald_test("ADE_child(0,0) = 0, ADE_child(0,0) = 1")


def test_bonferroni(equal_fit):
    test = equal_fit.test_spillover("bonferroni")
    assert test.pvalue == pytest.approx(20 * equal_fit.ase().pvalues.min(), rel=1e-6, abs=0)


def test_split_estimates_each_side_on_its_own_half():
    data = phi.simulate.households(800, children=2, parents=0, interaction=0.3, seed=1).data
    formula = "y ~ z | exposure(cluster) + x"
    halves = np.array_split(np.random.default_rng(3).permutation(800), 2)
    fits = [phi.aipw(formula, data[data.cluster.isin(half)]).fit() for half in halves]
    expected = [
        (one.params["ADE(1)"] - two.params["ADE(0)"]) ** 2
        / (one.bse["ADE(1)"] ** 2 + two.bse["ADE(0)"] ** 2)
        for one, two in (fits, fits[::-1])
    ]
    found = phi.aipw(formula, data).fit().test_exposure("split", seed=3)
    assert np.isclose(expected, found.statistic).any()


@pytest.mark.parametrize("method", ["wald", "bonferroni", "split"])
def test_false_nulls_are_rejected_with_varying_sizes(method):
    options = {"spillover": (0.0, 1.0), "interaction": 0.5, "parent_ratio": 0.3}
    design = phi.simulate.households(3000, children=(1, 2), **options, seed=2)
    results = phi.aipw(design.formula, design.data).fit()
    for name in TESTS:
        test = getattr(results, name)(method=method)
        assert test.pvalue < 0.01
        assert test.null in " ".join(str(test).split())


def test_hypotheses_accept_every_printed_label(equal):
    names = {"child": "niño (a): [0,5]", "parent": "x = y, 1-2"}
    results = phi.aipw(equal.formula, equal.data.assign(role=equal.data.role.map(names))).fit()
    assert not any(set(term) & set("[]:=") for term in results.params.index)
    for effects in (results, results.aggregate(over="exposure"), results.allocation([0.3, 0.5])):
        test = effects.t_test(", ".join(f"{term} = 0" for term in effects.params.index))
        np.testing.assert_allclose(test.tvalue, effects.tvalues)


def test_hypothesis_errors(varying):
    results = phi.aipw(varying.formula, varying.data, min_clusters=30).fit()
    assert (
        results.t_test("2*ADE_child( 0, 1 ) = 1e-1").effect == 2 * results.params["ADE_child(0,1)"]
    )
    for text, message in [
        ("ADE_chld(0,1) = 0", r"nearest is 'ADE_child\(0,1\)'"),
        (results.skipped.term[0], "was not estimated"),
        ("ADE_child(0,1) * ADE_child(0,0) = 0", "cannot be read"),
        (np.eye(2), "columns"),
    ]:
        with pytest.raises(phi.PyhetintError, match=message):
            results.wald_test(text)
