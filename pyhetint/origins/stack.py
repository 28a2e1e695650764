"""Several results on the same data, with one covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from pyhetint._types import Ints, Note
from pyhetint.errors import PyhetintError, SupportError, check_choice
from pyhetint.estimation.plan import make_label
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.inference.stacking import stack_estimates, stack_restrictions
from pyhetint.origins.origin import NullOf, Origin, Planner
from pyhetint.report.side_by_side import plot_intervals, summarize_stack
from pyhetint.report.study import View
from pyhetint.report.summary import Summary

_SCALED = (
    "Each fit keeps its own variances. The covariances between fits come from their influence "
    "values, scaled to those variances."
)


class _NoSuchMember(PyhetintError, KeyError):
    __str__ = Exception.__str__


@dataclass(frozen=True, eq=False)
class Stack(Origin):
    """Named ``members``.

    Attributes
    ----------
    groups, places
        The error groups of all members, and each member's positions among them.
    left_out
        Notes on members that have none of these effects.
    """

    members: dict[str, Origin]
    groups: pd.Index
    places: dict[str, Ints]
    left_out: tuple[Note, ...] = ()

    @cached_property
    def estimates(self) -> Estimates:
        members = {name: member.view.estimates for name, member in self.members.items()}
        return stack_estimates(members, [self.places[name] for name in members])

    @property
    def view(self) -> View:
        first = next(iter(self.members.values())).view
        return replace(first, estimates=self.estimates, main=False)

    @property
    def fits(self) -> tuple[View, ...]:
        return tuple(fit for member in self.members.values() for fit in member.fits)

    @property
    def notes(self) -> tuple[Note, ...]:
        """A note that all members have stands once; any other names those that have it."""
        having: dict[Note, list[str]] = {}
        for name, member in self.members.items():
            for note in dict.fromkeys(member.notes):
                having.setdefault(note, []).append(name)
        notes = [
            note if len(names) == len(self.members) else _of(", ".join(names), note)
            for note, names in having.items()
        ]
        kinds = {fit.study.analysis.variance.cov_type for fit in self.fits}
        scaled = kinds & {"bootstrap", "plugin", "matching"}
        return (*self.left_out, *notes, *[Note(_SCALED)] * bool(scaled))

    @property
    def columns(self) -> dict[str, Origin]:
        return {
            f"{name}.{inner}" if inner else name: column
            for name, member in self.members.items()
            for inner, column in member.columns.items()
        }

    def only_fit(self, what: str) -> View:
        raise PyhetintError(
            f"{what} is about one fit, and these results stack {len(self.members)}. Take one "
            f"first, as in results[{next(iter(self.members))!r}]."
        )

    def member(self, name: str) -> Origin:
        label = make_label(str(name).strip(), None, ())
        if label not in self.members:
            why = [note.text for note in self.left_out if note.text.startswith(f"{label} is ")]
            raise _NoSuchMember(*why or [f"{name!r} is not among {', '.join(self.members)}."])
        return self.members[label]

    def each(self, change: Callable[[Origin], Origin]) -> Stack:
        """The stack of the changed members, less those that lack the support."""
        members, failures = {}, {}
        for name, member in self.members.items():
            try:
                members[name] = change(member)
            except SupportError as error:
                failures[name] = error
        if not members:
            raise next(iter(failures.values()))
        return replace(self, members=members, left_out=left_out_notes(failures))

    def derive(self, planner: Planner) -> Stack:
        return self.each(lambda member: member.derive(planner))

    def restrictions(self, null: NullOf) -> Restrictions:
        each = [member.restrictions(null) for member in self.members.values()]
        text = f"{each[0].null}, in each of {', '.join(self.members)}"
        return stack_restrictions(text, each, [self.places[name] for name in self.members])

    def test(self, null: NullOf, method: str, seed: int) -> JointTest:
        check_choice("method", method, ("wald", "bonferroni", "split"))
        if method == "split":
            self.only_fit('method="split"')
        restrictions = self.restrictions(null)
        return restrictions.wald() if method == "wald" else restrictions.bonferroni()

    def tidy(self, alpha: float, joint: bool = False) -> pd.DataFrame:
        estimates = self.estimates
        each = {name: column.tidy(alpha) for name, column in self.columns.items()}
        rows = pd.concat(each, names=["member"]).reset_index(level="member").reset_index(drop=True)
        margin = estimates.margins(alpha, joint)
        rows = rows.assign(
            term=list(estimates.labels),
            conf_low=estimates.values - margin,
            conf_high=estimates.values + margin,
        )
        return rows[[*rows.columns[1:], "member"]]

    def influence(self) -> pd.DataFrame:
        values = self.estimates.influence.T[: len(self.groups)]
        return pd.DataFrame(values, self.groups, list(self.estimates.labels))

    def glance(self) -> pd.DataFrame:
        rows = {name: column.glance().iloc[0] for name, column in self.columns.items()}
        return pd.DataFrame([{**row, "member": name} for name, row in rows.items()])

    def summary(self, options: Mapping[str, Any]) -> Summary:
        columns = {name: column.column for name, column in self.columns.items()}
        return summarize_stack(self.view, columns, self.notes, **options)

    def plot(self, ax: Any, options: Mapping[str, Any]) -> Any:
        rows = self.tidy(options["alpha"], options["joint"])
        series = {
            str(name): own.assign(term=own["term"].str.slice(len(str(name)) + 1))
            for name, own in rows.groupby("member", sort=False)
        }
        return plot_intervals(ax, series, options)


def member_names(given: Iterable[object]) -> list[str]:
    """Names as labels can hold them."""
    names = [make_label(str(name).strip(), None, ()) for name in given]
    if len(set(names)) < len(names) or "" in names:
        raise PyhetintError(f"Stacked results need different names, and these are {names}.")
    return names


def left_out_notes(failures: Mapping[str, SupportError]) -> tuple[Note, ...]:
    return tuple(Note(f"{name} is left out. {why}", serious=True) for name, why in failures.items())


def _of(names: str, note: Note) -> Note:
    return replace(note, text=f"{names}: {note.text}")
