"""Choosing the interference structure by testing coarser ones within the finest."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import PyhetintError, SupportError, check_choice, check_fraction, warn
from pyhetint.estimators import aipw
from pyhetint.inference.joint import JointTest
from pyhetint.results import Effects

# Subsets grouped into parts whose members interfere alike. No parts means no interference.
_Structure = tuple[tuple[str, ...], ...]
# Growing tries every way to split a part of at most this many subsets, else one subset at a time.
_ALL_SPLITS = 5
_CAUTION = (
    "The structure was chosen on these data, so intervals and tests from refitting it are "
    "optimistic. Report the finer structures too, or select and estimate on different clusters."
)


@dataclass(frozen=True, eq=False, repr=False)
class StructureChoice:
    """What `select_structure` chose, and why.

    Attributes
    ----------
    formula : str
        The formula with the chosen ``exposure()`` term.
    structure : str
        ``"none"``, ``"homogeneous"`` or ``"heterogeneous"``.
    partition : tuple of tuples of str
        The subsets that were merged into each part; empty under no interference.
    path : pandas.DataFrame
        Every test in order: its ``step``, the ``structure`` that it took as its null, the
        result, the ``threshold`` for its p-value, and the ``decision``.
    """

    formula: str
    structure: str
    partition: tuple[tuple[str, ...], ...]
    path: pd.DataFrame

    def __repr__(self) -> str:
        shown = self.path[["step", "structure", "statistic", "p_value", "threshold", "decision"]]
        return "\n".join(
            [
                f"Chosen interference structure: {self.structure}",
                self.formula,
                "",
                shown.to_string(index=False, float_format="{:.3g}".format),
                "",
                textwrap.fill(_CAUTION, 88),
            ]
        )


def select_structure(
    formula: str,
    data: Any,
    direction: str = "prune",
    *,
    alpha: float = 0.05,
    method: str = "wald",
    fit_kwds: dict[str, Any] | None = None,
    **options: Any,
) -> StructureChoice:
    """Find the simplest interference structure that the data does not reject.

    Every candidate is tested within one `aipw` fit of the formula, which must be the finest
    structure under consideration. Each step spends an equal share of ``alpha``, which bounds the
    chance of rejecting a true structure anywhere on the path.

    Parameters
    ----------
    direction
        ``"prune"`` starts from the formula's subsets and merges the most alike until a merger is
        rejected, the last one being no interference. ``"grow"`` starts from no interference and
        splits until a structure is not rejected.
    method
        As in `Effects.test_direct`.
    fit_kwds, **options
        Passed to ``fit()`` and to `aipw`.
    """
    check_choice("direction", direction, ("prune", "grow"))
    check_fraction("alpha", alpha)
    results = aipw(formula, data, **options).fit(**(fit_kwds or {}))
    names = results._view.estimates.axes
    if not names:
        raise PyhetintError(
            'Start from a formula with exposure: measure="none" has nothing to test.'
        )
    search = _Search(results, names, alpha / len(names), method)
    chosen = search.prune() if direction == "prune" else search.grow()
    warn(_CAUTION)
    structure = ("none", "homogeneous", "heterogeneous")[min(len(chosen), 2)]
    return StructureChoice(_rewrite(results, chosen), structure, chosen, pd.DataFrame(search.path))


class _Search:
    def __init__(self, results: Effects, names: tuple[str, ...], level: float, method: str) -> None:
        self._results, self._level, self._method = results, level, method
        self._finest: _Structure = tuple((name,) for name in names)
        self._names = names
        self.path: list[dict[str, Any]] = []

    def prune(self) -> _Structure:
        current = self._finest
        while current:
            best, holds = self._step(list(self._mergers(current)))
            if not holds:
                break
            current = best
        return current

    def grow(self) -> _Structure:
        candidates: list[_Structure] = [()]
        while candidates != [self._finest]:
            best, holds = self._step(candidates)
            if holds:
                return best
            candidates = list(dict.fromkeys(self._splits(best)))
        return self._finest

    def _step(self, candidates: list[_Structure]) -> tuple[_Structure, bool]:
        """The candidate that fits best, and whether it stands. One that has no test does not."""
        step = self.path[-1]["step"] + 1 if self.path else 1
        tests = [self._test(candidate) for candidate in candidates]
        ranks = [(-1.0, 0.0) if isinstance(t, str) else (t.pvalue, -t.statistic) for t in tests]
        best = max(range(len(tests)), key=ranks.__getitem__)
        for position, (candidate, test) in enumerate(zip(candidates, tests, strict=True)):
            row = {"step": step, "structure": _describe(candidate)}
            fields = {
                "statistic": "statistic",
                "df_num": "df_num",
                "df_denom": "df_denom",
                "p_value": "pvalue",
            }
            row |= {column: getattr(test, field, np.nan) for column, field in fields.items()}
            if isinstance(test, str):
                decision = "untestable"
                warn(f"The structure {_describe(candidate)} could not be tested. {test}")
            elif test.pvalue < self._level:
                decision = "rejected"
            else:
                decision = "accepted" if position == best else "passed over"
            self.path.append({**row, "threshold": self._level, "decision": decision})
        return candidates[best], bool(ranks[best][0] >= self._level)

    def _test(self, structure: _Structure) -> JointTest | str:
        try:
            if not structure:
                return self._results.test_spillover(self._method)
            return self._results.test_merge([list(part) for part in structure], self._method)
        except SupportError as error:
            return str(error)

    def _mergers(self, structure: _Structure) -> Iterator[_Structure]:
        if len(structure) == 1:
            yield ()
        for first, second in itertools.combinations(structure, 2):
            rest = [part for part in structure if part not in (first, second)]
            yield self._ordered([*rest, first + second])

    def _splits(self, structure: _Structure) -> Iterator[_Structure]:
        if not structure:
            yield (self._names,)
        for part in structure:
            rest = [other for other in structure if other != part]
            largest = len(part) // 2 if len(part) <= _ALL_SPLITS else 1
            for size in range(1, largest + 1):
                for taken in itertools.combinations(part, size):
                    yield self._ordered([*rest, taken, tuple(set(part) - set(taken))])

    def _ordered(self, parts: list[tuple[str, ...]]) -> _Structure:
        ordered = [tuple(sorted(part, key=self._names.index)) for part in parts]
        return tuple(sorted(ordered, key=lambda part: self._names.index(part[0])))


def _describe(structure: _Structure) -> str:
    if len(structure) < 2:
        return "homogeneous" if structure else "no interference"
    return " | ".join("+".join(part) for part in structure)


def _rewrite(results: Effects, structure: _Structure) -> str:
    """The formula for a structure.

    The finest fit adjusted for each unit's subset and its numbers of neighbours. A coarser
    exposure no longer does, so they become covariates.
    """
    study = results._view.study
    specification, sample = study.source.specification, study.analysis.fit.sample
    if len(structure) == len(sample.subset_names):
        return specification.text
    subsets, add = specification.exposure.subsets_text, []
    if len(sample.subset_names) > 1:
        add.append(f"C({subsets})")
    if any(fitted.stratum.compositions.shape[1] > 1 for fitted in study.analysis.fit.strata):
        add.append(f"count(by={subsets})" if subsets else "count()")
    changes: dict[str, str | None] = {"subsets": None, "merge": None}
    if not structure:
        changes |= {"measure": '"none"', "bins": None}
    elif len(structure) > 1:
        changes = {"merge": repr(_merged(study.source.merged, structure))}
    return specification.rewrite(exposure=changes, add=add)


def _merged(levels: dict[str, list[str]], structure: _Structure) -> dict[str, list[str]]:
    """A ``merge=`` for the structure, in the column's own levels if the formula merged some."""
    merged = {
        "_".join(part): [level for name in part for level in levels.get(name, [name])]
        for part in structure
    }
    return {name: members for name, members in merged.items() if len(members) > 1}
