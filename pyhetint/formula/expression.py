"""The Python expressions inside a formula, in which a column may have any name."""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from pyhetint.formula import habits
from pyhetint.formula.scan import MAX_DEPTH, QUOTED, TOO_DEEP, Span

LETTER = r"[\w\u0300-\u036f]"
_WORD = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]{LETTER}*(?:\.{LETTER}+)*")
_OPERATORS = re.compile("and|or|not|in|is|if|else|for|lambda|True|False|None")
SUMMARIES = ("mean", "sd", "sum", "min", "max", "count")
SPECIAL = (*SUMMARIES, "sieve")


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression. A quoted name, in backticks or ``Q()``, is an ordinary ``ast.Name``.

    One that lies inside another has its own ``text``, and the outer one's ``span``.
    """

    span: Span
    tree: ast.expr
    text: str = ""

    @property
    def name(self) -> str:
        """A plain column's name, or else the expression as it was written."""
        return self.tree.id if isinstance(self.tree, ast.Name) else self.text or self.span.text

    @cached_property
    def key(self) -> str:
        """The same for two expressions that differ only in how they are written."""
        return ast.dump(self.tree)

    @cached_property
    def functions(self) -> set[str | None]:
        """The names that are called."""
        return set(map(called, ast.walk(self.tree)))

    @cached_property
    def variables(self) -> set[str]:
        """The names that are used as values, not called."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        return {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}

    def inner(self, node: ast.expr) -> Expression:
        return Expression(self.span, node, ast.unparse(node))

    def column(self) -> Expression:
        """The same expression where a column is wanted, so that text stands for a name."""
        return Expression(self.span, _as_name(self.tree), self.text)


def named(column: str, span: Span) -> Expression:
    return Expression(span, ast.Name(column, ast.Load()))


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def read_expression(span: Span, columns: Collection[str]) -> Expression:
    """Parse a stretch of the formula. ``columns`` tells ``a.b``, the name, from an attribute."""
    if span.text in columns and re.fullmatch(rf"[^\W\d]{LETTER}*", span.text):
        return named(span.text, span)
    names: dict[str, str] = {}

    def stand_in(name: str) -> str:
        key = f"_quoted_{len(names)}_"
        names[key] = name
        return key

    def protect(found: re.Match[str]) -> str:
        word = found[0]
        if word[0] in "`\"'":
            return stand_in(word[1:-1]) if word[0] == "`" else word
        if remedy := habits.for_dotted(word, columns):
            raise span.error(remedy)
        head = word
        while "." in head and head not in columns:
            head = head.rpartition(".")[0]
        reserved = keyword.iskeyword(head) and not _OPERATORS.fullmatch(head)
        plain = head.isascii() and "." not in head and not reserved
        return word if plain else stand_in(head) + word[len(head) :]

    code, bare = _WORD.sub(protect, span.text), re.sub(QUOTED, "", span.text)
    if "#" in bare:
        # Python would take the rest for a comment.
        raise span.error(f"{span.text!r} cannot be read. {habits.for_mark('#')}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        problem = f"{span.text!r} cannot be read" if span.text else "Something is missing here"
        remedy = habits.for_syntax(bare) or "Put `backticks` around an unusual column name."
        raise span.error(f"{problem}. {remedy}") from None
    nodes: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        nodes = [child for node in nodes for child in ast.iter_child_nodes(node)]
        if not nodes:
            return Expression(span, _Restore(names).visit(tree))
    raise span.error(TOO_DEEP)


def _as_name(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return ast.Name(node.value, ast.Load())
    return node


class _Restore(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self._names = names

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self._names.get(node.id, node.id), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        if called(node) in SPECIAL:
            node.args = list(map(_as_name, node.args))
            for option in node.keywords:
                option.value = _as_name(option.value) if option.arg == "by" else option.value
        return self.generic_visit(node)
