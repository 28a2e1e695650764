"""``merge=``, which joins subsets, or kinds of tie, under new names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import listing
from pyhetint.formula.exposure_term import ExposureTerm
from pyhetint.sample.exposure.neighbours import Neighbours
from pyhetint.sample.frame.labels import Labels, spell


def read_merge(
    merge: Any, subsets: Labels, neighbours: Neighbours, term: ExposureTerm
) -> dict[str, list[str]]:
    """The levels that go under each new name: all subsets, or all kinds."""
    if merge is None:
        return {}
    span = term.written["merge"]
    known = [*(subsets.names if term.subsets else ()), *neighbours.kinds]
    if not known:
        raise span.error("merge= joins levels of subsets=, or kinds of tie. Add subsets= too.")
    if not isinstance(merge, Mapping) or not all(map(pd.api.types.is_list_like, merge.values())):
        raise span.error(
            'merge= maps new names to lists of levels: {"child": ["son", "daughter"]}.'
        )
    merged = {spell(name): [spell(level) for level in levels] for name, levels in merge.items()}
    if "" in merged:
        raise span.error("merge= needs a name for each merged subset.")
    named = [level for levels in merged.values() for level in levels]
    for level in named:
        if level not in known or named.count(level) > 1:
            raise span.error(
                f"merge= must name {level!r} once, and it must be a level: {listing(known)}."
            )
        if known.count(level) > 1:
            raise span.error(f"{level!r} is both a subset and a kind of tie. Rename one of them.")
    for name, levels in merged.items():
        if name in known and name not in named:
            raise span.error(
                f"merge= makes a second subset {name!r}. List that level, or rename it."
            )
        if len({level in neighbours.kinds for level in levels}) > 1:
            raise span.error(f"merge= cannot join a subset with a kind of tie, as in {name!r}.")
    return merged


def merge_subsets(subsets: Labels, merged: dict[str, list[str]]) -> Labels:
    if not merged:
        return subsets
    codes, titles = pd.factorize(pd.Index(_titles(subsets.names, merged)))
    return Labels(np.append(codes, -1)[subsets.codes], titles)


def merge_kinds(neighbours: Neighbours, merged: dict[str, list[str]]) -> dict[str, Neighbours]:
    kinds: dict[str, Neighbours] = {}
    titles = _titles(list(neighbours.kinds), merged)
    for title, kind in zip(titles, neighbours.kinds.values(), strict=True):
        ties: Any = kind.ties
        kinds[title] = (
            Neighbours(kind.cluster, ties + kinds[title].ties) if title in kinds else kind
        )
    return kinds


def _titles(names: Sequence[str], merged: dict[str, list[str]]) -> list[str]:
    title = {level: name for name, levels in merged.items() for level in levels}
    return [title.get(name, name) for name in names]
