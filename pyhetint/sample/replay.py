"""A formula's expressions on new rows, with the constants that the fitted rows gave them.

The new rows come with their neighbour summaries as columns, named as by ``add_exposure``.
"""

from __future__ import annotations

import ast
import builtins
import copy
import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats
from pyhetint.formula.engines import fitted_transform, transforms, unwrap
from pyhetint.formula.expression import SUMMARIES, Expression, called
from pyhetint.sample.source import Source

Columns = Mapping[str, pd.Series]
_SIEVE_KNOTS = 3


class Replay:
    """One expression. Its first call, on the caller's own frame, fixes means, knots and the like.

    ``kept`` marks the rows of that frame which count, and ``degree`` is a cross-validated sieve's.
    """

    def __init__(
        self,
        expression: Expression,
        source: Source,
        scope: Mapping[str, Any],
        kept: Bools,
        degree: int | None = None,
    ) -> None:
        self._kept, self._degree = kept, degree
        self._names = ChainMap(dict(scope), dict(transforms(source.specification.engine)))
        self._bound: dict[str, Any] = {}
        self._summaries: dict[str, list[str]] = {}
        self._source = source
        tree = self._bind(copy.deepcopy(expression.tree))
        self._code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")

    def __call__(self, columns: Columns) -> list[Any]:
        """Its value, once for each line of the summaries in it: a series, or rows by columns."""
        values = []
        for line in range(max(map(len, self._summaries.values()), default=1)):
            given = {
                key: columns[names[line % len(names)]] for key, names in self._summaries.items()
            }
            with np.errstate(all="ignore"):
                value = eval(self._code, {**self._names, **columns, **self._bound, **given})
            values.append(value if isinstance(value, pd.Series) else _as_array(value))
        return values

    def _bind(self, node: Any) -> Any:
        """Give summaries and functions stand-in names, since a column may hide a function's."""
        name, key = called(node), f"_bound_{len(self._bound) + len(self._summaries)}_"
        if name in SUMMARIES:
            self._summaries[key] = list(self._source.summaries[ast.dump(node)])
            return ast.Name(key, ast.Load())
        if name == "sieve":
            self._bound[key] = _Sieve(self._kept, self._degree, self._source)
            node.args = [self._spread(each) for each in node.args]
        elif name:
            self._bound[key] = self._function(name)
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(
                    node, field, [self._bind(v) if isinstance(v, ast.AST) else v for v in value]
                )
            elif isinstance(value, ast.AST):
                setattr(node, field, self._bind(value))
        if name:
            node.func = ast.Name(key, ast.Load())
        return node

    def _spread(self, node: ast.expr) -> ast.expr:
        """A sieve takes all the lines of a summary at once."""
        if called(node) not in SUMMARIES:
            return node
        names = self._source.summaries[ast.dump(node)]
        lines = ast.List([ast.Name(name, ast.Load()) for name in names], ast.Load())
        return ast.Starred(lines, ast.Load())

    def _function(self, name: str) -> Callable[..., Any]:
        if name == "C":
            return lambda data, *_, **__: pd.Series(data).astype("category")
        if name == "I":
            return lambda value: value
        found = (names.get(name) for names in (*self._names.maps, vars(builtins)))
        function: Callable[..., Any] | None = next(filter(callable, found), None)
        if function is None:
            raise NameError(f"there is no function {name}() here")
        return _Fitted(function, self._kept) if fitted_transform(function) else function


class _Fitted:
    """An engine's transform that keeps, for each variable, what it learnt on the first call."""

    def __init__(self, function: Any, kept: Bools) -> None:
        self._function, self._kept = function, kept
        self._known: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *args: Any, **options: Any) -> Floats:
        count = sum(np.shape(each)[:1] == np.shape(args[0])[:1] for each in args)
        data = [np.asarray(each, dtype=float) for each in args[:count]]
        rows = np.isfinite(np.column_stack(data)).all(axis=1)
        key = getattr(args[0], "name", None)
        if key not in self._known:
            rows &= self._kept
        given = [*(each[rows] for each in data), *args[count:]]
        if key not in self._known:
            self._known[key] = self._learn(given, options)
        found = _as_array(self._known[key](*given, **options))
        values = np.full((len(rows), *found.shape[1:]), np.nan)
        values[rows] = found
        return values

    def _learn(self, given: list[Any], options: dict[str, Any]) -> Callable[..., Any]:
        if not hasattr(self._function, "__patsy_stateful_transform__"):
            return partial(self._function, _state={})
        state = self._function.__patsy_stateful_transform__()
        state.memorize_chunk(*given, **options)
        state.memorize_finish()
        transform: Callable[..., Any] = state.transform
        return transform


class _Sieve:
    """Terms with the span of ``sieve()``."""

    def __init__(self, kept: Bools, degree: int | None, source: Source) -> None:
        self._kept, self._degree = kept, degree
        self._summaries = {name for lines in source.summaries.values() for name in lines}
        self._seen: Floats | None = None

    def __call__(
        self, *args: Any, degree: Any = 2, basis: str = "power", knots: int | None = None
    ) -> Floats:
        values = np.column_stack([np.asarray(each, dtype=float) for each in args])
        degree = self._degree if degree == "cv" else degree
        knots = _SIEVE_KNOTS * (basis == "spline") if knots is None else knots
        # A summary over no neighbours is filled with its mean, and costs no row.
        absent = np.isnan(values) & [getattr(a, "name", None) in self._summaries for a in args]
        if self._seen is None:
            seen = values[self._kept & (absent | ~np.isnan(values)).all(axis=1)]
            self._seen = np.where(np.isnan(seen), np.nanmean(seen, axis=0), seen)
        centre, spread = self._seen.mean(axis=0), self._seen.std(axis=0)
        spread[spread == 0] = 1.0
        scaled = np.where(absent, 0.0, (values - centre) / spread)
        terms = [
            scaled[:, chosen].prod(axis=1)
            for total in range(1, degree + 1)
            for chosen in itertools.combinations_with_replacement(range(len(centre)), total)
        ]
        for share in np.arange(1, knots + 1) / (knots + 1):
            knot = (np.quantile(self._seen, share, axis=0) - centre) / spread
            terms.append(np.maximum(scaled - knot, 0.0) ** degree)
        return np.column_stack([*terms, absent])


def needed_columns(expression: Expression, source: Source) -> list[str]:
    """The columns that an expression reads, with a summary's own in place of its arguments."""

    def walk(node: ast.AST) -> list[str]:
        if called(node) in SUMMARIES:
            return list(source.summaries.get(ast.dump(node), ()))
        if isinstance(node, ast.Name):
            return [node.id] if node.id in expression.variables and node.id in source.table else []
        return [name for child in ast.iter_child_nodes(node) for name in walk(child)]

    return walk(expression.tree)


def _as_array(value: Any) -> Any:
    value = unwrap(value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)
