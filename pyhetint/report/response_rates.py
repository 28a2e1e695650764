"""Who has an outcome, cell by cell."""

from __future__ import annotations

from collections.abc import Iterator

from pyhetint.report.document import Grid
from pyhetint.sample.arrays import Sample
from pyhetint.sample.attrition import response_by_cell
from pyhetint.sample.strata import name_cell

_MOST_ROWS = 24


def response_table(sample: Sample, always: bool = False, outcome: str = "") -> Iterator[Grid]:
    """The table under ``missing="adjust"`` or, if ``always``, wherever an outcome is missing.

    ``outcome`` names it, where there are several.
    """
    found = response_by_cell(sample) if always or sample.responded is not None else []
    title = f"Response by cell for {outcome}" if outcome else "Response by cell"
    if len(found) > _MOST_ROWS:
        title += f" (the largest {_MOST_ROWS} of {len(found):,})"
        largest = sorted(range(len(found)), key=lambda k: -found[k].asked)[:_MOST_ROWS]
        found = [found[k] for k in sorted(largest)]
    rows = [
        [
            f"{sample.subset_names[subset]} {name_cell(sample, cell)}".strip(),
            f"{asked:,}",
            f"{responded:,}",
            f"{responded / asked:.1%}",
        ]
        for subset, cell, asked, responded in found
    ]
    if rows:
        yield Grid(["", "units", "with outcome", "rate"], rows, "lrrr", f"{title}:")
