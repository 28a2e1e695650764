"""Choosing the interference structure by testing coarser ones within the finest."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import PyhetintError, SupportError, check_choice, check_fraction, warn
from pyhetint.estimation.structures import Structure, Structures
from pyhetint.estimators import aipw
from pyhetint.inference.joint import JointTest
from pyhetint.results import Effects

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
        The subsets, kinds of tie or rings that were merged into each part; empty under no
        interference.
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
        ``"prune"`` starts from the formula's subsets, kinds of tie or rings and merges the most
        alike until a merger is rejected, the last one being no interference. ``"grow"`` starts
        from no interference and splits until a structure is not rejected.
    method
        As in `Effects.test_direct`.
    fit_kwds, **options
        Passed to ``fit()`` and to `aipw`.
    """
    check_choice("direction", direction, ("prune", "grow"))
    check_fraction("alpha", alpha)
    results = aipw(formula, data, **options).fit(**(fit_kwds or {}))
    sample = results._view.study.analysis.fit.sample
    names, structures = sample.exposure_map.axes, Structures(sample)
    if not names:
        raise PyhetintError(
            'Start from a formula with exposure: measure="none" has nothing to test.'
        )
    search = _Search(results, structures, alpha / len(names), method)
    chosen = search.prune() if direction == "prune" else search.grow()
    warn(_CAUTION)
    structure = ("none", "homogeneous", "heterogeneous")[min(len(chosen), 2)]
    chosen_formula = _rewrite(results, structures, chosen)
    return StructureChoice(chosen_formula, structure, chosen, pd.DataFrame(search.path))


class _Search:
    def __init__(self, results: Effects, structures: Structures, level: float, method: str) -> None:
        self._results, self._level, self._method = results, level, method
        self._structures, self._finest = structures, structures.finest
        self.path: list[dict[str, Any]] = []

    def prune(self) -> Structure:
        current = self._finest
        while current:
            best, holds = self._step(list(self._structures.mergers(current)))
            if not holds:
                break
            current = best
        return current

    def grow(self) -> Structure:
        candidates: list[Structure] = [()]
        while candidates != [self._finest]:
            best, holds = self._step(candidates)
            if holds:
                return best
            candidates = list(dict.fromkeys(self._structures.splits(best)))
        return self._finest

    def _step(self, candidates: list[Structure]) -> tuple[Structure, bool]:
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

    def _test(self, structure: Structure) -> JointTest | str:
        try:
            if not structure:
                return self._results.test_spillover(self._method)
            return self._results.test_merge([list(part) for part in structure], self._method)
        except SupportError as error:
            return str(error)


def _describe(structure: Structure) -> str:
    if len(structure) < 2:
        return "homogeneous" if structure else "no interference"
    return " | ".join("+".join(part) for part in structure)


def _rewrite(results: Effects, structures: Structures, structure: Structure) -> str:
    """The formula for a structure.

    The finest fit adjusted for each unit's subset and its numbers of neighbours. A coarser
    exposure no longer does, so they become covariates.
    """
    study = results._view.study
    specification, fit = study.source.specification, study.analysis.fit
    if structure == structures.finest:
        return specification.text
    sample, subsets, add = fit.sample, specification.exposure.subsets_text, []
    of_subsets, of_kinds = structures.factors(structure)
    if len(of_subsets) < len(sample.subset_names) > 1:
        add.append(f"C({subsets})")
    if any(fitted.stratum.compositions.shape[1] > 1 for fitted in fit.strata):
        splits = [subsets] * bool(subsets) + ["tie"] * bool(sample.exposure_map.kinds)
        add += [f"count(by={by})" for by in splits] or ["count()"]
    changes: dict[str, str | None] = {} if len(of_subsets) > 1 else {"subsets": None}
    merged = _merged(study.source.merged, (*(of_subsets if not changes else ()), *of_kinds))
    changes["merge"] = repr(merged) if merged else None
    if not structure:
        changes |= {"measure": '"none"', "bins": None, "given": None}
    return specification.rewrite(exposure=changes, add=add)


def _merged(levels: dict[str, list[str]], structure: Structure) -> dict[str, list[str]]:
    """A ``merge=`` for the structure, in the column's own levels if the formula merged some."""
    merged = {
        "_".join(part): [level for name in part for level in levels.get(name, [name])]
        for part in structure
    }
    return {name: members for name, members in merged.items() if len(members) > 1}
