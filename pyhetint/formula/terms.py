"""A right-hand side as a list of terms, each a product of expressions."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pyhetint._types import Note
from pyhetint.errors import listing
from pyhetint.formula import habits
from pyhetint.formula.engines import expand
from pyhetint.formula.expression import LETTER, Expression, named, read_expression
from pyhetint.formula.scan import Span

MAX_COLUMNS = 5_000
_MAX_PRODUCTS = 20_000
_OPERATOR = re.compile(r"\*\*|[-+*/:^]|%in%")
_OPERAND = re.compile(rf"{LETTER}|[.`([{{]")


@dataclass(frozen=True, eq=False)
class Terms:
    """The covariates of one model; the constant is implied."""

    products: tuple[tuple[Expression, ...], ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for product in self.products for factor in product))


def tokens(span: Span) -> list[Span]:
    """The operators and operands outside brackets, checked to alternate."""
    found: list[Span] = []
    skip = spaced = 0
    for piece in span.pieces():
        if piece.start < skip:
            continue
        if piece.text.isspace():
            spaced = piece.end
        elif operator := _OPERATOR.match(span.whole, piece.start):
            found.append(span.part(*operator.span()))
            skip = operator.end()
        elif not _OPERAND.match(piece.text):
            remedy = habits.for_mark(piece.text) or (
                "Put a calculation inside I(), and `backticks` around an unusual column name."
            )
            raise piece.error(f"{piece.text} has no meaning between terms. {remedy}")
        elif not found or _is_operator(found[-1]):
            found.append(piece)
        elif found[-1].text[0] == "(" or (spaced == piece.start and piece.text[0] != "("):
            raise piece.error(
                habits.for_clause(piece.text)
                or "An operator such as + is missing here. A name with spaces needs `backticks`."
            )
        else:
            found[-1] = span.part(found[-1].start, piece.end)
    if not found:
        raise span.error("A term is missing here.")
    for before, token in zip([None, *found], found, strict=False):
        leading = before is None and token.text in "+-"
        if _is_operator(token) and not leading and (before is None or _is_operator(before)):
            raise token.error(f"A term is missing before this {token.text}.")
    if _is_operator(found[-1]):
        raise found[-1].error(f"A term is missing after this {found[-1].text}.")
    return found


def read_terms(
    pieces: Sequence[Span], columns: Collection[str], spare: Sequence[str], engine: str
) -> Terms:
    """Expand the given tokens. ``spare`` are the columns that a dot stands for."""
    reader = _Reader(columns, spare)
    algebra, _ = reader.translate(pieces)
    try:
        products, constant = expand(algebra, engine)
    except Exception as error:
        whole = pieces[0].part(pieces[0].start, pieces[-1].end)
        raise whole.error(f"{engine} cannot expand these terms. Check the operators.") from error
    if not constant:
        reader.notes.append(Note("Every model has a constant, so the formula cannot remove it."))
    factors = dict(reader.factors.values())
    ordered = sorted(products, key=len)
    return Terms(tuple(tuple(factors[key] for key in p) for p in ordered), tuple(reader.notes))


class _Reader:
    """Writes terms with a plain stand-in for every expression, which any engine can expand."""

    def __init__(self, columns: Collection[str], spare: Sequence[str]) -> None:
        self._columns, self._spare = columns, spare
        self.factors: dict[str, tuple[str, Expression]] = {}
        self.notes: list[Note] = []

    def translate(self, pieces: Sequence[Span]) -> tuple[str, int]:
        """The algebra, and about how many terms it expands to."""
        words, sizes, operator = [], [[0]], "+"
        for piece in pieces:
            if _is_operator(piece):
                operator = "**" if piece.text == "^" else piece.text
                words.append(operator)
                continue
            if operator == "**":
                words.append(piece.text)
                sizes[-1][-1] = _power(sizes[-1][-1], piece)
                continue
            word, size = self._operand(piece)
            words.append(word)
            if operator in "+-":
                sizes.append([size])
            else:
                sizes[-1][0] += operator == "*" and len(sizes[-1]) == 1
                sizes[-1].append(size + (operator == "*"))
        size = sum(math.prod(product) for product in sizes)
        # Repeated and removed terms are counted too, hence the slack.
        if size > 1.2 * MAX_COLUMNS:
            raise pieces[0].part(pieces[0].start, pieces[-1].end).error(too_many_columns(None))
        return " ".join(words), size

    def _operand(self, piece: Span) -> tuple[str, int]:
        text = piece.text
        if text in ("0", "1"):
            return text, 1
        if text[0] == "(":
            algebra, size = self.translate(tokens(piece.part(piece.start + 1, piece.end - 1)))
            return f"({algebra})", size
        if text == ".":
            self.notes.append(Note(f"The dot stands for {listing(self._spare, 12) or 'nothing'}."))
            words = [self._stand_in(named(column, piece)) for column in self._spare]
            return f"({' + '.join(words or ['1'])})", len(words)
        if text[0] == "{" and text[-1] == "}":
            piece = piece.part(piece.start + 1, piece.end - 1)
        expression = read_expression(piece, self._columns)
        if isinstance(expression.tree, ast.Constant):
            raise piece.error(f"{text} is not a term. Put a calculation inside I().")
        if "exposure" in expression.functions:
            raise piece.error(
                "exposure() must stand alone, once, after the formula's |. The estimator already "
                "lets effects differ with the exposure."
            )
        return self._stand_in(expression), 1

    def _stand_in(self, expression: Expression) -> str:
        fresh = f"v{len(self.factors)}", expression
        return self.factors.setdefault(expression.key, fresh)[0]


def too_many_columns(count: int | None) -> str:
    return (
        f"The terms make {'too many' if count is None else f'{count:,}'} design columns, and the "
        f"limit is {MAX_COLUMNS:,}. Use fewer levels, fewer interactions or a lower degree."
    )


def _power(size: int, exponent: Span) -> int:
    if not re.fullmatch(r"[1-9]\d?", exponent.text):
        raise exponent.error(
            "A power of terms must be a whole number, as in (a + b)**2. For the combinations of "
            "two columns write a:b, and for a root I(x**0.5)."
        )
    if size <= 1:
        raise exponent.error(
            f"In a formula a power of one term is just that term. Write I(x**{exponent.text})."
        )
    # The engines form every ordered product before they drop the repeats.
    if size ** int(exponent.text) > _MAX_PRODUCTS:
        raise exponent.error(too_many_columns(None))
    return sum(math.comb(size, order) for order in range(1, int(exponent.text) + 1))


def _is_operator(token: Span) -> bool:
    return bool(_OPERATOR.fullmatch(token.text))
