"""Public functions that take several results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyhetint.errors import PyhetintError
from pyhetint.origins.same_data import line_up
from pyhetint.origins.stack import member_names
from pyhetint.report.comparison import Comparison, TableColumn, set_side_by_side
from pyhetint.results import Effects


def stack(results: Mapping[str, Effects] | Iterable[Effects]) -> Effects:
    """Join results from the same data, so that a hypothesis can span them.

    The members may differ in outcome, estimator, estimand or sample. Their influence values are
    lined up by the ids of the clusters, or of the groups that the errors are clustered by.

    Parameters
    ----------
    results
        A dict by name. An effect is then labelled ``name.ADE(0)``, and ``stacked["name"]`` is that
        member alone. The members of a list are named ``fit1``, ``fit2`` and so on.

    Examples
    --------
    >>> import pyhetint as phi
    >>> df = phi.simulate.households(500, seed=1).data
    >>> formula = "y ~ z | exposure(cluster) + x"
    >>> both = phi.stack({"ols": phi.ols(formula, df).fit(), "aipw": phi.aipw(formula, df).fit()})
    >>> both.wald_test("ols.ADE(1) = aipw.ADE(1)").df_num
    1
    """
    if isinstance(results, Iterable) and not isinstance(results, Mapping):
        results = {f"fit{number}": each for number, each in enumerate(results, start=1)}
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(each, Effects) for each in results.values())
    ):
        raise PyhetintError(
            'stack() takes fitted results by name, such as {"a": phi.ols(...).fit(), "b": '
            "phi.aipw(...).fit()}."
        )
    names = member_names(results)
    return Effects(line_up({n: r._origin for n, r in zip(names, results.values(), strict=True)}))


def compare(
    results: Iterable[Effects] | Mapping[str, Effects],
    names: Sequence[str] | None = None,
    *,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    digits: int = 3,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    title: str | None = None,
) -> Comparison:
    """Set fits side by side: estimates over their standard errors, with stars.

    Parameters
    ----------
    results
        Fitted results or any other `Effects`, as a list or as a dict by column name. A stack
        gives one column for each member.
    names
        The columns' names; by default they are numbered.
    terms
        The labels to show, in order; by default all that some fit has. A dict also gives the
        name to print for each.
    digits
        Decimals. A column gets more if its standard errors would round to zero.
    stars
        The p-values below which an estimate gets one, two and three stars; empty for none.

    Examples
    --------
    >>> import pyhetint as phi
    >>> df = phi.simulate.households(500, seed=1).data
    >>> fits = [f("y ~ z | exposure(cluster) + x", df).fit() for f in (phi.ols, phi.aipw)]
    >>> phi.compare(fits, terms=["ADE(0)"]).tidy()[["model", "term"]]
      model    term
    0   (1)  ADE(0)
    1   (2)  ADE(0)
    """
    return set_side_by_side(_read_columns(results, names), terms, digits, stars, title)


def _read_columns(results: Any, names: Sequence[str] | None) -> dict[str, TableColumn]:
    if isinstance(results, Mapping):
        results, names = results.values(), list(results) if names is None else names
    results = list(results) if isinstance(results, Iterable) else [results]
    if not results or not all(isinstance(each, Effects) for each in results):
        raise PyhetintError(
            "compare() takes a list of fitted results, such as [phi.ols(...).fit(), "
            "phi.aipw(...).fit()]."
        )
    if not isinstance(names, Iterable | None):
        raise PyhetintError("compare() takes its fits in one list: compare([first, second]).")
    heads = [f"({k + 1})" for k in range(len(results))] if names is None else [*map(str, names)]
    if isinstance(names, str) or not len(set(heads)) == len(heads) == len(results):
        raise PyhetintError(f"names must be a list of {len(results)} different names.")
    alone = names is None and len(results) == 1
    return {
        member if alone and member else f"{head} {member}" if member else head: origin.column
        for head, each in zip(heads, results, strict=True)
        for member, origin in each._origin.columns.items()
    }
