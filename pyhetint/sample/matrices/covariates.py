"""The covariates' expressions as factors, with neighbour summaries and sieves at any depth."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats
from pyhetint.errors import check_choice, check_count, nearest
from pyhetint.formula.expression import SUMMARIES, Expression, called
from pyhetint.sample.exposure.neighbours import Neighbours
from pyhetint.sample.expressions.factors import (
    Categorical,
    Factor,
    Lacking,
    Numeric,
    as_numeric,
    check_width,
    having,
)
from pyhetint.sample.expressions.namespace import Categories, Namespace, Program
from pyhetint.sample.frame.column import Column
from pyhetint.sample.matrices import sieve

_KNOTS = 3
_MAX_KINDS = 100


class Covariates:
    """Evaluates expressions on the ``kept`` rows, each only once.

    Attributes
    ----------
    summaries
        Every neighbour summary met so far, under a name that suits a column.
    by_call
        The same lines, by the key of the call that gave them.
    skipped
        The neighbours that a summary passed over, by the column that they lack.
    degrees
        The degrees that every ``sieve(degree="cv")`` met since this was cleared can take.
    """

    def __init__(self, namespace: Namespace, neighbours: Neighbours, kept: Bools) -> None:
        self._namespace, self._neighbours, self.kept = namespace, neighbours, kept
        self._known: dict[str, Factor] = {}
        self._gaps: dict[bytes, str] = {}
        self.summaries: dict[str, Floats] = {}
        self.by_call: dict[str, dict[str, Floats]] = {}
        self.skipped: Lacking = {}
        self.degrees: list[int] = []

    def evaluate(self, expression: Expression, degree: int = 1) -> Factor:
        """``degree`` is the one that a cross-validated sieve takes for now."""
        node, key = expression.tree, expression.key
        if key in self._known:
            return self._known[key]
        if isinstance(node, ast.Call) and called(node) == "sieve":
            factor: Factor = self._sieve(expression, node, degree)
        elif isinstance(node, ast.Call) and called(node) in SUMMARIES:
            factor = self._summary(expression, node, degree)
        else:
            factor = self._general(self._namespace.compile(expression), degree)
        if "sieve" not in expression.functions:
            self._known[key] = factor
        return factor

    def levels(self, expression: Expression) -> Categorical:
        """An expression as categories, whatever its values are."""
        if called(expression.tree) != "C":
            call = ast.Call(ast.Name("C", ast.Load()), [expression.tree], [])
            expression = Expression(expression.span, call, expression.name)
        factor = self.evaluate(expression)
        if not isinstance(factor, Categorical):
            raise expression.span.error(
                "A set of fixed effects needs one level for each unit, and this has several "
                "columns or is undefined for some. Put it among the covariates."
            )
        return factor

    def filled(self, factor: Numeric) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The lines with their mean where they are undefined, and indicators of those rows."""
        rows, lines, indicators = having(factor.lacking, self.kept), {}, {}
        for name, line in factor.lines.items():
            absent = np.isnan(line)
            if (undefined := absent & rows).any():
                defined = line[rows & ~absent]
                line = np.where(undefined, defined.mean() if len(defined) else 0.0, line)
                gap = self._gaps.setdefault(np.packbits(undefined).tobytes(), f"no {name}")
                indicators[gap] = undefined.astype(float)
            lines[name] = line
        return lines, indicators

    def _general(self, program: Program, degree: int) -> Factor:
        """An expression around a summary with several lines is computed for each in turn."""
        expression = program.expression
        lacking = {name: rows for name, rows in program.lacking.items() if rows.any()}
        if isinstance(program.tree, ast.Name) and program.columns:
            return self._factor(program.columns[program.tree.id], self.kept, lacking)
        inner = {
            key: as_numeric(self.evaluate(expression.inner(node), degree))
            for key, node in program.calls.items()
        }
        for factor in inner.values():
            lacking |= factor.lacking
        widest = max((factor.suffixes for factor in inner.values()), key=len, default=[""])
        if any(factor.suffixes not in ([""], widest) for factor in inner.values()):
            raise expression.span.error("Summaries in one expression need the same by=.")

        lines: dict[str, Floats] = {}
        complete = having(lacking, self.kept)
        for position, suffix in enumerate(widest):
            inputs, rows = dict(program.columns), complete
            for key, factor in inner.items():
                name, line = list(factor.lines.items())[position % len(factor.lines)]
                inputs[key] = Column(name, pd.Series(line))
                rows = rows & ~np.isnan(line)
            if not rows.any():
                continue
            found = self._factor(
                self._namespace.run(program, inputs, rows), rows, lacking, expression.name
            )
            if len(widest) == 1 and (rows == complete).all():
                return found
            lines |= {name + suffix: line for name, line in as_numeric(found).lines.items()}
            lacking = found.lacking
        return Numeric(lines, lacking)

    def _factor(self, value: Any, rows: Bools, lacking: Lacking, name: str = "") -> Factor:
        """A factor from what an expression gave on ``rows``. Where it gave NaN the row lacks it."""
        coding = value if isinstance(value, Categories) else None
        value = coding.data if coding else value
        columns = value if isinstance(value, dict) else {"": value}
        for column in columns.values():
            if (absent := column.missing & rows).any():
                lacking = {**lacking, column.name: lacking.get(column.name, False) | absent}
        if coding:
            return Categorical.of(value, rows, lacking, coding.contrast, coding.levels)
        if isinstance(value, dict):
            return Numeric({f"{name}[{k}]": c.numbers(rows) for k, c in value.items()}, lacking)
        if value.is_numeric:
            return Numeric({value.name: value.numbers(rows)}, lacking)
        value.check_categories()
        return Categorical.of(value, rows, lacking)

    def _summary(self, expression: Expression, node: ast.Call, degree: int) -> Numeric:
        how, given = str(called(node)), self._keywords(expression, node, ("by", "include_self"))
        if len(node.args) != 1 and (node.args or how != "count"):
            raise expression.span.error(
                f"{how}() summarises one variable over a unit's neighbours, as in "
                f"{how}(x, by=role). For arithmetic within a row, use numpy's functions."
            )
        include_self = self._option(given, "include_self", False)
        with expression.span.blamed():
            check_choice("include_self", include_self, (True, False))
        factor = Numeric({"": np.zeros(len(self.kept))}, {})
        if node.args:
            factor = as_numeric(self.evaluate(expression.inner(node.args[0]), degree))
        self.skipped |= factor.lacking

        lines, with_self = {}, "with_self" if include_self else ""
        groups = self._groups(given.get("by"), len(factor.lines), expression.name)
        for level, neighbours, members in groups:
            group = f"[{level}]" if level else ""
            for inside, (name, values) in zip(factor.suffixes, factor.lines.items(), strict=True):
                marked = members & ~np.isnan(values)
                line = neighbours.summarize(how, values, marked, include_self)
                lines[f"{expression.name}{inside}{group}"] = line
                words = re.findall(r"\w+", f"{how} {name} {level} {with_self}")
                self._record(expression, "_".join(words), line)
        return Numeric(lines, {})

    def _record(self, call: Expression, name: str, line: Floats) -> None:
        while name in self.summaries and not np.array_equal(self.summaries[name], line, True):
            name += "_"
        self.summaries[name] = self.by_call.setdefault(call.key, {})[name] = line

    def _groups(
        self, by: Expression | None, width: int, name: str
    ) -> Iterator[tuple[str, Neighbours, Bools]]:
        """What ``by=`` splits the neighbours into: a name, the ties and the rows that count."""
        neighbours = self._neighbours
        if by is None or by.name == "None":
            yield "", neighbours, self.kept
            return
        if by.name in ("tie", neighbours.kind_name) and by.name not in self._namespace.table:
            if neighbours.kinds:
                check_width(len(neighbours.kinds) * width, len(self.kept), name)
                yield from ((kind, each, self.kept) for kind, each in neighbours.kinds.items())
                return
            if by.name not in self._namespace.scope:
                raise by.span.error(
                    f"by={by.name} splits the neighbours by their kind of tie, and these ties have "
                    "none. Give network= a third column of text, or of distances with rings=."
                )
        column = self._namespace.column(by)
        labels = column.kinds(self.kept)
        if len(labels) > _MAX_KINDS:
            raise by.span.error(
                f"by={column.name} has {len(labels):,} levels, and the limit is {_MAX_KINDS}. It "
                "splits a unit's neighbours by their kind: leave it out to summarise them all."
            )
        check_width(len(labels) * width, len(self.kept), name)
        self.skipped[column.name] = column.missing
        for code, level in enumerate(labels.names):
            yield level, neighbours, labels.codes == code

    def _sieve(self, expression: Expression, node: ast.Call, trial: int) -> Numeric:
        given = self._keywords(expression, node, ("degree", "basis", "knots"))
        if not node.args:
            raise expression.span.error("sieve() needs a variable, as in sieve(x, w, degree=2).")
        degree, basis = self._option(given, "degree", 2), self._option(given, "basis", "power")
        knots = self._option(given, "knots", _KNOTS if basis == "spline" else 0)
        with expression.span.blamed():
            check_choice("basis", basis, ("power", "spline"))
            check_count("knots", knots, 0)
            if not (isinstance(degree, str) and degree == "cv"):
                check_count("degree", degree, 1)
        if knots and basis == "power":
            raise expression.span.error('knots= needs basis="spline".')

        parts = [as_numeric(self.evaluate(expression.inner(a))) for a in node.args]
        lacking = {name: rows for part in parts for name, rows in part.lacking.items()}
        joined = {name: line for part in parts for name, line in part.lines.items()}
        variables, lines = self.filled(Numeric(joined, lacking))
        rows = having(lacking, self.kept)
        if degree == "cv":
            degrees = sieve.degrees_to_try(len(variables), knots, int(rows.sum()))
            self.degrees, degree = min(self.degrees or degrees, degrees, key=len), trial
        check_width(sieve.width(len(variables), degree, knots), len(rows), expression.name)
        found = sieve.basis([line[rows] for line in variables.values()], degree, knots)
        for number, values in enumerate(found if rows.any() else (), start=1):
            line = lines[f"{expression.name}[{number}]"] = np.full(len(rows), np.nan)
            line[rows] = values
        return Numeric(lines, lacking)

    def _keywords(
        self, expression: Expression, node: ast.Call, known: tuple[str, ...]
    ) -> dict[str, Expression]:
        given = {str(each.arg): expression.inner(each.value) for each in node.keywords}
        for name in given.keys() - set(known):
            raise expression.span.error(
                f"{called(node)}() has no argument {name}=. The nearest is {nearest(name, known)}=."
            )
        return given

    def _option(self, given: dict[str, Expression], name: str, default: Any) -> Any:
        return self._namespace.constant(given[name]) if name in given else default
