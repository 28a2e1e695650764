"""Cell probabilities when every row is treated independently."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock

import numpy as np

from pyhetint._parallel import in_threads
from pyhetint._types import Floats, Ints
from pyhetint.errors import DataError
from pyhetint.nuisance.propensity.counts import Axis, Distinct, axes_of
from pyhetint.numerics.binomial_tails import ManyTrials
from pyhetint.numerics.grouping import blocks
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell

_MAX_TABLE = 400_000_000
# Stands in for a probability that underflows, so that its logarithm and reciprocal are finite.
TINY = 1e-100
STEP = 1e-6
# An axis with no more levels than this has them all worked out at once.
_FEW_LEVELS = 16
# Strata that are fitted side by side share their levels, and one of them works those out.
_TABULATING = Lock()

# Among cells, `OWN` stands for the cell that each row is in, and a cell without an exposure for
# all the cells of its own treatment.
OWN = None
Cells = Sequence[Cell | None]
TREATED = Cell(1, ())


def check_table(n_cells: int, n_rows: int) -> None:
    """Refuse a table of cell probabilities that memory could not hold."""
    if n_cells * n_rows > _MAX_TABLE:
        raise DataError(
            f"{n_cells:,} exposure levels for {n_rows:,} rows are too many to model. Group the "
            'exposures with bins= in exposure(), or use propensity="logit".'
        )


def levels_in(cells: Cells, n_axes: int) -> list[list[int]]:
    """Per axis, the levels that the cells have."""
    exposures = [cell.exposure for cell in cells if cell is not OWN and cell.exposure]
    return [sorted({exposure[axis] for exposure in exposures}) for axis in range(n_axes)]


class _Levels:
    """Every row's probabilities of the exposure levels on one axis."""

    def __init__(self, axis: Axis, probability: Floats, exact: float) -> None:
        self.axis, self._probability, self._exact = axis, probability, exact
        self._lines: dict[int, Floats] = {}

    def lines(self, levels: Iterable[int]) -> dict[int, Floats]:
        """At least the given levels, each over the sample's rows."""
        if missing := sorted(set(levels) - set(self._lines)):
            count = len(self.axis.sample.exposure_map.levels[self.axis.number])
            missing = list(range(count)) if count <= _FEW_LEVELS else missing
            found = dict(zip(missing, self._tabulate(np.array(missing)), strict=True))
            self._lines = self._lines | found
        return self._lines

    @cached_property
    def observed(self) -> Floats:
        """The probability of the level that a row is at."""
        exposure = self.axis.sample.exposure[self.axis.number]
        return self.between(*self.axis.bounds(exposure, self.axis.sizes))

    def between(self, lowest: Ints, past: Ints) -> Floats:
        """Each row's probability of a count from its ``lowest`` up to, and without, ``past``."""
        found, single = np.empty(len(lowest)), (past - lowest == 1).all()
        for rows, mass, columns in self.axis.distributions(self._probability, self._exact):
            column = np.arange(mass.shape[1])[columns]
            if single:
                found[rows] = mass[lowest[rows], column]
            else:
                starts, first = np.unique(lowest[rows], return_index=True)
                sums = _sums(mass, starts, past[rows[first]])
                found[rows] = sums[np.searchsorted(starts, lowest[rows]), column]
        for rows, counts in self._approximations():
            found[rows] = counts.between(lowest[rows], past[rows])
        found[self._many.repeats] = found[self._many.originals]
        return found

    def _tabulate(self, levels: Ints) -> Floats:
        check_table(len(levels), len(self._probability))
        table = np.zeros((len(levels), len(self._probability)))
        for rows, mass, columns in self.axis.distributions(self._probability, self._exact):
            lowest, past = self.axis.bounds(levels, np.array(len(mass) - 1))
            (possible,) = np.nonzero(lowest < past)
            sums = _sums(mass, lowest[possible], past[possible])
            for place, line in zip(possible.tolist(), sums, strict=True):
                table[place][rows] = line[columns]
        for rows, counts in self._approximations():
            own = self.axis.sizes[rows]
            for line, level in zip(table, levels.tolist(), strict=True):
                lowest, past = self.axis.bounds(level, np.arange(own.max() + 1))
                line[rows] = counts.between(lowest[own], past[own])
        for line in table:
            line[self._many.repeats] = line[self._many.originals]
        return table

    @cached_property
    def _many(self) -> Distinct:
        """The rows with too many neighbours for their exact distribution."""
        return self.axis.distinct(self.axis.sizes > self._exact)

    def _approximations(self) -> Iterable[tuple[Ints, ManyTrials]]:
        """Blocks of the distinct rows in `_many`, each with its approximate counts."""
        if len(many := self._many.rows):
            mean = self.axis.total(self._probability)
            variance = self.axis.total(self._probability * (1 - self._probability))
            for rows in (many[part] for part in blocks(len(many), 8)):
                yield rows, ManyTrials(self.axis.sizes[rows], mean[rows], variance[rows])


def _sums(mass: Floats, lowest: Ints, past: Ints) -> Floats:
    """Ranges of counts by columns."""
    if (past - lowest == 1).all():
        return mass if len(lowest) == len(mass) else mass[lowest]
    counts = np.arange(len(mass))
    return ((counts >= lowest[:, None]) & (counts < past[:, None])) @ mass


@dataclass(frozen=True, eq=False)
class Independent:
    """Independent treatments, given each sample row's ``probability``.

    The count of a row with more than ``exact`` neighbours on an axis is approximated.
    """

    sample: Sample
    probability: Floats
    exact: float = np.inf

    @cached_property
    def observed(self) -> Floats:
        """Each sample row's probability of the cell that it is in."""
        product = np.where(self.sample.treatment, self.probability, 1 - self.probability)
        for levels in self._levels:
            product *= levels.observed
        return product

    @cached_property
    def within_cell(self) -> Floats:
        """Each sample row's probability of its counts, given the cell that it is in."""
        product = np.ones(self.sample.n_rows)
        for levels, count in zip(self._levels, self.sample.counts, strict=True):
            product *= levels.between(count, count + 1) / np.maximum(levels.observed, TINY)
        return np.clip(product, TINY, 1.0)

    def cells(self, rows: Ints, cells: Cells) -> Floats:
        """Cells by rows."""
        check_table(len(cells), len(rows))
        needed = levels_in(cells, len(self._levels))
        with _TABULATING:
            lines = in_threads(
                lambda axis: self._levels[axis].lines(needed[axis]),
                range(len(needed)),
                self.sample.n_rows,
            )
        table = np.empty((len(cells), len(rows)))
        for part in blocks(len(rows), sum(map(len, needed)), 16_384):
            some = rows[part]
            treated = self.probability.take(some)
            arms = 1 - treated, treated
            factors = [
                {level: known[level].take(some) for level in levels}
                for known, levels in zip(lines, needed, strict=True)
            ]
            for line, cell in zip(table[:, part], cells, strict=True):
                product = self.observed[some] if cell is OWN else arms[cell.z]
                for axis, level in enumerate(() if cell is OWN else cell.exposure):
                    product = np.multiply(product, factors[axis][level], out=line)
                if product is not line:
                    line[:] = product
        return table

    def pull_back(self, rows: Ints, cells: Cells, by_log: Floats) -> Floats:
        """Turn derivatives in the logarithm of `cells` into ones in every row's log odds."""
        sample, by_index = self.sample, np.zeros(self.sample.n_rows)
        own = self.probability[rows]
        gathered: list[dict[int | None, Floats]] = [{} for _ in self._levels]
        for line, cell in zip(by_log, cells, strict=True):
            by_index[rows] += line * ((sample.treatment[rows] if cell is OWN else cell.z) - own)
            exposure = [OWN] * len(gathered) if cell is OWN else cell.exposure
            for by_level, level in zip(gathered, exposure, strict=False):
                by_level[level] = by_level.get(level, 0.0) + line
        for axis, by_level in enumerate(gathered):
            base, *moved = (
                model._logs(axis, rows, list(by_level)) for model in (self, *self._moved)
            )
            along = np.zeros((2, sample.n_rows))
            for total, logs in zip(along, moved, strict=True):
                for line, after, before in zip(by_level.values(), logs, base, strict=True):
                    total[rows] += line * (after - before) / STEP
            by_index += self._levels[axis].axis.to_neighbours(self.probability, *along)
        return by_index

    @cached_property
    def _levels(self) -> list[_Levels]:
        return [_Levels(axis, self.probability, self.exact) for axis in axes_of(self.sample)]

    @cached_property
    def _moved(self) -> list[Independent]:
        """The model with all log odds raised alike, and with each raised by its probability."""
        p = self.probability
        return [replace(self, probability=p + STEP * p * (1 - p) * by) for by in (1.0, p)]

    def _logs(self, axis: int, rows: Ints, wanted: list[int | None]) -> list[Floats]:
        levels = self._levels[axis]
        lines = levels.lines(level for level in wanted if level is not OWN)
        found = (levels.observed if level is OWN else lines[level] for level in wanted)
        return [np.log(np.maximum(line[rows], TINY)) for line in found]
