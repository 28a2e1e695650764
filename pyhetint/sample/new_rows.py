"""A sample's treatment, exposure and terms on new rows, which are read by their columns' names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import PyhetintError
from pyhetint.formula.expression import Expression
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.levels import exposure_name
from pyhetint.sample.replay import Columns, Replay, needed_columns
from pyhetint.sample.source import Source

# A term is reproduced on the fitted rows if it is off by no more than this share of its size.
_REPRODUCED = 1e-7


class Rows(NamedTuple):
    """What a regression needs of some rows, along the last axis; NaN or -1 where unknown."""

    subset: Ints
    treatment: Floats
    exposure: Floats
    covariates: Floats
    absorbed: Ints

    def take(self, chosen: Bools) -> Rows:
        return Rows(*(each[..., chosen] for each in self))


class RowReader:
    """Reads new rows as the averaged ones were read.

    Attributes
    ----------
    rows, fitted
        The sample's averaged rows in the caller's order, and what was read of them.
    """

    def __init__(
        self, sample: Sample, matrix: ModelMatrix, source: Source, scope: Mapping[str, Any]
    ) -> None:
        self._sample, self._matrix, self._source, self._scope = sample, matrix, source, scope
        rows = np.flatnonzero(sample.averaged)
        self.rows = rows = rows[np.argsort(sample.position[rows])]
        self._position = sample.position[rows]
        self.exposure_names = [exposure_name(axis) for axis in sample.exposure_map.axes]
        levels = zip(sample.exposure_map.levels, sample.exposure, strict=True)
        self.fitted = Rows(
            sample.subset[rows],
            sample.treatment[rows] * 1.0,
            np.reshape([edges[level[rows]] for edges, level in levels], (-1, len(rows))),
            matrix.values.take(rows, axis=1),
            np.reshape([each.codes[rows] for each in matrix.absorbed], (-1, len(rows))),
        )
        specification = source.specification
        products = [*specification.covariates.products, *specification.absorbed]
        self._products = {":".join(each.name for each in product): product for product in products}
        self._subsets = list(filter(None, [specification.exposure.subsets]))

    def __getstate__(self) -> dict[str, Any]:
        """Without the caller's variables, and the functions that were made from them."""
        return {**{k: v for k, v in vars(self).items() if k != "_terms"}, "_scope": {}}

    @cached_property
    def columns(self) -> dict[str, pd.Series]:
        """Those that new rows need, over all the caller's rows, as ``add_exposure`` has them."""
        source, table = self._source, self._source.table
        made = {name: line for lines in source.summaries.values() for name, line in lines.items()}
        for name, line in zip(self.exposure_names, self.fitted.exposure, strict=True):
            made[name] = np.full(len(table), np.nan)
            made[name][self._position] = line
        factors = [each for product in self._products.values() for each in product]
        names = needed_columns(source.specification.treatment, source) + self.exposure_names
        names += [name for each in self._subsets + factors for name in needed_columns(each, source)]
        return {
            name: pd.Series(made[name] if name in made else table.column(name).plain(), name=name)
            for name in names
        }

    def read(self, columns: Columns) -> Rows:
        def like(values: Any, expressions: Sequence[Expression], unknown: float) -> Any:
            return np.append(values, unknown)[self._match(expressions, columns)]

        fitted, count = self.fitted, len(next(iter(columns.values())))
        covariates = np.empty((len(fitted.covariates), count))
        for lines, term in self._terms:
            covariates[lines] = term(columns)
        sets = zip(fitted.absorbed, self._matrix.absorbed, strict=True)
        return Rows(
            like(fitted.subset, self._subsets, -1) if self._subsets else np.zeros(count, dtype=int),
            like(fitted.treatment, [self._source.specification.treatment], np.nan),
            np.reshape([_numbers(columns[name]) for name in self.exposure_names], (-1, count)),
            covariates,
            np.reshape([like(c, self._products[e.name], -1) for c, e in sets], (-1, count)),
        )

    def same_levels(self, columns: Columns) -> Ints:
        """A fitted row with the same subset and fixed effects; -1 where there is none."""
        sets = [each for effect in self._matrix.absorbed for each in self._products[effect.name]]
        return self._match(self._subsets + sets, columns)

    def _replay(self, expression: Expression) -> Replay:
        kept = np.zeros(len(self._source.table), dtype=bool)
        kept[self._sample.position] = True
        return Replay(expression, self._source, self._scope, kept, self._matrix.degree)

    def _match(self, expressions: Sequence[Expression], columns: Columns) -> Ints:
        """A fitted row in which the expressions have the same values; -1 where there is none."""
        replays = [self._replay(each) for each in expressions]

        def keys(given: Columns) -> pd.MultiIndex:
            lines = [np.asarray(replay(given)[0], dtype=object) for replay in replays]
            return pd.MultiIndex.from_arrays(lines)

        seen = keys(self.columns)[self._position]
        first = np.flatnonzero(~seen.duplicated())
        found: Ints = np.append(first, -1)[seen[first].get_indexer(keys(columns))]
        return found

    @cached_property
    def _terms(self) -> list[tuple[Ints, Callable[[Columns], Floats]]]:
        """Each term's lines among the covariates, and the function that gives them."""
        terms = self._matrix.terms or self._matrix.names
        places = {name: np.flatnonzero(np.array(terms) == name) for name in terms}
        return [(lines, self._term(name, lines)) for name, lines in places.items()]

    def _term(self, name: str, lines: Ints) -> Callable[[Columns], Floats]:
        """The combination of plainly coded values that gives a term's lines on the fitted rows.

        So contrasts, orthonormal bases and filled gaps need no second implementation.
        """
        refusal = PyhetintError(f"{name} cannot be worked out on new rows. Make it a column first.")
        if name not in self._products:
            raise refusal
        replays = [self._replay(each) for each in self._products[name]]
        codings = [[_Coding(value, self._position) for value in r(self.columns)] for r in replays]

        def plain(columns: Columns) -> Floats:
            product = np.ones((1, 1))
            for replay, codes in zip(replays, codings, strict=True):
                parts = [code(value) for code, value in zip(codes, replay(columns), strict=True)]
                factor = np.column_stack([np.ones(len(parts[0])), *parts])
                product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
            return product

        known, fitted = plain(self.columns)[self._position], self.fitted.covariates[lines].T
        weights = np.linalg.lstsq(known, fitted, rcond=1e-11)[0]
        if (np.abs(known @ weights - fitted) > _REPRODUCED * np.abs(fitted).max(axis=0)).any():
            raise refusal
        return lambda columns: (plain(columns) @ weights).T


class _Coding:
    """A value as standardised columns or as dummies, with a mark for where it is undefined."""

    def __init__(self, value: Any, fitted: Ints) -> None:
        self._levels = None
        if not pd.api.types.is_numeric_dtype(value.dtype):
            self._levels = pd.Index(np.asarray(value, dtype=object)[fitted], dtype=object).unique()
            return
        seen = _numbers(value).reshape(len(value), -1)[fitted]
        self._undefined = np.isnan(seen).any(axis=0)
        self._centre = np.nan_to_num(seen).mean(axis=0)
        spread = np.nan_to_num(seen).std(axis=0)
        self._scale = np.where(spread > 0, spread, 1.0)

    def __call__(self, value: Any) -> Floats:
        if self._levels is not None:
            codes = self._levels.get_indexer(np.asarray(value, dtype=object))[:, None]
            return np.where(codes < 0, np.nan, codes == np.arange(len(self._levels)))
        scaled = (_numbers(value).reshape(len(value), -1) - self._centre) / self._scale
        absent = np.isnan(scaled) & self._undefined
        return np.column_stack([np.where(absent, 0.0, scaled), absent[:, self._undefined]])


def _numbers(value: Any) -> Floats:
    if isinstance(value, pd.Series):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(value, dtype=float)
