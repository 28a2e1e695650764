"""Run the vignettes and write them as Markdown pages, with their output and figures.

Usage: python docs/vignettes/render.py [NAME ...] [--out DIR]
"""

from __future__ import annotations

import argparse
import contextlib
import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).resolve().parent
SOURCES = HERE.parents[1] / "vignettes"


def cells(source: str) -> Iterator[tuple[bool, int, str]]:
    """Whether each cell of a percent-format file is prose, the lines above it, and its text."""
    for cell in re.finditer(r"^# %%(.*)\n((?:(?!# %%).*\n)*)", source, re.MULTILINE):
        yield "[markdown]" in cell[1], source.count("\n", 0, cell.start(2)), cell[2]


def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", 88))


def run(code: str, path: Path, namespace: dict[str, Any]) -> str:
    """What a cell prints, with its warnings."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = show_warning
        exec(compile(code, path, "exec"), namespace)
    return "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())


def save(figure: Any, path: Path) -> None:
    """Write a figure as a PNG with a palette, which is a third of the size."""
    full = io.BytesIO()
    figure.savefig(full, dpi=100)
    path.parent.mkdir(exist_ok=True)
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)


def render(path: Path, out: Path) -> None:
    for old in out.glob(f"figures/{path.stem}_*.png"):
        old.unlink()
    parts, namespace, count = [], {"__name__": "__main__"}, 0
    for prose, above, text in cells(path.read_text(encoding="utf-8")):
        if prose:
            parts.append(re.sub(r"^# ?", "", text, flags=re.MULTILINE).strip())
            continue
        parts.append(f"```py\n{text.strip()}\n```")
        if printed := run("\n" * above + text, path, namespace):
            parts.append(f"```text\n{printed}\n```")
        for figure in map(plt.figure, plt.get_fignums()):
            count += 1
            name, ax = f"figures/{path.stem}_{count}.png", figure.axes[0]
            save(figure, out / name)
            description = " ".join(f"{ax.get_ylabel()}; {ax.get_xlabel()}".split())
            parts.append(f"![{description}]({name})")
        plt.close("all")
    parts.append(f"This page is the output of `vignettes/{path.name}`, a script and a notebook.")
    (out / f"{path.stem}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="part of a name; all by default")
    parser.add_argument("--out", type=Path, default=HERE, metavar="DIR", help="where pages go")
    arguments = parser.parse_args()
    known = sorted(SOURCES.glob("[0-9]*.py"))
    names = [Path(name).stem for name in arguments.names]
    for name in names:
        if not any(name in path.stem for path in known):
            parser.error(f"no vignette matches {name!r}: {', '.join(p.stem for p in known)}")
    plt.switch_backend("agg")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for path in known:
        if not names or any(name in path.stem for name in names):
            render(path, arguments.out)
            print(arguments.out / f"{path.stem}.md")


if __name__ == "__main__":
    main()
