"""An expression, one operation at a time, on whole columns as they stand in the caller's frame.

Going by steps keeps a missing value from turning into an answer, as ``x > 3`` would turn it into
false, while ``shift()`` still sees the gap and ``fillna()`` can fill it.
"""

from __future__ import annotations

import ast
import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools
from pyhetint.errors import FormulaError
from pyhetint.formula import habits
from pyhetint.formula.engines import basis_width, fitted_transform, unwrap
from pyhetint.sample.expressions import lines
from pyhetint.sample.expressions.factors import check_width

# Operations that can give a value for a row that lacks an input: those that deal with missing
# values, those that reach along the rows' order, and those that choose or pool.
_MENDING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isinf", "fillna", "replace"}
_MENDING |= {"nan_to_num", "combine_first", "fill_value", "fmax", "fmin"}
_MENDING |= {"nanmean", "nansum", "nanmax", "nanmin", "nanmedian"}
_ORDERED = {"shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "ffill", "bfill"}
_ORDERED |= {"interpolate", "cumcount", "ediff1d", "gradient", "convolve"}
_CHOOSING = {"where", "mask", "select"}
_REACHING = _MENDING | _ORDERED | _CHOOSING | {"groupby", "concat", "DataFrame"}
# These give values that no longer lie in their own rows, so a gap cannot be followed through them.
_SORTING = {"argsort", "lexsort", "sort", "argpartition", "flip"}

# These give an object that waits for the next call, so they stay in one step with it.
_LINKS = ("cat", "str", "dt", "loc", "iloc", "groupby", "rolling", "expanding", "ewm")
_COMPARING = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "map", "replace"}
_STEPS = ast.Call | ast.Attribute | ast.Subscript | ast.BinOp | ast.UnaryOp | ast.Compare
_CONTAINERS = ast.List | ast.Tuple | ast.Dict | ast.Starred | ast.Slice | ast.keyword
_LOGIC = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert


class PassThrough(partial[Any]):
    """A function that only marks its argument, as ``I()`` and ``C()`` do."""


def reaches(tree: ast.AST, names: Mapping[str, Any]) -> bool:
    """Whether an expression may have a value in a row that lacks one of its columns."""
    return bool(_words(tree, names) & _REACHING)


class Evaluation(ast.NodeTransformer):
    """Replaces each operation by a name for its value, from the inside out.

    Attributes
    ----------
    undefined
        The rows where an operation was invalid, as the logarithm of a negative number is.
    """

    def __init__(self, term: str, names: dict[str, Any], index: pd.Index, rows: Bools) -> None:
        """``rows`` are those from which a transform such as ``center()`` takes its constants."""
        self._term, self._names, self._index, self._rows = term, names, index, rows
        self.undefined = np.zeros(len(index), dtype=bool)
        self._mends = False

    def run(self, tree: ast.expr) -> Any:
        words = _words(tree, self._names)
        self._mends = bool(words & _MENDING)
        if not any(isinstance(node, ast.NamedExpr) for node in ast.walk(tree)):
            tree = self.visit(copy.deepcopy(tree))
        value = self._names[tree.id] if isinstance(tree, ast.Name) else self._step(tree)
        if "dropna" in words and isinstance(value, pd.Series) and self._index.is_unique:
            # The rows that were dropped come back as missing, as they would in a new column.
            renumbered = words & {"reset_index", "groupby", "value_counts"}
            return value if renumbered else value.reindex(self._index)
        return value

    def visit(self, node: Any) -> Any:
        if not isinstance(node, _STEPS):
            return self.generic_visit(node) if isinstance(node, _CONTAINERS) else node
        if (width := self._width(node)) > 1:
            check_width(width, len(self._index), self._term)
        value = self._at_once(node) if self._sorts(node) else self._step(self._split(node))
        key = f"_step_{len(self._names)}_"
        self._names[key] = value
        return ast.Name(key, ast.Load())

    def _sorts(self, node: ast.expr) -> bool:
        words, function = _words(node, self._names), self._function(node)
        outer = isinstance(function, PassThrough) or fitted_transform(function)
        return bool(words & _SORTING) and not words & _REACHING and not outer

    def _at_once(self, node: ast.expr) -> Any:
        """Several operations as one, on the rows that have all their operands."""
        operands = {key: lines.widened(line) for key, line in self._operands(node).items()}
        complete = np.ones(len(self._index), dtype=bool)
        for line in operands.values():
            complete &= ~lines.missing(line)
        return self._among(node, operands, complete)

    def _operands(self, node: ast.expr) -> dict[str, Any]:
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        values = {key: self._names.get(key) for key in used}
        return {key: v for key, v in values.items() if lines.runs_over(v, self._index)}

    def _split(self, node: Any) -> Any:
        """One operation, with its operands worked out."""
        if isinstance(node, ast.Call):
            method = isinstance(node.func, ast.Attribute)
            node.func = self._split(node.func) if method else self.visit(node.func)
            node.args = list(map(self.visit, node.args))
            node.keywords = list(map(self.visit, node.keywords))
        elif isinstance(node, ast.Attribute):
            owner = node.value.func if isinstance(node.value, ast.Call) else node.value
            linked = isinstance(owner, ast.Attribute) and owner.attr in _LINKS
            node.value = self._split(node.value) if linked else self.visit(node.value)
        else:
            self.generic_visit(node)
        return node

    def _width(self, node: ast.expr) -> int:
        """About how many columns a basis will have, found without computing it."""
        function = self._function(node)
        kind = "vander" if function is np.vander else fitted_transform(function)
        if not isinstance(node, ast.Call) or not node.args:
            return 1
        if function is pd.get_dummies:
            node.args[0] = self.visit(node.args[0])
            return pd.Series(self._peek(node.args[0])).nunique()
        if kind == "te":
            node.args = [
                a if fitted_transform(self._function(a)) else self.visit(a) for a in node.args
            ]
            shapes = [np.shape(self._peek(a))[1:] for a in node.args if isinstance(a, ast.Name)]
            return math.prod(map(self._width, node.args)) * math.prod(map(math.prod, shapes))
        if kind is None:
            return 1
        node.args[1:] = map(self.visit, node.args[1:])
        node.keywords = list(map(self.visit, node.keywords))
        call = ast.Call(
            ast.Name("_width_", ast.Load()), [ast.Constant(kind), *node.args[1:]], node.keywords
        )
        return int(eval(_compiled(call), {**self._names, "_width_": basis_width}))

    def _peek(self, node: ast.expr) -> Any:
        return eval(_compiled(node), dict(self._names))

    def _function(self, node: ast.expr) -> Any:
        """What a node calls, unless that is a method."""
        called = node.func if isinstance(node, ast.Call) else None
        if isinstance(called, ast.Attribute) and isinstance(called.value, ast.Name):
            module = self._names.get(called.value.id)
            return getattr(module, called.attr, None) if isinstance(module, ModuleType) else None
        return self._names.get(called.id) if isinstance(called, ast.Name) else None

    def _step(self, node: ast.expr) -> Any:
        operands, function = self._operands(node), self._function(node)
        if isinstance(getattr(node, "op", None), ast.BitXor):
            self._check_exclusive(node)
        if not operands or isinstance(function, PassThrough):
            return unwrap(self._peek(node))

        words = _words(node, self._names)
        if not (isinstance(node, ast.Compare) or (function is None and words & _COMPARING)):
            operands = {key: lines.widened(line) for key, line in operands.items()}
        missing = {key: lines.missing(line) for key, line in operands.items()}
        absent = np.logical_or.reduce([*missing.values()])
        flags: list[str] = []
        with np.errstate(all="call", call=lambda flag, _: flags.append(flag)):
            if fitted_transform(function):
                operands = {key: lines.as_floats(line) for key, line in operands.items()}
                value = self._among(node, operands, self._rows & ~absent)
            elif absent.any():
                value = self._with_gaps(node, operands, missing, words)
            else:
                value = self._compute(node, operands)
        if "invalid value" in flags and lines.runs_over(value, self._index):
            self.undefined |= lines.missing(value) & ~absent
        return value

    def _with_gaps(
        self, node: Any, operands: dict[str, Any], missing: dict[str, Bools], words: set[str]
    ) -> Any:
        """An operation on the whole columns or, if it cannot bear their gaps, on complete rows."""
        absent, whole = np.logical_or.reduce([*missing.values()]), dict(operands)
        unknown = np.zeros_like(absent) if words & _REACHING else absent
        function, is_call = self._function(node), isinstance(node, ast.Call)
        if function is not None:
            whole = {k: lines.as_floats(v) if missing[k].any() else v for k, v in whole.items()}
        chooses = is_call and getattr(node.func, "attr", None) in _CHOOSING and bool(node.args)
        if chooses:
            # The first condition that is not false decides, and must be known.
            still = np.ones_like(absent)
            for each in getattr(node.args[0], "elts", node.args[:1]):
                if (key := getattr(each, "id", "")) in whole:
                    whole[key] = pd.Series(whole[key]).astype(float).fillna(0).to_numpy() != 0
                    unknown = unknown | (still & missing[key])
                    still &= ~whole[key]
        pools = "axis" in words and any(isinstance(v, pd.DataFrame) for v in operands.values())
        if pools or isinstance(node, ast.Subscript) or (self._mends and _is_logic(node)):
            unknown = np.zeros_like(absent)
        try:
            value = self._compute(node, whole)
        except Exception:
            if words & _ORDERED or absent.all():
                raise
            return self._among(node, operands, ~absent)
        # numpy's median of a column with a gap is NaN, and any comparison with that is false.
        if (
            is_call
            and not words & _ORDERED
            and lines.is_void(value, ~absent, not words & _REACHING)
        ):
            with suppress(Exception):
                return self._among(node, operands, ~absent)
        if not lines.runs_over(value, self._index):
            return value
        decides = lines.kind(value) in "biu" and not chooses and not words & _MENDING
        if decides and _is_own(node, self._names):
            unknown = absent
        return lines.blanked(value, unknown, self._index)

    def _among(self, node: ast.expr, operands: dict[str, Any], rows: Bools) -> Any:
        """An operation on some rows, with the others missing."""
        if rows.all():
            return self._compute(node, operands)
        if not rows.any():
            return pd.Series(np.nan, self._index)
        value = self._compute(node, {key: lines.taken(v, rows) for key, v in operands.items()})
        return lines.spread(self._term, value, self._index, rows)

    def _compute(self, node: ast.expr, operands: dict[str, Any]) -> Any:
        """Whole numbers stay whole, unless they would overflow or the operation refuses them."""
        code, own = _compiled(node), _is_own(node, self._names)

        def attempt(change: Any = None) -> Any:
            given = {key: change(line) if change else line for key, line in operands.items()}
            # The caller's function may write to what it is given.
            given = {key: line.copy() if own else line for key, line in given.items()}
            return unwrap(eval(code, {**self._names, **given}))

        try:
            value = attempt(lines.as_whole if _is_logic(node) else None)
        except Exception:
            with suppress(Exception):
                if not _is_logic(node) and any(lines.kind(v) in "biu" for v in operands.values()):
                    return attempt(lines.as_floats)
            raise
        grows = isinstance(node, ast.Call) or isinstance(getattr(node, "op", 0), ast.Mult | ast.Pow)
        if (
            grows
            and (own or lines.kind(value) in "iu")
            and "i" in map(lines.kind, operands.values())
        ):
            with suppress(Exception), np.errstate(all="ignore"):
                rounded = attempt(lines.as_floats)
                if not lines.agree(value, rounded):
                    with suppress(Exception):
                        if lines.agree(value, attempt(lines.as_unbounded)):
                            return value
                    return rounded
        return value

    def _check_exclusive(self, node: Any) -> None:
        """``^`` is an exclusive or, which only makes sense between conditions."""
        for side in (node.left, node.right):
            if not pd.Series(np.ravel(self._peek(side))).dropna().isin([0, 1, False, True]).all():
                raise FormulaError(habits.POWER)


def _compiled(node: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _is_logic(node: ast.expr) -> bool:
    return isinstance(getattr(node, "op", None), _LOGIC)


def _functions(tree: ast.AST, names: Mapping[str, Any]) -> list[Any]:
    """The functions that are named, other than the engines' transforms."""
    values = [names.get(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return [value for value in values if callable(value) and not fitted_transform(value)]


def _is_own(node: ast.expr, names: Mapping[str, Any]) -> bool:
    """Whether an operation runs code whose steps cannot be followed."""
    written = any(isinstance(each, ast.Lambda | ast.comprehension) for each in ast.walk(node))
    return written or any(not isinstance(each, np.ufunc) for each in _functions(node, names))


def _words(tree: ast.AST, names: Mapping[str, Any]) -> set[str]:
    """The methods, functions and arguments that an expression names, or its functions do."""
    nodes = list(ast.walk(tree))
    words = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    words |= {str(node.arg) for node in nodes if isinstance(node, ast.keyword)}
    functions = [getattr(each, "func", each) for each in _functions(tree, names)]
    words |= {getattr(each, "__name__", "") for each in functions}
    codes = [each.__code__ for each in functions if hasattr(each, "__code__")]
    for code in codes:
        # A choice inside a function hides its condition, so it is not trusted with gaps.
        words |= set(code.co_names) - _CHOOSING
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return words
