"""What the names in a formula's Python expressions mean, and the columns that those give."""

from __future__ import annotations

import ast
import builtins
import copy
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools
from pyhetint.errors import DataError, FormulaError, PyhetintError, nearest
from pyhetint.formula import habits
from pyhetint.formula.engines import transforms, unwrap
from pyhetint.formula.expression import SPECIAL, Expression, called
from pyhetint.sample.expressions import lines
from pyhetint.sample.expressions.factors import Lacking
from pyhetint.sample.expressions.steps import Evaluation, PassThrough, reaches
from pyhetint.sample.frame import labelled
from pyhetint.sample.frame.alignment import align_result
from pyhetint.sample.frame.column import Column, where
from pyhetint.sample.frame.table import Table

_ORDERINGS = ast.Lt | ast.LtE | ast.Gt | ast.GtE
_RANKING = ("codes", "between", "lt", "le", "gt", "ge", "rank")


@dataclass(frozen=True, eq=False)
class Categories:
    """What ``C()`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categories(
    data: Any, contrast: Any = None, levels: Any = None, *, contrasts: Any = None, **others: Any
) -> Categories:
    if others:
        raise FormulaError(f"C() has no argument {min(others)}=. {habits.for_function('factor')}")
    return Categories(data, contrasts if contrast is None else contrast, levels)


def _identity(*values: Any, **named: Any) -> Any:
    if named or len(values) != 1:
        raise FormulaError("I() takes one calculation. Compare with ==, as in I(x == 1).")
    return values[0]


_OURS: dict[str, Any] = {"C": PassThrough(_categories), "I": PassThrough(_identity)}


class Program(NamedTuple):
    """An expression whose inputs have stand-in names: columns, and calls of ours to fill in."""

    expression: Expression
    tree: ast.expr
    constants: dict[str, Any]
    columns: dict[str, Column]
    calls: dict[str, ast.Call]

    @property
    def lacking(self) -> Lacking:
        """The rows that can have no value, by the column that they lack.

        A lag or a filled column may have one in any row, which only running it can tell.
        """
        if reaches(self.tree, self.constants):
            return {}
        return {column.name: column.missing for column in self.columns.values()}


@dataclass(frozen=True, eq=False)
class Namespace:
    """Where names are found. A value is a column first; a function never is."""

    table: Table
    scope: Mapping[str, Any]
    engine: str

    def compile(self, expression: Expression, columns: bool = True) -> Program:
        program = Program(expression, expression.tree, {}, {}, {})
        # The binder rewrites a tree in place, but leaves a lone name or constant as it is.
        leaf = isinstance(expression.tree, ast.Name | ast.Constant)
        tree = expression.tree if leaf else copy.deepcopy(expression.tree)
        return program._replace(tree=_Binder(self, program, columns).visit(tree))

    def run(self, program: Program, inputs: Mapping[str, Column], rows: Bools) -> Any:
        """The value on some rows, as a column, a dict of columns or `Categories`.

        Whatever is returned runs over all the caller's rows, and is missing outside ``rows``.
        """
        name, index = program.expression.name, self.table.index
        nodes = list(ast.walk(program.tree))
        ranks = any(isinstance(n, _ORDERINGS) or getattr(n, "attr", "") in _RANKING for n in nodes)
        for column in inputs.values():
            if ranks:
                labelled.check_levels(column.name, column.values)
            if column.is_numeric and not reaches(program.tree, program.constants):
                column.numbers(rows)
        series = {key: pd.Series(c.plain(), index, name=c.name) for key, c in inputs.items()}
        evaluation = Evaluation(name, {**program.constants, **series}, index, rows)
        try:
            value = _execute(program, evaluation)
        except FormulaError:
            for column in inputs.values():
                if not column.is_numeric:
                    labelled.refuse(column.name, column.values)
                    if column.labels.is_text:
                        column.check_categories()
            raise

        def spread(line: Any) -> Column:
            column = _as_column(name, line, index, rows)
            if (
                evaluation.undefined.any()
                and (undefined := evaluation.undefined & column.missing & rows).any()
            ):
                raise DataError(
                    f"{name!r} is not defined in {where(undefined)}, as with 0/0 or the logarithm "
                    "of a negative number. Correct those values or the transform."
                )
            return column

        if isinstance(value, Categories):
            return Categories(spread(unwrap(value.data)), value.contrast, value.levels)
        if getattr(value, "ndim", 1) == 2:
            value = dict(value.items() if hasattr(value, "items") else enumerate(value.T))
        if isinstance(value, dict):
            return {str(key): spread(line) for key, line in value.items()}
        return spread(value)

    def constant(self, expression: Expression) -> Any:
        """The value of an option, which does not depend on the columns."""
        program = self.compile(expression, columns=False)
        if isinstance(program.tree, ast.Constant):
            return program.tree.value
        no_rows = pd.RangeIndex(0), np.zeros(0, dtype=bool)
        return _execute(program, Evaluation(expression.name, program.constants, *no_rows))

    def column(self, expression: Expression) -> Column:
        """An expression that gives one value per row, without reference to neighbours."""
        program = self.compile(expression)
        if program.calls:
            raise expression.span.error(
                "Neighbour summaries and sieves belong among the covariates."
            )
        if isinstance(program.tree, ast.Name) and program.columns:
            return program.columns[program.tree.id]
        rows = np.ones(len(self.table), dtype=bool)
        for absent in program.lacking.values():
            rows &= ~absent
        if not rows.any():
            return Column(expression.name, pd.Series(np.full(len(rows), np.nan)))
        value = self.run(program, program.columns, rows)
        if isinstance(value, dict):
            raise expression.span.error(f"This gives {len(value)} columns, where one is needed.")
        return value.data if isinstance(value, Categories) else value


def _execute(program: Program, evaluation: Evaluation) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            return evaluation.run(program.tree)
    except FormulaError as error:
        raise program.expression.span.error(str(error)) from None
    except PyhetintError:
        raise
    except Exception as error:
        problem = f"{type(error).__name__}: {error}".rstrip(".") + "."
        if "truth value of" in problem or re.search(r"r?(and|or)_'|bitwise_|for [&|]:", problem):
            problem = habits.LOGIC
        elif re.search(r"must be real number, not|cannot convert the series to", problem):
            problem += f" {habits.WHOLE_COLUMNS}"
        expression = program.expression
        raise expression.span.error(f"{expression.name} cannot be computed. {problem}") from error


class _Binder(ast.NodeTransformer):
    """Settles what each name means, and gives it a stand-in."""

    def __init__(self, namespace: Namespace, program: Program, columns: bool) -> None:
        self._namespace, self._program, self._use_columns = namespace, program, columns
        nodes = [] if isinstance(program.tree, ast.Name) else list(ast.walk(program.tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, span = called(node), self._program.expression.span
        if name is None or name in self._local:
            return self.generic_visit(node)
        if name in SPECIAL and self._use_columns:
            return _bind(self._program.calls, "call", node)
        function = _OURS.get(name) or self._find(name, callable)
        if function is _ABSENT:
            known = [*SPECIAL, "exposure", *transforms(self._namespace.engine)]
            remedy = habits.for_function(name) or f"The nearest is {nearest(name, known)}()."
            if name in transforms("patsy"):
                remedy = 'It needs formula_engine="patsy".'
            raise span.error(f"There is no function {name}(). {remedy}")
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = _bind(self._program.constants, "name", function)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id not in self._local:
            module = self._find(node.value.id, lambda value: isinstance(value, ModuleType))
            if module is not _ABSENT and hasattr(module, node.attr):
                node.value = _bind(self._program.constants, "name", module)
                return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, table, program = node.id, self._namespace.table, self._program
        if name in self._local:
            return node
        if self._use_columns and name in table:
            return _bind(program.columns, "column", table.column(name))
        value = self._find(name, lambda value: True)
        if self._use_columns and _has_rows(value, len(table)):
            return _bind(program.columns, "column", Column(name, table.read(value, name).values))
        alone = self._use_columns and isinstance(program.expression.tree, ast.Name)
        if value is _ABSENT or (alone and getattr(value, "ndim", 0) != 2):
            absence = f"There is no variable {name!r} where the model is made."
            if remedy := habits.for_name(name):
                absence = f"There is no column or variable {name!r}. {remedy}"
            elif self._use_columns and getattr(value, "ndim", 0) == 1:
                absence = (
                    f"There is no column {name!r}, and the variable has {len(value):,} values for "
                    f"{len(table):,} rows. Make it a column before filtering the data."
                )
            elif self._use_columns:
                absence = table.absence(name)
            raise program.expression.span.error(absence)
        return _bind(program.constants, "name", value)

    def _find(self, name: str, suits: Callable[[Any], bool]) -> Any:
        namespace = self._namespace
        for names in (namespace.scope, transforms(namespace.engine), vars(builtins)):
            if name in names and suits(names[name]):
                return names[name]
        return _ABSENT


_ABSENT = object()


def _bind(found: dict[str, Any], kind: str, value: Any) -> ast.Name:
    key = f"_{kind}_{len(found)}_"
    found[key] = value
    return ast.Name(key, ast.Load())


def _has_rows(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.shape == (n_rows,)


def _as_column(name: str, line: Any, index: pd.Index, rows: Bools) -> Column:
    """A result as a column that is missing outside ``rows``."""
    if isinstance(line, pd.Series):
        line = align_result(name, line, index)
    if pd.api.types.is_number(line):
        line = np.full(len(index), line)
    listed = isinstance(line, list) or getattr(line, "ndim", 0) == 1
    if not listed or len(line) != len(index):
        raise DataError(f"{name!r} must give one value for each row that it is given.")
    values = pd.Series(line).reset_index(drop=True)
    return Column(name, lines.blanked(values, ~rows, values.index))
