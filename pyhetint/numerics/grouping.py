"""Grouping integer arrays without a loop over their entries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyhetint._types import Bools, Floats, Ints

# Numbers in one block of work, sized for the processor's cache.
_CACHED = 1 << 16
# Units that lie in runs of one group this long are quicker to sum run by run.
_LONG_RUN = 8


def blocks(length: int, height: int, least: int = 256, size: int = _CACHED) -> list[slice]:
    """Slices that take an array of ``height`` by ``length`` through the cache in turn."""
    step = max(size // max(height, 1), least)
    return [slice(first, first + step) for first in range(0, length, step)]


def index_type(largest: int) -> type[np.signedinteger]:
    """The narrowest type that scipy takes for the indices of a sparse matrix."""
    return np.int32 if largest < 2**31 else np.int64


def compress(key: Ints) -> tuple[Ints, int]:
    """Renumber non-negative integers 0, 1, ... in ascending order, and count them."""
    largest = key.max()
    if largest > len(key) and not np.count_nonzero(key[1:] < key[:-1]):
        codes = np.zeros(len(key), dtype=np.intp)
        np.not_equal(key[1:], key[:-1], out=codes[1:])
        return codes.cumsum(out=codes), int(codes[-1]) + 1
    if largest > 4 * len(key) + 1000:
        distinct, codes = np.unique(key, return_inverse=True)
        return codes, len(distinct)
    counts = np.bincount(key)
    if counts.all():
        return key.astype(np.intp), len(counts)
    rank = (counts > 0).cumsum()
    return (rank - 1)[key], int(rank[-1])


def joint_codes(columns: Sequence[Ints]) -> tuple[Ints, int]:
    """Number the distinct combinations of non-negative columns, in lexical order."""
    key, span = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        radix = int(column.max()) + 1
        if span * radix > 2**62:
            codes, span = compress(key)
            key = codes.astype(np.int64)
        key *= radix
        key += column
        span *= radix
    return compress(key)


def stable_order(codes: Ints) -> Ints:
    """The stable sorting permutation, sixteen bits at a time: numpy sorts those in linear time."""
    largest = int(codes.max())
    order = np.argsort(codes.astype(np.min_scalar_type(min(largest, 0xFFFF))), kind="stable")
    return order if largest <= 0xFFFF else order[stable_order(codes[order] >> 16)]


def groups_of(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct non-negative value with the positions that hold it."""
    if not len(values):
        return
    counts = np.bincount(values)
    order = np.arange(len(values)) if counts[-1] == len(values) else stable_order(values)
    ends = counts.cumsum()
    for value in np.flatnonzero(counts):
        yield int(value), order[ends[value] - counts[value] : ends[value]]


def class_totals(classes: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values within each of so many classes."""
    return values.sum(keepdims=True) if count == 1 else np.bincount(classes, values, count)


class Groups:
    """The units' ``codes`` among so many groups, ready for summing within those again and again."""

    def __init__(self, codes: Ints, count: int = 0) -> None:
        self.codes, self.count = codes, count
        first = np.ones(len(codes), dtype=bool)
        np.not_equal(codes[1:], codes[:-1], out=first[1:])
        self._runs, self._codes = None, codes
        if 0 < _LONG_RUN * np.count_nonzero(first) <= len(codes):
            from scipy.sparse import csr_array

            starts, index = np.flatnonzero(first), index_type(len(codes))
            units, ends = np.arange(len(codes), dtype=index), np.append(starts, len(codes))
            self._runs = csr_array((np.ones(len(codes)), units, ends.astype(index)))
            self._codes = codes[starts]

    def sums(self, values: Floats) -> Floats:
        """By group."""
        by_run = values if self._runs is None else self._runs @ values
        return np.bincount(self._codes, by_run, self.count)

    def others(self, values: Floats) -> Floats:
        """Each unit's sum over the rest of its group."""
        totals: Floats = self.sums(values).take(self.codes)
        totals -= values
        return totals


def group_sums(codes: Ints, lines: Floats) -> Floats:
    """Each line's sums by ``codes``, which have no gaps; fastest when they come sorted."""
    if np.count_nonzero(codes[1:] < codes[:-1]):
        return np.array([np.bincount(codes, line) for line in lines])
    return np.add.reduceat(lines, np.searchsorted(codes, np.arange(codes[-1] + 1)), axis=1)


def count_distinct(codes: Ints) -> int:
    """How many different values there are; fastest when they come sorted."""
    if np.count_nonzero(codes[1:] < codes[:-1]):
        codes = np.sort(codes)
    return int(np.count_nonzero(codes[1:] != codes[:-1])) + bool(len(codes))


def to_bits(mask: Bools) -> int:
    """A mask as the bits of one integer, the first entry lowest."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def from_bits(bits: int, length: int) -> Bools:
    packed = np.frombuffer(bits.to_bytes(-(-length // 8), "little"), dtype=np.uint8)
    return np.unpackbits(packed, count=length, bitorder="little").view(bool)
