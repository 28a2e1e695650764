"""The summary's joint tests. One with too many restrictions gives way to the linear one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation import nulls
from pyhetint.estimation.cells import KINDS, axis_word
from pyhetint.estimation.partition import read_partition
from pyhetint.estimation.totals import share_compared
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.report.study import View

# A test of more restrictions than this is slow.
_MOST_RESTRICTIONS = 400
# Below this share of the treated units, a test of direct effects says how few it covers.
_FEW_COMPARED = 0.25


class _NoCells(SupportError):
    """A hypothesis on which no cell bears."""


def standard_tests(view: View) -> Iterator[tuple[str, JointTest | str]]:
    """The joint tests that apply to the formula, each with its result or why it has none."""
    sample = view.study.analysis.fit.sample
    tests: dict[str, Callable[[], JointTest]] = {"No direct effect": lambda: _no_direct(view)}
    if len(sample.exposure):
        tests["No spillover"] = lambda: _test(view, nulls.no_spillover)
    if totals := any(term.effect == "total" for term in view.estimates.terms):
        tests["No total effect"] = lambda: _no_total(view)
    if len(sample.exposure) > 1:
        tests[f"Interference the same from every {axis_word(sample)}"] = lambda: _test(
            view, nulls.mergeable, read_partition(sample, None, "subsets")
        )
    if len(sample.subset_names) > 1:
        tests["Effects the same for every subset"] = lambda: _test(
            view, nulls.same_across_subsets, KINDS["ade"] + KINDS["ase"]
        )
    for title, test in tests.items():
        try:
            yield title, test()
        except SupportError as error:
            # Beside total effects, a note has already said why the others have no cells.
            if not isinstance(error, _NoCells):
                yield title, str(error)
            elif not totals:
                yield title, "No cells with support bear on it."


def _test(view: View, build: Callable[..., nulls.Null], *arguments: Any) -> JointTest:
    """A test with more restrictions than degrees of freedom has too many: it has little power."""
    analysis, null = view.study.analysis, view.null(build, *arguments)
    if view.estimates.kind == "linear":
        return analysis.test(null, "wald", seed=0)
    count, test = len(null.equalities), None
    failure = SupportError(f"It has {count:,} restrictions: call the test itself.")
    if not count:
        failure = _NoCells()
    elif count <= _MOST_RESTRICTIONS:
        try:
            test = analysis.test(null, "wald", seed=0)
        except SupportError as error:
            failure = error
    if test is not None and test.df_denom >= test.df_num:
        return test
    with suppress(PyhetintError):
        linear = analysis.test(view.linear_null(build, *arguments), "wald", seed=0)
        if test is None or linear.df_num < test.df_num:
            why = f"{count:,} restrictions are too many" if count else "no cells bear on it"
            return replace(
                linear, note=f"In the linear summary, since {why}. {linear.note}".strip()
            )
    if test is None:
        raise failure
    return test


def _no_direct(view: View) -> JointTest:
    """With a caveat where the cells that it tests leave out nearly all of the treated."""
    test = _test(view, nulls.no_direct_effect)
    if view.estimates.kind != "cells" or test.note:
        return test
    if (share := share_compared(view.study.analysis.support)) >= _FEW_COMPARED:
        return test
    note = f"Its cells hold only {share:.1%} of the treated units: see total() for the others."
    return replace(test, note=note)


def _no_total(view: View) -> JointTest:
    estimates = view.estimates
    rows = [k for k, term in enumerate(estimates.terms) if term.effect == "total"]
    contrasts, values = estimates.contrasts[rows], estimates.values[rows]
    return Restrictions("no total effect", estimates.basis, contrasts, values).wald()
