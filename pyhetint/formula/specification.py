"""The parts of ``outcome ~ treatment | exposure(...) + covariates | fixed effects``."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyhetint.errors import check_choice
from pyhetint.formula.engines import ENGINES
from pyhetint.formula.exposure_term import ExposureTerm, read_exposure
from pyhetint.formula.expression import Expression, read_expression
from pyhetint.formula.scan import Span
from pyhetint.formula.terms import Terms, read_terms, tokens

_SHAPE = "Write outcome ~ treatment | exposure(cluster) + covariates."
_TAKE_UP = "Take-up is instrumented as in y ~ [took ~ offer] | exposure(cluster)."

# Each set of fixed effects, as the columns whose levels it crosses.
Absorbed = tuple[tuple[Expression, ...], ...]


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula that has been read. It holds no data and no function, so it pickles.

    Attributes
    ----------
    outcome, outcomes
        The outcome at hand, at first the first, and all that the formula lists.
    treatment, take_up
        Under ``[took ~ offer]``, the offer and what it instruments.
    spare
        The columns that a dot stands for.
    """

    text: str
    engine: str
    outcome: Expression
    treatment: Expression
    exposure: ExposureTerm
    spare: tuple[str, ...]
    covariates: Terms = field(default_factory=Terms)
    outcomes: tuple[Expression, ...] = ()
    take_up: Expression | None = None
    absorbed: Absorbed = ()

    @property
    def whole_text(self) -> str:
        """The formula with all its outcomes."""
        return self.exposure.span.whole

    def for_outcome(self, outcome: Expression) -> Specification:
        """The same formula with only one of its outcomes."""
        if len(self.outcomes) == 1:
            return self
        left, right = Span.of(self.whole_text, "The formula").split("~")
        written = tokens(left)[2 * self.outcomes.index(outcome)]
        return replace(self, text=f"{written.text} ~ {right.text}", outcome=outcome)

    def terms(self, text: str | None, option: str, columns: Collection[str]) -> Terms:
        """The covariates, or those that ``text`` puts in their place."""
        if text is None:
            return self.covariates
        span, _ = _split_absorbed(Span.of(text, option))
        span = span.part(int(span.text.startswith("~")), span.end)
        if not span.text:
            raise span.error(f'{option} is empty. Write "1" for a model without covariates.')
        return read_terms(tokens(span), columns, self.spare, self.engine)

    def fixed_effects(self, text: str | None, option: str, columns: Collection[str]) -> Absorbed:
        """The formula's fixed effects, unless ``text`` has its own after a bar."""
        part = None if text is None else _split_absorbed(Span.of(text, option))[1]
        return self.absorbed if part is None else _read_absorbed(part, columns)

    def rewrite(self, exposure: Mapping[str, str | None], add: Sequence[str]) -> str:
        """The formula with arguments of ``exposure()`` set or removed, and with more terms."""
        term = self.exposure
        arguments = {**{name: span.text for name, span in term.written.items()}, **exposure}
        listed = [arguments.pop("cluster", None)]
        listed += [f"{name}={text}" for name, text in arguments.items() if text]
        left, _, *absorbed = Span.of(self.text, "The formula").split("|")
        middle = Span.of(self.whole_text, "The formula").split("|")[1]
        before = middle.whole[middle.start : term.span.start]
        after = middle.whole[term.span.end : middle.end]
        terms = " + ".join([f"{before}exposure({', '.join(filter(None, listed))}){after}", *add])
        return " | ".join([left.text, terms, *(part.text for part in absorbed)])


def parse_formula(
    text: str, engine: str, columns: Collection[str], reserved: Collection[str] = ()
) -> Specification:
    """Read a formula for data with these columns; a dot leaves out the ``reserved`` ones."""
    check_choice("formula_engine", engine, ENGINES)
    whole = Span.of(text, "The formula")
    left, right = _halves(whole)
    middle, *others = right.split("|")
    if not others:
        raise right.error(f"The formula has no |. {_SHAPE}")
    rest, third = _split_absorbed(right.part(others[0].start, right.end))
    outcomes = _read_outcomes(left, columns)
    treatment, take_up = _read_treatment(middle, columns)
    if not rest.text:
        raise rest.error(f"exposure() is missing after the |. {_SHAPE}")
    pieces = tokens(rest)
    absorbed = () if third is None else _read_absorbed(third, columns)
    place = _find_exposure(pieces, rest)
    exposure = read_exposure(pieces[place], columns)
    roles = [*outcomes, treatment, take_up, exposure.given, *exposure.keys, *sum(absorbed, ())]
    used = set(reserved).union(*(each.variables for each in roles if each is not None))
    spare = tuple(column for column in columns if column not in used)
    pieces = pieces[: max(place - 1, 0)] + pieces[place + 1 :]
    return Specification(
        text=whole.text,
        engine=engine,
        outcome=outcomes[0],
        treatment=treatment,
        exposure=exposure,
        spare=spare,
        covariates=read_terms(pieces, columns, spare, engine) if pieces else Terms(),
        outcomes=outcomes,
        take_up=take_up,
        absorbed=absorbed,
    )


def _halves(span: Span) -> list[Span]:
    halves = span.split("~")
    if len(halves) == 1:
        raise span.error(f"The formula has no ~. {_SHAPE}")
    if len(halves) > 2:
        extra = span.whole.index("~", halves[1].end)
        raise span.part(extra, extra + 1).error(f"The formula has a second ~. {_SHAPE} {_TAKE_UP}")
    return halves


def _split_absorbed(span: Span) -> tuple[Span, Span | None]:
    """The terms, and the fixed effects that follow a bar."""
    terms, *others = span.split("|")
    if len(others) > 1:
        extra = span.whole.index("|", others[0].end)
        raise span.part(extra, extra + 1).error(
            "This | is one too many. Join fixed effects with +, as in | school + year."
        )
    return terms, others[0] if others else None


def _read_outcomes(span: Span, columns: Collection[str]) -> tuple[Expression, ...]:
    if not span.text:
        raise span.error(f"The outcome is missing. {_SHAPE}")
    pieces = tokens(span)
    for mark in pieces[1::2] if len(pieces) % 2 else pieces[:1]:
        if mark.text != "+" or mark is pieces[0]:
            raise mark.error("Several outcomes are joined by +; a calculation goes inside I().")
    outcomes: dict[str, Expression] = {}
    for piece in pieces[::2]:
        outcome = _operand(piece, columns)
        if outcomes.setdefault(outcome.key, outcome) is not outcome:
            raise piece.error(f"The outcome {outcome.name!r} is listed twice.")
    return tuple(outcomes.values())


def _read_treatment(span: Span, columns: Collection[str]) -> tuple[Expression, Expression | None]:
    """The treatment, and the take-up that it instruments."""
    inside = span.part(span.start + 1, max(span.end - 1, span.start + 1))
    if len(list(span.pieces())) == 1 and span.text[0] in "[(":
        sides = inside.split("~")
        if len(sides) == 2 and sides[0].text and span.text[0] == "[":
            return _single(sides[1], "offer", columns), _single(sides[0], "take-up", columns)
        if span.text[0] == "[" or (len(sides) > 1 and sides[0].text):
            raise span.error(_TAKE_UP)
    return _single(span, "treatment", columns), None


def _single(span: Span, role: str, columns: Collection[str]) -> Expression:
    if not span.text:
        raise span.error(f"The {role} is missing. {_SHAPE}")
    first, *others = tokens(span)
    if others and "~" in span.text:
        raise span.error(f"Covariates go after the |, and the brackets stand alone. {_TAKE_UP}")
    if others:
        raise others[0].error(
            f"There can be one {role}. Covariates go after the |; a calculation goes inside I()."
        )
    return _operand(first, columns)


def _operand(piece: Span, columns: Collection[str]) -> Expression:
    if piece.text[0] == "{" and piece.text[-1] == "}":
        piece = piece.part(piece.start + 1, piece.end - 1)
    return read_expression(piece, columns)


def _read_absorbed(span: Span, columns: Collection[str]) -> Absorbed:
    if span.text in ("0", "1"):
        return ()
    if not span.text:
        raise span.error("Fixed effects are missing after this |. Name them, as in | school.")
    pieces = tokens(span)
    for mark in pieces[1::2] if len(pieces) % 2 else pieces[:1]:
        if mark.text not in ("+", "^", ":") or mark is pieces[0]:
            raise mark.error("Fixed effects are joined by +, and crossed as in school^year.")
    sets: list[list[Expression]] = []
    for before, piece in zip(["+", *(m.text for m in pieces[1::2])], pieces[::2], strict=True):
        if before == "+":
            sets.append([])
        part = _operand(piece, columns).column()
        if isinstance(part.tree, ast.BinOp | ast.Constant | ast.List | ast.Tuple | ast.Subscript):
            raise piece.error(
                "A set of fixed effects must be a column. Slopes go among the covariates, as in "
                "C(school):x, and a calculation inside I()."
            )
        if "exposure" in part.functions:
            raise piece.error(f"exposure() goes after the first |, with the covariates. {_SHAPE}")
        sets[-1].append(part)
    return tuple({frozenset(part.key for part in each): tuple(each) for each in sets}.values())


def _find_exposure(pieces: list[Span], rest: Span) -> int:
    places = [k for k, piece in enumerate(pieces) if re.match(r"exposure\s*\(", piece.text)]
    if not places:
        raise rest.error(f"There must be an exposure() term after the |. {_SHAPE}")
    if len(places) > 1:
        raise pieces[places[1]].error("There can be one exposure() term. Split it by subsets=.")
    place = places[0]
    before, after = pieces[max(place - 1, 0) : place], pieces[place + 1 : place + 2]
    for piece in [*(p for p in before if p.text != "+"), *(p for p in after if p.text not in "+-")]:
        raise piece.error(
            "exposure() must stand alone, joined by +. The estimator already lets effects differ "
            "with the exposure."
        )
    return place
