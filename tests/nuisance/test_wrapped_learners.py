"""Weights reach the predictors inside any wrapper, and settings inside it are seen."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import pyhetint as phi
from pyhetint.nuisance import learners
from pyhetint.nuisance.crossfit import Learner
from tests.sample.frames import households

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2))
Y = X[:, 0] ** 2 + X[:, 1]
W = np.where(X[:, 0] > 0, 9.0, 1.0)
PIPED = make_pipeline(StandardScaler(), LinearRegression())


def routes(model):
    """Whether this version of scikit-learn routes metadata through an estimator."""
    try:
        return hasattr(model.get_metadata_routing(), "route_params")
    except NotImplementedError:
        return False


def predicted(model, target=Y, n_classes=None):
    learner = Learner(model, "outcome")
    return learner.predict(learner.fit(X, target, W, [0]), X, n_classes)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        LinearRegression(),
        PIPED,
        TransformedTargetRegressor(),
        TransformedTargetRegressor(LinearRegression()),
        TransformedTargetRegressor(PIPED, transformer=StandardScaler()),
        make_pipeline(StandardScaler(), TransformedTargetRegressor(LinearRegression())),
        VotingRegressor([("a", LinearRegression()), ("b", Ridge(0)), ("c", "drop")]),
        make_pipeline(StandardScaler(), RidgeCV([1e-4])),
        GridSearchCV(PIPED, {"linearregression__positive": [False]}, cv=2, error_score="raise"),
        GridSearchCV(Ridge(), {"alpha": [0, 1e6]}, cv=2, scoring=["r2"], refit="r2"),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [Ridge(0), Ridge(1e6)]}, cv=2),
    ],
)
def test_weights_reach_the_predictor(model, routing):
    with config_context(enable_metadata_routing=routing):
        found = predicted(model)
    np.testing.assert_allclose(found, LinearRegression().fit(X, Y, W).predict(X), atol=1e-6)
    assert not learners.unweighted(model)


def test_members_that_need_routing():
    model = VotingRegressor([("a", PIPED), ("b", KNeighborsRegressor())])
    assert learners.unweighted(model) == ["KNeighborsRegressor"]
    if not routes(model):
        pytest.skip("This scikit-learn routes nothing through a vote.")
    parts = LinearRegression().fit(X, Y, W), KNeighborsRegressor().fit(X, Y)
    np.testing.assert_allclose(predicted(model), sum(part.predict(X) for part in parts) / 2)


@pytest.mark.parametrize(
    "model",
    [
        StackingRegressor([("a", Ridge())], cv=2),
        StackingRegressor([("a", Ridge())], final_estimator=Ridge(), cv=2),
        AdaBoostRegressor(n_estimators=3, random_state=0),
        BaggingRegressor(KNeighborsRegressor(), n_estimators=3, random_state=0),
    ],
)
def test_regressors_that_take_the_weights_themselves(model):
    try:
        expected = clone(model).fit(X, Y, sample_weight=W).predict(X)
    except ValueError:
        pytest.skip("This scikit-learn cannot bag with weights an estimator that takes none.")
    np.testing.assert_allclose(found := predicted(model), expected)
    np.testing.assert_allclose(predicted(make_pipeline("passthrough", model)), found)


@pytest.mark.parametrize(
    "model",
    [
        StackingClassifier([("a", LogisticRegression())], cv=2),
        VotingClassifier([("a", LogisticRegression())], voting="soft"),
        CalibratedClassifierCV(LogisticRegression(), cv=2),
    ],
)
def test_classifiers_that_take_the_weights_themselves(model):
    Learner(model, "propensity").require_probabilities()
    found = predicted(model, Y > 1, 2)
    np.testing.assert_allclose(found, model.fit(X, Y > 1, sample_weight=W).predict_proba(X))


class Deaf(RegressorMixin, BaseEstimator):
    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, features, target):
        self.fitted_ = clone(self.estimator).fit(features, target)
        return self

    def predict(self, features):
        return self.fitted_.predict(features)


class Resampling(Deaf):
    def fit(self, features, target, sample_weight):
        rows = np.repeat(np.arange(len(target)), sample_weight.astype(int))
        return super().fit(features[rows], target[rows])


def test_another_packages_wrapper_is_taken_at_its_word():
    deaf, inner = Deaf(LinearRegression()), KNeighborsRegressor()
    np.testing.assert_allclose(predicted(deaf), LinearRegression().fit(X, Y).predict(X))
    assert learners.unweighted(deaf) == ["Deaf"]
    np.testing.assert_allclose(
        predicted(Resampling(inner)), Resampling(inner).fit(X, Y, W).predict(X)
    )
    assert not learners.unweighted(Resampling(inner))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_vote_with_a_member_that_tunes_itself():
    piped = make_pipeline("passthrough", LogisticRegression())
    model = VotingClassifier(
        [("a", piped), ("b", LogisticRegressionCV(Cs=[1], cv=2))], voting="soft"
    )
    if not routes(model):
        pytest.skip("This scikit-learn routes nothing through a vote.")
    expected = LogisticRegression().fit(X, Y > 1, W).predict_proba(X)
    np.testing.assert_allclose(predicted(model, Y > 1, 2), expected, atol=2e-3)


def test_a_transformer_that_asks_for_the_weights_gets_them():
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
    fitted = Learner(make_pipeline(scaler, Ridge()), "outcome").fit(X, Y, W, [0])
    np.testing.assert_allclose(fitted[0].mean_, np.average(X, axis=0, weights=W))


def test_stacks_are_accepted_for_what_they_are():
    stack = StackingRegressor([("a", Ridge())])
    assert not Learner(make_pipeline(StandardScaler(), stack), "outcome").classifies
    assert not Learner(GridSearchCV(stack, {}), "outcome").classifies
    with pytest.raises(phi.PyhetintError, match="no predict_proba"):
        Learner(
            VotingClassifier([("a", LogisticRegression())]), "propensity"
        ).require_probabilities()
    with pytest.raises(phi.PyhetintError, match="prefit"):
        Learner(StackingRegressor([("a", Ridge())], cv="prefit"), "outcome")


class Boosted(LogisticRegression):
    def __init__(self, scale_pos_weight=None, is_unbalance=False):
        self.scale_pos_weight, self.is_unbalance = scale_pos_weight, is_unbalance


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Boosted(scale_pos_weight=1.0), []),
        (GridSearchCV(LogisticRegression(), {"class_weight": [None]}), []),
        (Boosted(scale_pos_weight=4), ["scale_pos_weight"]),
        (make_pipeline(Boosted(is_unbalance=True)), ["is_unbalance"]),
        (
            RandomizedSearchCV(Boosted(), {"scale_pos_weight": np.array([1, 3])}),
            ["scale_pos_weight"],
        ),
        (
            GridSearchCV(make_pipeline(Boosted()), [{"boosted__is_unbalance": [True]}]),
            ["is_unbalance"],
        ),
        (GridSearchCV(LogisticRegression(), {"class_weight": [None, {0: 2}]}), ["class_weight"]),
    ],
)
def test_settings_that_reweight_the_classes(model, expected):
    assert learners.rebalancing(model) == expected


def test_a_grid_of_class_weights_warns():
    search = GridSearchCV(LogisticRegression(), {"class_weight": ["balanced"]}, cv=2)
    with pytest.warns(phi.PyhetintWarning, match="class_weight"):
        phi.aipw("y ~ z | exposure(hh) + x", households(sizes=(2, 2)), propensity=search).fit(
            folds=2, seed=0
        )
