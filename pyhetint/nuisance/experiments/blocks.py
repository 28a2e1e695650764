"""Exact cell probabilities when blocks of rows are assigned independently of each other.

Within a block the rows are exchangeable, so a unit's cells depend only on its *pattern*: how many
of itself and of its neighbours on each axis fall in each kind of block. Arrays of counts have
one dimension for the unit's own treatment, one per axis, and the patterns last.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.errors import DataError
from pyhetint.nuisance.experiments.schemes import Scheme, log_choose
from pyhetint.numerics.grouping import compress, groups_of, joint_codes
from pyhetint.sample.arrays import Sample
from pyhetint.sample.levels import ExposureMap

_BATCH = 1 << 20
_MAX_GRID = 20_000_000
_MAX_WORK = 2e10
# Possible counts are kept above this, so that no product of two underflows to "impossible".
_FLOOR = 1e-150


@dataclass(frozen=True, eq=False)
class CellTable:
    """The cells of positive probability, for each pattern.

    Attributes
    ----------
    pattern
        Per sample row; meaningful where it is averaged.
    index, mass
        Ascending codes of (cell, pattern), with their probabilities.
    restricted
        Whether some count that a composition allows has probability zero.
    """

    pattern: Ints
    n_patterns: int
    radices: tuple[int, ...]
    index: Ints
    mass: Floats
    treated: Floats
    restricted: bool

    def lookup(self, levels: list[int] | list[Ints], pattern: Ints) -> Floats:
        """The probability of own treatment ``levels[0]`` with exposure ``levels[1:]``."""
        wanted = _encode(levels, self.radices) * self.n_patterns + pattern
        found = np.minimum(np.searchsorted(self.index, wanted), len(self.index) - 1)
        return np.where(self.index[found] == wanted, self.mass[found], 0.0)


def tabulate_cells(sample: Sample, block: Ints, kind: Ints, scheme: Scheme) -> CellTable:
    """The averaged units' cell probabilities, given each row's block and each block's kind."""
    radices = (2, *(len(edges) for edges in sample.exposure_map.levels))
    pattern = np.zeros(sample.n_rows, dtype=np.intp)
    rows = np.flatnonzero(sample.averaged)
    pattern[rows], families = _patterns(sample, rows, block, kind)
    n_patterns = int(pattern.max()) + 1
    batches = [batch for family in families for batch in _batches(*family)]
    work = sum(_work(slots) for _, slots in batches)
    if work > _MAX_WORK or math.prod(radices) * n_patterns > 2**62:
        raise _too_large()

    indices, masses, treated, restricted = [], [], np.empty(n_patterns), False
    for patterns, slots in batches:
        totals = slots[1:].sum(axis=1)
        mass = _block_mass(slots[:, 0], scheme)
        for slot in range(1, slots.shape[1]):
            mass = _convolve(mass, _block_mass(slots[:, slot], scheme), totals.max(axis=1) + 1)
        treated[patterns] = mass[1].reshape(-1, len(patterns)).sum(axis=0)
        restricted |= np.count_nonzero(mass) < (totals + 1).prod(axis=0).sum()
        key, column, summed = _by_level(mass, totals, sample.exposure_map, radices)
        indices.append(key * n_patterns + patterns[column])
        masses.append(summed)
    index = np.concatenate(indices)
    order = np.argsort(index)
    mass = np.concatenate(masses)[order]
    return CellTable(pattern, n_patterns, radices, index[order], mass, treated, bool(restricted))


def _patterns(
    sample: Sample, rows: Ints, block: Ints, kind: Ints
) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """Each unit's pattern and, per number of blocks, the patterns with their *slots*.

    Slots are lines by blocks by patterns. The lines are the block's kind, whether the unit is in
    it, and its number of the unit's neighbours on each axis.
    """
    from scipy.sparse import csr_array

    def indicators(codes: Ints, width: int) -> csr_array:
        ones = np.ones(len(codes), dtype=np.int64)
        return csr_array((ones, codes, np.arange(len(codes) + 1)), shape=(len(codes), width))

    axes = len(sample.composition) + 1
    alike = np.arange(len(rows))
    if sample.ties is None:
        alike, _ = joint_codes([sample.cluster[rows], sample.subset[rows], block[rows]])
        rows = rows[_examples(alike)]
    counts = indicators(block[rows] * axes, len(kind) * axes)
    if sample.ties is not None:
        for axis in range(axes - 1):
            places = indicators(block * axes + 1 + axis, len(kind) * axes)
            counts = counts + sample.axis_ties(axis)[rows].astype(np.int64) @ places
    elif axes > 1:
        places = indicators(block * axes + 1 + sample.subset, len(kind) * axes)
        totals = indicators(sample.cluster, sample.n_clusters).T.tocsr() @ places
        counts = counts + totals[sample.cluster[rows]] - places[rows]

    entries = counts.tocoo()
    touched, axis = np.divmod(entries.col, axes)
    slot, n_slots = joint_codes([entries.row, touched])
    slots = np.zeros((axes + 1, n_slots), dtype=np.int64)
    slots[0, slot], slots[axis + 1, slot] = kind[touched], entries.data
    owner = entries.row[_examples(slot)]
    code, _ = joint_codes(list(slots))
    order = np.lexsort((code, owner))
    lengths = np.bincount(owner)
    starts = lengths.cumsum() - lengths

    pattern, families, first = np.empty(len(rows), dtype=np.intp), [], 0
    for length, units in groups_of(lengths):
        own = order[starts[units] + np.arange(length)[:, None]]
        local, count = joint_codes(list(code[own]))
        pattern[units] = first + local
        families.append((first + np.arange(count), slots[:, own[:, _examples(local)]]))
        first += count
    return pattern[alike], families


def _batches(patterns: Ints, slots: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Patterns of similar extent, so that padding them to one shape wastes little."""
    totals = slots[1:].sum(axis=1)
    extent, _ = joint_codes(list(np.ceil(3 * np.log2(totals + 1)).astype(np.intp)))
    for _, members in groups_of(extent):
        grid = math.prod((totals[:, members].max(axis=1) + 1).tolist())
        if grid > _MAX_GRID:
            raise _too_large()
        step = max(_BATCH // grid, 1)
        for first in range(0, len(members), step):
            part = members[first : first + step]
            yield patterns[part], slots[:, :, part]


def _work(slots: Ints) -> float:
    """About how many multiplications a batch takes; one pass over its counts is worth fifty."""
    extents = slots[1:].max(axis=2)
    grids = (extents.cumsum(axis=1) + 1.0).prod(axis=0)
    steps = (extents + 1.0).prod(axis=0)
    return float(slots.shape[2] * (grids[:-1] @ steps[1:] + 50 * grids[-1]))


def _block_mass(slot: Ints, scheme: Scheme) -> Floats:
    """The joint distribution of the counts treated within one block."""
    kind, sizes = slot[0], slot[1:]
    counts = np.ix_(*(np.arange(size + 1) for size in sizes.max(axis=1)))
    drawn = sizes.sum(axis=0)
    total = np.minimum(np.asarray(sum(counts))[..., None], drawn)
    logs = scheme.log_chance(kind, drawn)[total, np.arange(len(kind))]
    for count, size in zip(counts, sizes, strict=True):
        logs += log_choose(size, count[..., None])
    return np.maximum(np.exp(logs), _FLOOR * np.isfinite(logs))


def _convolve(first: Floats, second: Floats, limits: Ints) -> Floats:
    """The distribution of the summed counts, which are all below ``limits``."""
    if first.size < second.size:
        first, second = second, first
    shape = [a + b - 1 for a, b in zip(first.shape[:-1], second.shape[:-1], strict=True)]
    total = np.zeros((*shape, first.shape[-1]))
    for offset in np.argwhere(second.any(axis=-1)).tolist():
        window = tuple(slice(a, a + b) for a, b in zip(offset, first.shape, strict=False))
        total[window] += first * second[tuple(offset)]
    total = total[tuple(slice(limit) for limit in limits)]
    return np.maximum(total, _FLOOR * (total > 0))


def _by_level(
    mass: Floats, totals: Ints, exposure_map: ExposureMap, radices: tuple[int, ...]
) -> tuple[Ints, Ints, Floats]:
    """Sum counts into cells: the cells' codes, their patterns' columns, and their mass."""
    own, *counts, column = where = np.nonzero(mass)
    levels = [exposure_map.level(k, count, totals[k + 1][column]) for k, count in enumerate(counts)]
    key = _encode([own, *levels], radices)
    entry, _ = compress(key * mass.shape[-1] + column)
    example = _examples(entry)
    return key[example], column[example], np.bincount(entry, mass[where])


def _encode(levels: list[int] | list[Ints], radices: tuple[int, ...]) -> Ints:
    key: Ints = np.zeros(1, dtype=np.int64)
    for level, radix in zip(levels, radices, strict=True):
        key = key * radix + level
    return key


def _examples(codes: Ints) -> Ints:
    """One position for each of the codes 0, 1, ..."""
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return example


def _too_large() -> DataError:
    return DataError(
        "The design's exact probabilities would take too long: the units have too many "
        "combinations of treated neighbours. Use fewer subsets, simulate them with CustomDesign, "
        "or give each unit's probability with KnownPropensity."
    )
