"""A design that the user can draw from, and whose probabilities are simulated."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyhetint._parallel import run_tasks
from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import DataError, PyhetintError, check_count, listing, plural
from pyhetint.nuisance.experiments.checks import among, note_ineligible, read_eligible
from pyhetint.nuisance.experiments.designs import KnownDesign
from pyhetint.nuisance.experiments.drawn import Drawer
from pyhetint.nuisance.experiments.propensities import if_narrower
from pyhetint.nuisance.propensity.independent import check_table
from pyhetint.nuisance.protocols import PropensityFit, PropensityModel, Task
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source
from pyhetint.sample.strata import Cell, Stratum, name_cell

# Up to this many entries the table has every cell; past it, the cells that were observed.
_WHOLE_TABLE = 10_000_000
_BATCHES = 20
# A probability that rests on fewer draws than this is uncertain by more than a fifth.
_FEW_DRAWS = 25
_MANY_UNITS = 0.02
# The number treated is unlike the draws' when it is so many standard deviations from their mean.
_FAR = 6


@dataclass(frozen=True, repr=False)
class CustomDesign(KnownDesign):
    """Any assignment that can be drawn again, such as rerandomisation or matched pairs.

    A unit's probability of a cell is the share of the draws that put it there. The assignment
    that was made counts as one of them.

    Parameters
    ----------
    draw
        ``draw(data, rng)`` takes a copy of the frame and a NumPy Generator, and returns one
        assignment: for each row a value of the treatment column, or else true or 1 for treated.
        Under ``given=`` it returns the pair (treatment, exposure). A frame with those columns
        will do too.
    draws
        How many assignments to draw.
    seed
        Fixes the draws, so that a call always gives the same estimates.
    eligible
        The name of a column that marks who could be treated. The others stay untreated, whatever
        ``draw`` returns for them.

    Examples
    --------
    >>> def reshuffle(data, rng):
    ...     return rng.permutation(data["z"])
    >>> CustomDesign(reshuffle)
    CustomDesign(reshuffle, draws=5000)
    """

    draw: Callable[[Any, np.random.Generator], Any]
    draws: int = 5000
    seed: int = field(default=0, kw_only=True)
    eligible: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.draw):
            raise PyhetintError(
                "CustomDesign takes a function draw(data, rng) that returns one assignment, not a "
                f"{type(self.draw).__name__}."
            )
        _check_arguments(self.draw)
        check_count("draws", self.draws, 100)
        check_count("seed", self.seed, 0)

    def __repr__(self) -> str:
        seed = f", seed={self.seed}" if self.seed else ""
        eligible = f", eligible={self.eligible!r}" if self.eligible else ""
        name = getattr(self.draw, "__name__", "<function>")
        return f"CustomDesign({name}, draws={self.draws}{seed}{eligible})"

    def _bind(self, source: Source, sample: Sample) -> PropensityModel:
        eligible = read_eligible(self.eligible, source)
        drawer = Drawer.of(self.draw, source, sample, eligible)
        radices = (2, *(len(edges) for edges in sample.exposure_map.levels))
        if math.prod(radices) > 2**62:
            raise DataError("There are too many exposures to simulate. Group them with bins=.")
        own = np.ravel_multi_index((sample.treatment, *sample.exposure), radices)
        codes = np.unique(own[sample.averaged])
        if math.prod(radices) * sample.n_rows <= _WHOLE_TABLE:
            codes = np.arange(math.prod(radices))
        check_table(len(codes), sample.n_rows)

        tally = _Tally(sample, radices, codes, np.min_scalar_type(self.draws + 1))
        n_batches = int(np.clip(5 * _WHOLE_TABLE // (len(codes) * sample.n_rows), 1, _BATCHES))
        sizes = [len(part) for part in np.array_split(np.arange(self.draws), n_batches)]
        batches = list(zip(np.random.SeedSequence(self.seed).spawn(n_batches), sizes, strict=True))
        parts = run_tasks(partial(tally.simulate, drawer), batches, description="CustomDesign")
        hits, treated, totals = (list(each) for each in zip(*parts, strict=True))
        table, times = np.sum(hits, axis=0, dtype=tally.dtype), np.sum(treated, axis=0)
        notes = _check_draws(sample, times, np.concatenate(totals), self.draws)
        notes += note_ineligible(sample, drawer.eligible)
        tally.add(table, sample.treatment, sample.exposure)

        column = np.zeros(len(eligible), dtype=np.intp)
        column[sample.position] = np.arange(sample.n_rows)
        return SimulatedDesign(
            f"known, simulated from {self.draws:,} draws{among(self.eligible)}",
            radices,
            codes,
            table[:-1],
            times + sample.treatment,
            self.draws + 1,
            column,
            tuple(notes),
            drawer,
        )


def _check_arguments(draw: Callable[..., Any]) -> None:
    try:
        signature = inspect.signature(draw)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    try:
        signature.bind("data", "rng")
    except TypeError:
        raise PyhetintError(
            f"CustomDesign calls draw(data, rng), and this function takes {signature}. Give it "
            "those two arguments: the frame and a NumPy Generator."
        ) from None


@dataclass(frozen=True, eq=False)
class _Tally:
    """Counts how often each sample row is in each cell; a last line takes the other cells."""

    sample: Sample
    radices: tuple[int, ...]
    codes: Ints
    dtype: np.dtype[Any]

    def add(self, table: Ints, treatment: Ints, exposure: Ints) -> None:
        line = np.ravel_multi_index((treatment, *exposure), self.radices, mode="clip")
        if len(self.codes) < math.prod(self.radices):
            code, line = line, np.searchsorted(self.codes, line)
            line[self.codes.take(line, mode="clip") != code] = len(self.codes)
        line[(exposure < 0).any(axis=0)] = len(self.codes)
        table[line, np.arange(len(line))] += 1

    def simulate(
        self, drawer: Drawer, batch: tuple[np.random.SeedSequence, int]
    ) -> tuple[Ints, Ints, Ints]:
        """The table of a batch of draws, each row's times treated, and each draw's total."""
        sample, rng, drawer = self.sample, np.random.default_rng(batch[0]), drawer.fresh()
        table = np.zeros((len(self.codes) + 1, sample.n_rows), dtype=self.dtype)
        times, totals = np.zeros(sample.n_rows, dtype=np.intp), np.empty(batch[1], dtype=np.intp)
        for number in range(batch[1]):
            assignment = drawer(rng)
            self.add(table, assignment.treatment, assignment.levels(sample))
            times += assignment.treatment
            totals[number] = assignment.treatment.sum()
        return table, times, totals


def _check_draws(sample: Sample, times: Ints, totals: Ints, draws: int) -> list[Note]:
    """Refuse a function that never varies, and note an assignment unlike those that it draws."""
    if np.isin(times, (0, draws)).all():
        raise DataError(
            "CustomDesign's draw returns the same assignment every time. It must draw from its "
            "argument rng. A Series is matched to the data by its index: to match a shuffled one "
            "by position, return .to_numpy()."
        )
    total, unlike = int(sample.treatment.sum()), ""
    missed = int(np.count_nonzero(np.where(sample.treatment, times, draws - times) == 0))
    spread = totals.std()
    tolerance = _FAR * spread + 1 if spread else 0
    if abs(total - totals.mean()) > tolerance:
        unlike = f"{total:,} units were treated, and its draws treat {totals.min():,}"
        if spread:
            unlike += f" to {totals.max():,}"
    elif missed > 1 + 10 * sample.n_rows / draws:
        unlike = f"no draw gives {plural(missed, 'unit')} the treatment that they had"
    text = f"The data is very unlikely under CustomDesign: {unlike}. Check the function draw."
    return [Note(text, serious=True)] if unlike else []


@dataclass(frozen=True, eq=False)
class SimulatedDesign:
    """How often ``draws`` assignments, the real one among them, put each unit in each cell.

    Attributes
    ----------
    radices, codes
        The cells of the table, as ascending positions in an array of that shape.
    hits, treated
        Cells by units, and per unit the number of draws that treated it.
    column
        For each of the caller's rows, its unit.
    drawer
        The user's function. It is left out of a pickle, which could not always hold it.
    """

    description: str
    radices: tuple[int, ...]
    codes: Ints
    hits: Ints
    treated: Ints
    draws: int
    column: Ints
    notes: tuple[Note, ...]
    drawer: Drawer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "drawer": None}

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        fits = [_SimulatedFit(stratum, self) for stratum in task.strata]
        return list(fits), [*self.notes, *_hardly_reached(fits, task.min_clusters)]


def _hardly_reached(fits: list[_SimulatedFit], min_clusters: int) -> list[Note]:
    """A note on the cells whose weights, or whose populations, rest on few draws."""
    names, rough = [], 0
    for fit in fits:
        stratum = fit.stratum
        for cell, span in stratum.cells.items():
            if stratum.cell_clusters[cell] < min_clusters or (hits := fit.hits(cell)) is None:
                continue
            few = (hits > 0) & (hits < _FEW_DRAWS)
            rough += int(few[span].sum())
            if few[span].any() or few.sum() > _MANY_UNITS * np.count_nonzero(hits):
                names.append(name_cell(stratum.sample, cell) + stratum.where)
    if not names:
        return []
    text = (
        f"The draws hardly reach some cells: {listing(names)}. Fewer than {_FEW_DRAWS} put some "
        "units there, so their probabilities are rough, and a unit that none puts there is left "
        "out of the cell's effects. Raise draws=, or group the exposures with bins=."
    )
    return [Note(text, serious=rough > _MANY_UNITS * sum(len(fit.stratum) for fit in fits))]


@dataclass(frozen=True, eq=False)
class _SimulatedFit(PropensityFit):
    stratum: Stratum
    design: SimulatedDesign

    @cached_property
    def _units(self) -> Ints:
        return self.design.column[self.stratum.sample.position[self.stratum.rows]]

    @cached_property
    def observed(self) -> Floats:
        lines = np.array([self._line(cell) for cell in self.stratum.cells])
        return self.design.hits[lines[self.stratum.cell], self._units] / self.design.draws

    def hits(self, cell: Cell) -> Ints | None:
        """How many draws put each unit in the cell; ``None`` if the table lacks it."""
        line = self._line(cell)
        return None if line is None else self.design.hits[line, self._units]

    def probability(self, cell: Cell) -> Floats | None:
        hits = self.hits(cell)
        return None if hits is None else hits / self.design.draws

    def treated(self) -> Floats:
        return self.design.treated[self._units] / self.design.draws

    def allows(self, cell: Cell) -> Bools | None:
        probability = self.probability(cell)
        return None if probability is None else if_narrower(self.stratum, cell, probability > 0)

    def _line(self, cell: Cell) -> int | None:
        codes = self.design.codes
        code = np.ravel_multi_index((cell.z, *cell.exposure), self.design.radices)
        line = int(np.searchsorted(codes, code))
        return line if line < len(codes) and codes[line] == code else None
