"""The examples in the README and in the manual run, and the README shows their real output."""

import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    pattern = rf"^```{language}\n(.*?)^```$"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_manuals_examples_run_and_use_the_package(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), namespace)
    assert namespace["phi"].__name__ == "pyhetint"


def test_the_readme_shows_what_its_example_prints(capsys):
    exec("\n".join(blocks(ROOT / "README.md", "python")), {})
    (shown,) = blocks(ROOT / "README.md", "text")
    assert shown.replace("...\n", "").strip() in capsys.readouterr().out
