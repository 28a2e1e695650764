"""The parts of ``outcome ~ treatment | exposure(...) + covariates``."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyhetint.errors import check_choice, nearest
from pyhetint.formula.engines import ENGINES
from pyhetint.formula.expression import Expression, read_expression
from pyhetint.formula.scan import Span
from pyhetint.formula.terms import Terms, read_terms, tokens

_SHAPE = "Write outcome ~ treatment | exposure(cluster) + covariates."
_ARGUMENTS = ("cluster", "subsets", "measure", "bins", "merge", "network", "unit", "directed")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)")


@dataclass(frozen=True, eq=False)
class ExposureTerm:
    """The arguments of ``exposure()``; ``cluster`` and ``unit`` may have several parts."""

    span: Span
    written: dict[str, Span]
    cluster: tuple[Expression, ...]
    unit: tuple[Expression, ...]
    subsets: Expression | None
    options: dict[str, Expression]

    @property
    def keys(self) -> list[Expression]:
        """The expressions that are read from columns."""
        return [*self.cluster, *self.unit, *filter(None, [self.subsets])]

    @property
    def subsets_text(self) -> str | None:
        """The subsets as another term could name them."""
        if self.subsets is None:
            return None
        text = self.subsets.span.text
        return f"`{self.subsets.name}`" if text[0] in "\"'" else text


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula that has been read. It holds no data and no function, so it pickles.

    Attributes
    ----------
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

    def terms(self, text: str | None, option: str, columns: Collection[str]) -> Terms:
        """The covariates, or those that ``text`` puts in their place."""
        if text is None:
            return self.covariates
        span = Span.of(text, option)
        span = span.part(int(span.text.startswith("~")), span.end)
        if not span.text:
            raise span.error(f'{option} is empty. Write "1" for a model without covariates.')
        return read_terms(tokens(span), columns, self.spare, self.engine)

    def rewrite(self, exposure: Mapping[str, str | None], add: Sequence[str]) -> str:
        """The formula with arguments of ``exposure()`` set or removed, and with more terms."""
        term = self.exposure
        arguments = {**{name: span.text for name, span in term.written.items()}, **exposure}
        cluster = arguments.pop("cluster")
        rest = "".join(f", {name}={text}" for name, text in arguments.items() if text)
        before, after = self.text[: term.span.start], self.text[term.span.end :]
        return " + ".join([f"{before}exposure({cluster}{rest}){after}", *add])


def parse_formula(
    text: str, engine: str, columns: Collection[str], reserved: Collection[str] = ()
) -> Specification:
    """Read a formula for data with these columns; a dot leaves out the ``reserved`` ones."""
    check_choice("formula_engine", engine, ENGINES)
    whole = Span.of(text, "The formula")
    left, right = _halves(whole, "~")
    middle, rest = _halves(right, "|")
    outcome, treatment = _single(left, "outcome", columns), _single(middle, "treatment", columns)
    if not rest.text:
        raise rest.error(f"exposure() is missing after the |. {_SHAPE}")
    pieces = tokens(rest)
    place = _find_exposure(pieces, rest)
    exposure = _read_exposure(pieces[place], columns)
    used = set(reserved).union(*(each.variables for each in [outcome, treatment, *exposure.keys]))
    spare = tuple(column for column in columns if column not in used)
    specification = Specification(whole.text, engine, outcome, treatment, exposure, spare)
    pieces = pieces[: max(place - 1, 0)] + pieces[place + 1 :]
    if not pieces:
        return specification
    return replace(specification, covariates=read_terms(pieces, columns, spare, engine))


def _halves(span: Span, mark: str) -> list[Span]:
    halves = span.split(mark)
    if len(halves) == 1:
        raise span.error(f"The formula has no {mark}. {_SHAPE}")
    if len(halves) > 2:
        extra = span.whole.index(mark, halves[1].end)
        raise span.part(extra, extra + 1).error(f"The formula has a second {mark}. {_SHAPE}")
    return halves


def _single(span: Span, role: str, columns: Collection[str]) -> Expression:
    if not span.text:
        raise span.error(f"The {role} is missing. {_SHAPE}")
    first, *others = tokens(span)
    if others:
        remedy = "Covariates go after the |" if role == "treatment" else "Fit outcomes one by one"
        raise others[0].error(f"There can be one {role}. {remedy}; a calculation goes inside I().")
    if first.text[0] == "{" and first.text[-1] == "}":
        first = first.part(first.start + 1, first.end - 1)
    return read_expression(first, columns)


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


def _read_exposure(span: Span, columns: Collection[str]) -> ExposureTerm:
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
            meant = nearest(name, _ARGUMENTS)
            raise argument.error(f"exposure() has no argument {name}=. The nearest is {meant}=.")
        if name in written:
            raise argument.error(f"{name}= is given twice.")
        written[name] = span.part(argument.start + (keyword.end() if keyword else 0), argument.end)
    if "cluster" not in written:
        raise span.error("exposure() needs the column of cluster ids, as in exposure(household).")
    for name in ("unit", "directed"):
        if name in written and "network" not in written:
            raise written[name].error(f"{name}= describes a network. Add network=, or drop it.")

    def parts(name: str) -> tuple[Expression, ...]:
        spans = written[name].split(":") if name in written else []
        return tuple(read_expression(part, columns).column() for part in spans)

    options = {
        name: read_expression(value, columns)
        for name, value in written.items()
        if name not in ("cluster", "unit") and value.text != "None"
    }
    subsets = options.pop("subsets").column() if "subsets" in options else None
    term = ExposureTerm(span, written, parts("cluster"), parts("unit"), subsets, options)
    for key in term.keys:
        # Arithmetic on ids, as in village + household, would quietly merge different clusters.
        if isinstance(key.tree, ast.BinOp | ast.Constant | ast.List | ast.Tuple):
            raise key.span.error(
                "This must be a column. Join two columns of ids as village:household, and put a "
                "calculation inside I()."
            )
    return term
