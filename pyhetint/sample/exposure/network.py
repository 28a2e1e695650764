"""Ties from an edge list, a matrix or a graph, as a sparse matrix over the caller's rows."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, listing, plural
from pyhetint.sample.exposure.tie_kinds import read_kinds
from pyhetint.sample.frame.column import Column
from pyhetint.sample.frame.labels import Labels
from pyhetint.sample.frame.table import Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NO_TIES = 'The network has no ties. For no interference, use measure="none".'


class Network(NamedTuple):
    """Rows by rows, with a 1 where the column is the row's neighbour; and the same by kind.

    ``column`` is the name of the ties' third column.
    """

    ties: csr_array
    kinds: dict[str, csr_array]
    column: str
    notes: list[Note]


def read_ties(
    network: Any,
    unit: tuple[str, Labels] | None,
    cluster: Ints,
    directed: bool,
    rings: Floats | None,
) -> Network:
    """``unit`` is the name and the labels of the rows' ids, and ``cluster`` a code for each row.

    Unless ``directed``, ties are mutual. ``rings`` are the upper edges of the ties' distances.
    """
    from scipy import sparse

    n_rows, notes, third = len(cluster), list[Note](), list[Column]()
    if unit is not None:
        check_distinct(*unit)
    if sparse.issparse(network) or _is_square(network):
        first, second, notes = _from_matrix(sparse.coo_array(network), unit, cluster)
    elif unit is None:
        raise DataError("network= lists ties by id. Add unit=, the column that holds those ids.")
    else:
        if hasattr(network, "is_directed") and hasattr(network, "edges"):
            directed = directed and network.is_directed()
            network = pd.DataFrame(list(network.edges()), columns=["unit", "neighbour"])
        columns = _columns(network)
        first, second = (_rows_of(ids, *unit) for ids in columns[:2])
        third = columns[2:]

    kind = read_kinds(third[0] if third else None, rings, notes)
    listed = first != second
    if selfish := int(np.count_nonzero(~listed)):
        text = f"Left out of the network: {plural(selfish, 'self-tie')}."
        notes.append(Note(f"{text} A unit is never its own neighbour.", serious=True))
    if kind is not None:
        listed &= kind.codes >= 0
    if not listed.any():
        raise DataError(_NO_TIES)
    masks = [listed] if kind is None else [listed & (kind.codes == k) for k in range(len(kind))]
    parts = [
        sparse.csr_array((np.ones(mask.sum()), (first[mask], second[mask])), shape=(n_rows, n_rows))
        for mask in masks
    ]
    if repeats := int(listed.sum()) - sum(part.nnz for part in parts):
        text = f"The network lists {plural(repeats, 'repeated tie')}. Each tie counts once."
        notes.append(Note(text, serious=True))
    parts = [((part if directed else part + part.T) > 0).astype(float) for part in parts]
    ties = sum(parts[1:], parts[0])
    if unit is not None and kind is not None:
        _check_one_kind(ties, unit[1], third[0].name)
    if one_way := (ties > ties.T).nnz:
        text = (
            f"{one_way:,} of {ties.nnz:,} ties run one way, from a unit to the neighbour that "
            "affects it. directed=False in exposure() makes them mutual."
        )
        notes.append(Note(text))
    if kind is None:
        return Network(ties, {}, third[0].name if third else "", notes)
    return Network(ties, dict(zip(kind.names, parts, strict=True)), third[0].name, notes)


def restrict(ties: csr_array, rows: Ints) -> csr_array:
    """The ties among some rows, in their order."""
    among = ties[rows][:, rows]
    among.sort_indices()
    return among


def _is_square(network: Any) -> bool:
    """Whether a dense array is an adjacency matrix, not a list of pairs."""
    if not isinstance(network, np.ndarray) or network.dtype.kind not in "biuf":
        return False
    return network.ndim == 2 and network.shape[0] == network.shape[1] > 2


def check_distinct(name: str, ids: Labels) -> None:
    repeated = np.bincount(ids.codes + 1, minlength=len(ids) + 1)[1:] > 1
    repeated |= ids.values.duplicated()
    if repeated.any():
        raise DataError(
            f"unit={name} must tell the rows apart, but it repeats "
            f"{listing(map(repr, ids.values[repeated].tolist()))}. Give each row its own id; if "
            f"ids restart in each village, join the two as village:{name}."
        )


def _check_one_kind(ties: csr_array, ids: Labels, name: str) -> None:
    """A neighbour on two axes would tie their exposures together."""
    units, neighbours = (ties > 1).nonzero()
    if len(units):
        first, second = ids.values[ids.codes[[units[0], neighbours[0]]]].tolist()
        raise DataError(
            f"network= has {plural(len(units), 'tie')} of more than one kind or ring of {name!r}, "
            f"such as {first!r} to {second!r}. Keep one row for each pair, or give such pairs a "
            'kind of their own, such as "both".'
        )


def _columns(network: Any) -> list[Column]:
    if isinstance(network, list | tuple | np.ndarray):
        with suppress(TypeError, ValueError):
            network = pd.DataFrame(network)
    if not hasattr(network, "shape") or len(network.shape) != 2 or network.shape[1] not in (2, 3):
        raise DataError(
            "network= must be a frame of two columns (a unit, and its neighbour) or three (then "
            "the tie's kind or distance), a sparse matrix or a networkx graph."
        )
    if not network.shape[0]:
        raise DataError(_NO_TIES)
    table = Table(network)
    return [table.column(name) for name in table.names]


def _rows_of(column: Column, name: str, ids: Labels) -> Ints:
    """The row that each listed id stands for."""
    listed = column.labels
    if absent := int(np.count_nonzero(listed.codes < 0)):
        raise DataError(f"network= has {plural(absent, 'tie')} with a missing id. Drop those.")
    if ids.values.dtype.kind == listed.values.dtype.kind != "O":
        known = ids.values.get_indexer(listed.values)
    else:
        known = pd.Index(ids.names, object).get_indexer(pd.Index(listed.names, object))
    if (known < 0).any():
        raise DataError(
            f"network= has {plural(int((known < 0).sum()), 'unknown id')}, not found in "
            f"{name!r}: {listing(map(repr, listed.values[known < 0].tolist()))}. Add their rows, "
            "or drop their ties if they do not count."
        )
    row = np.empty(len(ids) + 1, dtype=np.intp)
    row[ids.codes] = np.arange(len(ids.codes))
    return row[known][listed.codes]


def _from_matrix(
    matrix: Any, unit: tuple[str, Labels] | None, cluster: Ints
) -> tuple[Ints, Ints, list[Note]]:
    """A matrix is indexed by the ids if they can index it, and else follows the rows."""
    size, n_rows, notes = matrix.shape[0], len(cluster), []
    listed: Bools = matrix.data != 0
    if not np.isfinite(matrix.data).all():
        raise DataError("network= has missing or infinite entries. Use 1 for a tie, else 0.")
    if (matrix.data[listed] != 1).any():
        notes.append(Note("The network's weights are not used: every tie counts once.", True))
    ends = matrix.row[listed], matrix.col[listed]
    square = matrix.shape[1] == size
    if unit is not None and square and unit[1].values.isin(np.arange(size)).all():
        first, second = (_rows_of(Column("network=", pd.Series(end)), *unit) for end in ends)
        if not np.array_equal(unit[1].codes, np.arange(n_rows)):
            text = f"The network's matrix is indexed by the values of {unit[0]}."
            by_id = np.count_nonzero(cluster[first] == cluster[second])
            by_row = np.count_nonzero(cluster[ends[0]] == cluster[ends[1]]) if size == n_rows else 0
            doubtful = bool(by_row > by_id)
            if doubtful:
                text += (
                    f" That puts {by_id:,} ties within clusters, and the rows' order would put "
                    f"{by_row:,}. If the matrix follows the rows, leave out unit=."
                )
            notes.append(Note(text, serious=doubtful))
        return first, second, notes
    if not square or size != n_rows:
        raise DataError(
            f"network= is {size:,} by {matrix.shape[1]:,}, but the data has {n_rows:,} rows. Give "
            "the matrix one row and one column for each."
        )
    if unit is not None:
        text = f"{unit[0]} does not run from 0, so the network's matrix follows the data's rows."
        # Unless the rows are in the ids' order, the caller may well have meant that order.
        notes.append(Note(text, serious=not np.array_equal(unit[1].codes, np.arange(n_rows))))
    return *ends, notes
