"""Linear hypotheses as users write them: strings over the labels, arrays, or pairs of arrays."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, nearest

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(r"[^\W\d][\w.]*(\([^()]*\))?")


class Hypothesis(NamedTuple):
    """``matrix @ params = values``, and the same in words."""

    matrix: Floats
    values: Floats
    text: str


def read_hypothesis(given: Any, labels: Sequence[str], skipped: dict[str, str]) -> Hypothesis:
    """Read any form that statsmodels accepts. ``skipped`` explains labels that are absent."""
    from patsy import DesignInfo, PatsyError

    if isinstance(given, list | tuple) and given and all(isinstance(g, str) for g in given):
        given = ", ".join(given)
    elif isinstance(given, dict):
        given = ", ".join(f"{label} = {value}" for label, value in given.items())
    # Labels hold commas and brackets, so patsy sees plain stand-ins.
    plain = [f"effect{position}_" for position in range(len(labels))]
    try:
        written = _substitute(given, labels, plain, skipped) if isinstance(given, str) else given
        constraint = DesignInfo(plain).linear_constraint(written)
    except PyhetintError:
        raise
    except (PatsyError, ValueError, TypeError, ZeroDivisionError) as error:
        raise PyhetintError(
            f"The hypothesis {given!r} cannot be read. Write linear equations in the labels, such "
            f'as "{labels[0]} = 0", separated by commas, or give an array with {len(labels)} '
            "columns."
        ) from error
    matrix, values = constraint.coefs, constraint.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise PyhetintError(f"The hypothesis {given!r} has a value that is not finite.")
    text = given if isinstance(given, str) else _spell(matrix, values, labels)
    return Hypothesis(matrix, values, text)


def _substitute(
    text: str, labels: Sequence[str], plain: Sequence[str], skipped: dict[str, str]
) -> str:
    known = sorted([*labels, *skipped], key=len, reverse=True)
    spaced = [re.sub(r"(,|\\[()/])", r"\\s*\1\\s*", re.escape(label)) for label in known]
    pattern = re.compile("|".join(rf"`?({each})`?(?![\w(])" for each in spaced))
    pieces, at = [], 0
    while at < len(text):
        if found := pattern.match(text, at):
            label = known[(found.lastindex or 1) - 1]
            if label in skipped:
                raise PyhetintError(f"{label} was not estimated: {skipped[label]}.")
            pieces.append(f" {plain[labels.index(label)]} ")
        elif found := _NUMBER.match(text, at):
            pieces.append(found[0])
        elif found := _WORD.match(text, at):
            meant = nearest(found[0], labels)
            raise PyhetintError(f"There is no effect {found[0]!r}. The nearest is {meant!r}.")
        else:
            pieces.append(text[at])
        at = found.end() if found else at + 1
    return "".join(pieces)


def _spell(matrix: Floats, values: Floats, labels: Sequence[str]) -> str:
    equations = []
    for row, value in zip(matrix, values, strict=True):
        terms = [
            f"{'-' if row[k] < 0 else '+'} {abs(row[k]):g}*".replace(" 1*", " ") + labels[k]
            for k in np.flatnonzero(row).tolist()
        ]
        equations.append(f"{' '.join(terms).removeprefix('+ ')} = {value:g}")
    return ", ".join(equations)
