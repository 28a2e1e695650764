"""One effect, or combination of effects, over another."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Note
from pyhetint.errors import PyhetintError, SupportError, listing
from pyhetint.estimation.plan import Term
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.hypotheses import read_hypothesis
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.inference.ratios import WEAK, divide, strength
from pyhetint.origins.origin import NullOf, Origin, Planner
from pyhetint.report.ratio_tables import is_weak_note, summarize_ratios, weak_note
from pyhetint.report.side_by_side import plot_intervals
from pyhetint.report.study import View
from pyhetint.report.summary import Summary


@dataclass(frozen=True, eq=False)
class Ratio(Origin):
    """Ratios of a ``parent``'s effects. Further estimands and named tests are the parent's."""

    parent: Origin
    estimates: Estimates

    @property
    def view(self) -> View:
        return replace(self.parent.view, estimates=self.estimates, main=False)

    @property
    def fits(self) -> tuple[View, ...]:
        return self.parent.fits

    @property
    def notes(self) -> tuple[Note, ...]:
        # The parent's own denominators are not those shown here.
        inherited = [note for note in self.parent.notes if not is_weak_note(note)]
        return (*inherited, *self.estimates.notes)

    def only_fit(self, what: str) -> View:
        raise PyhetintError(f"{what} is not defined for a ratio. Use it on the ratio's two parts.")

    def derive(self, planner: Planner) -> Origin:
        return self.parent.derive(planner)

    def restrictions(self, null: NullOf) -> Restrictions:
        return self.parent.restrictions(null)

    def test(self, null: NullOf, method: str, seed: int) -> JointTest:
        return self.parent.test(null, method, seed)

    def influence(self) -> pd.DataFrame:
        groups = self.parent.influence().index
        values = self.estimates.influence.T[: len(groups)]
        return pd.DataFrame(values, groups, list(self.estimates.labels))

    def glance(self) -> pd.DataFrame:
        return self.parent.glance().assign(n_effects=len(self.estimates.labels), n_skipped=0)

    def summary(self, options: Mapping[str, Any]) -> Summary:
        return summarize_ratios(self.view, self.fits, self.notes, **options)

    def plot(self, ax: Any, options: Mapping[str, Any]) -> Any:
        return plot_intervals(ax, {"": self.tidy(options["alpha"], options["joint"])}, options)


def find_ratio(parent: Origin, numerator: Any, denominator: Any, name: str | None) -> Ratio:
    estimates = parent.view.estimates
    top, above = _combination(estimates, numerator, "numerator")
    bottom, below = _combination(estimates, denominator, "denominator")
    if bottom @ np.append(estimates.values, 1.0) == 0:
        raise SupportError(f"The denominator {below} is exactly zero. Divide by another effect.")
    label = f"{above}/{below}" if name is None else str(name)
    ratios = divide(estimates, [Term(label, "ratio")], top[None], bottom[None])
    if not ratios.errors[0] > 0:
        raise SupportError(f"{above}/{below} is a constant, with no sampling error.")
    used = (top[:-1] != 0) | (bottom[:-1] != 0)
    notes = (*ratios.notes, *weak_note(ratios, "denominator"), *_weak_parts_note(estimates, used))
    return Ratio(parent, replace(ratios, kind="ratio", axes=(), notes=notes))


def _weak_parts_note(estimates: Estimates, used: Bools) -> list[Note]:
    """Fieller's set takes a ratio's parts to be normal, which ratios with a weak stage are not."""
    weak = [estimates.labels[row] for row in np.flatnonzero(used & (strength(estimates) < WEAK))]
    text = (
        f"This ratio is built on {listing(weak)}, whose own first stage or denominator is weak. "
        "Neither its error nor its Fieller's set allows for that."
    )
    return [Note(text, serious=True)] if weak else []


def _combination(estimates: Estimates, given: Any, option: str) -> tuple[Floats, str]:
    """A combination's coefficients, then its constant; and its text for a label."""
    if isinstance(given, Mapping):
        given = " + ".join(f"{weight} * {label}" for label, weight in given.items())
    skipped = {term.label: reason for term, reason in estimates.skipped}
    matrix, values, text = read_hypothesis(given, estimates.labels, skipped)
    if len(matrix) != 1 or (isinstance(given, str) and "=" in given):
        raise PyhetintError(
            f"The {option} must be one effect or one combination, such as "
            f'"{estimates.labels[0]}" or "2 * {estimates.labels[0]}", and not {given!r}.'
        )
    text = text.removesuffix(" = 0").strip()
    if text not in estimates.labels:
        text = "(" + re.sub(r"\s*([-+*/])\s*", r"\1", text) + ")"
    return np.append(matrix[0], -values[0]), text
