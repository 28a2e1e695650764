"""Opening the pickles of release 0.1.0. Nothing else in the package knows of its layout.

Those pickles name private classes. Each that has gone gets a stand-in, which only holds what is
unpickled into it. The public object at the root then rewrites its contents as records of version 2.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from pyhetint.storage.records import to_records

_GONE_FROM_NUISANCE = """aliasing blocks designs glm independent kernel known leverage logit mixed
mixed_likelihood multinomial nearest newton ols poisson_binomial quadrature reciprocal regression
schemes softmax strata tabulated terms weighting"""
_GONE_ELSEWHERE = "estimation.scores sample.column sample.labels sample.table"
# The classes that pickles name in modules that are still there, whether or not they still are.
_MOVED_ON = {
    "estimation.components": "Allocated Among At Component Exposed Smoothed",
    "estimation.plan": "Estimand",
    "estimation.support": "Comparison Support",
    "formula.specification": "ExposureTerm",
    "inference.analysis": "Table",
    "nuisance.learners": "ClassifierModel RegressorModel _Predictor _RegressorFit",
    "sample.arrays": "Design",
}
_DESIGNS = ("Bernoulli", "CompleteRandomization", "KnownPropensity", "TwoStage")
# The fields of each class that version 2 has under the same names.
_FIELDS = {
    "Allocated": "z alphas",
    "Among": "population",
    "At": "cell",
    "BlockDesign": "description block kind scheme notes",
    "ClassifierModel": "_learner",
    "CommonRates": "rates chances",
    "Comparison": "_title _sections _views _terms",
    "Design": "values names complete degree",
    "ErrorGroups": "name of_cluster ids",
    "Exposed": "subset exposure",
    "FixedNumbers": "sizes quotas chances",
    "Grid": "header rows align title rule",
    "IndependentDesign": "description probability notes",
    "KernelModel": "",
    "Learner": "estimator option",
    "LogitModel": "",
    "MatchingModel": "",
    "MixedModel": "",
    "MultinomialModel": "factored",
    "NoOutcomeModel": "normalize",
    "Note": "text serious",
    "ObservedDesign": "description probability",
    "OlsModel": "spec",
    "Paragraph": "text lead",
    "Population": "members subsets treated",
    "RegressionModel": "pooled logit",
    "RegressorModel": "_learner",
    "Scope": "name members treated",
    "Selection": "by_name scopes by_subset notes baseline",
    "Settings": "estimator propensity outcome average separate normalize trim min_clusters folds "
    "seed",
    "Smoothed": "z at bandwidth",
    "Term": "label effect subset group z exposure baseline",
    "Variance": "cov_type matches adjust reciprocal replications",
}
_Described = tuple[str, dict[str, Any]]


class _StandIn:
    """Any class that has gone. A named tuple's values arrive as ``items``."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> _StandIn:
        made = super().__new__(cls)
        made.items = items
        return made

    def __getattr__(self, name: str) -> Any:
        # A pickled bound method asks its object for it. None is ever called.
        if name.startswith("__"):
            raise AttributeError(name)
        return print


def install(restore: Callable[[Any], Any]) -> None:
    """Let ``pickle`` find the old names. ``restore`` makes an object from version 2's records."""
    package = sys.modules["pyhetint"]
    for path in [
        f"nuisance.{name}" for name in _GONE_FROM_NUISANCE.split()
    ] + _GONE_ELSEWHERE.split():
        module = ModuleType(f"pyhetint.{path}")
        vars(module)["__getattr__"] = _stand_in
        sys.modules.setdefault(module.__name__, module)
    vars(sys.modules["pyhetint.nuisance.designs"]).update({n: vars(package)[n] for n in _DESIGNS})
    for path, names in _MOVED_ON.items():
        for name in names.split():
            vars(importlib.import_module(f"pyhetint.{path}")).setdefault(name, _stand_in(name))

    def upgrade(root: Any, state: dict[str, Any]) -> None:
        old = _stand_in(type(root).__name__)()
        vars(old).update(state)
        vars(root).update(vars(restore(to_records(old, _describe))))

    for name in ("Comparison", "Effects", "Model"):
        vars(package)[name].__setstate__ = upgrade


def _stand_in(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return type(name, (_StandIn,), {})


def _describe(old: Any) -> _Described:
    name = type(old).__name__
    if name in _FIELDS:
        return {"Design": "ModelMatrix"}.get(name, name), _take(old, _FIELDS[name])
    return _REWRITTEN[name](old)


def _take(old: Any, names: str) -> dict[str, Any]:
    return {name: vars(old)[name] for name in names.split()}


class _Ready:
    """Stands for an object that version 1 did not have, with its fields in version 1's objects."""

    def __init__(self, name: str, /, **fields: Any) -> None:
        self.described = name, fields


def _effects(old: Any) -> _Described:
    return "Effects", {"_origin": _Ready("OneFit", fit=old._view)}


def _view(old: Any) -> _Described:
    return "View", {**_take(old, "study selection main"), "estimates": vars(old)["table"]}


def _study(old: Any) -> _Described:
    return "Study", _take(old, "source analysis options groups notes")


def _table(old: Any) -> _Described:
    """Both the caller's data and the table of effects had this name."""
    if "_frame" in vars(old):
        return "Table", {"frame": old._frame}
    estimands = [vars(each) for each in old.estimands]
    return "Estimates", {
        **_take(old, "kind axes values contrasts basis skipped notes"),
        "terms": tuple(each["term"] for each in estimands),
        "n_clusters": np.array([each["n_clusters"] for each in estimands]),
        "omitted": np.array([max(each["omitted"], 0.0) for each in estimands]),
    }


def _basis(old: Any) -> _Described:
    return "Basis", {
        **_take(old, "covariance unit_group n_groups links fixed_df"),
        **_take(old.scores, "values influence loadings"),
        "components": tuple(vars(old)["components"]),
    }


def _component(old: Any) -> _Described:
    population, rule = old if isinstance(old, tuple) else old.items
    return "Component", {"population": population, "rule": rule}


def _analysis(old: Any) -> _Described:
    fit = vars(vars(old)["fit"])
    outcome, propensity = vars(fit["outcome_task"]), vars(fit["propensity_task"])
    _, fields = _sample(outcome["sample"])
    fields["outcome_matrices"] = (outcome["design"],)
    fields["propensity_matrices"] = (propensity["design"],)
    return "Analysis", {
        "sample": _Ready("Sample", **fields),
        "settings": fit["settings"],
        "groups": outcome["groups"],
        "variance": vars(old)["variance"],
        "release": "0.1.0",
    }


def _sample(old: Any) -> _Described:
    fields = _take(
        old,
        "position cluster origin subset subset_names treatment outcome weights averaged "
        "composition exposure ties",
    )
    levels = _take(old.exposure_map, "measure levels binned")
    axes = old.subset_names[: len(levels["levels"])]
    return "Sample", {
        **fields,
        "exposure_map": _Ready("ExposureMap", **levels, axes=axes),
        "outcome_matrices": old.outcome_designs,
        "propensity_matrices": old.propensity_designs,
    }


def _source(old: Any) -> _Described:
    fields = _take(old, "table cluster_name cluster cluster_ids treatment merged dropped notes")
    formula = _take(old.specification, "text engine spare")
    return "Source", {**fields, **formula, "outcome": 0}


def _model(old: Any) -> _Described:
    from pyhetint.model import departures

    problem = _Ready("Problem", sample=old._sample, source=old._source, settings=old._settings)
    fields = {**_take(old, "_estimator _learns _notes"), "_call": departures(old._given)}
    return "Model", {**fields, "_problems": [problem]}


_REWRITTEN: dict[str, Callable[[Any], _Described]] = {
    "Analysis": _analysis,
    "Basis": _basis,
    "Cell": lambda old: ("Cell", dict(zip(("z", "exposure"), old.items, strict=True))),
    "Component": _component,
    "Effects": _effects,
    "Model": _model,
    "Sample": _sample,
    "Source": _source,
    "Study": _study,
    "Table": _table,
    "View": _view,
    "_Ready": lambda ready: ready.described,
}
