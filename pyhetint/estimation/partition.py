"""Coarser partitions of the axes, and the exposures that they cannot tell apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation.cells import Levels, read_names
from pyhetint.sample.arrays import Sample


@dataclass(frozen=True)
class Partition:
    """Axes grouped into named parts; ``capped`` under ``measure="any"``."""

    parts: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    capped: bool

    def part_of(self, axis: int) -> int:
        return next(index for index, part in enumerate(self.parts) if axis in part)

    def coarsen(self, exposure: Levels) -> Levels:
        """The exposure to each part: the paper's h = A g."""
        add = max if self.capped else sum
        return tuple(add(exposure[axis] for axis in part) for part in self.parts)


def read_partition(sample: Sample, given: object, option: str) -> Partition:
    """A partition from ``None`` (one part), names, lists of names, or a mapping to such lists.

    Axes that are not named stay on their own.
    """
    exposure_map, names = sample.exposure_map, sample.exposure_map.axes
    if len(sample.exposure) < 2:
        raise SupportError(
            "A given exposure has one entry, so there is nothing to merge."
            if exposure_map.given
            else "Merging needs exposure to two or more subsets, kinds of tie or rings."
        )
    if exposure_map.measure == "share" or exposure_map.binned:
        raise SupportError(
            "Shares and bins of separate subsets do not add up to those of a merged one. Fit "
            'measure="count" or "any" without bins= to merge subsets.'
        )
    given = names if given is None else given
    if exposure_map.kinds and len(sample.subset_names) > 1:
        given = _crossed(sample, given)
    titled: list[tuple[str | None, object]]
    if isinstance(given, Mapping):
        titled = [(str(title), members) for title, members in given.items()]
    elif isinstance(given, Sequence) and any(isinstance(p, list | tuple | set) for p in given):
        titled = [(None, members) for members in given]
    else:
        titled = [(None, given)]
    groups = [(title, sorted(_read_axes(sample, members, option))) for title, members in titled]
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


def _read_axes(sample: Sample, given: object, option: str) -> list[int]:
    axes, names = sample.exposure_map.axes, read_names(given)
    what = "kind of tie or ring" if sample.exposure_map.kinds else "subset"
    for name in names:
        if name not in axes:
            raise PyhetintError(
                f"{option}: there is no {what} {name!r}. Choose among {', '.join(axes)}."
            )
    return [axes.index(name) for name in names]


def _crossed(sample: Sample, given: object) -> object:
    """Where subsets cross kinds, a list of kinds merges them within each subset, and vice versa."""
    exposure_map, names = sample.exposure_map, set(read_names(given))
    grid = np.reshape(exposure_map.axes, (len(sample.subset_names), -1))
    if isinstance(given, Mapping) or not names:
        return given
    if names <= set(exposure_map.kinds):
        return grid[:, np.isin(exposure_map.kinds, list(names))].tolist()
    if names <= set(sample.subset_names):
        return grid[np.isin(sample.subset_names, list(names))].T.tolist()
    return given
