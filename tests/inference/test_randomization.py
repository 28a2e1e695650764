"""Randomization tests: their draws against the design's law, their level, and their options."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency, chisquare

import pyhetint as phi
from pyhetint.errors import DataError, PyhetintError, SupportError
from pyhetint.inference.randomization.focal import no_spillover
from pyhetint.inference.randomization.redraws import holding
from pyhetint.simulate import saturation

COUNTED = "y ~ z | exposure(cluster, measure='share', bins=[0, 0.5]) + x"
GIVEN = "y ~ z | exposure(cluster, given=arm) + x"


def reshuffle(data, rng):
    return rng.permutation(data["z"].to_numpy())


def both_stages(data, rng):
    arm = rng.choice([0.3, 0.7], data["cluster"].max() + 1)[data["cluster"]]
    return rng.random(len(data)) < arm, arm


STATED = phi.TwoStage([0.3, 0.7], [0.5, 0.5])
CASES = {
    "Bernoulli": (COUNTED, phi.Bernoulli(0.5)),
    "complete": (COUNTED, phi.CompleteRandomization()),
    "custom": (COUNTED, phi.CustomDesign(reshuffle, 100)),
    "stated": (COUNTED, STATED),
    "stated arms": (GIVEN, STATED),
    "read arms": (GIVEN, phi.TwoStage()),
    "custom arms": (GIVEN, phi.CustomDesign(both_stages, 100)),
}


def trial(design, n_clusters=60, size=12, spillover=0.0, direct=5.0, seed=0):
    """Skewed outcomes with a cluster shock, and a direct effect that varies."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"cluster": np.arange(n_clusters * size) // size})
    data["z"], data["arm"] = both_stages(data, rng)
    if (
        isinstance(design, phi.Bernoulli | phi.CompleteRandomization)
        or design == CASES["custom"][1]
    ):
        data["z"] = rng.random(len(data)) < 0.5
    data["z"], data["x"] = data.z.astype(int), rng.normal(size=len(data))
    base = np.exp(
        0.7 * rng.normal(size=len(data)) + 0.2 * rng.normal(size=n_clusters)[data.cluster]
    )
    share = (data.groupby("cluster").z.transform("sum") - data.z) / (size - 1)
    return data.assign(y=data.x + base + data.z * direct * (1 + base / 5) + spillover * share)


def fitted(case, **options):
    formula, design = CASES[case]
    return phi.aipw(formula, trial(design, **options), propensity=design).fit()


@pytest.fixture(scope="module")
def results():
    return fitted("Bernoulli")


def test_the_null_distribution_is_that_of_every_assignment():
    data = pd.DataFrame({"cluster": range(6), "y": [0.3, 2.0, -1.0, 0.5, 7.0, 1.1]})
    formula, design = "y ~ z | exposure(cluster, measure='none')", phi.CompleteRandomization()
    tests = [
        phi.ipw(formula, data.assign(z=data.index.isin(treated)), propensity=design, min_clusters=1)
        .fit()
        .randomization_test(draws=2000 if treated == (1, 4) else 200, seed=0)
        for treated in itertools.combinations(range(6), 2)
    ]
    statistics = np.array([test.statistic for test in tests])
    longest = max(tests, key=lambda test: test.draws)
    values, counts = np.unique(longest.null_distribution, return_counts=True)
    np.testing.assert_array_equal(values, np.sort(statistics))
    assert chisquare(counts).pvalue > 0.001
    exact = (statistics >= statistics[:, None]).mean(axis=1)
    np.testing.assert_allclose([test.pvalue for test in tests], exact, atol=0.1)
    assert longest.pvalue == pytest.approx(np.mean(statistics >= longest.statistic), abs=0.03)


@pytest.mark.parametrize(
    ("design", "chance"),
    [
        (phi.Bernoulli(0.3), lambda t: 0.3**t * 0.7 ** (4 - t)),
        (phi.CompleteRandomization("cluster"), lambda t: 1.0 * (t == 2)),
        (STATED, lambda t: 0.3**t * 0.7 ** (4 - t) + 0.7**t * 0.3 ** (4 - t)),
        (phi.TwoStage([0.5, 0.75], [0.2, 0.8], "complete"), lambda t: (t == 2) / 30 + (t == 3) / 5),
    ],
)
def test_the_others_are_drawn_from_the_design_given_the_focal_treatment(design, chance):
    n = 4000
    data = pd.DataFrame({"cluster": np.arange(4 * n) // 4, "z": [1, 1, 0, 0] * n})
    model = phi.ipw("y ~ z | exposure(cluster)", data.assign(y=data.index), propensity=design)
    sample = model._sample
    draw = holding(model._settings.propensity, sample, sample.position % 4 == 0)
    z = draw(np.random.default_rng(0)).treatment[np.argsort(sample.position)].reshape(n, 4)
    assert z[:, 0].all()
    law = chance(1 + np.array(list(itertools.product((0, 1), repeat=3))).sum(axis=1))
    counts = np.bincount(z[:, 1:] @ [4, 2, 1], minlength=8)
    assert not counts[law == 0].any()
    assert chisquare(counts[law > 0], n * law[law > 0] / law.sum()).pvalue > 0.001


@pytest.mark.parametrize("case", ["stated", "stated arms", "read arms"])
@pytest.mark.parametrize("size", [4, 12])
def test_focal_units_do_not_give_their_clusters_arm_away(case, size):
    """Given the focal units' treatments, a redraw must be like the assignment that was made."""
    formula, design = CASES[case]
    model = phi.ipw(formula, trial(design, 4000, size), propensity=design)
    sample, rng = model._sample, np.random.default_rng(1)
    redraw = no_spillover(model._settings.propensity, sample, sample.averaged, rng)
    drawn, focal = redraw.draw(rng), redraw.units
    np.testing.assert_array_equal(drawn.treatment[focal], sample.treatment[focal])

    def totals(values):
        return np.bincount(sample.cluster, values).astype(int)

    before, after = totals(sample.treatment), totals(drawn.treatment)
    if formula == GIVEN:
        before, after = totals(sample.exposure[0]), totals(drawn.levels(sample)[0])
    assert (before != after).mean() > 0.2
    held = 100 * totals(focal) + 10_000 * totals(focal * sample.treatment)
    before, after = (held + before)[held > 0], (held + after)[held > 0]
    table = pd.crosstab(np.repeat([0, 1], len(before)), np.append(before, after))
    assert chi2_contingency(table).pvalue > 0.001


@pytest.mark.parametrize("case", CASES)
def test_a_large_direct_effect_is_no_spillover_and_a_spillover_is_found(case):
    without = fitted(case)
    assert without.randomization_test("effect", 39, 0).pvalue <= 0.05
    assert without.randomization_test("spillover", 39, 0).pvalue > 0.05
    assert fitted(case, spillover=8).randomization_test("spillover", 39, 0).pvalue <= 0.05


@pytest.mark.parametrize("case", CASES)
def test_the_focal_units_direct_effects_do_not_enter(case):
    formula, design = CASES[case]
    data = trial(design, 30)
    first, second = (
        phi.aipw(formula, data.assign(y=y), propensity=design)
        .fit()
        .randomization_test("spillover", 19, 0)
        for y in (data.y, 3 * data.y + 50 * data.z - 2 * data.x)
    )
    np.testing.assert_allclose(first.null_distribution, second.null_distribution, atol=1e-6)
    assert first.pvalue == second.pvalue


def test_the_level_with_twelve_clusters():
    formula, design = CASES["read arms"]
    pvalues = [
        phi.ipw(formula, trial(design, 12, seed=seed), propensity=design, min_clusters=1)
        .fit()
        .randomization_test("spillover", 19, seed)
        .pvalue
        for seed in range(60)
    ]
    assert np.mean(np.less_equal(pvalues, 0.25)) < 0.4
    assert 0.41 < np.mean(pvalues) < 0.64


@pytest.mark.parametrize("exposure", ["cluster, ", ""])
def test_spillovers_along_ties(exposure):
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame(
        {"id": range(n), "cluster": np.arange(n) // 10, "z": rng.integers(2, size=n)}
    )
    ties = pd.DataFrame({"id": range(n), "neighbour": np.roll(data.id, 1)})  # noqa: F841
    data["none"] = 5 * data.z + rng.normal(size=n)
    data["some"] = data["none"] + np.roll(data.z, 1)
    pvalues = [
        phi.aipw(f"{y} ~ z | exposure({exposure}network=ties, unit=id)", data, propensity=design)
        .fit()
        .randomization_test("spillover", 99, 0)
        .pvalue
        for design in (phi.Bernoulli(0.5), phi.CustomDesign(reshuffle, 100))
        for y in ("none", "some")
    ]
    assert min(pvalues[::2]) > 0.05 > max(pvalues[1::2])


def test_the_ineligible_are_focal_and_the_result_says_so():
    sim = saturation(40, size=12, saturations=(0, 1), eligible=0.5, spillover=1, seed=0)
    results = phi.aipw(sim.formula, sim.data, propensity=sim.propensity).fit()
    test = results.randomization_test("spillover", 99, 0)
    assert test.nobs == (sim.data.eligible == 0).sum()
    assert test.pvalue == 0.01
    assert test.notes[0].startswith("The focal units are all ineligible")


def test_adjusted_outcomes_do_not_enter():
    formula, design = CASES["Bernoulli"]
    data = trial(design)
    data["y"] = data.y.where(data.index % 7 > 0)
    dropped, adjusted = (
        phi.aipw(formula, data, propensity=design, missing=missing)
        .fit()
        .randomization_test("spillover", 19, 0)
        for missing in ("drop", "adjust")
    )
    assert adjusted.statistic == pytest.approx(dropped.statistic)
    assert "who responds" in adjusted.notes[0]


def test_a_seed_repeats_the_test_with_any_number_of_workers(results):
    import joblib

    first = results.randomization_test("spillover", 120)
    with joblib.parallel_config(backend="threading"):
        again = results.randomization_test("spillover", 120, first.seed, n_jobs=2)
    np.testing.assert_array_equal(first.null_distribution, again.null_distribution)
    assert first.pvalue == (1 + (first.null_distribution >= first.statistic).sum()) / 121
    other = results.randomization_test("spillover", 120, first.seed + 1)
    assert other.statistic != first.statistic


def test_it_prints_its_null_and_a_bar(results, capsys):
    text = str(results.randomization_test("spillover", 19, 3, progress=True))
    assert "no spillover: given its own z, no unit's y" in text
    assert "seed=3" in text
    assert "Randomization test" in capsys.readouterr().err


def test_stored_results_can_be_tested_unless_they_need_a_function(results):
    stored = pickle.loads(pickle.dumps(results))
    assert str(stored.randomization_test(draws=19, seed=0)) == str(
        results.randomization_test(draws=19, seed=0)
    )
    with pytest.raises(PyhetintError, match="Fit the model again"):
        pickle.loads(pickle.dumps(fitted("custom"))).randomization_test()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (phi.aipw, {}, "no known design.*Bernoulli, CompleteRandomization"),
        (phi.ols, {}, "no known design"),
        (phi.ipw, {"propensity": phi.KnownPropensity("p")}, "KnownPropensity does not say"),
    ],
)
def test_without_a_design_it_says_what_it_needs(estimator, options, message):
    results = estimator(COUNTED, trial(STATED).assign(p=0.25), **options).fit()
    with pytest.raises(PyhetintError, match=message):
        results.randomization_test()


@pytest.mark.parametrize(
    "options", [{"null": "direct"}, {"draws": 5}, {"seed": -1}, {"spec": "full"}, {"n_jobs": 0}]
)
def test_bad_options_are_named(results, options):
    with pytest.raises(PyhetintError, match=next(iter(options))):
        results.randomization_test(**options)


def test_a_design_that_fixes_the_exposure_has_no_test_of_spillover():
    data = trial(STATED, size=4).assign(z=lambda d: 1 * (d.index % 4 <= d.cluster % 3))
    design = phi.CompleteRandomization("cluster")
    results = phi.ipw("y ~ z | exposure(cluster, measure='any')", data, propensity=design).fit()
    with pytest.raises(SupportError, match="leaves their exposure fixed"):
        results.randomization_test("spillover", 19)


@pytest.mark.parametrize("design", [phi.Bernoulli(0.5), phi.CompleteRandomization()])
def test_whole_clusters_are_not_redrawn_unit_by_unit(design):
    data = trial(design).assign(z=lambda d: d.cluster % 2)
    results = phi.ipw("y ~ z | exposure(cluster, measure='none')", data, propensity=design).fit()
    with pytest.raises(DataError, match=r"too alike within clusters.*TwoStage"):
        results.randomization_test()
    with pytest.warns(phi.PyhetintWarning) as caught:
        phi.ipw(COUNTED, data, propensity=design).fit()
    assert any("too alike within clusters" in str(each.message) for each in caught)
    with pytest.raises(PyhetintError, match=r"exposure\(cluster, given=z\)"):
        phi.ipw("y ~ z | exposure(cluster)", data.drop(columns="arm"), propensity=phi.TwoStage())
