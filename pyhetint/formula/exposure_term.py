"""The arguments of ``exposure()``."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass

from pyhetint.formula import habits
from pyhetint.formula.expression import Expression, read_expression
from pyhetint.formula.scan import Span

_ARGUMENTS = (
    "cluster",
    "subsets",
    "measure",
    "bins",
    "merge",
    "given",
    "network",
    "unit",
    "directed",
    "rings",
)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)")


@dataclass(frozen=True, eq=False)
class ExposureTerm:
    """The arguments of ``exposure()``; ``cluster`` and ``unit`` may have several parts, or none."""

    span: Span
    written: dict[str, Span]
    cluster: tuple[Expression, ...]
    unit: tuple[Expression, ...]
    subsets: Expression | None
    options: dict[str, Expression]
    given: Expression | None = None

    @property
    def keys(self) -> list[Expression]:
        """The expressions that place a unit among the others."""
        return [*self.cluster, *self.unit, *filter(None, [self.subsets])]

    @property
    def subsets_text(self) -> str | None:
        """The subsets as another term could name them."""
        if self.subsets is None:
            return None
        text = self.subsets.span.text
        return f"`{self.subsets.name}`" if text[0] in "\"'" else text


def read_exposure(span: Span, columns: Collection[str]) -> ExposureTerm:
    written = _arguments(span)
    stated = {name: value for name, value in written.items() if value.text != "None"}
    _check_combination(stated, span)

    def parts(name: str) -> tuple[Expression, ...]:
        spans = stated[name].split(":") if name in stated else []
        return tuple(read_expression(part, columns).column() for part in spans)

    options = {
        name: read_expression(value, columns)
        for name, value in stated.items()
        if name not in ("cluster", "unit")
    }
    subsets, given = (
        options.pop(name).column() if name in options else None for name in ("subsets", "given")
    )
    term = ExposureTerm(span, written, parts("cluster"), parts("unit"), subsets, options, given)
    for key in term.keys:
        # Arithmetic on ids, as in village + household, would quietly merge different clusters.
        if isinstance(key.tree, ast.BinOp | ast.Constant | ast.List | ast.Tuple):
            raise key.span.error(
                "This must be a column. Join two columns of ids as village:household, and put a "
                "calculation inside I()."
            )
    if given is not None and isinstance(given.tree, ast.Constant | ast.List | ast.Tuple):
        raise given.span.error(
            "given= takes one column. To give two exposures at once, join them into one of text."
        )
    return term


def _arguments(span: Span) -> dict[str, Span]:
    brackets = next(piece for piece in span.pieces() if piece.text[0] == "(")
    if brackets.end < span.end:
        raise span.part(brackets.end, span.end).error("An operator such as + is missing here.")
    arguments = span.part(brackets.start + 1, brackets.end - 1).split(",")
    written: dict[str, Span] = {}
    for position, argument in enumerate(arguments if arguments[-1].text else arguments[:-1]):
        keyword = _KEYWORD.match(argument.text)
        name = keyword[1] if keyword else "cluster"
        if position and not keyword:
            raise argument.error("Only the cluster goes without a name. Write subsets=... or so.")
        if name not in _ARGUMENTS:
            # Elsewhere subset= is R's way to choose rows, but here it is a slip.
            slip = "The nearest is subsets=." if name == "subset" else None
            remedy = slip or habits.for_option(name, _ARGUMENTS)
            raise argument.error(f"exposure() has no argument {name}=. {remedy}")
        if name in written:
            raise argument.error(f"{name}= is given twice.")
        written[name] = span.part(argument.start + (keyword.end() if keyword else 0), argument.end)
    return written


def _check_combination(stated: dict[str, Span], span: Span) -> None:
    if "cluster" not in stated and "network" not in stated:
        raise span.error(
            "exposure() needs the column of cluster ids, as in exposure(household), or network=."
        )
    for name in ("unit", "directed", "rings"):
        if name in stated and "network" not in stated:
            raise stated[name].error(f"{name}= describes a network. Add network=, or drop it.")
    for name in ("measure", "rings"):
        if name in stated and "given" in stated:
            raise stated[name].error(
                f"{name}= says how to count treated neighbours, and under given= none are counted. "
                "Leave out one of the two."
            )
