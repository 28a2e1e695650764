"""Running a formula's Python expressions on the rows that have their columns."""

from __future__ import annotations

import ast
import builtins
import copy
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools
from pyhetint.errors import DataError, FormulaError, PyhetintError, nearest
from pyhetint.formula.engines import transforms, unwrap
from pyhetint.formula.expression import SPECIAL, Expression, called
from pyhetint.sample.column import Column, where
from pyhetint.sample.factors import check_width
from pyhetint.sample.table import Table

_BASES = ("bs", "cr", "cs", "cc", "poly")


@dataclass(frozen=True, eq=False)
class Categories:
    """What ``C()`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categories(
    data: Any, contrast: Any = None, levels: Any = None, *, contrasts: Any = None
) -> Categories:
    return Categories(data, contrasts if contrast is None else contrast, levels)


_OURS: dict[str, Any] = {"C": _categories, "I": lambda value: value}


class Program(NamedTuple):
    """An expression whose inputs have stand-in names: columns, and calls of ours to fill in."""

    expression: Expression
    tree: ast.expr
    constants: dict[str, Any]
    columns: dict[str, Column]
    calls: dict[str, ast.Call]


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
        chosen, name = np.flatnonzero(rows), program.expression.name
        index = self.table.index if rows.all() else self.table.index[chosen]
        for column in inputs.values():
            if column.is_numeric:
                column.numbers(rows)
        series = {key: pd.Series(c.plain(chosen), index, name=c.name) for key, c in inputs.items()}
        flags: list[str] = []
        try:
            with np.errstate(all="call", call=lambda flag, _: flags.append(flag)):
                value = self._execute(program, series)
        except FormulaError:
            for column in inputs.values():
                if not column.is_numeric and column.labels.is_text:
                    column.check_categories()
            raise

        def spread(line: Any) -> Column:
            column = _spread(name, line, index, rows)
            if "invalid value" in flags and (undefined := column.missing & rows).any():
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
        return self._execute(self.compile(expression, columns=False), {})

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
        for column in program.columns.values():
            rows &= ~column.missing
        if not rows.any():
            return Column(expression.name, pd.Series(np.full(len(rows), np.nan)))
        value = self.run(program, program.columns, rows)
        if isinstance(value, dict):
            raise expression.span.error(f"This gives {len(value)} columns, where one is needed.")
        return value.data if isinstance(value, Categories) else value

    def _execute(self, program: Program, inputs: Mapping[str, Any]) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.fix_missing_locations(ast.Expression(program.tree))
                code = compile(tree, "<formula>", "eval")
            return unwrap(eval(code, {**program.constants, **inputs}))
        except PyhetintError:
            raise
        except Exception as error:
            span = program.expression.span
            problem = f"{type(error).__name__}: {error}".rstrip(".")
            raise span.error(f"{program.expression.name} cannot be computed. {problem}.") from error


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
            remedy = f"The nearest is {nearest(name, known)}()."
            if name in transforms("patsy"):
                remedy = 'It needs formula_engine="patsy".'
            raise span.error(f"There is no function {name}(). {remedy}")
        if name in _BASES and function is transforms(self._namespace.engine)[name]:
            function = partial(_basis, function, span.text)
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
            raise program.expression.span.error(
                table.absence(name) if self._use_columns else absence
            )
        return _bind(program.constants, "name", value)

    def _find(self, name: str, suits: Callable[[Any], bool]) -> Any:
        namespace = self._namespace
        for names in (namespace.scope, transforms(namespace.engine), vars(builtins)):
            if name in names and suits(names[name]):
                return names[name]
        return _ABSENT


_ABSENT = object()


def _bind(found: dict[str, Any], kind: str, value: Any) -> ast.Name:
    found[key := f"_{kind}_{len(found)}_"] = value
    return ast.Name(key, ast.Load())


def _basis(function: Callable[..., Any], term: str, x: Any, *args: Any, **options: Any) -> Any:
    """One of the engines' bases, once its size is known to be within the limits."""
    for size in (*args[:1], options.get("df"), options.get("degree")):
        if isinstance(size, numbers.Integral):
            check_width(int(size), len(x), term)
    return function(x, *args, **options)


def _has_rows(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.shape == (n_rows,)


def _align(name: str, line: pd.Series, index: pd.Index) -> pd.Series:
    """A Series can be meant by label or, if it is numbered afresh, by position; not by both."""
    by_position = line.index.equals(pd.RangeIndex(len(index)))
    by_label = line.index.is_unique and index.isin(line.index).all()
    if by_position == by_label:
        raise DataError(
            f"{name!r} gives a Series whose index is not the data's, so its rows cannot be "
            "matched safely. Make it a column of the data, or return .to_numpy()."
        )
    return line if by_position else line.reindex(index)


def _spread(name: str, line: Any, index: pd.Index, rows: Bools) -> Column:
    """Values for the rows of ``index`` as a column over all rows."""
    if isinstance(line, pd.Series) and not line.index.equals(index):
        line = _align(name, line, index)
    if pd.api.types.is_number(line):
        line = np.full(len(index), line)
    listed = isinstance(line, list) or getattr(line, "ndim", 0) == 1
    if not listed or len(line) != len(index):
        raise DataError(f"{name!r} must give one value for each row that it is given.")
    values = pd.Series(line).reset_index(drop=True)
    if not rows.all():
        if values.dtype.kind in "iub":
            values = values.convert_dtypes()
        values = values.set_axis(np.flatnonzero(rows)).reindex(pd.RangeIndex(len(rows)))
    return Column(name, values)
