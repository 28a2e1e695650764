"""The models that ``propensity=`` and ``outcome=`` name."""

from __future__ import annotations

from typing import Any

from pyhetint.errors import PyhetintError, check_choice
from pyhetint.nuisance.experiments.designs import KnownDesign
from pyhetint.nuisance.outcome.matching import MatchingModel
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.outcome.regressor import RegressorModel
from pyhetint.nuisance.propensity.classifier import ClassifierModel
from pyhetint.nuisance.propensity.given_exposure import GivenModel
from pyhetint.nuisance.propensity.kernel import KernelModel
from pyhetint.nuisance.propensity.mixed import MixedModel
from pyhetint.nuisance.propensity.multinomial import MultinomialModel
from pyhetint.nuisance.propensity.offsets import LogitModel
from pyhetint.nuisance.protocols import OutcomeModel, PropensityModel
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source

_PROPENSITIES: dict[str, PropensityModel] = {
    "multinomial": MultinomialModel(),
    "factored": MultinomialModel(factored=True),
    "logit": LogitModel(),
    "mixed": MixedModel(),
    "kernel": KernelModel(),
}
_OUTCOMES: dict[str, OutcomeModel] = {
    "cells": RegressionModel(),
    "pooled": RegressionModel(pooled=True),
    "logit": RegressionModel(logit=True),
    "matching": MatchingModel(),
}


def choose_propensity(given: Any, source: Source, sample: Sample) -> PropensityModel:
    if isinstance(given, KnownDesign):
        return given._bind(source, sample)
    if is_learner(given, "propensity"):
        return ClassifierModel(given)
    if not isinstance(given, str):
        raise PyhetintError(
            "propensity= must name a model, such as 'multinomial', or be a scikit-learn classifier "
            f"or a design, not a {type(given).__name__}. For known probabilities use Bernoulli(p) "
            "or KnownPropensity(column)."
        )
    check_choice("propensity", given, _PROPENSITIES)
    if sample.exposure_map.given and given != "kernel":
        return GivenModel()
    return _PROPENSITIES[given]


def choose_outcome(given: Any) -> OutcomeModel:
    if is_learner(given, "outcome"):
        return RegressorModel(given)
    check_choice("outcome", given, _OUTCOMES)
    return _OUTCOMES[given]


def is_learner(given: Any, option: str) -> bool:
    """Whether an option is a scikit-learn estimator."""
    if isinstance(given, type):
        raise PyhetintError(f"{option}= got a class. Give an instance: {given.__name__}(...).")
    return hasattr(given, "fit") and hasattr(given, "get_params")
