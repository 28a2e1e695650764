"""What ``fit()`` reports: the ADEs and ASEs or, failing those, the nearest thing to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from pyhetint._types import Note
from pyhetint.errors import SupportError, listing
from pyhetint.estimation.absorbed import Unidentified
from pyhetint.estimation.cells import KINDS, entries, plan_entries
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.linear.linear import plan_linear
from pyhetint.estimation.mixtures import plan_quartiles
from pyhetint.estimation.plan import Plan, Term
from pyhetint.estimation.population import EVERYONE
from pyhetint.estimation.support import Support
from pyhetint.estimation.totals import plan_totals, treated_as_wholes
from pyhetint.inference.analysis import Analysis
from pyhetint.report.advice import advise
from pyhetint.report.study import Advice
from pyhetint.sample.rows.roster import explain
from pyhetint.sample.source import Source

_WHOLES = "Whole clusters are treated together, or nearly all are"


def default_plan(analysis: Analysis, source: Source) -> Plan:
    """The first plan that gives an estimate. The analysis keeps the scores that showed it."""
    fit, support = analysis.fit, analysis.support
    plan = _plan_cells(support)
    try:
        estimates = analysis.estimate(plan)
    except SupportError as error:
        for planner in _fallbacks(fit):
            with suppress(SupportError):
                analysis.estimate(plan := planner(support))
                plan.notes += _why_instead(plan, error, fit, source)
                return plan
        parts = [*_likely_causes(fit, source), str(error), explain(source.dropped), source.advice]
        raise SupportError(" ".join(filter(None, parts))) from None
    if sum(_has_arms(fit, term) for term, _ in plan.skipped) > len(estimates.terms):
        plan.notes.append(advise("Most effects lack support.", fit, source))
    return plan


def _why_instead(plan: Plan, error: SupportError, fit: Fit, source: Source) -> Iterator[Note]:
    """Why a fallback stands in for the cells. Coarser ones would not mend fixed effects."""
    if isinstance(error, Unidentified):
        yield Advice(str(error), serious=True)
        return
    yield advise("The cells are too thin.", fit, source)
    if plan.kind == "linear":
        text = (
            "No single cell has the support for an effect, so these are the coefficients of the "
            "linear summary, which uses thin cells too."
        )
        yield Note(text, serious=True)


def _has_arms(fit: Fit, term: Term) -> bool:
    """Whether its subset has the own treatments that an effect needs. If not, no formula helps."""
    names = fit.sample.subset_names
    own = (f for f in fit.strata if (names[f.stratum.subset] or None) == term.subset)
    return ({0, 1} if term.z is None else {term.z}) <= {z for fitted in own for z in fitted.arms}


def _plan_cells(support: Support) -> Plan:
    found = list(entries(support, KINDS["ade"] + KINDS["ase"], [EVERYONE]))
    plan, sample = plan_entries(support, iter(found)), support.fit.sample
    if totals := plan_totals(support, found):
        order = [name or None for name in sample.subset_names]
        plan.estimands = sorted(plan.estimands + totals, key=lambda e: order.index(e.term.subset))
        why = _WHOLES if treated_as_wholes(sample) else "Few or none are untreated at that exposure"
        text = (
            f"Read {listing([each.term.label for each in totals])} as the direct and the spillover "
            f"effect together. {why}: the two can hardly be told apart."
        )
        plan.notes.append(Note(text, serious=not sample.exposure_map.given))
    return plan


def _fallbacks(fit: Fit) -> Iterator[Callable[[Support], Plan]]:
    exposure_map = fit.sample.exposure_map
    if exposure_map.measure == "share" and not exposure_map.binned:
        yield plan_quartiles
    if exposure_map.axes:
        yield partial(plan_linear, scopes=[EVERYONE])


def _likely_causes(fit: Fit, source: Source) -> Iterator[str]:
    """What, other than thin cells, may have left no effect to estimate."""
    if sum(source.dropped.values()) > len(fit.unit_group):
        yield "Most rows are not averaged, for the reasons given last."
    if fit.n_averaged_groups < fit.settings.min_clusters and fit.n_groups < fit.sample.n_clusters:
        yield (
            f"The errors are clustered by only {fit.n_averaged_groups} groups, and each counts "
            "as one cluster: use finer groups in cov_kwds."
        )
    if treated_as_wholes(fit.sample):
        yield f'{_WHOLES}, which allows only their total effect: see measure="none".'
