"""The interference structures within a formula's own, and which are one step apart."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence

from pyhetint.sample.arrays import Sample

# Axes grouped into parts whose members interfere alike. No parts means no interference.
Structure = tuple[tuple[str, ...], ...]
# Growing tries every way to split a part of at most this many members, else one at a time.
_ALL_SPLITS = 5


class Structures:
    """Those that a formula can state: a partition of the subsets crossed with one of the kinds."""

    def __init__(self, sample: Sample) -> None:
        exposure_map = sample.exposure_map
        subsets = ("",) if exposure_map.given else sample.subset_names
        self._names = subsets, exposure_map.kinds or ("",)
        self._axes = dict(zip(itertools.product(*self._names), exposure_map.axes, strict=False))
        self.finest: Structure = tuple((axis,) for axis in exposure_map.axes)

    def factors(self, structure: Structure) -> list[Structure]:
        """A structure's partition of the subsets, and that of the kinds of tie."""
        pairs = [[pair for pair, axis in self._axes.items() if axis in part] for part in structure]
        return [
            _ordered(list({frozenset(pair[k] for pair in part) for part in pairs}), names)
            for k, names in enumerate(self._names)
        ]

    def mergers(self, structure: Structure) -> Iterator[Structure]:
        if len(structure) == 1:
            yield ()
        for k, parts in enumerate(factors := self.factors(structure)):
            for first, second in itertools.combinations(parts, 2):
                rest = [part for part in parts if part not in (first, second)]
                yield self._crossed(factors, k, (*rest, first + second))

    def splits(self, structure: Structure) -> Iterator[Structure]:
        if not structure:
            yield (tuple(self._axes.values()),)
        for k, parts in enumerate(factors := self.factors(structure)):
            for part in parts:
                rest = [other for other in parts if other != part]
                largest = len(part) // 2 if len(part) <= _ALL_SPLITS else 1
                for size in range(1, largest + 1):
                    for taken in itertools.combinations(part, size):
                        left = tuple(set(part) - set(taken))
                        yield self._crossed(factors, k, (*rest, taken, left))

    def _crossed(self, factors: list[Structure], k: int, changed: Structure) -> Structure:
        """The structure in which one of two partitions is changed."""
        subsets, kinds = (changed, factors[1]) if k == 0 else (factors[0], changed)
        parts = [
            [self._axes[pair] for pair in itertools.product(*both)]
            for both in itertools.product(subsets, kinds)
        ]
        return _ordered(parts, list(self._axes.values()))


def _ordered(parts: Sequence[Collection[str]], names: Sequence[str]) -> Structure:
    ordered = [tuple(sorted(part, key=names.index)) for part in parts]
    return tuple(sorted(ordered, key=lambda part: names.index(part[0])))
