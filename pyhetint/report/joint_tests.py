"""The summary's joint tests. One with too many restrictions gives way to the linear one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation import nulls
from pyhetint.estimation.cells import KINDS, axis_word
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.totals import share_compared
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.report.study import View

# A test of more restrictions than this is slow, and has little power.
_MOST_RESTRICTIONS = 100
# Below this share of the treated units, a test of direct effects says how few it covers.
_FEW_COMPARED = 0.25
_NO_DIRECT, _NO_TOTAL = "No direct effect", "No total effect"
_NO_CELLS = "No cells with support bear on it."


class _Hypothesis(NamedTuple):
    title: str
    build: Callable[..., nulls.Null]
    arguments: tuple[Any, ...] = ()


def standard_tests(view: View) -> dict[str, JointTest | str]:
    """The joint tests that apply to the formula, each with its result or why it has none."""
    found = {each: _in_cells(view, each) for each in _hypotheses(view)}
    # The linear tests come last, so that they share one scoring of the line.
    tests = {each.title: _or_in_line(view, each, *first) for each, first in found.items()}
    if isinstance(direct := tests.get(_NO_DIRECT), JointTest):
        tests[_NO_DIRECT] = _with_caveat(view, direct)
    if any(term.effect == "total" for term in view.estimates.terms):
        # A note has already said why the other effects have no cells.
        tests = {title: test for title, test in tests.items() if test is not _NO_CELLS}
        try:
            tests[_NO_TOTAL] = _no_total(view)
        except SupportError as error:
            tests[_NO_TOTAL] = str(error)
    return tests


def _hypotheses(view: View) -> Iterator[_Hypothesis]:
    sample = view.study.analysis.fit.sample
    exposure_map = sample.exposure_map
    yield _Hypothesis(_NO_DIRECT, nulls.no_direct_effect)
    if len(sample.exposure):
        yield _Hypothesis("No spillover", nulls.no_spillover)
    # Shares and bins do not add up across axes, so they have no such test.
    if len(sample.exposure) > 1 and exposure_map.measure != "share" and not exposure_map.binned:
        title = f"Interference the same from every {axis_word(sample)}"
        yield _Hypothesis(title, nulls.mergeable, (read_partition(sample, None, "subsets"),))
    if len(sample.subset_names) > 1:
        kinds = tuple(KINDS["ade"] + KINDS["ase"])
        yield _Hypothesis("Effects the same for every subset", nulls.same_across_subsets, (kinds,))


def _in_cells(view: View, hypothesis: _Hypothesis) -> tuple[JointTest | str, str]:
    """The test on the effects shown, or why there is none; and why a linear one might serve."""
    estimates, why = view.estimates, "no cells bear on it"
    of_cells = estimates.kind != "linear"
    if of_cells and view.brief is not view and len(estimates.terms) > _MOST_RESTRICTIONS:
        return "The cells are too many: call the test itself.", "the cells are too many"
    try:
        null = view.null(hypothesis.build, *hypothesis.arguments)
        if not (count := len(null.equalities)):
            return _NO_CELLS, why
        why = f"{count:,} restrictions are too many"
        if of_cells and count > _MOST_RESTRICTIONS:
            return f"It has {count:,} restrictions: call the test itself.", why
        return view.study.analysis.test(null, "wald", seed=0), why
    except SupportError as error:
        return str(error), why


def _or_in_line(
    view: View, hypothesis: _Hypothesis, first: JointTest | str, why: str
) -> JointTest | str:
    """A test with more restrictions than degrees of freedom has too many: it has little power."""
    test = first if isinstance(first, JointTest) else None
    if view.estimates.kind == "linear" or (test is not None and test.df_denom >= test.df_num):
        return first
    with suppress(PyhetintError):
        null = view.brief.linear_null(hypothesis.build, *hypothesis.arguments)
        if null.equalities and (test is None or len(null.equalities) < test.df_num):
            view.study.analysis.estimate(view.brief.linear_plan)
            linear = view.study.analysis.test(null, "wald", seed=0)
            note = f"In the linear summary, since {why}. {linear.note}"
            return replace(linear, note=note.strip())
    return first


def _with_caveat(view: View, test: JointTest) -> JointTest:
    """Say so where the cells that show direct effects leave out nearly all of the treated."""
    if view.estimates.kind != "cells" or "linear summary" in test.null:
        return test
    if (share := share_compared(view.study.analysis.support)) >= _FEW_COMPARED:
        return test
    note = f"Its cells hold only {share:.1%} of the treated units: see total() for the others."
    return replace(test, note=f"{test.note} {note}".strip())


def _no_total(view: View) -> JointTest:
    estimates = view.estimates
    rows = [k for k, term in enumerate(estimates.terms) if term.effect == "total"]
    contrasts, values = estimates.contrasts[rows], estimates.values[rows]
    return Restrictions("no total effect", estimates.basis, contrasts, values).wald()
