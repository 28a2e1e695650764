"""Known designs against the enumeration of every assignment.

The data are independent copies of one *site* of twelve rows, which has 4,096 assignments.
"""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import pyhetint as phi
from pyhetint.nuisance.experiments.schemes import clustering_pvalue, total_pvalue
from pyhetint.nuisance.protocols import Task
from pyhetint.sample.strata import Cell, split_strata

SITE = pd.DataFrame(
    {
        "cluster": [0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3],
        "role": list("aababaabbbab"),
        "site": 0,
        "within": [0, 1, 1, 1, 2, 2, 3, 3, 4, 4, 4, 5],
        "across": [0, 1, 2, 0, 1, 1, 2, 0, 0, 0, 2, 1],
        "p": [0.5, 0.3, 1.0, 0.6, 0.0, 0.4, 0.7, 0.5, 0.2, 0.8, 0.5, 0.6],
    }
)
SIZE = len(SITE)
ASSIGNMENTS = np.array(list(itertools.product((0, 1), repeat=SIZE)))
MATES = (SITE.cluster.to_numpy() == SITE.cluster.to_numpy()[:, None]) & ~np.eye(SIZE, dtype=bool)
CROSSING = (np.random.default_rng(0).random((SIZE, SIZE)) < 0.25) & ~np.eye(SIZE, dtype=bool)
FRIENDS = MATES & (np.random.default_rng(1).random((SIZE, SIZE)) < 0.7)

DESIGNS = {
    "number": phi.Bernoulli(0.4),
    "column": phi.Bernoulli("p"),
    **{name: phi.CompleteRandomization(name) for name in ("cluster", "site", "within", "across")},
    "rates": phi.TwoStage([0, 0.4, 0.7], [0.2, 0.5, 0.3]),
    "quotas": phi.TwoStage([0.25, 0.5, 1], [0.4, 0.4, 0.2], within="complete"),
}
# The arguments of exposure(), the ties, and the level of so many treated among so many.
EXPOSURES = {
    "count": ("", MATES, lambda t, n: t),
    "subsets": (", subsets=role", MATES, lambda t, n: t),
    "bins": (", bins=[0, 2]", MATES, lambda t, n: 2 * (t >= 2)),
    "any": (', subsets=role, measure="any"', MATES, lambda t, n: 1 * (t > 0)),
    "share": (', measure="share"', MATES, lambda t, n: t / np.maximum(n, 1)),
    "binned share": (', measure="share", bins=[0, 0.5]', MATES, lambda t, n: (2 * t >= n) / 2),
    "none": (', measure="none"', MATES, None),
    "network": (", subsets=role, network=edges, unit=id", FRIENDS, lambda t, n: t),
    "friends": (', measure="any", network=edges, unit=id', FRIENDS, lambda t, n: 1 * (t > 0)),
    "crossing": (", network=edges, unit=id", CROSSING, lambda t, n: t),
}
REFUSED = [("rates", "crossing"), ("quotas", "crossing")]
CASES = [case for case in itertools.product(DESIGNS, EXPOSURES) if case not in REFUSED]


def law(design, z):
    """The probability of each of a site's assignments; ``z`` tells the fixed numbers."""
    if isinstance(design, phi.Bernoulli):
        p = SITE.p.to_numpy() if design.p == "p" else design.p
        return np.where(ASSIGNMENTS, p, 1 - p).prod(axis=1)
    if isinstance(design, phi.CompleteRandomization):
        strata = np.eye(SIZE)[SITE[design.strata or "site"]]
        valid = (ASSIGNMENTS @ strata == z @ strata).all(axis=1)
        return valid / valid.sum()
    total = 1.0
    for rows in SITE.groupby("cluster").indices.values():
        n, t, mixed = len(rows), ASSIGNMENTS[:, rows].sum(axis=1), 0.0
        for rate, chance in zip(design.saturations, design.probabilities, strict=True):
            mass = rate**t * (1 - rate) ** (n - t)
            mass = mass if design.within == "bernoulli" else t == round(rate * n)
            mixed = mixed + chance * mass / mass.sum()
        total = total * mixed
    return total / total.sum()


@functools.cache
def enumerate_cells(exposure):
    """Assignments by rows, an index into the cells; and those, as ``(z, *levels)``."""
    arguments, ties, level = EXPOSURES[exposure]
    subsets = [SITE.role == role for role in "ab"] if "role" in arguments else [True]
    ties_by_subset = [1 * (ties & np.asarray(mask)) for mask in subsets] if level else []
    levels = [level(ASSIGNMENTS @ each.T, each.sum(axis=1)) for each in ties_by_subset]
    columns = np.stack([ASSIGNMENTS, *levels], axis=-1).reshape(ASSIGNMENTS.size, -1)
    keys = columns @ 100.0 ** np.arange(columns.shape[1])
    _, first, code = np.unique(keys, return_index=True, return_inverse=True)
    return code.reshape(ASSIGNMENTS.shape), list(map(tuple, columns[first]))


class Trial:
    """Shuffled rows drawn from a design, with each row's probability of every cell."""

    def __init__(self, design, exposure="count", sites=40, seed=2):
        arguments, ties, _ = EXPOSURES[exposure]
        generator = np.random.default_rng(seed)
        code, self.cells = enumerate_cells(exposure)
        slots = (code + len(self.cells) * np.arange(SIZE)).ravel()
        chances, drawn = [], []
        for site in range(sites):
            z = generator.integers(2, size=SIZE)
            if not site or isinstance(design, phi.CompleteRandomization):
                mass = law(design, z)
                table = np.bincount(slots, mass.repeat(SIZE), SIZE * len(self.cells))
            chances.append(table)
            drawn.append(generator.choice(len(mass), p=mass))
        data = pd.concat([SITE] * sites, ignore_index=True)
        for name in ("cluster", "site", "within", "across"):
            data[name] += SIZE * (data.index // SIZE)
        data = data.assign(id=data.index, z=ASSIGNMENTS[drawn].ravel(), cell=code[drawn].ravel())
        data["x"] = generator.normal(size=len(data))
        data["y"] = data.x + data.z + generator.normal(size=len(data))
        chances = np.reshape(chances, (len(data), -1))
        data["known"] = chances[data.index, data.cell]

        order = generator.permutation(len(data))
        self.data, self.chances = data.iloc[order].reset_index(drop=True), chances[order]
        self.edges = pd.DataFrame(np.argwhere(np.kron(np.eye(sites), ties)))
        self.design, self.arguments = design, arguments

    def model(self, estimator=phi.aipw, **options):
        edges = self.edges  # noqa: F841
        formula = f"y ~ z | exposure(cluster{self.arguments}) + x"
        return estimator(formula, self.data, **{"propensity": self.design, **options})


def assert_exact(trial, resample=None):
    model = trial.model()
    sample = model._sample if resample is None else model._sample.take(resample)
    strata = split_strata(sample, separate=False)
    fits, _ = model._settings.propensity.fit(Task(sample, strata, sample.propensity_matrices[0]))
    edges = sample.exposure_map.levels
    for stratum, fit in zip(strata, fits, strict=True):
        rows = sample.position[stratum.rows]
        chances = trial.chances[rows]
        np.testing.assert_allclose(fit.observed, trial.data.known[rows], rtol=1e-10)
        treated = chances @ [cell[0] for cell in trial.cells]
        np.testing.assert_allclose(fit.treated(), treated, atol=1e-12)
        for (z, *values), expected in zip(trial.cells, chances.T, strict=True):
            levels = [np.abs(e - value).argmin() for e, value in zip(edges, values, strict=True)]
            cell = Cell(int(z), tuple(levels))
            np.testing.assert_allclose(fit.probability(cell), expected, atol=1e-12)
            allowed = fit.allows(cell)
            allowed = stratum.possible(cell)[stratum.composition] if allowed is None else allowed
            np.testing.assert_array_equal(allowed, expected > 0)


@pytest.mark.parametrize(("design", "exposure"), CASES)
def test_probabilities(design, exposure):
    assert_exact(Trial(DESIGNS[design], exposure, sites=6))


@pytest.mark.parametrize("exposure", ["subsets", "crossing"])
def test_a_fixed_number_in_the_whole_frame(exposure):
    assert_exact(Trial(phi.CompleteRandomization(), exposure, sites=1))


@pytest.mark.parametrize("design", DESIGNS)
def test_rows_that_are_not_averaged_still_took_part(design):
    trial = Trial(DESIGNS[design], "subsets", sites=6)
    trial.data.loc[::3, "y"] = np.nan
    trial.data.loc[::7, "x"] = np.nan
    trial.data.loc[5, "role"] = None
    assert_exact(trial)


@pytest.mark.parametrize("design", ["column", "rates", "quotas"])
@pytest.mark.parametrize("exposure", ["count", "network", "none"])
def test_a_missing_treatment_changes_no_other_probability(design, exposure):
    trial = Trial(DESIGNS[design], exposure, sites=6)
    trial.data["z"] = trial.data.z.where(trial.data.id % 17 > 0)
    assert_exact(trial)


@pytest.mark.parametrize("design", ["number", "rates"])
@pytest.mark.parametrize("exposure", ["subsets", "binned share", "network", "none"])
def test_equals_known_propensity(design, exposure):
    trial = Trial(DESIGNS[design], exposure)
    found, given = trial.model().fit(), trial.model(propensity=phi.KnownPropensity("known")).fit()
    pd.testing.assert_frame_equal(found.tidy(), given.tidy(), rtol=1e-9)


@pytest.mark.parametrize("design", ["column", "site", "across", "quotas"])
def test_effects_average_over_units_that_could_be_in_both_cells(design):
    trial = Trial(DESIGNS[design], sites=80)
    data, table = trial.data, trial.model(phi.ipw, average="unit").fit().tidy()
    assert len(table) >= 4
    for row in table.itertuples():
        g = int(row.term[-2])
        cells = [(1, g), (0, g)] if row.effect == "ADE" else [(row.z, g), (row.z, 0)]
        codes = [trial.cells.index(cell) for cell in cells]
        inside = data[(trial.chances[:, codes] > 0).all(axis=1)]
        parts = [inside[inside.cell == code] for code in codes]
        first, second = (np.average(part.y, weights=1 / part.known) for part in parts)
        assert row.estimate == pytest.approx(first - second)


def test_an_effect_that_the_design_rules_out_appears_nowhere():
    design = phi.TwoStage([0, 0.5], [0.5, 0.5], within="complete")
    results = Trial(design).model().fit()
    # Clusters of three and of four have 0 or 2 treated, and those of one have none.
    assert list(results.params.index) == ["ASE0(2)", "total(1)"]
    assert results.skipped.empty


def test_a_unit_that_is_certain_of_its_cell_is_in_no_contrast():
    trial = Trial(DESIGNS["column"], "none")
    data = trial.data.query("0 < p < 1")
    expected = phi.ipw("y ~ z | exposure(cluster, measure='none')", data, propensity=trial.design)
    certain = ~trial.data.index.isin(data.index)
    trial.data["known"] += certain * np.resize([-1e-15, 1e-15], len(certain))
    for design in (trial.design, phi.KnownPropensity("known")):
        found = trial.model(phi.ipw, propensity=design).fit()
        np.testing.assert_allclose(found.params, expected.fit().params)


@pytest.mark.parametrize("design", DESIGNS)
def test_resamples_keep_their_probabilities(design):
    resample = np.random.default_rng(3).integers(24, size=24)
    for exposure in ("subsets", "network"):
        assert_exact(Trial(DESIGNS[design], exposure, sites=6), resample)


@pytest.mark.parametrize("design", [*DESIGNS.values(), phi.KnownPropensity("known")], ids=repr)
def test_bootstrap(design):
    given = isinstance(design, phi.KnownPropensity)
    trial = Trial(DESIGNS["number"] if given else design, "friends", sites=60)
    model = trial.model(propensity=design)
    found, usual = model.fit("bootstrap", {"replications": 60}, seed=4), model.fit()
    np.testing.assert_allclose(found.params, usual.params)
    # Sixty replications give a standard error to about 9%; one with few degrees is no yardstick.
    precise = usual.df > 30
    assert precise.any()
    np.testing.assert_allclose(found.bse[precise], usual.bse[precise], rtol=0.3)


@pytest.mark.parametrize("design", ["number", "site", "across", "rates", "quotas"])
def test_allocation(design):
    trial = Trial(DESIGNS[design], sites=60)
    data, clusters = trial.data, trial.data.groupby("cluster").z
    size = clusters.transform("size")
    terms = data.y * binom.pmf(clusters.transform("sum") - data.z, size - 1, 0.5) / data.known
    expected = (terms * data.z / size).sum() / clusters.ngroups
    for propensity in (trial.design, phi.KnownPropensity("known")):
        results = trial.model(phi.ipw, propensity=propensity, normalize=False).fit()
        assert results.allocation(0.5).params["mean1(0.5)"] == pytest.approx(expected)


@pytest.mark.parametrize("design", ["column", "cluster", "within", "quotas"])
def test_an_allocation_that_the_design_rules_out_is_not_estimated(design):
    results = Trial(DESIGNS[design], "friends").model().fit()
    try:
        reason = results.allocation([0.1, 0.5]).skipped.set_index("term").reason["mean0(0.1)"]
    except phi.PyhetintError as error:
        reason = str(error)
    assert "ruled out by the design" in reason


def test_large_strata_approach_independence():
    generator = np.random.default_rng(5)
    data = pd.DataFrame({"cluster": np.arange(60_000) // 60, "y": generator.normal(size=60_000)})
    data["z"] = generator.permutation(60_000) % 2
    formula = "y ~ z | exposure(cluster, bins=[0, 28, 32])"
    fixed, free = (
        phi.ipw(formula, data.assign(y=data.y + 5), propensity=design, normalize=False)
        .fit()
        .means()
        for design in (phi.CompleteRandomization(), phi.Bernoulli(0.5))
    )
    np.testing.assert_allclose(fixed.params, free.params, rtol=1e-3)


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (phi.Bernoulli("p"), lambda d: {"z": d.z | (d.p == 0)}, "'p'.* 0 for a treated unit"),
        (phi.Bernoulli("p"), lambda d: {"z": d.z & (d.p < 1)}, "'p'.* 1 for an untreated unit"),
        (phi.Bernoulli("p"), lambda d: {"p": 100 * d.p}, r"'p'.* outside \[0, 1\]"),
        (phi.Bernoulli("p"), lambda d: {"p": d.p.where(d.id != 3)}, "'p'.* missing"),
        (phi.Bernoulli("q"), lambda d: {}, "'q'"),
        (DESIGNS["site"], lambda d: {"site": d.site.where(d.id != 3)}, "'site' is missing"),
        (DESIGNS["quotas"], lambda d: {}, "fit no saturation.* units treated"),
        (phi.TwoStage([0, 1], [0.5, 0.5]), lambda d: {}, "fit no saturation"),
        (phi.KnownPropensity("p"), lambda d: {}, r"'p'.* outside \(0, 1\]"),
        (phi.KnownPropensity("known"), lambda d: {"known": np.nan}, "'known'.* missing"),
    ],
)
def test_data_that_the_design_could_not_have_produced(design, change, message):
    trial = Trial(DESIGNS["column"], sites=6)
    trial.data = trial.data.assign(**change(trial.data))
    with pytest.raises(phi.PyhetintError, match=message):
        trial.model(propensity=design)


def test_two_stages_need_ties_within_clusters():
    with pytest.raises(phi.PyhetintError, match="within a cluster"):
        Trial(DESIGNS["rates"], "crossing", sites=6).model()


@pytest.mark.parametrize("design", [phi.Bernoulli(0.7), phi.TwoStage([0.7, 0.9], [0.5, 0.5])])
def test_improbable_data_warns(design):
    trial = Trial(DESIGNS["number"])
    assert not any("unlikely" in note for note in trial.model().fit().notes)
    with pytest.warns(phi.PyhetintWarning, match="very unlikely"):
        trial.model(propensity=design).fit()


def test_a_two_stage_trial_that_is_called_bernoulli_warns():
    trial = Trial(phi.TwoStage([0.2, 0.8], [0.5, 0.5]))
    with pytest.warns(phi.PyhetintWarning, match="too alike within clusters"):
        trial.model(propensity=phi.Bernoulli(0.5)).fit()


def test_the_pvalue_of_clustering_is_valid():
    rows = [1, 3, 5, 6, 7, 8, 9, 10, 11]
    cluster, p = SITE.cluster.to_numpy()[rows] - 1, SITE.p.to_numpy()[rows] / 2
    assignments = ASSIGNMENTS[: 2 ** len(rows), -len(rows) :]
    mass = np.where(assignments, p, 1 - p).prod(axis=1)
    pvalues = np.array([clustering_pvalue(cluster, p, z) for z in assignments])
    assert pvalues.min() < 0.01
    assert (mass @ (pvalues[:, None] <= pvalues) <= pvalues + 1e-12).all()


@pytest.mark.parametrize("total", [240, 280, 300, 350])
def test_the_pvalue_of_a_total(total):
    masses = binom.pmf(np.arange(4)[:, None], [1, 3], 0.3)
    expected = min(1, 2 * binom.cdf(total, 1000, 0.3), 2 * binom.sf(total - 1, 1000, 0.3))
    assert total_pvalue(masses, np.array([400, 200]), total) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("design", "arguments"),
    [
        *[(phi.Bernoulli, [p]) for p in (0, 1, np.nan, None, [0.5])],
        (phi.CompleteRandomization, [["site"]]),
        (phi.KnownPropensity, [0.5]),
        (phi.TwoStage, [[0.2, 0.8], [0.5, 0.4]]),
        (phi.TwoStage, [[0.2, 0.8], [1]]),
        (phi.TwoStage, [[20, 80], [0.5, 0.5]]),
        (phi.TwoStage, [0.5, 1]),
        (phi.TwoStage, [[0.5], [1], "fixed"]),
    ],
)
def test_bad_arguments(design, arguments):
    with pytest.raises(phi.PyhetintError):
        design(*arguments)
