import html
import re
import shutil
import subprocess

import pytest

import pyhetint as phi
from pyhetint.report.document import latex


def documents(name, results):
    """A summary, a comparison and diagnostics, with the name in titles, cells and footers."""
    label = results.params.index[0]
    other = results.ade()
    return [
        results.summary(yname=name, title=name, slim=True),
        phi.compare({name: results, "other": other}, terms={label: name}, title=name),
        results.diagnostics(),
    ]


def texts(page):
    """The text of each heading, cell and line of a page, and the tags that it uses."""
    pieces = [html.unescape(piece).strip() for piece in re.split(r"<[^>]*>", page)]
    return [piece for piece in pieces if piece], set(re.findall(r"<(\w+)", page))


def test_names_stay_text_when_printed(awkward):
    for name, results in awkward.items():
        summary, comparison, diagnostics = map(str, documents(name, results))
        assert summary.startswith(f"{name}\n") and f"role = {name}" in summary
        assert comparison.count(name) >= 3 and f"\n{name} " in diagnostics


def test_names_stay_text_in_html(awkward):
    plain = {"div", "h3", "p", "b", "br", "table", "thead", "tbody", "tr", "th", "td"}
    for name, results in awkward.items():
        for document in documents(name, results):
            page = document.as_html()
            found, tags = texts(page)
            assert name in found and tags <= plain and page.count("<b>") == page.count("</b>")
            assert document._repr_html_() == page


def test_markdown_renders_to_the_same_text_as_html(awkward):
    parser = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable("table")
    for name, results in awkward.items():
        for document in documents(name, results):
            assert texts(parser.render(document.as_markdown()))[0] == texts(document.as_html())[0]


def test_footers_escape_names(small):
    parser = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable("table")
    thin = phi.aipw(small.formula, small.data, min_clusters=30).fit()
    names = ["1. a", "- b", "> c", "<i>d</i>", "# e", "<1@f.org>"]
    table = phi.compare([thin] * 6, names, terms=[thin.skipped["term"][0], thin.params.index[0]])
    for page in (table.as_html(), parser.render(table.as_markdown())):
        notes = [text.partition(":")[0] for text in texts(page)[0] if "blank for lack" in text]
        assert notes == names


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e5", "1e5"),
        ("007", "007"),
        ("50%_$&#", r"50\%\_\$\&\#"),
        ("a|<b>", r"a\textbar{}\textless{}b\textgreater{}"),
        (" [a]--b", "{}[a]-{}-b"),
        ("-1.20e-05**", r"$-$1.20e-05\rlap{$^{**}$}"),
    ],
)
def test_latex_escapes(text, expected):
    assert latex(text) == expected


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, small_fit, tmp_path):
    parts = [small_fit.summary(alpha=0.05).as_latex()]
    for name, results in awkward.items():
        summary, comparison, diagnostics = documents(name, results)
        parts += [comparison.as_latex(name, f"t{len(parts)}"), summary.as_latex()]
        parts += [diagnostics.as_latex(), r"\clearpage"]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text("\n".join([head, *parts, r"\end{document}"]))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-1500:]
