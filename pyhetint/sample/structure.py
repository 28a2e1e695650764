"""Clusters, subsets, treatment and neighbours, with the rules for rows that lack them."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Ints, Note
from pyhetint.errors import DataError, check_choice, listing, plural
from pyhetint.formula.expression import Expression
from pyhetint.formula.specification import ExposureTerm, Specification
from pyhetint.sample.labels import Labels, crossed, spell
from pyhetint.sample.namespace import Namespace
from pyhetint.sample.neighbours import Neighbours
from pyhetint.sample.network import read_ties
from pyhetint.sample.roster import Roster

MEASURES = ("count", "share", "any", "none")
_MAX_SUBSETS = 20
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
    merged
        The levels of the subsets' column that ``merge=`` put into each subset.
    """

    measure: str
    cluster_name: str
    cluster: Labels
    subsets: Labels
    merged: dict[str, list[str]]
    treatment: Ints
    neighbours: Neighbours


def read_structure(
    specification: Specification, namespace: Namespace, treated: Any, roster: Roster
) -> Structure:
    term, n_rows = specification.exposure, len(namespace.table)
    measure = _read_measure(term, namespace)
    cluster_name, cluster = _read_ids(term.cluster, namespace, roster)
    roster.lacking(cluster.codes < 0, cluster_name, remove=True)
    neighbours = Neighbours(cluster.codes + 1)
    if "network" in term.options:
        unit = _read_ids(term.unit, namespace, roster) if term.unit else None
        directed = _read_choice(term, "directed", namespace, (True, False))
        network = read_option(term, "network", namespace)
        ties, notes = read_ties(network, unit, cluster.codes, directed)
        neighbours = Neighbours(neighbours.cluster, ties)
        roster.notes += notes
        if unit is not None:
            roster.lacking(unit[1].codes < 0, unit[0], remove=True)

    column = namespace.column(specification.treatment)
    treatment = column.binary(treated, "Name the treated level with treated=.")
    unknown = {column.name: treatment < 0}
    subsets = Labels(np.zeros(n_rows, dtype=np.intp), _UNNAMED)
    merged: dict[str, list[str]] = {}
    if term.subsets is not None:
        subsets, merged = _read_subsets(term, term.subsets, namespace, roster.kept)
        unknown[term.subsets.name] = subsets.codes < 0
    elif "merge" in term.options:
        raise term.written["merge"].error("merge= joins levels of subsets=. Add that too.")
    _settle_unknown(unknown, cluster_name, neighbours, measure, roster)
    roster.check_left()
    subsets = subsets.among(roster.kept)
    return Structure(measure, cluster_name, cluster, subsets, merged, treatment, neighbours)


def read_option(term: ExposureTerm, name: str, namespace: Namespace, default: Any = None) -> Any:
    return namespace.constant(term.options[name]) if name in term.options else default


def _read_measure(term: ExposureTerm, namespace: Namespace) -> str:
    given = term.options.get("measure")
    if given is not None and isinstance(given.tree, ast.Name) and given.name in MEASURES:
        return given.name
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


def _read_subsets(
    term: ExposureTerm, expression: Expression, namespace: Namespace, kept: Bools
) -> tuple[Labels, dict[str, list[str]]]:
    column = namespace.column(expression)
    labels, merged = column.kinds(kept), {}
    if (merge := read_option(term, "merge", namespace)) is not None:
        merged = _read_merge(merge, labels, term)
        title = {level: name for name, levels in merged.items() for level in levels}
        codes, titles = pd.factorize(pd.Index([title.get(name, name) for name in labels.names]))
        labels = Labels(np.append(codes, -1)[labels.codes], titles)
    if len(labels) > _MAX_SUBSETS:
        raise DataError(
            f"subsets={column.name} has {len(labels):,} levels, and the limit is {_MAX_SUBSETS} "
            "subsets. Group its levels, or use it as a covariate."
        )
    return labels, merged


def _read_merge(merge: Any, labels: Labels, term: ExposureTerm) -> dict[str, list[str]]:
    span = term.written["merge"]
    if not isinstance(merge, Mapping) or not all(map(pd.api.types.is_list_like, merge.values())):
        raise span.error(
            'merge= maps new names to lists of levels: {"child": ["son", "daughter"]}.'
        )
    merged = {spell(name): [spell(level) for level in levels] for name, levels in merge.items()}
    if "" in merged:
        raise span.error("merge= needs a name for each merged subset.")
    named = [level for levels in merged.values() for level in levels]
    for level in named:
        if level not in labels.names or named.count(level) > 1:
            raise span.error(
                f"merge= must name {level!r} once, and it must be a level: {listing(labels.names)}."
            )
    for name in sorted((merged.keys() & labels.names) - set(named)):
        raise span.error(f"merge= makes a second subset {name!r}. List that level, or rename it.")
    return merged


def _settle_unknown(
    unknown: dict[str, Bools],
    cluster_name: str,
    neighbours: Neighbours,
    measure: str,
    roster: Roster,
) -> None:
    """Remove the rows without a treatment or subset, and set aside those exposed to them."""
    if neighbours.ties is not None:
        unknown = {cluster_name: ~roster.kept, **unknown}
    lacking = {name: rows for name, rows in unknown.items() if rows.any()}
    for name, rows in lacking.items():
        roster.lacking(rows, name, remove=True)
    for name, rows in lacking.items() if measure != "none" else ():
        exposed = neighbours.total(rows.astype(float)) > 0
        # In a network the exposed unit's own treatment still tells others their exposure.
        drop = roster.remove if neighbours.ties is None else roster.set_aside
        if count := drop(exposed, f"a neighbour lacks {name}"):
            text = (
                f"A missing {name} leaves the neighbours' exposure unknown, so it also cost "
                f"{plural(count, 'other row')}."
            )
            roster.notes.append(Note(text, serious=True))
