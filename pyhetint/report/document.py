"""A titled run of paragraphs and tables, as text, LaTeX, HTML or Markdown.

Everything in a document is plain text, which each format escapes, so a name is never markup.
"""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

WIDTH = 88
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
}
_MARKUP = re.compile(r"[\\`\[\]|~$#*]|(?<![^\W_])_|_(?![^\W_])")
_FIGURE = re.compile(r"(\(?)(-?)(\d+)(\.\d+)?(e[-+]\d+)?(\)?)(\**)")
# Stands in for padding, which tabulate would strip.
_PAD = "\ue000"
_NARROWEST = 8


@dataclass(frozen=True)
class Paragraph:
    """Running text, after a ``lead`` under which its further lines are indented."""

    text: str
    lead: str = ""


@dataclass(frozen=True)
class Grid:
    """A table. ``align`` has an l, c or r per column; a rule goes above row ``rule``, if any."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    title: str = ""
    rule: int | None = None

    def render(self, style: str, escape: Callable[[str], str] = str) -> str:
        from tabulate import tabulate

        words = {"l": "left", "c": "center", "r": "right"}
        return tabulate(
            [[escape(_one_line(cell)) for cell in row] for row in self.rows],
            [escape(_one_line(cell)) for cell in self.header],
            tablefmt=style,
            colalign=[words[side] for side in self.align] if self.rows else None,
            disable_numparse=True,
        )

    @property
    def widths(self) -> list[int]:
        """Each column's width as text, with the gap that follows it."""
        return [max(map(len, column)) + 2 for column in zip(self.header, *self.rows, strict=True)]

    @property
    def fits(self) -> bool:
        return sum(self.widths) - 2 <= WIDTH

    def as_text(self) -> str:
        if self.rule is None:
            # Given as a row, the header is not padded, which leaves more room within the width.
            lines = replace(self, header=(), rows=self._wrapped()).render("plain").splitlines()
        else:
            rows = list(zip(*map(_on_the_point, zip(*self.rows, strict=True)), strict=True))
            header, dashes, *lines = replace(self, rows=rows).render("simple").splitlines()
            rule = "-" * len(dashes)
            lines = [rule, header, rule, *lines[: self.rule], rule, *lines[self.rule :], rule]
        return "\n".join(line.replace(_PAD, " ").rstrip() for line in lines)

    def as_latex(self) -> str:
        first, _, header, _, *rows, _, last = self.render("latex_raw", latex).splitlines()
        if self.rule is not None:
            rows.insert(self.rule, r"\midrule")
        return "\n".join([first, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", last])

    def _wrapped(self) -> list[Sequence[str]]:
        """The header and the rows, with the widest names continued on further lines to fit."""
        widths, names = self.widths, [k for k, side in enumerate(self.align) if side == "l"]
        for _ in range(sum(widths) - 2 - WIDTH if names else 0):
            widest = max(names, key=widths.__getitem__)
            widths[widest] -= widths[widest] > _NARROWEST + 2
        lines: list[Sequence[str]] = []
        for row in (self.header, *self.rows):
            parts = [
                textwrap.wrap(cell, width - 2) if len(cell) > width - 2 else [cell]
                for cell, width in zip(row, widths, strict=True)
            ]
            lines += zip_longest(*parts, fillvalue="")
        return lines


Section = Grid | Sequence[Paragraph]


@dataclass(frozen=True, eq=False, repr=False)
class Document:
    """Text to print, to paste into a paper, or to show in a notebook."""

    _title: str
    _sections: Sequence[Section]

    def as_text(self) -> str:
        """Plain text, as printing gives it."""

        def fill(text: str, lead: str = "") -> str:
            wrapper = textwrap.TextWrapper(WIDTH, lead, " " * len(lead), break_on_hyphens=False)
            return wrapper.fill(_one_line(text))

        return "\n\n".join(
            self._parts(
                fill,
                lambda grid: "\n".join(filter(None, [fill(grid.title), grid.as_text()])),
                lambda lines: "\n".join(fill(line.text, line.lead) for line in lines),
            )
        )

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """LaTeX that needs the booktabs package.

        A ``caption``, which is plain text, or a ``label`` makes it a centred float.
        """
        floating = caption is not None or label is not None

        def table(grid: Grid) -> str:
            if not grid.title:
                return f"\\noindent\n{grid.as_latex()}\n\\par\\medskip"
            # The blocks of a summary are wide, so they are set tighter.
            head = f"\\small\\setlength{{\\tabcolsep}}{{4pt}}\\noindent {latex(grid.title)}"
            return f"{{{head}\\par\\nopagebreak\\noindent\n{grid.as_latex()}\n\\par}}\\medskip"

        def paragraphs(lines: Sequence[Paragraph]) -> str:
            body = "".join(f"\\noindent {latex(_joined(line))}\\par\n" for line in lines)
            style = r"\footnotesize" if floating else r"\small\raggedright"
            return f"{{{style}\n{body}}}\\medskip"

        bold = "\\noindent\\textbf{{{}}}\\par\\medskip"
        parts = self._parts(lambda title: bold.format(latex(title)), table, paragraphs)
        if floating:
            head = [r"\begin{table}", r"\centering", f"\\caption{{{latex(caption or '')}}}"]
            head += [f"\\label{{{label}}}"] if label else []
            parts = [*head, r"\smallskip", *parts, r"\end{table}"]
        return "\n".join(parts) + "\n"

    def as_html(self) -> str:
        """An HTML fragment."""

        def table(grid: Grid) -> str:
            title = f"<p><b>{html.escape(grid.title)}</b></p>\n" if grid.title else ""
            return title + grid.render("html")

        def paragraphs(lines: Sequence[Paragraph]) -> str:
            return "<p>" + "<br>\n".join(html.escape(_joined(line)) for line in lines) + "</p>"

        parts = self._parts(lambda title: f"<h3>{html.escape(title)}</h3>", table, paragraphs)
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""

        def table(grid: Grid) -> str:
            title = f"**{markdown(grid.title)}**\n\n" if grid.title else ""
            return title + grid.render("pipe", markdown)

        def paragraphs(lines: Sequence[Paragraph]) -> str:
            return "  \n".join(markdown(_joined(line)) for line in lines)

        parts = self._parts(lambda title: f"### {markdown(title)}", table, paragraphs)
        return "\n\n".join(parts) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _parts(
        self,
        heading: Callable[[str], str],
        table: Callable[[Grid], str],
        paragraphs: Callable[[Sequence[Paragraph]], str],
    ) -> list[str]:
        body = [table(s) if isinstance(s, Grid) else paragraphs(s) for s in self._sections if s]
        return [heading(self._title), *body] if self._title else body


def latex(text: str) -> str:
    text = _one_line(text).strip()
    if figure := _FIGURE.fullmatch(text):
        # Stars take no room, so that the figures of a column line up.
        stars = figure[7] and f"\\rlap{{$^{{{figure[7]}}}$}}"
        return re.sub(r"(?<!e)-", "$-$", text.rstrip("*")) + stars
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(mark, mark) for mark in text))
    # After a line break, LaTeX would read these as that break's options.
    return f"{{}}{escaped}" if text.startswith(("[", "*")) else escaped


def markdown(text: str) -> str:
    text = _one_line(text).strip()
    if _FIGURE.fullmatch(text) or not text.strip("*"):
        return text
    text = _MARKUP.sub(r"\\\g<0>", re.sub(r"&(?=#?\w+;)", "&amp;", text))
    text = re.sub(r"<(?![\s=]|[\d.e-]+(?:,|\s|$))", "&lt;", text)
    # At the start of a line, these would open a list or a quotation.
    return re.sub(r"^(\d+(?=[.)]\s)|(?=[-+]\s|>))", r"\1\\", text)


def _on_the_point(column: Sequence[str]) -> list[str]:
    """Pad a column's figures so that their decimal points line up."""
    points = {cell: found.end(3) for cell in column if (found := _FIGURE.fullmatch(cell))}
    points = {cell: at for cell, at in points.items() if not cell.isdigit()}
    left = max(points.values(), default=0)
    width = left + max((len(cell) - at for cell, at in points.items()), default=0)
    padded = {cell: (_PAD * (left - at) + cell).ljust(width, _PAD) for cell, at in points.items()}
    return [padded.get(cell, cell) for cell in column]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _joined(line: Paragraph) -> str:
    return f"{line.lead.strip(' -')} {line.text}".strip()
