"""Scikit-learn models, cross-fitted by cluster."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

import pyhetint as phi
from pyhetint.nuisance.crossfit import task_folds

pytest.importorskip("sklearn")
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier, ExtraTreeRegressor

FORMULA = "y ~ z | exposure(cluster) + x"
RANDOM = {
    "propensity": ExtraTreeClassifier(max_depth=2),
    "outcome": make_pipeline(StandardScaler(), ExtraTreeRegressor(max_depth=3)),
}


@pytest.fixture(scope="module")
def data():
    data = phi.simulate.households(300, children=3, parents=0, seed=0).data
    data = phi.add_exposure(FORMULA, data.sample(frac=1, random_state=0).reset_index(drop=True))
    return data.assign(b=1 * (data.y > 1), w=np.random.default_rng(0).uniform(0.2, 3, len(data)))


def fit(data, formula=FORMULA, **options):
    return phi.aipw(formula, data, **options).fit(seed=1, folds=3)


def folds_of(results):
    """Each of the caller's rows' fold."""
    task = results._support.fit.outcome_task
    return task_folds(task)[np.argsort(task.sample.position)]


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), rtol=1e-10)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("outcome", ["y", "b"])
def test_against_cross_fitting_by_hand(data, outcome, weights):
    classifier = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg")
    learner = LinearRegression() if outcome == "y" else classifier
    options = {"propensity": classifier, "outcome": learner, "weights": weights}
    results = fit(data, f"{outcome} ~ z | exposure(cluster) + x", average="unit", **options)
    fold, y, cell = folds_of(results), data[outcome], 3 * data.z + data.exposure
    w = data[weights] if weights else data.w**0
    p, mu = np.empty((2, len(data), 6))
    for k in range(3):
        train, test = fold != k, fold == k
        model = clone(classifier).fit(data.loc[train, ["x"]], cell[train], w[train])
        p[test] = model.predict_proba(data.loc[test, ["x"]])
        for z, g in np.ndindex(2, 3):
            arm = train & (data.z == z)
            model = clone(learner).fit(data.loc[arm, ["x", "exposure"]], y[arm], w[arm])
            at = data.loc[test, ["x"]].assign(exposure=g)
            values = model.predict(at) if outcome == "y" else model.predict_proba(at)[:, 1]
            mu[test, 3 * z + g] = values
    expected = [
        np.average(mu[:, c], weights=w)
        + np.average(y - mu[:, c], weights=w * (cell == c) / p[:, c])
        for c in range(6)
    ]
    np.testing.assert_allclose(results.means().params, expected, atol=1e-5)


def test_the_estimators_are_left_as_they_were(data):
    search = GridSearchCV(ExtraTreeRegressor(), {"max_depth": [1, 2]}, cv=KFold(2, shuffle=True))
    options = {"propensity": make_pipeline(ExtraTreeClassifier(max_depth=2)), "outcome": search}
    before = pickle.dumps(options)
    assert_same(fit(data, **options), fit(data, **options))
    assert pickle.dumps(options) == before


def test_estimators_in_a_grid_are_seeded_too(data):
    grid = {"last": [ExtraTreeRegressor(max_depth=3)]}
    search = GridSearchCV(Pipeline([("last", LinearRegression())]), grid, cv=2)
    assert_same(fit(data, outcome=search), fit(data, outcome=search))
    assert grid["last"][0].random_state is None


def test_a_seed_fixes_the_result(data):
    model = phi.aipw(FORMULA, data, **RANDOM)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    alone = model.fit(seed=1)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    # Processes are slow to start, and the test with dask pickles the same tasks.
    with joblib.parallel_config(backend="threading"):
        assert_same(model.fit(seed=1, n_jobs=2), alone)
    assert_same(phi.aipw(FORMULA, data[::-1], **RANDOM).fit(seed=1), alone)
    assert not np.allclose(model.fit(seed=2).params, alone.params)


class Spy(BaseEstimator):
    """Fails if it is asked about a value of the first term that it was trained on."""

    def fit(self, features, target):
        self.seen_, self.classes_ = features[:, 0], np.unique(target)
        return self

    def predict(self, features):
        assert not np.isin(features[:, 0], self.seen_).any()
        return np.ones(len(features))


class ClassifyingSpy(Spy):
    def predict_proba(self, features):
        return np.outer(self.predict(features), np.ones(len(self.classes_)) / len(self.classes_))


def test_no_cluster_is_in_both_training_and_test_rows(data):
    options = {"propensity": ClassifyingSpy(), "outcome": Spy()}
    model = phi.aipw("y ~ z | exposure(cluster) + tag", data.assign(tag=data.cluster), **options)
    # A resample holds copies of a cluster, and a spy's failure there would leave a note.
    results = model.fit("bootstrap", {"replications": 20}, seed=1)
    assert not any("could not be fitted" in note for note in results.notes)


def test_a_rare_cell_that_is_absent_from_a_fold(data):
    whole = data.groupby("cluster").z.transform("sum") == 3
    data = data[~whole | (data.cluster == data.cluster[whole].min())]
    results = fit(data, propensity=LogisticRegression(), outcome=LinearRegression())
    (found,), (logit,) = (
        each._support.fit.strata
        for each in (results, phi.aipw(FORMULA, data, propensity="logit").fit())
    )
    table = [found.propensity.probability(cell) for cell in found.stratum.cells]
    np.testing.assert_allclose(np.sum(table, axis=0), 1)
    np.testing.assert_allclose(table[-1], logit.propensity.probability(max(found.stratum.cells)))
    assert set(results.skipped.term) == {"ADE(2)", "ASE1(2)"}
    assert any("this sets 3 units' weights" in note for note in results.notes)


def test_impossible_cells_get_no_probability(varying):
    results = fit(varying.data, varying.formula, propensity=DummyClassifier())
    for fitted in results._support.fit.strata:
        stratum = fitted.stratum
        table = np.array([fitted.propensity.probability(cell) for cell in stratum.cells])
        possible = [stratum.possible(cell)[stratum.composition] for cell in stratum.cells]
        np.testing.assert_array_equal(table > 0, possible)
        assert (table.sum(axis=0) < 1 + 1e-9).all()


def test_probabilities_of_zero_are_replaced_and_reported(data):
    results = fit(data, propensity=DecisionTreeClassifier())
    assert np.isfinite(results.bse).all()
    assert any("probability 0" in note for note in results.notes)


def test_predictions_on_demand_equal_those_made_at_once(data, monkeypatch):
    at_once = fit(data, **RANDOM).allocation(0.4)
    monkeypatch.setattr("pyhetint.nuisance.outcome.regressor._MAX_EXPOSURES", 0)
    assert_same(fit(data, **RANDOM).allocation(0.4), at_once)


@pytest.mark.parametrize("arguments", ["", ", measure='none'"])
def test_without_covariates(data, arguments):
    formula = f"y ~ z | exposure(cluster{arguments})"
    found = fit(data, formula, propensity=LogisticRegression(), outcome=LinearRegression())
    usual = phi.aipw(formula, data).fit()
    assert (abs(found.params - usual.params) < 0.5 * usual.bse).all()


def test_weights_reach_the_last_step(data):
    bare = fit(data, outcome=LinearRegression(), weights="w")
    piped = make_pipeline(StandardScaler(), make_pipeline(LinearRegression()))
    for learner in (piped, GridSearchCV(piped, {}, cv=2)):
        assert_same(fit(data, outcome=learner, weights="w"), bare)
    notes = fit(data, outcome=KNeighborsRegressor(), weights="w").notes
    assert any("fitted unweighted" in note for note in notes)


def test_an_estimator_that_does_not_converge_warns(data):
    with pytest.warns(phi.PyhetintWarning, match="ConvergenceWarning"):
        fit(data, propensity=LogisticRegression(max_iter=1))


@pytest.mark.parametrize("role", ["propensity", "outcome"])
def test_class_weights_warn(data, role):
    learner = make_pipeline(LogisticRegression(class_weight="balanced"))
    with pytest.warns(phi.PyhetintWarning, match="class_weight"):
        fit(data, "b ~ z | exposure(cluster) + x", **{role: learner})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": LinearRegression()}, "no predict_proba"),
        ({"outcome": LinearSVC()}, "no predict_proba"),
        ({"outcome": LogisticRegression()}, "0s and 1s"),
        ({"outcome": LinearRegression}, "instance"),
        ({"outcome": KNeighborsRegressor(10_000)}, "outcome=KNeighborsRegressor failed"),
    ],
)
def test_unsuitable_estimators(data, options, message):
    with pytest.raises(phi.PyhetintError, match=message):
        fit(data, **options)


def test_dask_gives_the_same_results(data):
    distributed = pytest.importorskip("distributed")
    model = phi.aipw(FORMULA, data, **RANDOM)
    calls = [{}, {"cov_type": "bootstrap", "cov_kwds": {"replications": 20}}]
    alone = [model.fit(folds=2, seed=1, **call) for call in calls]
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        for call, expected in zip(calls, alone, strict=True):
            with distributed.get_task_stream(client) as stream:
                assert_same(model.fit(folds=2, seed=1, **call), expected)
            assert stream.data
