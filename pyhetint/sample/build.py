"""The one place where a formula and a frame become a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.specification import Specification, parse_formula
from pyhetint.formula.terms import Terms
from pyhetint.numerics.grouping import count_distinct, stable_order
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.column import where
from pyhetint.sample.covariates import Covariates
from pyhetint.sample.exposure import measure_exposure
from pyhetint.sample.model_matrix import build_matrices
from pyhetint.sample.namespace import Namespace
from pyhetint.sample.network import restrict
from pyhetint.sample.roster import Roster, explain
from pyhetint.sample.source import Source
from pyhetint.sample.structure import Structure, read_structure
from pyhetint.sample.table import Table

FEW_CLUSTERS = 20
# A weight this small beside the largest adds nothing to any sum, and could overflow a ratio.
_NO_WEIGHT = 1e-30


@dataclass(frozen=True, eq=False)
class Reading:
    """The estimators' options that bear on reading the data.

    ``reserved`` are further columns with a role of their own, which a dot must leave out.
    """

    propensity_terms: str | None = None
    outcome_terms: str | None = None
    focal: Any = None
    weights: Any = None
    treated: Any = None
    missing: str = "drop"
    formula_engine: str = "formulaic"
    reserved: tuple[Any, ...] = ()


def build_sample(
    formula: str, data: Any, scope: Mapping[str, Any], reading: Reading
) -> tuple[Sample, Source]:
    table = Table(data)
    roles = (reading.focal, reading.weights, *reading.reserved)
    reserved = [name for name in roles if isinstance(name, str)]
    specification = parse_formula(formula, reading.formula_engine, table.names, reserved)
    models = [
        specification.terms(reading.outcome_terms, "outcome_terms", table.names),
        specification.terms(reading.propensity_terms, "propensity_terms", table.names),
    ]
    _check_roles(specification, models, table)
    namespace = Namespace(table, scope, reading.formula_engine)
    roster = Roster(len(table), reading.missing)
    outcome = namespace.column(specification.outcome)
    structure = read_structure(specification, namespace, reading.treated, roster)
    exposures = measure_exposure(structure, specification.exposure, namespace, roster)

    if reading.focal is not None:
        focal = table.read(reading.focal, "focal=")
        marks = focal.binary()
        roster.lacking(marks < 0, focal.name)
        roster.set_aside(marks == 0, "not focal")
    outcomes = outcome.numbers(roster.averaged)
    roster.lacking(np.isnan(outcomes), outcome.name)
    weights = None if reading.weights is None else _read_weights(table, reading.weights, roster)
    roster.check_left()

    clusters = structure.cluster.among(roster.kept)
    position = _by_cluster(clusters.codes)
    matrices = _read_covariates(
        Covariates(namespace, structure.neighbours, roster.kept), models, position, roster
    )
    cluster, averaged = clusters.codes[position], roster.averaged[position]
    _check_size(count_distinct(cluster[averaged]), structure, specification, roster)
    ties = structure.neighbours.ties
    sample = Sample(
        position=position,
        cluster=cluster,
        origin=cluster,
        subset=structure.subsets.codes.astype(np.int8)[position],
        subset_names=structure.subsets.names,
        treatment=structure.treatment[position],
        outcome=np.where(averaged, outcomes[position], 0.0),
        weights=None if weights is None else weights[position],
        averaged=averaged,
        composition=exposures.composition.take(position, axis=1),
        exposure=exposures.level.take(position, axis=1),
        exposure_map=exposures.exposure_map,
        ties=None if ties is None else restrict(ties, position),
        outcome_matrices=matrices[0],
        propensity_matrices=matrices[1],
    )
    table.forget()
    source = Source(
        specification=specification,
        table=table,
        cluster_name=structure.cluster_name,
        cluster=structure.cluster.codes,
        cluster_ids=clusters.values,
        treatment=structure.treatment,
        merged=structure.merged,
        dropped=roster.dropped,
        notes=tuple(dict.fromkeys(roster.notes)),
    )
    return sample, source


def _check_roles(specification: Specification, models: list[Terms], table: Table) -> None:
    """Refuse the outcome or the treatment in another role.

    In a calculated one, such as a change from baseline, the other columns may be covariates.
    """
    roles = {"outcome": specification.outcome, "treatment": specification.treatment}
    columns = {role: {v for v in each.variables if v in table} for role, each in roles.items()}
    if columns["outcome"] and columns["outcome"] == columns["treatment"]:
        raise specification.treatment.span.error("The treatment cannot be the outcome too.")
    for role, names in columns.items():
        used: set[str] = set()
        for factor in (factor for terms in models for factor in terms.factors):
            if names and names <= (used := used | factor.variables):
                raise factor.span.error(
                    f"The {role} {roles[role].name!r} cannot be among the covariates, which must "
                    "precede treatment. Remove it: exposure() covers the neighbours' treatment."
                )
        for key in specification.exposure.keys:
            if names and names <= key.variables:
                raise key.span.error(f"The {role} cannot also define clusters or subsets.")


def _read_weights(table: Table, given: Any, roster: Roster) -> Floats:
    column = table.read(given, "weights=")
    weights = column.numbers(roster.kept)
    if (negative := (weights < 0) & roster.kept).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {where(negative)}. Sampling weights must "
            "be 0 or more."
        )
    roster.lacking(np.isnan(weights), column.name)
    weights = np.where(roster.kept & (weights > 0), weights, 0.0)
    weights /= weights.max() or 1.0
    weights[weights < _NO_WEIGHT] = 0.0
    roster.set_aside(weights == 0, "zero weight")
    return weights


def _by_cluster(codes: Ints) -> Ints:
    """The rows that have a cluster, sorted by it."""
    rows = np.flatnonzero(codes >= 0)
    codes = codes if len(rows) == len(codes) else codes[rows]
    return rows if (codes[1:] >= codes[:-1]).all() else rows[stable_order(codes)]


def _read_covariates(
    covariates: Covariates, models: list[Terms], position: Ints, roster: Roster
) -> list[tuple[ModelMatrix, ...]]:
    built = {terms: build_matrices(covariates, terms, position) for terms in dict.fromkeys(models)}
    for name, rows in covariates.skipped.items():
        roster.check_present(rows & roster.averaged, name)
    for terms, (_, lacking) in built.items():
        roster.notes += terms.notes
        for name, rows in lacking.items():
            roster.lacking(rows, name)
    roster.check_left()
    counts = {
        name: np.count_nonzero(rows & roster.kept) for name, rows in covariates.skipped.items()
    }
    if passed := [f"{name} ({count:,})" for name, count in counts.items() if count]:
        roster.notes.append(Note(f"Neighbour summaries pass over rows without {listing(passed)}."))
    return [built[terms][0] for terms in models]


def _check_size(
    count: int, structure: Structure, specification: Specification, roster: Roster
) -> None:
    """``count`` is the number of clusters that are averaged."""
    name = structure.cluster_name
    if count == 1:
        raise DataError(
            f"There is only one cluster of {name!r} to average over, and standard errors need "
            f"many. {explain(roster.dropped)}"
        )
    treatment = structure.treatment[roster.kept]
    if treatment.min() == treatment.max():
        raise DataError(
            f"{specification.treatment.name!r} is {treatment[0]} for every unit, so there is "
            f"nothing to compare. {explain(roster.dropped)}"
        )
    if count < FEW_CLUSTERS:
        text = (
            f"There are only {plural(count, 'cluster')}. Under {FEW_CLUSTERS}, standard errors and "
            "tests are rough."
        )
        roster.notes.append(Note(text, serious=True))
