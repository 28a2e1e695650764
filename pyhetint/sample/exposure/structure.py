"""Clusters, subsets, treatment and neighbours, with the rules for rows that lack them."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Ints, Note
from pyhetint.errors import DataError, check_choice, listing, plural
from pyhetint.formula.exposure_term import ExposureTerm
from pyhetint.formula.expression import Expression
from pyhetint.formula.specification import Specification
from pyhetint.sample.exposure.merge import merge_kinds, merge_subsets, read_merge
from pyhetint.sample.exposure.neighbours import Neighbours
from pyhetint.sample.exposure.network import read_ties
from pyhetint.sample.exposure.tie_kinds import MAX_AXES, read_rings
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.labels import Labels, crossed
from pyhetint.sample.rows.restarts import restart_notes
from pyhetint.sample.rows.roster import Roster

MEASURES = ("count", "share", "any", "none")
_UNNAMED = pd.Index([""])


@dataclass(frozen=True, eq=False)
class Structure:
    """Who is whose neighbour, and who is treated. Arrays run over the caller's rows.

    Attributes
    ----------
    cluster, treatment
        For every row that has one, kept or not; -1 for the others.
    subsets
        For the kept rows. Without ``subsets=`` there is one, with an empty name.
    kinds
        The neighbours by each kind of tie, after ``merge=``; empty where ties have no kind.
    merged
        The levels that ``merge=`` put into each subset or kind.
    present
        The rows that neighbour summaries run over. Under ``given=`` they need not be kept.
    """

    measure: str
    cluster_name: str
    cluster: Labels
    subsets: Labels
    kinds: dict[str, Neighbours]
    merged: dict[str, list[str]]
    treatment: Ints
    neighbours: Neighbours
    present: Bools


def read_structure(
    specification: Specification, namespace: Namespace, treated: Any, roster: Roster
) -> Structure:
    term = specification.exposure
    measure = _read_measure(term, namespace)
    cluster_name, cluster, neighbours = _read_neighbours(term, namespace, roster)
    present = roster.kept.copy() if measure == "given" else roster.kept

    column = namespace.column(specification.treatment)
    treatment = column.binary(treated, "Name the treated level with treated=.")
    subsets = Labels(np.zeros(len(treatment), dtype=np.intp), _UNNAMED)
    if term.subsets is not None:
        subsets = namespace.column(term.subsets).kinds(roster.kept)
    merged = read_merge(read_option(term, "merge", namespace), subsets, neighbours, term)
    subsets, kinds = merge_subsets(subsets, merged), merge_kinds(neighbours, merged)
    unknown = {column.name: treatment < 0}
    if term.subsets is not None:
        _check_subsets(term.subsets.name, len(subsets), len(kinds))
        unknown[term.subsets.name] = subsets.codes < 0
    _settle_unknown(unknown, column.name, neighbours, measure, roster)
    roster.check_left()
    subsets = subsets.among(roster.kept)
    return Structure(
        measure, cluster_name, cluster, subsets, kinds, merged, treatment, neighbours, present
    )


def read_option(term: ExposureTerm, name: str, namespace: Namespace, default: Any = None) -> Any:
    return namespace.constant(term.options[name]) if name in term.options else default


def _read_neighbours(
    term: ExposureTerm, namespace: Namespace, roster: Roster
) -> tuple[str, Labels, Neighbours]:
    """The clusters' name, the clusters, and who is whose neighbour."""
    unit = _read_ids(term.unit, namespace, roster) if term.unit else None
    if term.cluster:
        name, cluster = _read_ids(term.cluster, namespace, roster)
        used = set().union(*(key.variables for key in term.keys))
        roster.notes += restart_notes(namespace.table, name, cluster, used)
    else:
        rows = pd.RangeIndex(len(namespace.table))
        name, cluster = unit or ("row", Labels(np.arange(len(rows)), rows))
    if "network" not in term.options:
        roster.lacking(cluster.codes < 0, name, remove=True)
        return name, cluster, Neighbours(cluster.codes + 1)

    directed = _read_choice(term, "directed", namespace, (True, False))
    with term.written.get("rings", term.span).blamed():
        rings = read_rings(read_option(term, "rings", namespace))
    listed = read_option(term, "network", namespace)
    network = read_ties(listed, unit, cluster.codes, directed, rings)
    roster.notes += network.notes
    if (stray := cluster.codes < 0).any():
        # Such a row has no place in the errors, but its treatment still reaches others.
        roster.lacking(stray, name)
        stray[network.ties.indices] = False
        roster.lacking(stray, name, remove=True)
    if unit is not None:
        roster.lacking(unit[1].codes < 0, unit[0], remove=True)
    codes = cluster.codes + 1
    kinds = {kind: Neighbours(codes, ties) for kind, ties in network.kinds.items()}
    return name, cluster, Neighbours(codes, network.ties, kinds, network.column)


def _read_measure(term: ExposureTerm, namespace: Namespace) -> str:
    if term.given is not None:
        return "given"
    if (written := term.options.get("measure")) is not None:
        if isinstance(written.tree, ast.Name) and written.name in MEASURES:
            return written.name
        name = written.column().name
        held = namespace.scope.get(name) if isinstance(written.tree, ast.Name) else None
        if name in namespace.table and name not in MEASURES and not isinstance(held, str):
            raise written.span.error(
                f"measure= says how to count treated neighbours: {listing(map(repr, MEASURES))}. "
                f"For an exposure that is already a column, write given={written.span.text}."
            )
    return _read_choice(term, "measure", namespace, MEASURES)


def _read_choice(
    term: ExposureTerm, name: str, namespace: Namespace, choices: tuple[Any, ...]
) -> Any:
    """One of ``choices``, by default the first."""
    value = read_option(term, name, namespace, choices[0])
    with term.written.get(name, term.span).blamed():
        check_choice(name, value, choices)
    return value


def _read_ids(
    parts: tuple[Expression, ...], namespace: Namespace, roster: Roster
) -> tuple[str, Labels]:
    columns = [namespace.column(part) for part in parts]
    for column in columns:
        if column.values.dtype.kind == "f" and len(values := column.labels.values):
            dtype = column.values.iloc[:0].to_numpy(na_value=np.nan).dtype
            exact = 2 ** (np.finfo(dtype).nmant + 1)
            if max(-float(values[0]), float(values[-1])) > exact:
                text = (
                    f"{column.name} is stored as {dtype} with ids past {exact:,}, where rounding "
                    "can have merged different ids. Read it as integers or as text."
                )
                roster.notes.append(Note(text, serious=True))
    return ":".join(c.name for c in columns), crossed([column.ids() for column in columns])


def _check_subsets(name: str, n_subsets: int, n_kinds: int) -> None:
    if n_subsets > MAX_AXES:
        raise DataError(
            f"subsets={name} has {n_subsets:,} levels, and the limit is {MAX_AXES} "
            "subsets. Group its levels, or use it as a covariate."
        )
    if n_subsets * n_kinds > MAX_AXES:
        raise DataError(
            f"{n_subsets} subsets of {name} by {n_kinds} kinds of tie make {n_subsets * n_kinds} "
            f"entries of the exposure, and the limit is {MAX_AXES}. Join some with merge=."
        )


def _settle_unknown(
    unknown: dict[str, Bools], treatment: str, neighbours: Neighbours, measure: str, roster: Roster
) -> None:
    """Remove the rows without a treatment or subset, and set aside those exposed to them."""
    lacking = {name: rows for name, rows in unknown.items() if rows.any()}
    for name, rows in lacking.items():
        roster.lacking(rows, name, remove=True)
    for name, rows in lacking.items() if measure not in ("none", "given") else ():
        exposed = neighbours.total(rows.astype(float)) > 0
        # In a network the exposed unit's own treatment still tells others their exposure.
        drop = roster.remove if neighbours.ties is None else roster.set_aside
        if count := drop(exposed, f"a neighbour lacks {name}"):
            text = (
                f"A missing {name} leaves the neighbours' exposure unknown, so it also cost "
                f"{plural(count, 'other row')}."
            )
            if count > np.count_nonzero(roster.averaged):
                roster.advice = _remedies(name, name == treatment)
            roster.notes.append(Note(f"{text} {roster.advice}".strip(), serious=True))


def _remedies(name: str, is_treatment: bool) -> str:
    """For a missing treatment or subset that costs most rows."""
    fill = "with 0 where that means untreated" if is_treatment else "with a level of its own"
    return (
        "If the exposure is known without counting, as an arm or a saturation is, write "
        f"exposure(cluster, given=column): a row without {name} then costs only itself. Otherwise "
        f"fill in {name} {fill}, or drop those rows first if they do not count as neighbours."
    )
