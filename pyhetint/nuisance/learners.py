"""What lies inside a scikit-learn estimator: its members, seeds, settings and use of weights."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyhetint._types import Floats

_GRIDS = ("param_grid", "param_distributions", "search_spaces")
# Settings that reweight the classes, each with the values that leave them alone.
_REBALANCING: dict[str, tuple[Any, ...]] = {
    "class_weight": (None,),
    "class_weights": (None,),
    "auto_class_weights": (None, "None"),
    "scale_pos_weight": (None, 1),
    "is_unbalance": (None, False, "false"),
    "is_unbalanced": (None, False, "false"),
    "unbalance": (None, False, "false"),
    "unbalanced_sets": (None, False, "false"),
    "sampling_strategy": (),
}


def offers(model: Any, method: str) -> bool:
    """Whether the estimator will have a method once fitted. A stack hides some until then."""
    if hasattr(model, method):
        return True
    if not hasattr(type(model), method):
        return False
    if hasattr(model, "final_estimator"):
        return model.final_estimator is None or offers(model.final_estimator, method)
    if getattr(model, "voting", None) == "hard":
        return False
    return bool(members := _members(model)) and offers(members[0], method)


def is_frozen(model: Any) -> bool:
    """Whether the estimator would predict from an earlier fit."""
    parts = [model, *_members(model)]
    if any(type(part).__name__ == "FrozenEstimator" for part in parts):
        return True
    return str(getattr(model, "cv", None)) == "prefit" or any(map(is_frozen, parts[1:]))


def seed(model: Any, generator: np.random.Generator) -> None:
    """Set the seeds that the caller left unset."""
    for owner, name, value in _parameters(model):
        if name.rpartition("__")[2] == "random_state" and value is None:
            owner.set_params(**{name: int(generator.integers(2**31))})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = int(generator.integers(2**31))


def rebalancing(model: Any) -> list[str]:
    """The settings that reweight the classes, anywhere inside or among a search's candidates."""
    settings: list[tuple[str, Any]] = []
    for _, name, value in _parameters(model):
        settings.append((name, value))
        if name.endswith(_GRIDS):
            for grid in value if isinstance(value, list | tuple) else [value]:
                for key, tried in grid.items() if isinstance(grid, Mapping) else ():
                    listed = isinstance(tried, list | tuple | range | np.ndarray)
                    settings += [(key, each) for each in (tried if listed else [tried])]
    found = (
        name
        for key, value in settings
        if (name := key.rpartition("__")[2]) in _REBALANCING
        and not any(np.ndim(value) == 0 and value == neutral for neutral in _REBALANCING[name])
    )
    return list(dict.fromkeys(found))


def unweighted(model: Any) -> list[str]:
    """The names of the predictors inside that take no sampling weights."""
    if _is_leaf(model):
        return [] if _takes_weights(model) else [type(model).__name__]
    return list(dict.fromkeys(name for member in _members(model) for name in unweighted(member)))


def fit_weighted(model: Any, features: Floats, target: Any, weights: Floats) -> Any:
    """Fit a clone, with the weights going to every predictor inside that takes them.

    Metadata routing carries them wherever this version of scikit-learn supports it. The caller's
    own setting of that option changes nothing, since a worker would not share it.
    """
    from sklearn import clone, config_context
    from sklearn.exceptions import UnsetMetadataPassedError

    if not _is_leaf(model):
        with config_context(enable_metadata_routing=True):
            try:
                routed = clone(model)
                if _request_weights(routed, predicts=True):
                    routed.fit(features, target, sample_weight=weights)
                    return routed
            except (NotImplementedError, TypeError, UnsetMetadataPassedError):
                pass
    keyword = _weight_keyword(model)
    if keyword is None and any(map(_takes_weights, _leaves(model))):
        warnings.warn(
            "The weights cannot reach its members, so it is fitted unweighted.", stacklevel=1
        )
    with config_context(enable_metadata_routing=False):
        model.fit(features, target, **({keyword: weights} if keyword else {}))
    return model


def _request_weights(model: Any, predicts: bool) -> bool:
    """Have predictors ask for the weights and transformers decline them, unless the caller chose.

    Gives whether anything asks for them.
    """
    asked = False
    if _is_leaf(model) and _takes_weights(model) and hasattr(model, "set_fit_request"):
        routing = model.get_metadata_routing()
        asked = predicts or bool(routing.consumes("fit", ["sample_weight"]))
        model.set_fit_request(sample_weight=asked)
    # Among the estimators that tune themselves, LogisticRegressionCV also routes to its scorer.
    routes = not _is_leaf(model) or (asked and hasattr(model, "Cs"))
    if routes and "scoring" in model.get_params(deep=False):
        default = "accuracy" if offers(model, "predict_proba") else "r2"
        unset = model.scoring in (None, "warn")
        model.set_params(scoring=_weighted_scoring(default if unset else model.scoring))
    if not (predicts and _is_leaf(model)):
        members = _members(model) if predicts else []
        for part in _parts(model):
            asked |= _request_weights(part, any(part is member for member in members))
    return asked


def _weighted_scoring(scoring: Any) -> Any:
    """A search's scorer, or its several scorers by name, asking for the weights."""
    from sklearn.metrics import get_scorer

    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, Mapping):
        return {name: _weighted_scoring(each) for name, each in scoring.items()}
    scorer = get_scorer(scoring)
    asks = hasattr(scorer, "set_score_request")
    return scorer.set_score_request(sample_weight=True) if asks else scorer


def _weight_keyword(model: Any) -> str | None:
    """The argument of ``fit`` that takes the weights inside without metadata routing."""
    if _is_leaf(model):
        return "sample_weight" if _takes_weights(model) else None
    keywords = {_weight_keyword(member) for member in _members(model)}
    if len(keywords) > 1 or (keyword := keywords.pop()) is None:
        return None
    if hasattr(model, "steps"):
        return f"{model.steps[-1][0]}__{keyword}"
    # An ensemble gives each member the weights under the one name.
    return None if hasattr(model, "estimators") and keyword != "sample_weight" else keyword


def _takes_weights(model: Any) -> bool:
    from sklearn.utils.validation import has_fit_parameter

    # Without a regressor of the caller's, a transformed target gets a linear one.
    default = getattr(model, "regressor", 0) is None
    return default or (hasattr(model, "fit") and bool(has_fit_parameter(model, "sample_weight")))


def _is_leaf(model: Any) -> bool:
    """Whether an estimator sees to the weights itself, whatever it holds.

    Bagging and boosting do. So does another package's wrapper whose ``fit`` names them, and any
    whose ``fit`` has no argument to hand on.
    """
    if hasattr(model, "n_estimators") or not _members(model):
        return True
    if _takes_weights(model):
        return not model.fit.__module__.startswith("sklearn.")
    return all(p.kind != p.VAR_KEYWORD for p in inspect.signature(model.fit).parameters.values())


def _leaves(model: Any) -> list[Any]:
    return [model] if _is_leaf(model) else [leaf for m in _members(model) for leaf in _leaves(m)]


def _members(model: Any) -> list[Any]:
    """The predictors directly inside: a pipeline's last step, or all that are wrapped or tried."""
    if hasattr(model, "steps"):
        return [step for _, step in model.steps[-1:] if hasattr(step, "get_params")]
    return [
        part for part in _parts(model) if hasattr(type(part), "predict") and offers(part, "predict")
    ]


def _parts(model: Any) -> list[Any]:
    settings = model.get_params(deep=False) if hasattr(model, "get_params") else {}
    return [part for part in _estimators(settings) if hasattr(part, "fit")]


def _parameters(model: Any) -> Iterator[tuple[Any, str, Any]]:
    """Every nested parameter with the estimator that sets it, also among a search's candidates."""
    for name, value in sorted(model.get_params(deep=True).items()):
        yield model, name, value
        if name.endswith(_GRIDS):
            for candidate in _estimators(value):
                yield from _parameters(candidate)


def _estimators(setting: Any) -> Iterator[Any]:
    if isinstance(setting, dict | list | tuple):
        for value in setting.values() if isinstance(setting, dict) else setting:
            yield from _estimators(value)
    elif hasattr(setting, "get_params") and not isinstance(setting, type):
        yield setting
