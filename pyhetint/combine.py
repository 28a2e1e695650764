"""Public functions that take several results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyhetint.errors import PyhetintError
from pyhetint.report.comparison import Comparison, set_side_by_side
from pyhetint.report.study import View
from pyhetint.results import Effects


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
        Fitted results or any other `Effects`, as a list or as a dict by column name.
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
    return set_side_by_side(_read_views(results, names), terms, digits, stars, title)


def _read_views(results: Any, names: Sequence[str] | None) -> dict[str, View]:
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
    return {head: each._view for head, each in zip(heads, results, strict=True)}
