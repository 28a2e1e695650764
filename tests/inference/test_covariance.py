import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import fisher_exact
from statsmodels.stats.multitest import multipletests

import pyhetint as phi
from tests import plain

PLAIN = "y ~ z | exposure(cluster) + x"


@pytest.fixture(scope="module")
def pairs():
    return phi.simulate.households(300, children=2, parents=0, seed=8).data


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("score", None),
        ("plugin", None),
        ("matching", None),
        ("matching", {"reciprocal": "unbiased"}),
    ],
)
def test_variances_agree_with_independent_errors(cov_type, cov_kwds):
    design = phi.simulate.households(4000, children=(1, 2), parents=0, seed=9)
    model = phi.aipw(design.formula, design.data)
    default, other = model.fit(), model.fit(cov_type, cov_kwds, seed=0)
    for estimand in (lambda r: r, lambda r: r.aggregate(), lambda r: r.allocation([0.3, 0.6])):
        one, two = estimand(default), estimand(other)
        pd.testing.assert_series_equal(one.params, two.params)
        scaled = (one.cov_params() - two.cov_params()) / np.outer(one.bse, one.bse)
        assert scaled.abs().max(axis=None) < 0.25


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("decimals", [9, 0])
def test_matching_variance_is_the_papers_formula(pairs, decimals, adjust):
    data = pairs.assign(x=pairs.x.round(decimals))
    units = plain.read_units(data)
    plain.set_logit_propensities(units)
    points = stats.zscore(np.array([unit.covariates[:2] for unit in units]))
    outcomes = np.array([unit.y for unit in units])
    effects, within = {}, 0.0
    for unit, point in zip(units, points, strict=True):
        for sign, cell in ((1, (1, (1,))), (-1, (0, (1,)))):
            distance = np.linalg.norm(points - point, axis=1)
            inside = np.array([other.cell == cell for other in units])
            distance[~inside] = np.inf
            moved, size = outcomes, inside.sum()
            if adjust:
                regressors = np.column_stack([points, np.ones(len(points))])
                slopes = np.linalg.lstsq(regressors[inside], outcomes[inside], rcond=None)[0][:2]
                moved = outcomes + (point - points) @ slopes
            matched = moved[distance <= np.sort(distance)[3] + 1e-9]
            noise = matched.var(ddof=1) * (size - 1) / (size - 1 - 2 * adjust)
            effects[unit.cluster] = effects.get(unit.cluster, 0) + sign * matched.mean() / 2
            within += noise * (1 / unit.p[cell] - 1 / len(matched)) / 4
    variance = (within / len(effects) + np.var(list(effects.values()))) / len(effects)
    model = phi.aipw(PLAIN + " + mean(x)", data, propensity="logit")
    found = model.fit("matching", {"matches": 4, "adjust": adjust})
    assert found.bse["ADE(1)"] == pytest.approx(np.sqrt(variance))


def test_matching_variance_does_not_take_a_slope_for_noise(pairs):
    steeper = pairs.assign(y=pairs.y + 50 * pairs.x)
    one, two = (phi.aipw(PLAIN, data).fit("matching") for data in (pairs, steeper))
    pd.testing.assert_series_equal(one.bse, two.bse)


@pytest.mark.parametrize("propensity", ["multinomial", "factored", "logit"])
@pytest.mark.parametrize("target", ["all", "treated"])
def test_ipw_influence_is_the_derivative_in_a_clusters_weight(propensity, target):
    data = phi.simulate.households(2000, children=(2, 3), parents=0, contagion=1.0, seed=1).data

    def fit(cluster, weight):
        weights = np.where(data.cluster == cluster, weight, 1.0)
        model = phi.ipw(PLAIN, data, propensity=propensity, normalize=False, weights=weights)
        return model.fit().ade(target=target)

    influence = fit(0, 1.0).influence()
    for cluster in (3, 4):
        derivative = (fit(cluster, 1.1).params - fit(cluster, 0.9).params) / 0.2
        np.testing.assert_allclose(influence.loc[cluster], derivative, rtol=1e-3, atol=2e-6)


def test_coarser_groups_sum_the_influence(pairs):
    model, school = phi.aipw(PLAIN, pairs), pairs.cluster // 5
    fine, coarse = model.fit("score"), model.fit("score", {"groups": school})
    summed = fine.influence().groupby(lambda cluster: cluster // 5).sum()
    np.testing.assert_allclose(coarse.cov_params(), summed.T @ summed)
    assert (coarse.df < 60).all()
    same = model.fit(cov_kwds={"groups": "cluster"})
    pd.testing.assert_series_equal(same.bse, model.fit().bse)


def test_bootstrap_refits_resampled_clusters(pairs):
    found = phi.aipw(PLAIN, pairs).fit("bootstrap", {"replications": 20}, seed=5)
    draws = []
    for seed in np.random.SeedSequence(5).spawn(20):
        chosen = np.random.default_rng(seed).integers(300, size=300)
        resample = pd.DataFrame({"old": chosen, "cluster": range(300)})
        resample = resample.merge(pairs.rename(columns={"cluster": "old"}), on="old")
        draws.append(phi.aipw(PLAIN, resample).fit().params)
    np.testing.assert_allclose(found.cov_params(), pd.DataFrame(draws).cov(), atol=1e-9)


def test_bootstrap_is_the_same_for_any_workers(pairs, capsys):
    model, options = phi.aipw(PLAIN, pairs), {"cov_kwds": {"replications": 30}, "seed": 1}
    one = model.fit("bootstrap", **options, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    with joblib.parallel_config(backend="loky"):
        two = model.fit("bootstrap", **options, n_jobs=2)
    np.testing.assert_allclose(one.aggregate().bse, two.aggregate().bse, rtol=1e-12)
    np.testing.assert_allclose(one.cov_params(), two.cov_params(), rtol=1e-10)


def test_joint_band_has_its_coverage(equal_fit):
    pointwise, band = equal_fit.conf_int(), equal_fit.conf_int(joint=True)
    assert (band[0] < pointwise[0]).all()
    level = 2 * stats.t.sf((band[1] - equal_fit.params) / equal_fit.bse, equal_fit.df)
    correlation = equal_fit.cov_params() / np.outer(equal_fit.bse, equal_fit.bse)
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(32), correlation, 40_000)
    assert (np.abs(draws) < stats.norm.isf(level / 2)).all(axis=1).mean() == pytest.approx(
        0.95, abs=0.005
    )


def test_adjusted_pvalues(equal_fit):
    expected = multipletests(equal_fit.pvalues, method="fdr_bh")[1]
    np.testing.assert_allclose(equal_fit.adjusted_pvalues("fdr_bh"), expected)


@pytest.mark.filterwarnings("ignore::pyhetint.PyhetintWarning")
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        *((name, None) for name in ("cluster", "score", "plugin", "matching", "hac")),
        ("bootstrap", {"replications": 20}),
        ("conley", {"coords": ["house"], "cutoff": 2, "metric": "euclidean"}),
    ],
)
def test_a_cell_without_events_is_uncertain_under_every_variance(cov_type, cov_kwds):
    rng, unit = np.random.default_rng(0), np.arange(1200)
    z = (rng.random(1200) < 0.15).astype(int)
    empty = z * z[unit ^ 1] == 1
    data = pd.DataFrame({"z": z, "y": ~empty & (rng.random(1200) < 0.1), "house": unit // 2})
    ties = pd.DataFrame({"unit": unit, "neighbour": unit ^ 1})  # noqa: F841
    formula = "y ~ z | exposure(house, network=ties, unit=unit)"
    results = phi.aipw(formula, data.assign(unit=unit)).fit(cov_type, cov_kwds, seed=0)
    # The empty cell's variance is that of the events expected in it, up to three.
    count, rate = empty.sum(), data.y.mean()
    floor = min(3, count * rate * (1 - rate)) / count**2
    other = data.y[(z == 1) & ~empty]
    expected = np.sqrt(floor + other.var() / len(other))
    assert results.bse["ASE1(1)"] == pytest.approx(expected, rel=0.06)
    assert "few or no events" in " ".join(results.notes)
    exact = fisher_exact([[0, count], [other.sum(), len(other) - other.sum()]]).pvalue
    for method in ("wald", "bonferroni"):
        test = results.test_spillover(method=method)
        assert exact / 5 < test.pvalue < 5 * exact
        assert "more events" in test.note


def test_matching_takes_out_fixed_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"house": np.arange(3000) // 2, "x": rng.standard_normal(3000)})
    data = data.assign(school=data.house % 50, z=rng.integers(2, size=3000))
    data["y"] = data.x + 3 * rng.standard_normal(50)[data.school] + rng.standard_normal(3000)
    model = phi.aipw("y ~ z | exposure(house) + x | school", data)
    np.testing.assert_allclose(model.fit("matching").bse, model.fit().bse, rtol=0.1)


@pytest.fixture
def rare_events():
    rng, hh = np.random.default_rng(3), np.arange(900) // 3
    data = pd.DataFrame({"hh": hh, "z": rng.integers(2, size=900), "x": rng.normal(size=900)})
    return data.assign(rare=1.0 * (rng.random(900) < 0.01), y=data.x + rng.normal(size=900))


def test_a_floor_adds_nothing_to_the_covariance_between_outcomes(rare_events):
    results = phi.aipw("rare + y ~ z | exposure(hh) + x", rare_events).fit()
    assert any("hardly varies" in note for note in results.notes)
    influence, half = results.influence().to_numpy(), len(results.params) // 2
    between = influence[:, :half].T @ influence[:, half:]
    np.testing.assert_allclose(results.cov_params().iloc[:half, half:], between, atol=1e-12)


def test_a_slope_among_the_untreated_is_floored_by_their_events_alone(rare_events):
    data = rare_events.assign(y=np.where(rare_events.z, rare_events.y > 0, rare_events.rare))
    assert data.y[data.z == 0].sum() < 10
    line = phi.aipw("y ~ z | exposure(hh) + x", data).fit().linear()
    assert line.bse["peer"] > 1.05 * np.linalg.norm(line.influence()["peer"])
