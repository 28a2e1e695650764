"""Carrying out plans and tests on one fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyhetint._types import Floats, Note
from pyhetint.errors import SupportError, check_choice, listing
from pyhetint.estimation.absorbed import check_identified, identified_plan
from pyhetint.estimation.components import Component, combine
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.nulls import Null
from pyhetint.estimation.plan import Estimand, Plan, Term
from pyhetint.estimation.support import Support
from pyhetint.inference.covariance import Scored, Variance, estimate_basis
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.inference.split import fit_halves, split_test

# Leaving out more than this share of an effect's weight is worth a warning.
_MUCH_OMITTED = 0.1


class Analysis:
    """A fit and a variance estimator. It keeps its first and latest bases, and its last halves."""

    def __init__(self, fit: Fit, variance: Variance) -> None:
        self.fit, self.variance, self.support = fit, variance.linked(fit), Support(fit)
        self._bases: list[Scored] = []
        self._halves: dict[int, list[Support]] = {}

    def evaluate(self, plan: Plan) -> Estimates:
        """Estimate all of a plan's effects, with or without sampling error."""
        return self._evaluate(plan)[0]

    def estimate(self, plan: Plan) -> Estimates:
        """Estimate a plan's effects. One that turns out to have no sampling error is skipped."""
        plan = identified_plan(self.fit, plan)
        found, scored = self._evaluate(plan)
        varies = found.basis.variances(found.contrasts) > 0
        estimands = [each for each, keep in zip(plan.estimands, varies, strict=True) if keep]
        reason = "it has no sampling error: the outcome or the model fixes it exactly"
        fixed = [(plan.estimands[k].term, reason) for k in np.flatnonzero(~varies)]
        _need_effects(estimands, [*fixed, *plan.skipped])
        _need_distinct_labels(estimands)
        if fixed:
            found = found.take(np.flatnonzero(varies))
        notes = (*plan.notes, *scored.notes, *_notes(estimands, found.contrasts, scored))
        return replace(found, skipped=(*plan.skipped, *fixed), notes=notes)

    def restrictions(self, null: Null) -> Restrictions:
        """A null hypothesis as contrasts in a basis."""
        _need_equalities(null)
        check_identified(self.fit, null)
        forms = [combine((1.0, left), (-1.0, right)) for left, right in null.equalities]
        scored = self._scored(component for form in forms for component in form)
        basis, contrasts = scored.basis, scored.contrasts(forms)
        return Restrictions(null.text, basis, contrasts, contrasts @ basis.values)

    def test(self, null: Null, method: str, seed: int) -> JointTest:
        check_choice("method", method, ("wald", "bonferroni", "split"))
        if method != "split":
            restrictions = self.restrictions(null)
            return restrictions.wald() if method == "wald" else restrictions.bonferroni()
        _need_equalities(null)
        check_identified(self.fit, null)
        if self.variance.links and self.variance.links.kernel is not None:
            raise SupportError('The links keep the two halves dependent. Use method="wald".')
        self._halves = {seed: self._halves.get(seed) or fit_halves(self.fit, seed)}
        return split_test(self._halves[seed], self.variance, null)

    def _evaluate(self, plan: Plan) -> tuple[Estimates, Scored]:
        estimands = plan.estimands
        _need_effects(estimands, plan.skipped)
        scored = self._scored(c for estimand in estimands for c in estimand.components())
        known = dict(zip(scored.components, scored.basis.values.tolist(), strict=True))
        values, forms = zip(*(each.linearize(known) for each in estimands), strict=True)
        estimates = Estimates(
            plan.kind,
            plan.axes,
            tuple(each.term for each in estimands),
            np.array(values),
            scored.contrasts(forms),
            scored.basis,
            np.array([each.n_clusters for each in estimands]),
            np.array([max(each.omitted, 0.0) for each in estimands]),
            tuple(plan.skipped),
            (*plan.notes, *scored.notes),
        )
        return estimates, scored

    def _scored(self, components: Iterable[Component]) -> Scored:
        wanted = dict.fromkeys(components)
        for scored in self._bases:
            if wanted.keys() <= scored.components.keys():
                return scored
        self._bases[1:] = [estimate_basis(self.fit, self.variance, list(wanted))]
        return self._bases[-1]


def _need_equalities(null: Null) -> None:
    if not null.equalities:
        clause = f"there is {null.text}" if null.text.startswith("no ") else null.text
        raise SupportError(f"No cells with support bear on whether {clause}.")


def _need_effects(estimands: Sequence[Estimand], skipped: Sequence[tuple[Term, str]]) -> None:
    if estimands:
        return
    if not skipped:
        raise SupportError(
            "No such effect is possible: no averaged unit could be in its cells, given its "
            "neighbours and any known design. Where a design fixes the number treated in a "
            "cluster, own treatment fixes the count: use bins= that keep both arms in one bin. "
            "Where nobody is treated at the baseline, as in a pure control, choose another with "
            "baseline=."
        )
    reasons = "; ".join(f"{term.label}: {reason}" for term, reason in skipped[:3])
    more = f"; and {len(skipped) - 3:,} more" if len(skipped) > 3 else ""
    raise SupportError(
        f"No effect can be estimated ({reasons}{more}). Where cells are thin, group exposures "
        'with bins= or measure="any", use fewer subsets, or lower min_clusters.'
    )


def _need_distinct_labels(estimands: Sequence[Estimand]) -> None:
    seen = set()
    for label in (estimand.term.label for estimand in estimands):
        if label in seen:
            raise SupportError(f"Two effects would be labelled {label}. Rename a subset or group.")
        seen.add(label)


def _notes(estimands: Sequence[Estimand], contrasts: Floats, scored: Scored) -> list[Note]:
    notes = []
    if partial := [each for each in estimands if each.omitted > 1e-12]:
        partial.sort(key=lambda each: -each.omitted)
        shares = listing([f"{_percent(each.omitted)} in {each.term.label}" for each in partial])
        text = f"Cells without support were left out. Their share of the weight: {shares}."
        notes.append(Note(text, serious=partial[0].omitted > _MUCH_OMITTED))
    # An effect is at risk when such cells hold a real part of its contrast.
    risk = np.abs(contrasts[:, scored.poor_overlap]).sum(axis=1)
    if poor := [estimands[k].term.label for k in np.flatnonzero(risk > 0.1).tolist()]:
        text = (
            f"Poor overlap for {listing(poor)}: a few units, or units unlike the rest, carry a "
            "cell. See diagnostics(), and consider trim=, bins= or a narrower focal=."
        )
        notes.append(Note(text, serious=True))
    return notes + scored.basis.doubts(contrasts, [each.term.label for each in estimands])


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 5e-4 else "under 0.1%"
