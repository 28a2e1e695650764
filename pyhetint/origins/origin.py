"""What the results object asks of its origin, and the plainest origin: one fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from pyhetint._types import Note
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.plan import Plan
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.report import frames, plots
from pyhetint.report.comparison import TableColumn
from pyhetint.report.study import Selection, View
from pyhetint.report.summary import Summary, summarize

# An estimand and a null hypothesis, as each fit behind some results would state them.
Planner = Callable[[View], tuple[Plan, Selection]]
NullOf = Callable[[View], Null]


class Origin(Protocol):
    """Classes that inherit from this get its answers for effects that ``view`` describes."""

    @property
    def view(self) -> View:
        """The effects, in the context of the first fit behind them."""

    @property
    def fits(self) -> tuple[View, ...]:
        """Every fit behind the effects."""
        return (self.view,)

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.view.notes

    @property
    def columns(self) -> dict[str, Origin]:
        """What a comparison sets side by side, by name."""
        return {"": self}

    @property
    def column(self) -> TableColumn:
        return TableColumn(self.view, self.fits, self.notes, None)

    def only_fit(self, what: str) -> View:
        """The fit, for something that needs exactly one; ``what`` names that in the refusal."""

    def derive(self, planner: Planner) -> Origin:
        """Another estimand from the same fitted models."""

    def restrictions(self, null: NullOf) -> Restrictions: ...

    def test(self, null: NullOf, method: str, seed: int) -> JointTest: ...

    def tidy(self, alpha: float, joint: bool = False) -> pd.DataFrame:
        return frames.tidy(self.view, alpha, joint)

    def influence(self) -> pd.DataFrame:
        return frames.influence(self.view)

    def glance(self) -> pd.DataFrame:
        return frames.glance(self.view)

    def summary(self, options: Mapping[str, Any]) -> Summary:
        return summarize(self.view, **options)

    def plot(self, ax: Any, options: Mapping[str, Any]) -> Any:
        return plots.plot(self.view, ax, **options)


@dataclass(frozen=True, eq=False)
class OneFit(Origin):
    fit: View

    @property
    def view(self) -> View:
        return self.fit

    def only_fit(self, what: str) -> View:
        return self.fit

    def derive(self, planner: Planner) -> OneFit:
        study, (plan, selection) = self.fit.study, planner(self.fit)
        return OneFit(View(study, study.analysis.estimate(plan), selection, main=False))

    def restrictions(self, null: NullOf) -> Restrictions:
        return self.fit.study.analysis.restrictions(null(self.fit))

    def test(self, null: NullOf, method: str, seed: int) -> JointTest:
        return self.fit.study.analysis.test(null(self.fit), method, seed)
