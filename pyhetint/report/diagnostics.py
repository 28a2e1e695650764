"""Support, overlap, balance and influence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Floats, Ints
from pyhetint.errors import check_count
from pyhetint.estimation.cells import values_of
from pyhetint.estimation.population import EVERYONE, averaging_of
from pyhetint.estimation.scoring.scores import effective_size
from pyhetint.numerics.grouping import count_distinct
from pyhetint.report import frames
from pyhetint.report.document import Document, Grid, Paragraph
from pyhetint.report.response_rates import response_table
from pyhetint.report.study import View
from pyhetint.sample.arrays import Sample
from pyhetint.sample.attrition import response_by_cell
from pyhetint.sample.frame.labels import spell
from pyhetint.sample.strata import Cell, name_cell

_SHOWN = 12


class CellWeights(NamedTuple):
    """One observed cell, and the population that could be in it.

    Attributes
    ----------
    rows, before, after
        The cell's units, with their weights without and with the inverse propensity.
    population, target
        The population's units, with their weights.
    """

    subset: str | None
    cell: Cell
    name: str
    n_clusters: int
    rows: Ints
    before: Floats
    after: Floats
    propensity: Floats
    population: Ints
    target: Floats


def cell_weights(view: View) -> Iterator[CellWeights]:
    support = view.study.analysis.support
    fit, sample = support.fit, support.fit.sample
    weigh = lru_cache(maxsize=4)(partial(averaging_of, fit))
    for subset in support.subsets:
        own = [fitted.stratum for fitted in fit.strata if fitted.stratum.subset == subset]
        for cell in sorted({cell for stratum in own for cell in stratum.cells}):
            pieces = []
            for averaging in weigh(support.population([subset], [cell], EVERYONE)):
                fitted, target = averaging.fitted, averaging.target
                rows, span = fitted.stratum.rows, fitted.stratum.span(cell)
                inverse = fitted.inverse[span] if fitted.propensity else np.ones(len(rows[span]))
                p = fitted.propensity.observed[span] if fitted.propensity else inverse * np.nan
                inside = rows[span], target[span], target[span] * inverse, p
                pieces.append((fitted.group[span], *inside, rows, target))
            groups, *arrays = map(np.concatenate, zip(*pieces, strict=True))
            name, words = sample.subset_names[subset] or None, name_cell(sample, cell)
            yield CellWeights(name, cell, words, count_distinct(groups), *arrays)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Document):
    """What `Effects.diagnostics` returns. Printing it shows the worst rows of each frame.

    Attributes
    ----------
    cells : pandas.DataFrame
        Per subset and observed cell: ``n_units``, ``n_clusters``, Kish's ``effective_size``,
        ``min_propensity`` and ``max_propensity`` before any trimming, and ``max_weight``, the
        largest unit's share of the cell's weight.
    balance : pandas.DataFrame
        Per cell with support and ``covariate``: the cell's mean less that of the units that could
        be in it, in their standard deviations, ``before`` and ``after`` weighting. `ols` has no
        propensities and no ``after``.
    influential : pandas.DataFrame
        The clusters that move some effect most: that ``term``, about how much of its estimate
        is the cluster's ``influence``, and the same ``in_std_errors``.
    response : pandas.DataFrame
        Per subset and cell: ``n_units`` that should have an outcome, ``n_responded`` that do, and
        that ``rate``. Empty if no outcome is missing.
    """

    cells: pd.DataFrame
    balance: pd.DataFrame
    influential: pd.DataFrame
    response: pd.DataFrame = field(default_factory=pd.DataFrame)


def diagnose(view: View, n_influential: int) -> Diagnostics:
    check_count("n_influential", n_influential, 1)
    fit, cells, balances = view.study.analysis.fit, [], []
    for found in cell_weights(view):
        exposure = frames.exposure_entry(values_of(fit.sample, found.cell.exposure))
        key = {"subset": found.subset, "z": found.cell.z, "exposure": exposure}
        cells.append({**key, **_describe(found)})
        if found.n_clusters >= fit.settings.min_clusters:
            balances += [{**key, **row} for row in _balance(view, found)]
    columns = ["subset", "z", "exposure", "covariate", "before", "after"]
    cell_frame, balance = pd.DataFrame(cells), pd.DataFrame(balances, columns=columns)
    if fit.settings.propensity is None:
        balance["after"] = np.nan
    influential = _influential(view, n_influential)

    supported = cell_frame[cell_frame["n_clusters"] >= fit.settings.min_clusters]
    thin = len(cell_frame) - len(supported)
    worst = balance.assign(before=balance["before"].abs(), after=balance["after"].abs())
    worst = worst.groupby("covariate", as_index=False)[["before", "after"]].max()
    last = "before" if fit.settings.propensity is None else "after"
    heads = ["units", "clusters", "eff. size", "min p", "max p", "max weight"]
    supported = supported.set_axis([*supported.columns[:3], *heads], axis=1)
    sections: list[Any] = [
        _grid("Cells with support", supported, "eff. size", ascending=True),
        [Paragraph(f"Cells without support: {thin:,}. See .cells.")] if thin else [],
        _grid("Largest imbalance over the cells, in standard deviations", worst, last),
        _grid(f"Most influential {'clusters' if fit.sample.clustered else 'units'}", influential),
        *response_table(fit.sample, always=True),
    ]
    return Diagnostics("", sections, cell_frame, balance, influential, _response(fit.sample))


def _response(sample: Sample) -> pd.DataFrame:
    rows = [
        (
            sample.subset_names[subset] or None,
            cell.z,
            frames.exposure_entry(values_of(sample, cell.exposure)),
            asked,
            responded,
            responded / asked,
        )
        for subset, cell, asked, responded in response_by_cell(sample)
    ]
    return pd.DataFrame(rows, columns=["subset", "z", "exposure", "n_units", "n_responded", "rate"])


def _describe(found: CellWeights) -> dict[str, float]:
    return {
        "n_units": len(found.rows),
        "n_clusters": found.n_clusters,
        "effective_size": effective_size(found.after),
        "min_propensity": found.propensity.min(),
        "max_propensity": found.propensity.max(),
        "max_weight": found.after.max() / found.after.sum(),
    }


def _balance(view: View, found: CellWeights) -> Iterator[dict[str, Any]]:
    matrix = view.study.analysis.fit.propensity_task.matrix
    for name, line in zip(matrix.names, matrix.values, strict=True):
        centre = np.average(line[found.population], weights=found.target)
        spread = np.sqrt(np.average((line[found.population] - centre) ** 2, weights=found.target))
        if spread > 1e-12 * abs(centre):
            gaps = (line[found.rows] - centre) / spread
            before, after = (np.average(gaps, weights=w) for w in (found.before, found.after))
            yield {"covariate": name, "before": before, "after": after}


def _influential(view: View, count: int) -> pd.DataFrame:
    influence = frames.influence(view)
    values = influence.to_numpy()
    scaled = np.abs(values) / view.estimates.errors
    rows = np.argsort(-scaled.max(axis=1), kind="stable")[:count]
    terms = scaled[rows].argmax(axis=1)
    columns = {"cluster": influence.index[rows], "term": influence.columns[terms]}
    moved = values[rows, terms]
    return pd.DataFrame(
        {**columns, "influence": moved, "in_std_errors": moved / view.estimates.errors[terms]}
    )


def _grid(title: str, frame: pd.DataFrame, by: str = "", ascending: bool = False) -> Grid | None:
    """A frame as a table; of a long one, the rows that are worst ``by`` a column."""
    if frame.empty:
        return None
    if by and len(frame) > 2 * _SHOWN:
        title += f" (the worst {_SHOWN} of {len(frame):,})"
        frame = frame.sort_values(by, ascending=ascending).head(_SHOWN)
    frame = frame.dropna(axis=1, how="all")
    numeric = [frame[name].dtype.kind in "if" for name in frame]
    rows = [
        [_cell(str(name), value) for name, value in row.items()] for row in frame.to_dict("records")
    ]
    return Grid(list(frame.columns), rows, "".join("lr"[each] for each in numeric), f"{title}:")


def _cell(column: str, value: Any) -> str:
    if column == "exposure" and not isinstance(value, str):
        return ",".join(f"{level:.3g}" for level in np.atleast_1d(value))
    if isinstance(value, float) and column != "cluster":
        if column == "eff. size":
            return f"{value:.1f}"
        small = abs(value) < 5e-4 and column not in ("before", "after")
        return f"{value:.1e}" if small or abs(value) >= 1e6 else f"{value:.3f}"
    return spell(value)
