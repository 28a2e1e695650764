"""Counting the levels of fixed effects: for the notes, and for the errors of ``ols``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyhetint._types import Bools, Ints, Note
from pyhetint.errors import plural
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.absorb import nests
from pyhetint.sample.arrays import FixedEffect
from pyhetint.sample.strata import Stratum

# What varies within fewer levels than this has errors that cannot be trusted.
_FEW_LEVELS = 5


def small_sample_factor(task: Task, slopes: int, absorbed_rank: int) -> float:
    """(N - 1) / (N - K), by which clustered OLS scales its variance beside G / (G - 1).

    Categorical terms count in full, as in statsmodels. A third formula part is counted as in
    fixest: without singletons, and with one coefficient for a set that nests in the error groups.
    """
    absorbed, rows = task.matrix.absorbed, sum(map(len, task.strata))
    if all(effect.place is not None for effect in absorbed):
        return (rows - 1) / (rows - slopes - absorbed_rank)
    rows, count, everyone, informative = 0, slopes, [], []
    for stratum in task.strata:
        group = stratum.cluster if task.groups is None else task.groups[stratum.cluster]
        sets = [effect.codes[stratum.rows] for effect in absorbed]
        kept = ~singletons(sets)
        everyone.append(group)
        informative.append(group[kept])
        rows += len(informative[-1])
        count += 1 + sum(
            0 if nests(codes[kept], informative[-1]) else _distinct(codes[kept]) - 1
            for codes in sets
        )
    before, after = (_distinct(np.concatenate(groups)) for groups in (everyone, informative))
    for_groups = after / max(after - 1, 1) * (before - 1) / before
    return for_groups * (rows - 1) / max(rows - count, 1)


def singletons(sets: Sequence[Ints]) -> Bools:
    """The units that are alone in a level, or come to be once other such units are set aside."""
    alone = np.zeros(len(sets[0]), dtype=bool)
    left = np.arange(len(alone))
    while len(left):
        found = np.any([np.bincount(codes)[codes] == 1 for codes in sets], axis=0)
        if not found.any():
            break
        alone[left[found]] = True
        left, sets = left[~found], [codes[~found] for codes in sets]
    return alone


def absorbed_notes(strata: Sequence[Stratum], absorbed: tuple[FixedEffect, ...]) -> Iterator[Note]:
    """How many levels each set has, and how many of them say little or nothing of the effects."""
    per = " (counted in each subset's model)" if len(strata) > 1 else ""
    for effect in absorbed:
        counts, inside, around = np.zeros(3, dtype=int), True, True
        for stratum in strata:
            codes = effect.codes[stratum.rows]
            untreated, treated = (
                np.bincount(codes[stratum.arm(z)], minlength=effect.n_levels) for z in (0, 1)
            )
            sizes = untreated + treated
            uniform = (sizes > 1) & (untreated * treated == 0)
            counts += [np.count_nonzero(each) for each in (sizes, sizes == 1, uniform)]
            inside = inside and nests(codes, stratum.cluster)
            around = around and inside and nests(stratum.cluster, codes)
        levels, single, same = counts.tolist()
        text = f"Fixed effects for {effect.name}: {plural(levels, 'level')} absorbed{per}."
        if single:
            text += f" Singletons, which are averaged over but inform no effect: {single:,}."
        if same:
            text += f" Other levels without variation in treatment: {same:,}."
        if inside:
            text += (
                f" They {'equal' if around else 'nest in'} the clusters, so only differences "
                "within a cluster inform the effects."
            )
        if tied := inside and all(fixes_number_treated(stratum, effect) for stratum in strata):
            text += (
                " There, own treatment fixes the number of treated neighbours, so direct and "
                "spillover effects are not identified: any figure rests on the model's form alone."
            )
        yield Note(text, serious=tied)
        yield from _few_levels_vary(strata, effect, levels // len(strata))
    if len(absorbed) > 1 and (parts := sum(_parts(s, absorbed) for s in strata)) > len(strata):
        yield Note(
            f"The sets of fixed effects fall into {parts:,} groups of levels that no unit joins, "
            "so units are compared only within those."
        )


def _few_levels_vary(strata: Sequence[Stratum], effect: FixedEffect, levels: int) -> Iterator[Note]:
    """A warning where the levels all but fix own treatment or the exposure."""
    sample, rows = strata[0].sample, np.concatenate([stratum.rows for stratum in strata])
    codes = effect.codes[rows]
    lines = [("own treatment", sample.treatment), *(("the exposure", e) for e in sample.exposure)]
    for what, line in lines:
        values, example = line[rows], np.zeros(effect.n_levels, dtype=line.dtype)
        example[codes] = values
        count = _distinct(codes[example[codes] != values])
        if 0 < count < min(_FEW_LEVELS, levels / 2):
            text = (
                f"Only within {plural(count, 'level')} of {effect.name} does {what} vary. Its "
                "effects rest on so few that their errors are unreliable: absorb coarser ones."
            )
            yield Note(text, serious=True)


def fixes_number_treated(stratum: Stratum, effect: FixedEffect) -> bool:
    """Whether a level fixes own treatment plus the number of treated neighbours."""
    sample = stratum.sample
    counted = sample.ties is None and len(sample.exposure) > 0 and not sample.exposure_map.given
    return counted and nests(effect.codes[stratum.rows], stratum.cluster)


def joined(pairs: tuple[Ints, ...], sizes: tuple[int, ...]) -> Ints:
    """The groups that pairs make of two sets of these sizes: one set's, then the other's."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = pairs[0], pairs[1] + sizes[0]
    graph = coo_array((np.ones(len(pairs[0])), ends), shape=(sum(sizes), sum(sizes)))
    groups: Ints = connected_components(graph, directed=False)[1]
    return groups


def _parts(stratum: Stratum, absorbed: tuple[FixedEffect, ...]) -> int:
    first, *others = (effect.codes[stratum.rows] for effect in absorbed)
    starts = np.cumsum([0, *(effect.n_levels for effect in absorbed[1:])])
    pairs = np.tile(first, len(others)), (np.array(others) + starts[:-1, None]).ravel()
    return _distinct(joined(pairs, (absorbed[0].n_levels, starts[-1]))[first])


def _distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))
