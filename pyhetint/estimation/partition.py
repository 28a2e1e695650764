"""Coarser partitions of the subsets, and the exposures that they cannot tell apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation.cells import Levels, read_subsets
from pyhetint.sample.arrays import Sample


@dataclass(frozen=True)
class Partition:
    """Subsets grouped into named parts; ``capped`` under ``measure="any"``."""

    parts: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    capped: bool

    def part_of(self, subset: int) -> int:
        return next(index for index, part in enumerate(self.parts) if subset in part)

    def coarsen(self, exposure: Levels) -> Levels:
        """The exposure to each part: the paper's h = A g."""
        add = max if self.capped else sum
        return tuple(add(exposure[subset] for subset in part) for part in self.parts)


def read_partition(sample: Sample, given: object, option: str) -> Partition:
    """A partition from ``None`` (one part), names, lists of names, or a mapping to such lists.

    Subsets that are not named stay on their own.
    """
    exposure_map, names = sample.exposure_map, sample.subset_names
    if len(sample.exposure) < 2:
        raise SupportError("Merging needs exposure to two or more subsets: see subsets=.")
    if exposure_map.measure == "share" or exposure_map.binned:
        raise SupportError(
            "Shares and bins of separate subsets do not add up to those of a merged one. Fit "
            'measure="count" or "any" without bins= to merge subsets.'
        )
    given = names if given is None else given
    titled: list[tuple[str | None, object]]
    if isinstance(given, Mapping):
        titled = [(str(title), members) for title, members in given.items()]
    elif isinstance(given, Sequence) and any(isinstance(p, list | tuple | set) for p in given):
        titled = [(None, members) for members in given]
    else:
        titled = [(None, given)]
    groups = [(title, sorted(read_subsets(sample, members, option))) for title, members in titled]
    named = [subset for _, members in groups for subset in members]
    if len(set(named)) < len(named) or not all(members for _, members in groups):
        raise PyhetintError(f"{option}={given!r} repeats a subset or has an empty part.")
    groups += [(None, [subset]) for subset in range(len(names)) if subset not in named]
    groups.sort(key=lambda group: group[1])
    whole = len(groups) == 1
    titles = [
        title or ("" if whole else "_".join(names[k] for k in part)) for title, part in groups
    ]
    parts = tuple(tuple(members) for _, members in groups)
    return Partition(parts, tuple(titles), capped=exposure_map.measure == "any")
