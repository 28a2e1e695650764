"""Everything that a report can draw on: the data, the call, the fit and the effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhetint._types import Note
from pyhetint.errors import DataError, SupportError, check_choice
from pyhetint.estimation.cells import Levels, read_exposure
from pyhetint.estimation.linear.linear import plan_linear
from pyhetint.estimation.linear.on_the_line import IN_COEFFICIENTS
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.plan import Plan
from pyhetint.estimation.population import EVERYONE, Scope
from pyhetint.estimation.totals import treated_as_wholes
from pyhetint.inference.analysis import Analysis
from pyhetint.inference.estimates import Estimates
from pyhetint.sample.error_groups import ErrorGroups
from pyhetint.sample.source import Source

_MAX_GROUPS = 100
# With more subsets than this, a summary opens with one line for them all.
_MOST_LINES = 3


class Advice(Note):
    """A note on what to write instead, which comes before all others."""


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
    ``baseline`` is what spillovers are measured against, if not the lowest exposure. ``line`` holds
    the ``spec`` and ``over`` of the linear summary.
    """

    by_name: str | None = None
    scopes: tuple[Scope, ...] = (EVERYONE,)
    by_subset: bool = False
    notes: tuple[Note, ...] = ()
    baseline: Levels | None = None
    line: tuple[str | None, str | None] = (None, None)

    @property
    def treated(self) -> bool:
        return self.scopes[0].treated


def select(
    study: Study, current: Selection, by: Any, target: str | None, baseline: Any
) -> Selection:
    """The selection that an estimand's arguments make; ``None`` keeps the current choice."""
    check_choice("target", target, (None, "all", "treated"))
    treated = current.treated if target is None else target == "treated"
    selection = current
    if by is not None:
        selection = replace(_by(study, by), baseline=current.baseline, line=current.line)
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
        estimates = self.estimates
        notes = (*self.study.notes, *self.selection.notes, *estimates.notes, *estimates.fragile)
        return tuple(sorted(notes, key=lambda note: not isinstance(note, Advice)))

    @cached_property
    def linear_plan(self) -> Plan:
        """The linear summary of the same units, in the form that was last asked for."""
        selection = self.selection
        return plan_linear(self.study.analysis.support, selection.scopes, *selection.line)

    @property
    def brief(self) -> View:
        """These effects with the line that a summary uses: for many subsets, one for them all."""
        few = len(self.study.analysis.support.subsets) <= _MOST_LINES
        return self if few or self.estimates.kind == "linear" else self._pooled

    @cached_property
    def _pooled(self) -> View:
        return replace(self, selection=replace(self.selection, line=(None, "subset")))

    @cached_property
    def opening(self) -> Estimates | None:
        """The linear summary that a summary opens with, unless half of it would be skipped."""
        analysis = self.study.analysis
        if not self.main or self.estimates.kind == "linear" or not self.estimates.axes:
            return None
        if treated_as_wholes(analysis.fit.sample):
            return None
        try:
            plan = self.brief.linear_plan
            return analysis.estimate(plan) if len(plan.estimands) > len(plan.skipped) else None
        except SupportError:
            return None

    def null(self, build: Callable[..., Null], *arguments: Any) -> Null:
        """A named null hypothesis: in the cells or, for a linear summary, in its coefficients."""
        if self.estimates.kind == "linear" and build in IN_COEFFICIENTS:
            return self.linear_null(build, *arguments)
        return build(self.study.analysis.support, self.selection.scopes, *arguments)

    def linear_null(self, build: Callable[..., Null], *arguments: Any) -> Null:
        """What a named null hypothesis implies for the linear summary."""
        stray = self.estimates.kind != "linear" and treated_as_wholes(
            self.study.analysis.fit.sample
        )
        if build not in IN_COEFFICIENTS or stray:
            raise SupportError("This hypothesis has no counterpart in the linear summary.")
        return IN_COEFFICIENTS[build](self.study.analysis.support, self.linear_plan, *arguments)
