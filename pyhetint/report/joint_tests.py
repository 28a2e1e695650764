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
from pyhetint.inference.joint import JointTest, Restrictions
from pyhetint.report.study import View

# A test of more restrictions than this is slow, and one with fewer degrees of freedom powerless.
_MOST_RESTRICTIONS = 400
_FEWEST_DEGREES = 10


def standard_tests(view: View) -> Iterator[tuple[str, JointTest | str]]:
    """The joint tests that apply to the formula, each with its result or why it has none."""
    sample = view.study.analysis.fit.sample
    tests: dict[str, Callable[[], JointTest]] = {
        "No direct effect": lambda: _test(view, nulls.no_direct_effect)
    }
    if len(sample.exposure):
        tests["No spillover"] = lambda: _test(view, nulls.no_spillover)
    if any(term.effect == "total" for term in view.estimates.terms):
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
            yield title, str(error)


def _test(view: View, build: Callable[..., nulls.Null], *arguments: Any) -> JointTest:
    analysis, null = view.study.analysis, view.null(build, *arguments)
    if view.estimates.kind == "linear":
        return analysis.test(null, "wald", seed=0)
    count, test = len(null.equalities), None
    failure = SupportError(f"It has {count:,} restrictions: call the test itself.")
    if count <= _MOST_RESTRICTIONS:
        try:
            test = analysis.test(null, "wald", seed=0)
        except SupportError as error:
            failure = error
    if test is not None and test.df_denom >= min(_FEWEST_DEGREES, test.df_num):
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


def _no_total(view: View) -> JointTest:
    estimates = view.estimates
    rows = [k for k, term in enumerate(estimates.terms) if term.effect == "total"]
    contrasts, values = estimates.contrasts[rows], estimates.values[rows]
    return Restrictions("no total effect", estimates.basis, contrasts, values).wald()
