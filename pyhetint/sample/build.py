"""The one place where a formula and a frame become a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhetint._types import Bools, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.formula.specification import Absorbed, Specification, parse_formula
from pyhetint.formula.terms import Terms
from pyhetint.numerics.grouping import count_distinct, stable_order
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.exposure.counted import measure_exposure
from pyhetint.sample.exposure.given_doubts import given_doubts
from pyhetint.sample.exposure.network import restrict
from pyhetint.sample.exposure.structure import read_structure
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.labels import Labels
from pyhetint.sample.frame.table import Table
from pyhetint.sample.matrices.covariates import Covariates
from pyhetint.sample.matrices.model_matrix import build_matrices
from pyhetint.sample.memory import explaining_memory
from pyhetint.sample.rows.averaged import (
    out_of_reach_notes,
    read_take_up,
    read_weights,
    take_up_notes,
    with_outcome,
    with_outcome_to_adjust,
)
from pyhetint.sample.rows.roles import check_roles
from pyhetint.sample.rows.roster import Roster
from pyhetint.sample.source import Source

FEW_CLUSTERS = 20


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


@explaining_memory()
def build_samples(
    formula: str, data: Any, scope: Mapping[str, Any], reading: Reading
) -> list[tuple[Sample, Source]]:
    """One sample for each outcome.

    They share every array but ``outcome``, and ``averaged`` too where it is the same.
    """
    table = Table(data)
    roles = (reading.focal, reading.weights, *reading.reserved)
    reserved = [name for name in roles if isinstance(name, str)]
    specification = parse_formula(formula, reading.formula_engine, table.names, reserved)
    texts = {"outcome_terms": reading.outcome_terms, "propensity_terms": reading.propensity_terms}
    models = [
        (
            specification.terms(text, option, table.names),
            specification.fixed_effects(text, option, table.names),
        )
        for option, text in texts.items()
    ]
    adjust = reading.missing == "adjust"
    if adjust:
        models.append(_union([(specification.covariates, specification.absorbed), *models]))
    check_roles(specification, models, table)
    namespace = Namespace(table, scope, reading.formula_engine)
    roster = Roster(len(table), reading.missing)
    columns = [namespace.column(outcome) for outcome in specification.outcomes]
    structure = read_structure(specification, namespace, reading.treated, roster)
    exposures = measure_exposure(structure, specification.exposure, namespace, roster)
    if reading.focal is not None:
        focal = table.read(reading.focal, "focal=")
        marks = focal.binary()
        roster.lacking(marks < 0, focal.name)
        roster.set_aside(marks == 0, "not focal")
    outcomes = [column.numbers(roster.averaged) for column in columns]
    rosters = [roster.copy() for _ in columns]
    for own, column, values in zip(rosters, columns, outcomes, strict=True):
        own.lacking(np.isnan(values), column.name)
    # The first roster goes on as if nobody lacked an outcome.
    rosters.insert(0, roster)
    asked = roster.averaged.copy()
    take_up = read_take_up(specification, namespace, structure.treatment, rosters, adjust)
    placed = roster.averaged.copy()
    weights = None if reading.weights is None else read_weights(table, reading.weights, rosters)
    for own in rosters:
        own.check_left()

    clusters = structure.cluster.among(roster.kept)
    position, cluster, stray = _by_cluster(clusters, roster.kept)
    covariates = Covariates(namespace, structure.neighbours, structure.present)
    matrices = _read_covariates(covariates, models, position, rosters)
    ties, kinds = structure.neighbours.ties, exposures.exposure_map.kinds
    shared = Sample(
        position=position,
        cluster=cluster,
        origin=cluster,
        subset=structure.subsets.codes.astype(np.int8)[position],
        subset_names=structure.subsets.names,
        treatment=structure.treatment[position],
        outcome=np.empty(0),
        weights=None if weights is None else weights[position],
        averaged=roster.averaged[position],
        composition=exposures.composition.take(position, axis=1),
        exposure=exposures.level.take(position, axis=1),
        exposure_map=exposures.exposure_map,
        ties=None if ties is None else restrict(ties, position),
        outcome_matrices=matrices[0],
        propensity_matrices=matrices[1],
        kind_ties=tuple(restrict(structure.kinds[kind].ties, position) for kind in kinds),
        clustered=bool(specification.exposure.cluster),
        stray=stray,
        take_up=None if take_up is None else take_up[position],
        given_values=None if exposures.given_values is None else exposures.given_values[position],
    )
    if (given := specification.exposure.given) is not None:
        adjusted = (f.variables for terms, _ in models for f in terms.factors)
        doubts = given_doubts(shared, given.name, table, set(reserved).union(*adjusted))
        for own in rosters:
            own.notes += doubts
    table.forget()

    # Of a cross-validated sieve's candidates, the quadratic one serves for missing outcomes.
    terms = [candidates[:2][-1] for candidates in matrices]
    terms = terms[-1:] if adjust else list(dict.fromkeys(terms))
    built: list[tuple[Sample, Source]] = []
    for outcome, values, own in zip(specification.outcomes, outcomes, rosters[1:], strict=True):
        if adjust:
            own.notes += out_of_reach_notes(outcome.name, np.isnan(values), roster, placed)
            sample = with_outcome_to_adjust(
                shared, values[position], outcome.name, terms[-1], own, roster
            )
        else:
            sample = with_outcome(shared, values[position], outcome.name, terms, own)
        if specification.take_up is not None:
            lacking = (asked & ~placed & ~np.isnan(values))[position]
            own.notes += take_up_notes(sample, lacking, specification.take_up.name, terms)
        for other, _ in built:
            if np.array_equal(other.averaged, sample.averaged):
                sample = replace(sample, averaged=other.averaged)
        _check_size(sample, structure.cluster_name, specification, own)
        source = Source(
            specification=specification.for_outcome(outcome),
            table=table,
            cluster_name=structure.cluster_name,
            cluster=structure.cluster.codes,
            cluster_ids=clusters.values,
            treatment=structure.treatment,
            merged=structure.merged,
            dropped=own.dropped,
            notes=tuple(dict.fromkeys(own.notes)),
            given=exposures.level[0] if exposures.exposure_map.given else None,
            advice=own.advice,
            summaries=covariates.by_call,
        )
        built.append((sample, source))
    return built


def _union(models: list[tuple[Terms, Absorbed]]) -> tuple[Terms, Absorbed]:
    """Every term and set of fixed effects of some models, once."""
    if len(set(models)) == 1:
        return models[0]
    factors = {factor.key: factor for terms, _ in models for factor in terms.factors}
    products = {
        frozenset(factor.key for factor in product): tuple(factors[f.key] for f in product)
        for terms, _ in models
        for product in terms.products
    }
    absorbed = dict.fromkeys(parts for _, sets in models for parts in sets)
    return Terms(tuple(sorted(products.values(), key=len))), tuple(absorbed)


def _by_cluster(clusters: Labels, kept: Bools) -> tuple[Ints, Ints, Bools | None]:
    """The kept rows sorted by cluster, their clusters, and which of them are stray."""
    rows = np.flatnonzero(kept)
    codes = clusters.codes if len(rows) == len(kept) else clusters.codes[rows]
    if (stray := codes < 0).any():
        codes = np.where(stray, len(clusters) - 1 + stray.cumsum(), codes)
    if (codes[1:] < codes[:-1]).any():
        order = stable_order(codes)
        rows, codes = rows[order], codes[order]
    return rows, codes, codes >= len(clusters) if stray.any() else None


def _read_covariates(
    covariates: Covariates,
    models: list[tuple[Terms, Absorbed]],
    position: Ints,
    rosters: list[Roster],
) -> list[tuple[ModelMatrix, ...]]:
    built = {model: build_matrices(covariates, *model, position) for model in dict.fromkeys(models)}
    counts = {
        name: np.count_nonzero(rows & covariates.kept) for name, rows in covariates.skipped.items()
    }
    passed = [f"{name} ({count:,})" for name, count in counts.items() if count]
    for roster in rosters:
        for name, rows in covariates.skipped.items():
            roster.check_present(rows & roster.averaged, name)
        for (terms, _), (_, lacking) in built.items():
            roster.notes += terms.notes
            for name, rows in lacking.items():
                roster.lacking(rows, name)
        roster.check_left()
        if passed:
            text = f"Neighbour summaries pass over rows without {listing(passed)}."
            roster.notes.append(Note(text))
    return [built[model][0] for model in models]


def _check_size(sample: Sample, name: str, specification: Specification, roster: Roster) -> None:
    """``name`` is that of the clusters."""
    count = count_distinct(sample.cluster[sample.averaged])
    if count == 1:
        remedy = "For one connected network, leave the cluster out of exposure(). "
        raise DataError(
            f"There is only one cluster of {name!r} to average over, and standard errors need "
            f"many. {remedy * (sample.ties is not None and sample.clustered)}{roster.explanation}"
        )
    treatment = sample.treatment
    # A given exposure can differ among units whose own treatment does not.
    if treatment.min() == treatment.max() and not sample.exposure_map.given:
        raise DataError(
            f"{specification.treatment.name!r} is {treatment[0]} for every unit, so there is "
            f"nothing to compare. {roster.explanation}"
        )
    if count < FEW_CLUSTERS:
        text = (
            f"There are only {plural(count, 'cluster' if sample.clustered else 'unit')}. Under "
            f"{FEW_CLUSTERS}, standard errors and tests are rough."
        )
        roster.notes.append(Note(text, serious=True))
