"""The averaged units, split into the groups that get models of their own and sorted by cell."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import getitem
from typing import NamedTuple

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import (
    Groups,
    class_totals,
    count_distinct,
    from_bits,
    joint_codes,
    stable_order,
    to_bits,
)
from pyhetint.numerics.standardize import Standardized, standardized, whiten
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.curve import curve_terms


class Cell(NamedTuple):
    """Own treatment and, per axis, the index of an exposure level: the paper's (z, g)."""

    z: int
    exposure: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Stratum:
    """The averaged units of one subset or, with ``separate`` sizes, of one composition in it.

    Every array over the stratum's *units* is in the order of ``rows``: by cell, then by cluster.

    Attributes
    ----------
    rows
        The units' rows in the sample.
    cells
        The observed cells, ascending, each with the slice of units in it.
    memo
        What models work out from the terms alone, kept for the next outcome on these units.
    """

    sample: Sample
    subset: int
    rows: Ints
    cells: dict[Cell, slice]
    separate: bool
    memo: Memo = field(default_factory=Memo)
    _terms: Memo = field(default_factory=Memo)

    def __len__(self) -> int:
        return len(self.rows)

    def in_sample(self, sample: Sample) -> Stratum:
        """The same units in another sample, keeping all that was worked out but their outcomes."""
        copy = replace(self, sample=sample)
        vars(copy).update({**vars(self), "sample": sample})
        for name in ("outcome", "responded", "seen_outcome"):
            vars(copy).pop(name, None)
        return copy

    def with_values(self, values: Floats) -> Stratum:
        """The same units, with these values as their outcomes."""
        outcome = np.zeros(self.sample.n_rows)
        outcome[self.rows] = values
        return self.in_sample(replace(self.sample, outcome=outcome))

    @cached_property
    def cell(self) -> Ints:
        """Each unit's index into ``cells``."""
        sizes = [span.stop - span.start for span in self.cells.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def cluster(self) -> Ints:
        return self.sample.cluster[self.rows]

    @cached_property
    def by_cluster(self) -> Groups:
        """For sums within clusters."""
        return Groups(self.cluster, self.sample.n_clusters)

    @cached_property
    def outcome(self) -> Floats:
        return self.sample.outcome[self.rows]

    @cached_property
    def responded(self) -> Bools | None:
        """The units whose outcome was seen; ``None`` if no missing one is adjusted for."""
        return None if self.sample.responded is None else self.sample.responded[self.rows]

    @cached_property
    def seen_outcome(self) -> Floats:
        """The outcome before any adjustment for missing ones, which are NaN."""
        responded, unadjusted = self.sample.responded, self.sample.unadjusted
        if responded is None or unadjusted is None:
            return self.outcome
        return np.where(responded, unadjusted, np.nan)[self.rows]

    @cached_property
    def weights(self) -> Floats | None:
        """Sampling weights with mean one, for fitting."""
        if self.sample.weights is None:
            return None
        weights = self.sample.weights[self.rows]
        return weights / weights.mean()

    @cached_property
    def cell_clusters(self) -> dict[Cell, int]:
        """How many of the original clusters each observed cell draws its outcomes from."""
        return self.count_groups(self.sample.origin[self.rows])

    def count_groups(self, group: Ints) -> dict[Cell, int]:
        """By cell, the number of distinct groups among the units whose outcome was seen."""
        if (seen := self.responded) is None:
            return {cell: count_distinct(group[span]) for cell, span in self.cells.items()}
        return {cell: count_distinct(group[span][seen[span]]) for cell, span in self.cells.items()}

    @cached_property
    def _compositions(self) -> tuple[Ints, Ints]:
        composition = self.sample.composition.take(self.rows, axis=1)
        if (composition == composition[:, :1]).all():
            return np.zeros(len(self), dtype=np.intp), composition[:, :1].copy()
        column, count = joint_codes(list(composition))
        example = np.empty(count, dtype=np.intp)
        example[column] = np.arange(len(self))
        return column, composition[:, example]

    @property
    def composition(self) -> Ints:
        """Each unit's column in ``compositions``."""
        return self._compositions[0]

    @property
    def compositions(self) -> Ints:
        """The distinct compositions, one per column, with a line for each axis."""
        return self._compositions[1]

    def composition_totals(self, values: Floats) -> Floats:
        """The sum of the units' values within each composition."""
        return class_totals(self.composition, values, self.compositions.shape[1])

    def span(self, cell: Cell) -> slice:
        """The units in a cell; empty if it was not observed."""
        return self.cells.get(cell, slice(0, 0))

    def arm(self, z: int) -> slice:
        """The units with own treatment ``z``."""
        return slice(self._n_untreated, len(self)) if z else slice(0, self._n_untreated)

    @cached_property
    def _n_untreated(self) -> int:
        return max((span.stop for cell, span in self.cells.items() if not cell.z), default=0)

    def level_table(self, axis: int, weigh: Callable[[int], Floats]) -> Floats:
        """Levels by compositions: each level's sum of ``weigh(n)``, given for 0..n treated."""
        exposure_map = self.sample.exposure_map
        sizes, which = np.unique(self.compositions[axis], return_inverse=True)
        columns = [
            np.bincount(
                exposure_map.level(axis, np.arange(size + 1), size),
                weigh(size),
                len(exposure_map.levels[axis]),
            )
            for size in sizes.tolist()
        ]
        return np.column_stack(columns)[:, which]

    @cached_property
    def reachable(self) -> list[Bools]:
        """Per axis, levels by compositions: whether the composition allows the level."""
        if self.sample.exposure_map.given:
            return [np.ones((len(self.sample.exposure_map.levels[0]), 1), dtype=bool)]
        axes = range(len(self.compositions))
        return [self.level_table(k, lambda size: np.ones(size + 1)) > 0 for k in axes]

    def possible(self, cell: Cell) -> Bools:
        """The compositions that allow a cell."""
        return from_bits(self.possible_bits(cell), self.compositions.shape[1])

    def possible_bits(self, cell: Cell) -> int:
        """`possible` as the bits of an integer, which is quicker for sifting very many cells."""

        def sift() -> int:
            allowed = (1 << self.compositions.shape[1]) - 1
            for lines, level in zip(self._reachable_bits, cell.exposure, strict=True):
                # Every composition allows the lowest level.
                if level:
                    allowed &= lines[level]
            return allowed

        return self.memo.once((Stratum.possible_bits, cell.exposure), sift)

    @cached_property
    def _reachable_bits(self) -> list[list[int]]:
        return [[to_bits(line) for line in table] for table in self.reachable]

    def exposure_values(self, cell: Cell) -> Floats:
        """A cell's exposure as numbers: each level's lower edge."""
        levels = self.sample.exposure_map.levels
        return np.array([edges[level] for edges, level in zip(levels, cell.exposure, strict=True)])

    @cached_property
    def edges(self) -> Floats:
        """Axes by observed cells: their `exposure_values`."""
        levels = self.sample.exposure_map.levels
        codes = np.array([cell.exposure for cell in self.cells], dtype=np.intp).T
        values = [edges[line] for edges, line in zip(levels, codes, strict=True)]
        return np.reshape(values, (len(levels), len(self.cells))).astype(float)

    @cached_property
    def curve(self) -> Floats:
        """Terms by compositions that bend with the numbers of neighbours."""
        return curve_terms(self.compositions, self.composition, self.cluster)

    @property
    def size_terms(self) -> Floats:
        """Terms by compositions: the composition and the curve; none if all units share one."""
        if self.compositions.shape[1] == 1:
            return np.empty((0, 1))
        return np.vstack([self.compositions, self.curve])

    def terms(self, matrix: ModelMatrix, curved: bool = True) -> Floats:
        """Terms by units, standardised, less aliased ones: the matrix, composition and curve."""
        values, kept, _ = self._standardized(matrix)
        straight = len(matrix.values) + len(self.compositions)
        return values if curved else values[: np.searchsorted(kept, straight)]

    def kept(self, matrix: ModelMatrix) -> Ints:
        """The positions, in the matrix, composition and curve, of the terms that are left."""
        return self._standardized(matrix).kept

    def correlation(self, matrix: ModelMatrix) -> Floats:
        """That of all the `terms`."""
        return self._standardized(matrix).correlation

    def whitened(self, matrix: ModelMatrix, curved: bool = True) -> Floats:
        """A constant, then `terms`, each less its regression on the earlier ones."""
        values, _, correlation = self._standardized(matrix)
        whitened = self.memo.once((whiten, matrix), lambda: whiten(values, correlation))
        return whitened[: 1 + len(self.terms(matrix, curved))]

    def _standardized(self, matrix: ModelMatrix) -> Standardized:
        def gather() -> Standardized:
            sizes, count = self.size_terms, len(matrix.values)
            values = np.empty((count + len(sizes), len(self)))
            matrix.values.take(self.rows, 1, values[:count], mode="clip")
            sizes.take(self.composition, 1, values[count:], mode="clip")
            return standardized(values)

        return self._terms.once(matrix, gather)

    @property
    def where(self) -> str:
        """Words that place a note, such as `` for child``; empty if there is nothing to tell."""
        name = self.sample.subset_names[self.subset]
        words = f" for {name}" if name else ""
        if self.separate and len(self.compositions) and not self.sample.exposure_map.given:
            words += f" with ({','.join(map(str, self.compositions[:, 0]))}) neighbours"
        return words


def by_exposure(cells: Iterable[Cell]) -> list[Cell]:
    """With the two own treatments side by side, which is the quickest order for propensities."""
    return sorted(cells, key=lambda cell: (cell.exposure, cell.z))


def name_exposure(sample: Sample, exposure: tuple[int, ...]) -> tuple[str, ...]:
    """An exposure's levels as labels print them."""
    return tuple(map(getitem, sample.exposure_map.names, exposure))


def name_cell(sample: Sample, cell: Cell) -> str:
    """A cell in words, such as ``treated at (1,0)``."""
    own = "treated" if cell.z else "untreated"
    return f"{own} at ({','.join(name_exposure(sample, cell.exposure))})" if cell.exposure else own


def split_strata(sample: Sample, separate: bool) -> tuple[Stratum, ...]:
    """Sort the averaged units once, by stratum and then by cell."""
    rows = np.flatnonzero(sample.averaged)
    leading = [sample.subset, *(sample.composition if separate else ())]
    columns = [*leading, sample.treatment, *sample.exposure]
    codes, _ = joint_codes(columns if sample.averaged.all() else [c[rows] for c in columns])
    rows = rows[stable_order(codes)]
    ends = np.bincount(codes).cumsum()
    starts = np.concatenate([[0], ends[:-1]])
    keys = np.column_stack([column[rows[starts]] for column in columns]).tolist()

    found: dict[tuple[int, ...], list[tuple[Cell, int, int]]] = {}
    for key, start, end in zip(keys, starts.tolist(), ends.tolist(), strict=True):
        z, *exposure = key[len(leading) :]
        cell = Cell(z, tuple(exposure))
        found.setdefault(tuple(key[: len(leading)]), []).append((cell, start, end))
    strata = []
    for (subset, *_), spans in found.items():
        first, last = spans[0][1], spans[-1][2]
        cells = {cell: slice(start - first, end - first) for cell, start, end in spans}
        strata.append(Stratum(sample, subset, rows[first:last], cells, separate))
    return tuple(strata)
