"""A titled run of paragraphs and tables, as text, LaTeX, HTML or Markdown.

Everything in a document is plain text, which each format escapes, so a name is never markup.
"""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
_MARKUP = re.compile(r"[\\`\[\]|~$#]|\*+(?=[^\s*])|(?<![^\W_])_|_(?![^\W_])")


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

    def as_text(self) -> str:
        if self.rule is None:
            # Given as a row, the header is not padded, which leaves more room within the width.
            lines = (
                replace(self, header=(), rows=[self.header, *self.rows])
                .render("plain")
                .splitlines()
            )
        else:
            header, dashes, *lines = self.render("simple").splitlines()
            rule = "-" * len(dashes)
            lines = [rule, header, rule, *lines[: self.rule], rule, *lines[self.rule :], rule]
        return "\n".join(line.rstrip() for line in lines)

    def as_latex(self) -> str:
        first, _, header, _, *rows, _, last = self.render("latex_raw", latex).splitlines()
        if self.rule is not None:
            rows.insert(self.rule, r"\midrule")
        return "\n".join([first, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", last])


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
        """LaTeX that needs the booktabs package. A ``caption`` or ``label`` makes it a float."""

        def table(grid: Grid) -> str:
            title = f"\\noindent {latex(grid.title)}\\par\\nopagebreak\n" if grid.title else ""
            return f"{title}\\noindent\n{grid.as_latex()}\n\\par\\medskip"

        def paragraphs(lines: Sequence[Paragraph]) -> str:
            body = "".join(f"\\noindent {latex(_joined(line))}\\par\n" for line in lines)
            return f"{{\\small\\raggedright\n{body}}}\\medskip"

        bold = "\\noindent\\textbf{{{}}}\\par\\medskip"
        parts = self._parts(lambda title: bold.format(latex(title)), table, paragraphs)
        if caption is not None or label is not None:
            head = [r"\begin{table}", f"\\caption{{{latex(caption or '')}}}"]
            parts = [*head, *([f"\\label{{{label}}}"] if label else []), *parts, r"\end{table}"]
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
    text = _one_line(text)
    escaped = "".join(_LATEX.get(mark, mark) for mark in text)
    if number := re.fullmatch(r"(-?)([\d.]+(?:e[-+]\d+)?)(\**)", text):
        sign, digits, stars = number.groups()
        return f"{sign and '$-$'}{digits}{stars and f'$^{{{stars}}}$'}"
    # After a line break, LaTeX would read these as that break's options.
    return f"{{}}{escaped}" if text.startswith(("[", "*")) else escaped


def markdown(text: str) -> str:
    text = re.sub(r"&(?=#?\w+;)", "&amp;", _one_line(text))
    text = re.sub(r"<(?=[^\s\d=.])", "&lt;", text)
    return _MARKUP.sub(lambda found: "".join(f"\\{mark}" for mark in found[0]), text)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _joined(line: Paragraph) -> str:
    return f"{line.lead.strip(' -')} {line.text}".strip()
