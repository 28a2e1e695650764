"""Stretches of a formula that know their place, so that an error can point at it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyhetint.errors import FormulaError, PyhetintError

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_PIECE = re.compile(rf"{QUOTED}|\w+|.", re.DOTALL)
_MARK = re.compile(rf"""{QUOTED}|[][(){{}}`"']""")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHOWN = 80
# Well within Python's own limit on recursion.
MAX_DEPTH = 100
TOO_DEEP = f"This is nested more than {MAX_DEPTH} deep. Compute it as a column of the data."


@dataclass(frozen=True)
class Span:
    """``whole[start:end]``, without the spaces around it."""

    whole: str
    start: int
    end: int

    @classmethod
    def of(cls, text: object, option: str) -> Span:
        """A whole formula, once its quotes and brackets are known to pair up."""
        if not isinstance(text, str):
            raise FormulaError(f"{option} must be text, not a {type(text).__name__}.")
        whole = re.sub(r"\s*[\n\r\t]\s*", " ", text).strip()
        span, opened = cls(whole, 0, len(whole)), []
        for piece in _MARK.finditer(whole):
            mark, here = piece[0], span.part(*piece.span())
            if mark in _CLOSERS:
                opened.append(here)
                if len(opened) > MAX_DEPTH:
                    raise here.error(TOO_DEEP)
            elif mark in _CLOSERS.values() and not (opened and _CLOSERS[opened.pop().text] == mark):
                raise here.error(f"This {mark} closes nothing. Pair up the brackets.")
            elif mark in ("`", '"', "'"):
                raise here.error(f"This {mark} is never closed.")
        if opened:
            raise opened[-1].error(f"This {opened[-1].text} is never closed.")
        return span

    @property
    def text(self) -> str:
        return self.whole[self.start : self.end]

    def part(self, start: int, end: int) -> Span:
        """Another stretch of the same formula."""
        text = self.whole[start:end]
        start += len(text) - len(text.lstrip())
        return Span(self.whole, start, start + len(text.strip()))

    def pieces(self) -> Iterator[Span]:
        """Each word or other character outside brackets and quotes; and each such group, whole."""
        depth = start = 0
        for piece in _PIECE.finditer(self.whole, self.start, self.end):
            start = start if depth else piece.start()
            depth += (piece[0] in _CLOSERS) - (piece[0] in _CLOSERS.values())
            if not depth:
                yield Span(self.whole, start, piece.end())

    def split(self, mark: str) -> list[Span]:
        """The stretches between the marks that are outside brackets and quotes."""
        cuts = [piece.start for piece in self.pieces() if self.whole[piece.start] == mark]
        edges = zip([self.start - 1, *cuts], [*cuts, self.end], strict=True)
        return [self.part(before + 1, after) for before, after in edges]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Make the error of a check on an option point at this stretch."""
        try:
            yield
        except PyhetintError as error:
            raise self.error(str(error)) from None

    def error(self, message: str) -> FormulaError:
        """An error that shows the formula with this stretch underlined."""
        first = max(min(self.start - _SHOWN // 3, len(self.whole) - _SHOWN), 0)
        width = min(max(self.end - self.start, 1), _SHOWN + 1 + first - self.start)
        line = " " * (self.start - first) + "^" * width
        return FormulaError(f"{message}\n    {self.whole[first : first + _SHOWN]}\n    {line}")
