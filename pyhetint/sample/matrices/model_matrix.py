"""A model's terms as a matrix over the sample's rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.formula.expression import Expression
from pyhetint.formula.specification import Absorbed
from pyhetint.formula.terms import Terms
from pyhetint.numerics.grouping import joint_codes
from pyhetint.sample.arrays import FixedEffect, ModelMatrix
from pyhetint.sample.expressions.factors import Categorical, Factor, Lacking, check_width, having
from pyhetint.sample.frame.column import check_finite
from pyhetint.sample.matrices.covariates import Covariates

# A variable this many standard deviations from zero is centred inside a product, where that
# leaves the model as it is. Otherwise rounding would make the product look aliased.
_FAR = 1e3
# A categorical term with more levels than this is absorbed, and gets no dummies.
MAX_DUMMIES = 20


def build_matrices(
    covariates: Covariates, terms: Terms, absorbed: Absorbed, position: Ints
) -> tuple[tuple[ModelMatrix, ...], Lacking]:
    """One matrix, or one per degree to be cross-validated; and what rows lack for them."""
    # Each term gives about a column at least, which is known before any is computed.
    check_width(len(terms.products), len(position))
    covariates.degrees = []
    builder = _Builder(covariates, terms, absorbed, 1)
    degrees = covariates.degrees
    matrices = [builder.build(position, 1 if degrees else None)]
    matrices += [_Builder(covariates, terms, absorbed, d).build(position, d) for d in degrees[1:]]
    return tuple(matrices), builder.lacking


class _Builder:
    def __init__(
        self, covariates: Covariates, terms: Terms, absorbed: Absorbed, degree: int
    ) -> None:
        self._present = {frozenset(), *map(frozenset, terms.products)}
        self._factors: dict[Expression, Factor] = {}
        self._lines: dict[Expression, dict[str, Floats]] = {}
        self.lacking: Lacking = {}
        self._held = 0
        for expression in terms.factors:
            factor = self._factors[expression] = covariates.evaluate(expression, degree)
            self.lacking |= factor.lacking
            if not isinstance(factor, Categorical):
                lines, indicators = covariates.filled(factor)
                self._lines[expression] = lines | indicators
                # Terms that are each small enough must not fill the memory together.
                self._held += len(lines)
                check_width(self._held, len(covariates.kept), held=self._held)
        self._absorbed = [[covariates.levels(part) for part in parts] for parts in absorbed]
        for factor in itertools.chain.from_iterable(self._absorbed):
            self.lacking |= factor.lacking
        self._complete = having(self.lacking, covariates.kept)
        self._products = terms.products

    def build(self, position: Ints, degree: int | None) -> ModelMatrix:
        widths = {
            product: self._width(product)
            for product in self._products
            if not self._absorbs(product)
        }
        widest = ":".join(each.name for each in max(widths, key=widths.__getitem__, default=()))
        check_width(sum(widths.values()), len(position), widest, self._held)
        complete = self._complete
        values, names = np.empty((sum(widths.values()), len(position))), dict[str, int]()
        absorbed = [_fixed_effect(parts, position) for parts in self._absorbed]
        factors, categories, terms = [], [], list[str]()
        for product in self._products:
            first, parts = len(names), self._categorical(product)
            if product not in widths:
                absorbed.append(_fixed_effect(parts, position, first))
                continue
            for name, line in self._expand(product):
                check_finite(name, line, complete)
                row = len(names)
                line.take(position, out=values[row], mode="clip")
                while name in names and not np.array_equal(values[names[name]], values[row], True):
                    name += "_"
                # Summaries that are undefined for the same rows share one indicator.
                names.setdefault(name, row)
            terms += [":".join(each.name for each in product)] * (len(names) - first)
            if parts and len(names) > first:
                factors.append(tuple(range(first, len(names))))
                categories.append(_fixed_effect(parts, position, first))
        values, complete = values[: len(names)], complete[position]
        if not complete.all():
            values[:, ~complete] = 0.0
        return ModelMatrix(
            values,
            tuple(names),
            complete,
            degree,
            absorbed=_distinct(absorbed),
            factors=tuple(factors),
            categories=tuple(categories),
            terms=tuple(terms),
        )

    def _absorbs(self, product: tuple[Expression, ...]) -> bool:
        return math.prod(len(part.levels) for part in self._categorical(product)) > MAX_DUMMIES

    def _categorical(self, product: tuple[Expression, ...]) -> list[Categorical]:
        """A product's factors if all are categorical, and else none."""
        factors = [self._factors[each] for each in product]
        parts = [factor for factor in factors if isinstance(factor, Categorical)]
        return parts if len(parts) == len(product) else []

    def _has_margin(self, product: tuple[Expression, ...], expression: Expression) -> bool:
        """Whether the model also has the product without one of its factors."""
        return frozenset(product) - {expression} in self._present

    def _width(self, product: tuple[Expression, ...]) -> int:
        return math.prod(
            factor.width(self._has_margin(product, expression))
            if isinstance(factor := self._factors[expression], Categorical)
            else len(self._lines[expression])
            for expression in product
        )

    def _expand(self, product: tuple[Expression, ...]) -> Iterator[tuple[str, Floats]]:
        if len(product) == 1:
            yield from self._columns(product, product[0])
            return
        for chosen in itertools.product(*(self._columns(product, each) for each in product)):
            names, lines = zip(*chosen, strict=True)
            with np.errstate(all="ignore"):
                line = np.prod(lines, axis=0)
            yield ":".join(names), line

    def _columns(
        self, product: tuple[Expression, ...], expression: Expression
    ) -> Iterator[tuple[str, Floats]]:
        factor, margin = self._factors[expression], self._has_margin(product, expression)
        if isinstance(factor, Categorical):
            yield from factor.dummies(reduced=margin)
            return
        rows = self._complete
        for name, line in self._lines[expression].items():
            if margin and len(product) > 1 and rows.any():
                centre = line[rows].mean()
                if abs(centre) > _FAR * line[rows].std() > 0:
                    name, line = f"center({name})", line - centre
            yield name, line


def _fixed_effect(
    parts: list[Categorical], position: Ints, place: int | None = None
) -> FixedEffect:
    """The combinations of levels that occur among the sample's rows."""
    name = ":".join(part.name for part in parts)
    columns = [part.codes[position] for part in parts]
    known = np.logical_and.reduce([column >= 0 for column in columns])
    codes = np.zeros(len(position), dtype=np.intp)
    if not known.any():
        return FixedEffect(name, codes, 1, place=place)
    rows = slice(None) if known.all() else known
    columns = [column[rows] for column in columns]
    found, n_levels = joint_codes(columns)
    codes[rows] = found
    example = np.empty(n_levels, dtype=np.intp)
    example[found] = np.arange(len(found))
    levels = tuple(
        [part.levels[code] for code in column[example].tolist()]
        for part, column in zip(parts, columns, strict=True)
    )
    contrast = parts[0].contrast if len(parts) == 1 else None
    return FixedEffect(name, codes, n_levels, levels, place, contrast)


def _distinct(effects: list[FixedEffect]) -> tuple[FixedEffect, ...]:
    """Without the sets that repeat an earlier one, as ``C(school)`` does beside ``| school``."""
    kept: list[FixedEffect] = []
    for effect in effects:
        if not any(np.array_equal(effect.codes, other.codes) for other in kept):
            kept.append(effect)
    return tuple(kept)
