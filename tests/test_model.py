"""The estimators' options, alone and together."""

import itertools
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression

import pyhetint as phi

PLAIN = "y ~ z | exposure(cluster) + x"


def assert_same(one, two, tolerance=1e-8):
    np.testing.assert_allclose(one.params, two.params, rtol=0, atol=tolerance)
    np.testing.assert_allclose(one.bse, two.bse, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def siblings():
    return phi.simulate.households(700, children=(2, 3), parents=0, size_effect=0.5, seed=5).data


@pytest.mark.parametrize("target", ["all", "treated"])
def test_no_interference_on_singletons_is_the_textbook_aipw(siblings, target):
    data = siblings.assign(unit=np.arange(len(siblings)))
    e = smf.logit("z ~ x", data).fit(disp=0).predict()
    mu0, mu1 = (smf.ols("y ~ x", data[data.z == z]).fit().predict(data) for z in (0, 1))
    correction = data.z * (data.y - mu1) / e - (1 - data.z) * (data.y - mu0) / (1 - e)
    weight, reach = (data.z, e) if target == "treated" else (np.ones(len(data)), 1)
    scores = (weight * (mu1 - mu0) + reach * correction) / weight.mean()
    model = phi.aipw('y ~ z | exposure(unit, measure="none") + x', data, normalize=False)
    results = model.fit(cov_type="score").ade(target=target)
    centred = scores - scores.mean() * weight / weight.mean()
    assert results.params["ADE"] == pytest.approx(scores.mean(), abs=1e-8)
    assert results.bse["ADE"] == pytest.approx(np.linalg.norm(centred) / len(data), abs=1e-8)


def test_share_equals_count_at_equal_sizes(equal, equal_fit):
    formula = equal.formula.replace("subsets=role", 'subsets=role, measure="share"')
    assert_same(phi.aipw(formula, equal.data).fit(), equal_fit)


def test_a_complete_network_equals_the_cluster(varying, varying_fit):
    data = varying.data.assign(id=np.arange(len(varying.data)))
    edges = data[["id", "cluster"]].merge(data[["id", "cluster"]], on="cluster")
    edges = edges.loc[edges.id_x != edges.id_y, ["id_x", "id_y"]]
    formula = varying.formula.replace("subsets=role", "subsets=role, network=edges, unit=id")
    assert_same(phi.aipw(formula, data).fit(), varying_fit)


def test_separate_sizes_are_the_papers_three_steps(siblings):
    size = siblings.groupby("cluster").z.transform("size")
    fits = [phi.aipw(PLAIN, siblings[size == n], normalize=False).fit("score") for n in (2, 3)]
    clusters = np.array([fit.n_clusters for fit in fits])
    shares = clusters / clusters.sum()
    effects, errors = np.array([[fit.params["ADE(1)"], fit.bse["ADE(1)"]] for fit in fits]).T
    within = shares**2 @ errors**2
    between = shares @ (effects - shares @ effects) ** 2 / clusters.sum()
    results = phi.aipw(PLAIN, siblings, by_size="separate", normalize=False).fit("score")
    assert results.params["ADE(1)"] == pytest.approx(shares @ effects, abs=1e-8)
    assert results.bse["ADE(1)"] == pytest.approx(np.sqrt(within + between), abs=1e-8)
    assert results.params["ADE(2)"] == pytest.approx(fits[1].params["ADE(2)"], abs=1e-8)


def test_separate_sizes_say_which_share_they_leave_out(siblings):
    extra = phi.simulate.households(4, children=5, parents=0, seed=1).data
    data = pd.concat([siblings, extra.assign(cluster=extra.cluster + 1000)])
    results = phi.aipw(PLAIN, data, by_size="separate").fit()
    assert results.omitted_weight["ADE(0)"] == pytest.approx(4 / 704)


def test_integer_weights_are_repeated_clusters(siblings):
    twice = siblings.cluster % 3 == 0
    copies = pd.concat([siblings, siblings[twice].assign(cluster=lambda d: d.cluster + 1000)])
    weighted = phi.aipw(PLAIN, siblings, weights=(1 + twice) * 1e6, propensity="logit").fit()
    repeated = phi.aipw(PLAIN, copies, propensity="logit").fit()
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-8)


def test_focal_rows_are_averaged_and_the_rest_stay_neighbours(siblings):
    focal = siblings.sex == 1
    results = phi.aipw(PLAIN, siblings, focal=focal).fit()
    assert_same(results, phi.aipw(PLAIN, siblings.assign(y=siblings.y.where(focal))).fit())
    assert results.nobs == focal.sum()


def test_each_model_takes_its_own_terms(siblings):
    known = {"propensity": phi.Bernoulli(0.5)}
    replaced = phi.aipw("y ~ z | exposure(cluster) + sex", siblings, outcome_terms="x", **known)
    assert_same(replaced.fit(), phi.aipw(PLAIN, siblings, **known).fit())
    replaced = phi.ipw("y ~ z | exposure(cluster) + sex", siblings, propensity_terms="x")
    assert_same(replaced.fit(), phi.ipw(PLAIN, siblings).fit())


def test_trim_raises_small_propensities_and_says_so(siblings):
    p = np.random.default_rng(0).uniform(0.02, 0.4, len(siblings))
    data = siblings.assign(p=p, raised=np.maximum(p, 0.1))
    trimmed = phi.aipw(PLAIN, data, propensity=phi.KnownPropensity("p"), trim=0.1).fit()
    assert_same(trimmed, phi.aipw(PLAIN, data, propensity=phi.KnownPropensity("raised")).fit())
    assert f"trim=0.1 raised the propensity of {(p < 0.1).sum()} of" in " ".join(trimmed.notes)


def test_separation_and_poor_overlap_warn(siblings):
    with pytest.warns(phi.PyhetintWarning, match="Separation"):
        phi.aipw(PLAIN + " + w", siblings.assign(w=siblings.z * (siblings.x > 1))).fit()
    steep = phi.simulate.households(3000, confounding=(3.0, 0.0), seed=0)
    with pytest.warns(phi.PyhetintWarning, match="Poor overlap"):
        results = phi.aipw(steep.formula, steep.data).fit()
    assert "Poor overlap" in str(results.summary())


def test_an_outcome_constant_in_both_cells_is_skipped(siblings):
    data = phi.add_exposure(PLAIN, siblings)
    results = phi.aipw(PLAIN, siblings.assign(y=data.y.where(data.exposure < 2, 1.0))).fit()
    assert results.skipped.values.tolist() == [
        ["ADE(2)", "the outcome does not vary within its cells"]
    ]


PROPENSITIES = [
    "multinomial",
    "factored",
    "logit",
    "mixed",
    "kernel",
    LogisticRegression(),
    phi.Bernoulli(0.5),
]
OUTCOMES = ["cells", "pooled", "matching", LinearRegression()]


@pytest.mark.parametrize(
    ("propensity", "outcome"), list(zip(PROPENSITIES, itertools.cycle(OUTCOMES))), ids=str
)
@pytest.mark.parametrize("cov_type", ["cluster", "plugin"])
def test_every_model_works_with_every_estimand(propensity, outcome, cov_type):
    design = phi.simulate.households(700, children=(1, 2), parents=1, confounding=0.0, seed=6)

    def estimands(**options):
        fit = phi.aipw(design.formula, design.data, **options).fit(cov_type, seed=0)
        derived = [fit, fit.means(), fit.total(by="sex"), fit.ase(target="treated")]
        derived += [fit.aggregate(), fit.allocation([0.4, 0.6], target="treated")]
        return pd.concat([each.tidy() for each in derived], ignore_index=True)

    found, default = estimands(propensity=propensity, outcome=outcome), estimands()
    assert list(found.term) == list(default.term)
    assert (abs(found.estimate - default.estimate) < 2.5 * default.std_error).all()
    assert (found.std_error / default.std_error).median() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: phi.aipw(PLAIN, d, propensity="probit"), "'multinomial'"),
        (lambda d: phi.aipw(PLAIN, d, propensity=LogisticRegression), "instance"),
        (lambda d: phi.aipw(PLAIN, d, min_cluster=3), "min_clusters="),
        (lambda d: phi.aipw(PLAIN, d, trim=2), "between 0 and 1"),
        (lambda d: phi.ipw(PLAIN, d, outcome="cells"), "no use for outcome="),
        (lambda d: phi.ols(PLAIN, d, propensity="logit"), "no use for propensity="),
        (lambda d: phi.aipw(PLAIN, d).fit(folds=5), "scikit-learn"),
        (lambda d: phi.aipw(PLAIN, d).fit(cov_type="HC1"), '"cluster"'),
        (lambda d: phi.ipw(PLAIN, d).fit(cov_type="plugin"), "not for ipw"),
        (lambda d: phi.aipw(PLAIN, d).fit("matching", {"groups": "sex"}), "independent errors"),
        (lambda d: phi.aipw(PLAIN, d).fit(cov_kwds={"groups": "sex"}), "straddle"),
        (lambda d: phi.aipw(PLAIN, d, outcome="logit").fit(), "0s and 1s"),
        (lambda d: phi.aipw(PLAIN, d, min_clusters=900).fit(), "No effect can be estimated"),
    ],
)
def test_options_that_cannot_work_say_so(siblings, call, message):
    with pytest.raises(phi.PyhetintError, match=message):
        call(siblings)


def test_results_cannot_be_changed(equal_fit):
    before = equal_fit.tidy()
    for handed_out in (equal_fit.params, equal_fit.bse, equal_fit.df, equal_fit.cov_params()):
        handed_out.iloc[0] = 0.0
    with pytest.raises(AttributeError):
        equal_fit.params = None
    pd.testing.assert_frame_equal(equal_fit.tidy(), before)


def test_results_work_after_pickling_in_a_fresh_process(siblings, tmp_path):
    def square(values):
        return values**2

    results = phi.aipw(PLAIN + " + square(x)", siblings).fit()
    (tmp_path / "results.pickle").write_bytes(pickle.dumps(results))
    calls = "r.summary(), r.test_exposure('split'), r.ade(by='sex').params.round(9)"
    script = f"import pickle; r = pickle.load(open('results.pickle', 'rb')); print({calls})"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == " ".join(map(str, eval(calls, {"r": results}))) + "\n"


def test_importing_loads_no_heavy_library():
    heavy = (
        "{'formulaic', 'patsy', 'statsmodels', 'scipy.stats', 'sklearn', 'matplotlib', 'joblib'}"
    )
    script = f"import sys, pyhetint; assert not {heavy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_an_effect_that_one_cluster_carries_is_noted(siblings):
    heavy = siblings.cluster == siblings.cluster[siblings.z == 1].iloc[0]
    results = phi.aipw(PLAIN, siblings, weights=1 + 1000 * heavy).fit()
    fragile = results.df.index[results.df < 3]
    assert f"most of the weight for {fragile[0]}" in results.notes[-1]


def test_a_model_that_is_not_fitted_says_so():
    model = phi.aipw("y ~ z | exposure(cluster)", phi.simulate.households(50, seed=0).data)
    with pytest.raises(AttributeError, match=r"no summary\. Call fit\(\) first"):
        model.summary()
