"""The exposure and the neighbour summaries as columns of the caller's frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Floats
from pyhetint.errors import DataError, warn
from pyhetint.formula.scope import caller_scope
from pyhetint.formula.specification import parse_formula
from pyhetint.sample.exposure.counted import measure_exposure
from pyhetint.sample.exposure.structure import read_structure
from pyhetint.sample.expressions.namespace import Namespace
from pyhetint.sample.frame.table import Table
from pyhetint.sample.levels import exposure_name
from pyhetint.sample.matrices.covariates import Covariates
from pyhetint.sample.rows.roster import Roster


def add_exposure(
    formula: str,
    data: Any,
    *,
    prefix: str = "",
    treated: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
) -> Any:
    """A copy of the data with the formula's exposure and neighbour summaries as columns.

    The exposure is ``exposure``, or ``exposure_child`` and so on; a bin is given by its lower edge.
    Kinds of tie and rings give ``exposure_friend`` or ``exposure_0to5``, and a given exposure of
    text is numbered from 0.
    ``mean(x, by=role)`` gives ``mean_x_child`` and so on. No row is dropped: a value that is
    unknown, or that has no neighbour to go on, is missing.

    Parameters
    ----------
    prefix
        Put before every new name, where one is already taken. For the rest see `aipw`.

    Examples
    --------
    >>> import pandas as pd
    >>> df = pd.DataFrame({"hh": [1, 1, 1, 2], "z": [1, 1, 0, 1], "x": [1, 2, 6, 4], "y": 0})
    >>> add_exposure("y ~ z | exposure(hh) + mean(x)", df)
       hh  z  x  y  exposure  mean_x
    0   1  1  1  0         1     4.0
    1   1  1  2  0         1     3.5
    2   1  0  6  0         2     1.5
    3   2  1  4  0         0     NaN
    """
    table = Table(data)
    specification = parse_formula(formula, formula_engine, table.names)
    namespace = Namespace(table, caller_scope(), formula_engine)
    roster = Roster(len(table), missing)
    structure = read_structure(specification, namespace, treated, roster)
    exposures = measure_exposure(structure, specification.exposure, namespace, roster)
    levels, exposure_map = exposures.level, exposures.exposure_map
    covariates = Covariates(namespace, structure.neighbours, structure.present)
    for expression in specification.covariates.factors:
        covariates.evaluate(expression)

    added: dict[str, Any] = {}
    for name, edges, level in zip(exposure_map.axes, exposure_map.levels, levels, strict=True):
        known = level >= 0 if exposure_map.given else roster.averaged
        whole = exposure_map.measure != "share" and known.all() and not (edges % 1).any()
        values = np.where(known, edges[level], np.nan)
        added[f"{prefix}{exposure_name(name)}"] = values.astype(np.int64) if whole else values
    for name, line in covariates.summaries.items():
        added[f"{prefix}{name}"] = np.where(structure.present, line, np.nan)
    for name, values in added.items():
        if name in table and not _holds(table, name, values):
            raise DataError(f"The data already has a column {name!r}. Rename it, or give prefix=.")
    for note in roster.notes:
        if note.serious:
            warn(note.text)
    return _with_columns(data, added)


def _holds(table: Table, name: str, values: Floats) -> bool:
    column = table.column(name)
    return column.is_numeric and np.array_equal(column.numbers(), values, equal_nan=True)


def _with_columns(data: Any, added: dict[str, Any]) -> Any:
    if isinstance(data, pd.DataFrame | Mapping):
        return pd.DataFrame(data).assign(**added)
    import narwhals as nw

    frame = nw.from_native(data, eager_only=True)
    nulls = [nw.when(~nw.col(name).is_nan()).then(nw.col(name)).alias(name) for name in added]
    return frame.with_columns(**added).with_columns(nulls).to_native()
