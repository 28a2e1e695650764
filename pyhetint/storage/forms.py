"""The stored format: the name that each class is stored under, and the fields that it stores."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyhetint._types import Note
from pyhetint.estimation import components, overall
from pyhetint.estimation.fit import Settings
from pyhetint.estimation.linear import coefficients, line, regressors
from pyhetint.estimation.plan import Term
from pyhetint.estimation.population import Population, Scope
from pyhetint.formula.specification import parse_formula
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.basis import Basis
from pyhetint.inference.bias_bounds import Bounds
from pyhetint.inference.covariance import Variance
from pyhetint.inference.estimates import Estimates, Ratios
from pyhetint.inference.joint import JointTest
from pyhetint.inference.randomization import RandomizationTest
from pyhetint.model import Model, Problem
from pyhetint.nuisance.crossfit import Learner
from pyhetint.nuisance.experiments import arms, custom, designs, propensities, schemes
from pyhetint.nuisance.outcome.matching import MatchingModel
from pyhetint.nuisance.outcome.none import NoOutcomeModel
from pyhetint.nuisance.outcome.ols import OlsModel
from pyhetint.nuisance.outcome.regression import RegressionModel
from pyhetint.nuisance.outcome.regressor import RegressorModel
from pyhetint.nuisance.propensity.classifier import ClassifierModel
from pyhetint.nuisance.propensity.given_exposure import GivenModel
from pyhetint.nuisance.propensity.kernel import KernelModel
from pyhetint.nuisance.propensity.mixed import MixedModel
from pyhetint.nuisance.propensity.multinomial import MultinomialModel
from pyhetint.nuisance.propensity.offsets import LogitModel
from pyhetint.origins.compliers import Compliers
from pyhetint.origins.origin import OneFit
from pyhetint.origins.ratio import Ratio
from pyhetint.origins.stack import Stack
from pyhetint.report.comparison import Comparison
from pyhetint.report.diagnostics import Diagnostics
from pyhetint.report.document import Grid, Paragraph
from pyhetint.report.sensitivity import Sensitivity
from pyhetint.report.study import Advice, Selection, Study, View
from pyhetint.report.summary import Summary
from pyhetint.results import Effects
from pyhetint.sample.arrays import FixedEffect, ModelMatrix, Sample
from pyhetint.sample.error_groups import ErrorGroups
from pyhetint.sample.frame.table import Table
from pyhetint.sample.levels import ExposureMap
from pyhetint.sample.source import Source
from pyhetint.sample.strata import Cell
from pyhetint.selection import StructureChoice
from pyhetint.simulate import MonteCarloResults
from pyhetint.storage.records import Form, plain_form
from pyhetint.storage.refitting import StoredAnalysis, analysis_fields

PUBLIC: tuple[type, ...] = (
    *(Effects, Model, JointTest, Summary, Diagnostics, Comparison, Sensitivity, StructureChoice),
    *(designs.Bernoulli, designs.CompleteRandomization, designs.KnownPropensity, designs.TwoStage),
    *(MonteCarloResults, RandomizationTest),
)
_PRIVATE: tuple[type, ...] = (
    *(Note, Cell, ExposureMap, FixedEffect, ModelMatrix, Sample, ErrorGroups),
    *(MultinomialModel, LogitModel, MixedModel, KernelModel, GivenModel, ClassifierModel, Learner),
    *(RegressionModel, MatchingModel, RegressorModel, OlsModel, NoOutcomeModel),
    *(propensities.IndependentDesign, propensities.BlockDesign, propensities.ObservedDesign),
    *(arms.StatedArms, arms.ReadArms, schemes.FixedNumbers, schemes.CommonRates),
    *(components.Component, components.At, components.Allocated, components.Smoothed),
    *(components.Exposed, components.Among, overall.InArm),
    *(coefficients.Coefficient, regressors.Regressor, Advice, Bounds),
    *(Settings, Scope, Population, Term, Variance, Basis, Estimates, Ratios),
    *(Selection, Study, View, Grid, Paragraph, OneFit, Compliers, Ratio, Stack, Problem),
)


def _source_fields(source: Source) -> dict[str, Any]:
    """The formula is stored as text. ``outcome`` is a position, or ``None`` for take-up."""
    fields = plain_form(Source).fields(source)
    specification = fields.pop("specification")
    outcomes, outcome = specification.outcomes, specification.outcome
    return {
        **fields,
        "text": specification.whole_text,
        "engine": specification.engine,
        "spare": specification.spare,
        "outcome": outcomes.index(outcome) if outcome in outcomes else None,
    }


def _make_source(
    text: str, engine: str, spare: tuple[str, ...], outcome: int | None, **fields: Any
) -> Source:
    columns = fields["table"].names
    read = parse_formula(text, engine, columns, set(columns) - set(spare))
    if outcome is None:
        assert read.take_up is not None
        return Source(replace(read, outcome=read.take_up), **fields)
    return Source(read.for_outcome(read.outcomes[outcome]), **fields)


# A class that is renamed keeps its old name here.
FORMS: dict[str, Form] = {
    **{cls.__name__: plain_form(cls) for cls in (*PUBLIC, *_PRIVATE)},
    "Line": plain_form(line.Line, without="planned"),
    # The function that draws an assignment may be one that pickle cannot store.
    "SimulatedDesign": plain_form(custom.SimulatedDesign, without="drawer"),
    "Analysis": Form(Analysis, analysis_fields, StoredAnalysis),
    "Source": Form(Source, _source_fields, _make_source),
    "Table": Form(Table, lambda table: {"frame": table._frame}, lambda frame: Table(frame)),
}
_NAMES = {form.cls: name for name, form in FORMS.items()} | {StoredAnalysis: "Analysis"}


def describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    name = _NAMES.get(type(value))
    return None if name is None else (name, FORMS[name].fields(value))
