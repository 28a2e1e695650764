"""Everything that a report can draw on: the data, the call, the fit and the effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import DataError, SupportError, check_choice
from pyhetint.estimation import nulls
from pyhetint.estimation.cells import KINDS, Levels, axis_word, read_exposure
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.population import EVERYONE, Scope
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.joint import JointTest
from pyhetint.sample.error_groups import ErrorGroups
from pyhetint.sample.source import Source

_MAX_GROUPS = 100


@dataclass(frozen=True, eq=False)
class Study:
    """One call of ``fit()``.

    Attributes
    ----------
    options
        The model's arguments that differ from their defaults, as source text.
    groups
        What the errors are clustered by, if not by the formula's cluster.
    notes
        On the data and the models; a table adds those on its own effects.
    """

    source: Source
    analysis: Analysis
    options: dict[str, str]
    groups: ErrorGroups | None
    notes: tuple[Note, ...]

    @property
    def nobs(self) -> int:
        return len(self.analysis.fit.unit_group)

    @property
    def n_clusters(self) -> int:
        sample = self.analysis.fit.sample
        return int(np.count_nonzero(np.bincount(sample.cluster[sample.averaged])))


@dataclass(frozen=True, eq=False)
class Selection:
    """Whom a table is about: the levels of ``by=``, if any, and whether only the treated.

    ``by_subset`` records that ``by=`` was the subsets' own column, which adds no groups.
    ``baseline`` is what spillovers are measured against, if not the lowest exposure.
    """

    by_name: str | None = None
    scopes: tuple[Scope, ...] = (EVERYONE,)
    by_subset: bool = False
    notes: tuple[Note, ...] = ()
    baseline: Levels | None = None

    @property
    def treated(self) -> bool:
        return self.scopes[0].treated


def select(
    study: Study, current: Selection, by: Any, target: str | None, baseline: Any
) -> Selection:
    """The selection that an estimand's arguments make; ``None`` keeps the current choice."""
    check_choice("target", target, (None, "all", "treated"))
    treated = current.treated if target is None else target == "treated"
    selection = current if by is None else replace(_by(study, by), baseline=current.baseline)
    if baseline is not None:
        levels = read_exposure(study.analysis.fit.sample, baseline, "baseline")
        selection = replace(selection, baseline=levels)
    if treated == selection.treated:
        return selection
    return replace(selection, scopes=tuple(replace(s, treated=treated) for s in selection.scopes))


def _by(study: Study, by: Any) -> Selection:
    sample = study.analysis.fit.sample
    name = str(by if isinstance(by, str) else getattr(by, "name", None) or "group")
    labels = study.source.levels(by, "by=")
    codes = labels.codes
    averaged = codes[sample.position[sample.averaged]]
    subset = sample.subset[sample.averaged]
    present = np.unique(averaged[averaged >= 0])
    if not 0 < len(present) <= _MAX_GROUPS:
        raise DataError(
            f"by= needs 1 to {_MAX_GROUPS} groups, and {name!r} has {len(present):,} among the "
            "averaged units. Cut a continuous column into groups first, with pandas.qcut."
        )
    levels = labels.names
    own = np.array([*levels, ""])[averaged] == np.array(sample.subset_names)[subset]
    if own.all():
        return Selection(by_subset=True)
    notes = []
    if absent := np.count_nonzero(averaged < 0):
        notes.append(Note(f"{absent:,} units lack {name!r} and are in no group."))
    scopes = tuple(Scope(levels[code], codes == code) for code in present)
    return Selection(name, scopes, notes=tuple(notes))


@dataclass(frozen=True, eq=False)
class View:
    """A table of effects in its context. ``main`` marks the ADEs and ASEs that ``fit()`` gave."""

    study: Study
    estimates: Estimates
    selection: Selection
    main: bool

    @property
    def notes(self) -> tuple[Note, ...]:
        return (
            *self.study.notes,
            *self.selection.notes,
            *self.estimates.notes,
            *self.estimates.fragile,
        )

    def standard_tests(self) -> Iterator[tuple[str, JointTest | str]]:
        """The joint tests that apply to the formula, each with its result or why it has none."""
        analysis, scopes = self.study.analysis, self.selection.scopes
        support, sample = analysis.support, analysis.fit.sample
        tests: dict[str, Callable[[], nulls.Null]] = {
            "No direct effect": partial(nulls.no_direct_effect, support, scopes)
        }
        if len(sample.exposure):
            tests["No spillover"] = partial(nulls.no_spillover, support, scopes)
        if len(sample.exposure) > 1:
            tests[f"Interference the same from every {axis_word(sample)}"] = lambda: (
                nulls.mergeable(support, scopes, read_partition(sample, None, "subsets"))
            )
        if len(sample.subset_names) > 1:
            tests["Effects the same for every subset"] = partial(
                nulls.same_across_subsets, support, scopes, KINDS["ade"] + KINDS["ase"]
            )
        for title, null in tests.items():
            try:
                yield title, analysis.test(null(), "wald", seed=0)
            except SupportError as error:
                yield title, str(error)
