"""The model object, which wires a formula and a frame to the layers below."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sized
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pyhetint._parallel import check_parallel_options
from pyhetint._types import Note
from pyhetint.errors import (
    PyhetintError,
    SupportError,
    check_choice,
    check_count,
    check_fraction,
    warn,
)
from pyhetint.estimation.fit import Fit, Settings, fit_models
from pyhetint.formula.habits import refuse_option
from pyhetint.formula.scope import caller_scope
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.covariance import Variance
from pyhetint.nuisance.choose import choose_outcome, choose_propensity, is_learner
from pyhetint.nuisance.experiments.designs import KnownDesign
from pyhetint.nuisance.outcome.none import NoOutcomeModel
from pyhetint.nuisance.outcome.ols import SPECS, OlsModel
from pyhetint.origins.compliers import find_compliers
from pyhetint.origins.origin import OneFit, Origin
from pyhetint.origins.same_data import line_up
from pyhetint.origins.stack import left_out_notes, member_names
from pyhetint.report.default import default_plan
from pyhetint.report.study import Selection, Study, View
from pyhetint.results import Effects
from pyhetint.sample.arrays import Sample
from pyhetint.sample.build import FEW_CLUSTERS, Reading, build_samples
from pyhetint.sample.error_groups import read_error_groups
from pyhetint.sample.memory import explaining_memory
from pyhetint.sample.source import Source


class _NotGiven(str):
    """A default that can be told from the same word given by the caller."""


class Problem(NamedTuple):
    """One outcome's data, and the models to fit to it."""

    sample: Sample
    source: Source
    settings: Settings


_READING = {
    "propensity_terms": None,
    "outcome_terms": None,
    "focal": None,
    "weights": None,
    "treated": None,
    "missing": "drop",
    "formula_engine": "formulaic",
}
_FIT_OPTIONS = ("cov_type", "cov_kwds", "folds", "seed", "n_jobs", "progress")
DEFAULTS: dict[str, Any] = {
    **_READING,
    "propensity": "multinomial",
    "outcome": "cells",
    "average": _NotGiven("cluster"),
    "by_size": "pooled",
    "normalize": True,
    "trim": None,
    "min_clusters": 5,
    "spec": "interacted",
}


class Model:
    """An estimator with its data, checked and ready to `fit`. Made by `aipw`, `ipw` and `ols`."""

    def __init__(self, estimator: str, formula: str, data: Any, options: dict[str, Any]) -> None:
        self._estimator, self._call = estimator, departures(options)
        options = {**DEFAULTS, **options}
        _check_options(options)
        reading = {name: options[name] for name in _READING}
        known = isinstance(options["propensity"], KnownDesign)
        if known:
            reading["reserved"] = tuple(vars(options["propensity"]).values())
        # Terms that no model uses must not cost the rows that lack them.
        if known or estimator == "ols":
            reading["propensity_terms"] = reading["outcome_terms"]
        if estimator == "ipw":
            reading["outcome_terms"] = reading["propensity_terms"]
        built = build_samples(formula, data, caller_scope(), Reading(**reading))
        self._problems: list[Problem] = []
        for sample, source in built:
            # Outcomes on the same rows share their models, so a design is checked only once.
            same = [each for each in self._problems if each.sample.averaged is sample.averaged]
            settings = same[0].settings if same else _settings(estimator, options, source, sample)
            self._problems.append(Problem(sample, source, settings))

        self._learns = [
            name for name in ("propensity", "outcome") if is_learner(options[name], name)
        ]
        self._notes = _weighting_notes(estimator, options, built[0][0])
        if estimator == "ipw" and (self._learns or options["propensity"] == "kernel"):
            text = (
                "ipw treats a kernel or scikit-learn propensity as known, so its errors leave out "
                "that model's noise and bias. Prefer aipw with such a model."
            )
            self._notes.append(Note(text, serious=True))

    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        folds: int | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | str = "auto",
        *,
        use_t: bool | None = True,
        **others: Any,
    ) -> Effects:
        """Fit the models and estimate every ADE and ASE that has support.

        Parameters
        ----------
        cov_type
            ``"cluster"``, ``"score"``, ``"plugin"``, ``"matching"``, ``"bootstrap"``, ``"hac"`` or
            ``"conley"``. Without a cluster in ``exposure()``, the default is ``"hac"``.
        cov_kwds
            ``groups``, a column name or array, clusters the errors at a coarser level.
            The bootstrap takes ``replications`` (499). Matching takes ``matches`` (3), ``adjust``
            (true) and ``reciprocal`` (``"model"`` or ``"unbiased"``). ``"hac"`` takes ``steps``:
            units up to that many ties apart covary. ``"conley"`` takes ``coords``, two columns, a
            ``cutoff`` and a ``metric``, ``"haversine"`` (kilometres) or ``"euclidean"``. Both take
            a ``kernel``, ``"uniform"`` or ``"bartlett"``.
        folds
            The folds for cross-fitting a scikit-learn model; 5 by default.
        seed
            For cross-fitting, the bootstrap and the unbiased reciprocal. Without one, the summary
            reports the seed that was drawn.
        n_jobs, progress
            Workers, as in joblib, and whether to draw a progress bar: ``"auto"`` draws it on a
            terminal or in a notebook.
        use_t
            For scripts written for statsmodels. Intervals always use t, so it cannot be false.
        **others
            Refused, with an error that says what to write instead.
        """
        for name in others:
            refuse_option("fit", name, _FIT_OPTIONS)
        if use_t is not None and not use_t:
            raise PyhetintError("Intervals always use the t distribution: leave out use_t=False.")
        if not isinstance(cov_kwds, Mapping | None):
            raise PyhetintError('cov_kwds must be a dict, such as {"groups": "school"}.')
        cov_kwds, notes = dict(cov_kwds or {}), list(self._notes)
        variance = Variance.read(self._estimator, cov_type, cov_kwds, self._source, self._sample)
        adjusted = any(each.sample.response_matrix is not None for each in self._problems)
        if adjusted and cov_type in ("plugin", "matching"):
            raise PyhetintError(
                f'cov_type={cov_type!r} leaves out the noise that missing="adjust" adds. Use the '
                'default cov_type, or "bootstrap".'
            )
        check_parallel_options(n_jobs, progress)
        run: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}
        if folds is not None:
            check_count("folds", folds, 2)
            if not self._learns:
                raise PyhetintError(
                    "folds= cross-fits scikit-learn models, and neither model is one."
                )
            run["folds"] = folds
        if seed is not None:
            check_count("seed", seed, 0)
        elif self._learns or cov_type == "bootstrap" or variance.reciprocal == "unbiased":
            seed = int(np.random.default_rng().integers(2**31))
            notes.append(Note(f"No seed was given. fit(seed={seed}) repeats these results."))
        run["seed"] = int(seed or 0)

        groups = None
        if cov_kwds.get("groups") is not None:
            groups = read_error_groups(self._source, self._sample, cov_kwds["groups"])
        if groups is not None and len(groups.ids) < FEW_CLUSTERS:
            text = f"Errors clustered by only {len(groups.ids)} groups of {groups.name} are rough."
            notes.append(Note(text, serious=True))
        fits: list[Fit] = []

        def study_of(sample: Sample, source: Source, settings: Settings) -> Study:
            like = next((fit for fit in fits if fit.sample.averaged is sample.averaged), None)
            of_cluster = None if groups is None else groups.of_cluster
            fits.append(fit := fit_models(sample, replace(settings, **run), of_cluster, like=like))
            every = tuple(dict.fromkeys([*source.notes, *notes, *fit.notes]))
            return Study(source, Analysis(fit, variance), self._call, groups, every)

        with explaining_memory():
            origin = self._estimate(study_of)
        for note in origin.notes:
            if note.serious:
                warn(note.text)
        return Effects(origin)

    def __getattr__(self, name: str) -> NoReturn:
        remedy = " Call fit() first." if name[:1] != "_" and hasattr(Effects, name) else ""
        raise AttributeError(f"A Model has no {name}.{remedy}")

    def __repr__(self) -> str:
        return f"<{self._estimator} model: {self._source.specification.whole_text}>"

    @property
    def _sample(self) -> Sample:
        return self._problems[0].sample

    @property
    def _source(self) -> Source:
        return self._problems[0].source

    @property
    def _settings(self) -> Settings:
        return self._problems[0].settings

    def _estimate(self, study_of: Callable[[Sample, Source, Settings], Study]) -> Origin:
        """Each outcome's effects, or its complier effects; a stack if there are several."""
        members: dict[str, Origin] = {}
        failures: dict[str, SupportError] = {}
        take_up: dict[int, Study] = {}
        names = member_names(each.source.outcome_name for each in self._problems)
        for name, problem in zip(names, self._problems, strict=True):
            try:
                study = study_of(*problem)
                plan = default_plan(study.analysis, study.source)
                view = View(study, study.analysis.estimate(plan), Selection(), main=True)
                members[name] = OneFit(view)
                if problem.sample.take_up is not None:
                    if (rows := id(problem.sample.averaged)) not in take_up:
                        take_up[rows] = study_of(*_first_stage(problem))
                    members[name] = find_compliers(view, take_up[rows], plan)
            except SupportError as error:
                members.pop(name, None)
                failures[name] = error
        if not members:
            raise failures[names[0]]
        return members[names[0]] if len(names) == 1 else line_up(members, left_out_notes(failures))


def departures(options: Mapping[str, Any]) -> dict[str, str]:
    """The options that differ from their defaults, as text."""
    return {
        name: _as_text(value)
        for name, value in options.items()
        if not (isinstance(DEFAULTS[name], type(value)) and value == DEFAULTS[name])
    }


def _settings(estimator: str, options: dict[str, Any], source: Source, sample: Sample) -> Settings:
    propensity = None
    if estimator != "ols":
        propensity = choose_propensity(options["propensity"], source, sample)
    outcome = choose_outcome(options["outcome"])
    if estimator != "aipw":
        normalize = options["normalize"]
        outcome = OlsModel(options["spec"]) if propensity is None else NoOutcomeModel(normalize)
    return Settings(
        estimator,
        propensity,
        outcome,
        str(options["average"]),
        options["by_size"] == "separate",
        options["normalize"],
        options["trim"],
        # One cluster gives no standard error.
        max(int(options["min_clusters"]), 2),
    )


def _first_stage(problem: Problem) -> Problem:
    """The same rows and models, with take-up as the outcome.

    A cell in which nobody takes up is certain by design, so its variance gets no floor.
    """
    sample, source, settings = problem
    specification = source.specification
    assert specification.take_up is not None
    return Problem(
        sample.first_stage(),
        replace(source, specification=replace(specification, outcome=specification.take_up)),
        replace(settings, floor=False),
    )


def _weighting_notes(estimator: str, options: dict[str, Any], sample: Sample) -> list[Note]:
    if sample.weights is None or not isinstance(options["average"], _NotGiven):
        return []
    if estimator == "ols" and options["spec"] != "full":
        return []
    if np.bincount(sample.cluster[sample.averaged]).max() == 1:
        return []
    text = (
        "weights= multiplies an average in which each cluster counts once, so weights that undo "
        'sampling within clusters count it twice. For survey weights use average="unit", as a '
        'weighted regression does. If the weights are the clusters\' own, write average="cluster".'
    )
    return [Note(text, serious=True)]


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, Sized) and not hasattr(value, "get_params"):
        return f"<{type(value).__name__}>"
    return " ".join(repr(value).split())


def _check_options(options: dict[str, Any]) -> None:
    check_choice("average", options["average"], ("cluster", "unit"))
    check_choice("by_size", options["by_size"], ("pooled", "separate"))
    check_choice("normalize", options["normalize"], (True, False))
    check_choice("spec", options["spec"], SPECS)
    check_count("min_clusters", options["min_clusters"], 1)
    if options["missing"] == "adjust" and hasattr(options["outcome"], "predict_proba"):
        raise PyhetintError(
            'Under missing="adjust" the outcome is no longer 0 or 1, so outcome= cannot be a '
            'classifier. Give a regressor, or outcome="logit".'
        )
    if options["trim"] is not None:
        check_fraction("trim", options["trim"])
    if isinstance(options["propensity"], KnownDesign) and options["propensity_terms"] is not None:
        raise PyhetintError("A known design has no model to fit: leave out propensity_terms.")
