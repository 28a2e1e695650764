"""Cell probabilities under ``given=``: that of the level, times that of own treatment at it.

An arm is drawn once per cluster, so its model is fitted to the clusters and their mean terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.propensity.independent import OWN, TINY, Cells, check_table
from pyhetint.nuisance.propensity.tabulated import OffsetFit
from pyhetint.nuisance.propensity.unit_logits import fit_logit, shrunk_levels
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.absorbed_logit import Levels
from pyhetint.numerics.grouping import compress, stable_order
from pyhetint.numerics.logit import Logit
from pyhetint.numerics.softmax import RIDGE, SoftmaxFit, fit_softmax
from pyhetint.numerics.standardize import standardize, whiten
from pyhetint.sample.strata import Cell, Stratum

# Overlap is lacking where over this share of the draws have under so much of the mean probability.
_MANY, _REMOTE = 0.1, 0.02


@dataclass(frozen=True, eq=False)
class _LevelModel:
    """A multinomial logit for the level of each *draw*: a cluster for an arm, or else a unit.

    With fixed effects, its offset is a logit of each common level against the rest.
    """

    softmax: SoftmaxFit
    logits: dict[int, Logit]

    def influence(self, by_log: Floats) -> Floats:
        by_draw, by_base = self.softmax.influence(by_log)
        for place, logit in self.logits.items():
            by_draw += logit.influence(by_base[place] * (1 - logit.fitted))
        return by_draw


@dataclass(frozen=True, eq=False)
class _Given:
    """One stratum's two models.

    Attributes
    ----------
    places, place, draw
        Each observed level's line in the tables; each unit's line, and its draw.
    rates, logits
        Per line, the share treated; and a logit for it, where both treatments are common.
    """

    stratum: Stratum
    places: dict[int, int]
    place: Ints
    draw: Ints
    level_model: _LevelModel
    rates: Floats
    logits: dict[int, Logit]

    within_cell = None

    def cells(self, cells: Cells) -> Floats:
        check_table(len(cells), len(self.stratum))
        table = np.zeros((len(cells), len(self.stratum)))
        for line, cell in zip(table, cells, strict=True):
            for place, z, units in self._parts(cell):
                line[units] += self._joint(place, z, units)
        return table

    def influence(self, cells: Cells, by_log: Floats) -> Floats:
        by_level, by_index = np.zeros((2, len(self.places), len(self.stratum)))
        for line, cell, total in zip(by_log, cells, self.cells(cells), strict=True):
            for place, z, units in self._parts(cell):
                part = line[units] * self._joint(place, z, units) / np.maximum(total[units], TINY)
                by_level[place, units] += part
                by_index[place, units] += part * (z - self._treated(place, units))
        by_unit = self.through_levels(by_level)
        for place, logit in self.logits.items():
            by_unit += logit.influence(by_index[place])
        return self.by_cluster(by_unit)

    def through_levels(self, by_level: Floats) -> Floats:
        """Each unit's influence, given derivatives in the levels' log probabilities."""
        by_log = np.array([np.bincount(self.draw, line) for line in by_level])
        return (self.level_model.influence(by_log) / np.bincount(self.draw))[self.draw]

    def by_cluster(self, by_unit: Floats) -> Floats:
        return np.bincount(self.stratum.cluster, by_unit, self.stratum.sample.n_clusters)

    def _parts(self, cell: Cell | None) -> list[tuple[int, int, slice]]:
        """The levels and own treatments that make up a cell, each with the units it is for."""
        if cell is OWN:
            return self._own_parts
        levels = cell.exposure or self.places
        return [(self.places[a], cell.z, slice(None)) for a in levels if a in self.places]

    @cached_property
    def _own_parts(self) -> list[tuple[int, int, slice]]:
        return [(self.places[c.exposure[0]], c.z, span) for c, span in self.stratum.cells.items()]

    def _treated(self, place: int, units: slice) -> Floats:
        return self.logits[place].fitted[units] if place in self.logits else self.rates[place]

    def _joint(self, place: int, z: int, units: slice) -> Floats:
        level = self.level_model.softmax.table[place, self.draw[units]]
        treated = self._treated(place, units)
        return level * (treated if z else 1 - treated)


@dataclass(frozen=True, eq=False)
class _GivenFit(OffsetFit):
    offset: _Given

    def exposure_influence(self, by_exposure: Floats) -> Floats:
        given = self.offset
        by_level = by_exposure * (given.place == np.arange(len(given.places))[:, None])
        return given.by_cluster(given.through_levels(by_level))


class GivenModel:
    """What the logit models come to under ``given=``: they differ only in how they count."""

    description = "multinomial logit for the exposure, then logit for treatment"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        offsets, notes = fit_given(task)
        return [_GivenFit(offset) for offset in offsets], notes


def fit_given(task: Task) -> tuple[list[_Given], list[Note]]:
    fits = [_fit_stratum(task, stratum) for stratum in task.strata]
    return fits, [note for fit in fits for note in _troubles(task, fit)]


def _fit_stratum(task: Task, stratum: Stratum) -> _Given:
    sample, rows = stratum.sample, stratum.rows
    places = {a: k for k, a in enumerate(sorted({cell.exposure[0] for cell in stratum.cells}))}
    place, _ = compress(sample.exposure[0, rows])
    check_table(len(places), len(stratum))
    values, origin = stratum.terms(task.matrix), sample.origin[rows]
    terms = whiten(values)
    sets = [shrunk_levels(effect.codes[rows], origin) for effect in task.matrix.absorbed]
    if sample.exposure_map.arm:
        draw, _ = compress(stratum.cluster)
        level_model = _fit_arms(task, stratum, draw, place, [levels.codes for levels in sets])
    else:
        draw = np.arange(len(stratum))
        level_model = _fit_levels(task, terms, place, stratum.weights, sets)

    weights = np.ones(len(stratum)) if stratum.weights is None else stratum.weights
    treatment, logits = sample.treatment[rows].astype(float), {}
    rates = np.bincount(place, weights * treatment) / np.bincount(place, weights)
    for level, line in places.items():
        cells = [Cell(z, (level,)) for z in (0, 1)]
        if fewest := min(stratum.cell_clusters.get(cell, 0) for cell in cells):
            size = min(stratum.cells[cell].stop - stratum.cells[cell].start for cell in cells)
            # A few stray units, such as the treated of a control arm, carry no slopes.
            if fewest >= task.min_clusters or size >= RIDGE:
                ridge = _ridge(terms, size) * (np.arange(len(terms)) > 0)
                logits[line] = fit_logit(terms, treatment, weights * (place == line), ridge, sets)
    return _Given(stratum, places, place, draw, level_model, rates, logits)


def _fit_arms(
    task: Task, stratum: Stratum, draw: Ints, place: Ints, effects: list[Ints]
) -> _LevelModel:
    sizes, example = np.bincount(draw), np.empty(draw.max() + 1, dtype=np.intp)
    example[draw] = np.arange(len(draw))
    means = np.reshape([np.bincount(draw, t) for t in stratum.terms(task.matrix)], (-1, len(sizes)))
    means = means / sizes
    # A term centred within clusters leaves means that are only rounding.
    terms = whiten(standardize(means[means.std(axis=1) > 1e-6]))
    origin = stratum.sample.origin[stratum.rows[example]]
    sets = [shrunk_levels(c[example], origin) for c in effects if (c[example][draw] == c).all()]
    weights = None
    if stratum.weights is not None:
        weights = np.bincount(draw, stratum.weights) / sizes
        weights /= weights.mean()
    return _fit_levels(task, terms, place[example], weights, sets)


def _fit_levels(
    task: Task, terms: Floats, place: Ints, weights: Floats | None, sets: list[Levels]
) -> _LevelModel:
    sizes = np.bincount(place)
    base, logits = np.repeat(sizes[:, None] / len(place), len(place), axis=1), {}
    ridge = _ridge(terms, sizes)
    common = (sizes >= task.min_clusters) & (sizes < len(place))
    for line in np.flatnonzero(common).tolist() if sets else ():
        slopes = ridge[line] * (np.arange(len(terms)) > 0)
        logits[line] = fit_logit(terms, (place == line) * 1.0, weights, slopes, sets)
        base[line] = logits[line].fitted
    order = stable_order(place)
    return _LevelModel(fit_softmax(base, terms, order, place[order], weights, ridge), logits)


def _ridge(terms: Floats, size: Ints | int) -> Floats:
    """A penalty on the slopes that fades fast as the draws at a level outnumber the terms."""
    return RIDGE * np.minimum(max(len(terms) - 1, 1) / size, 1.0) ** 2


def _troubles(task: Task, fit: _Given) -> list[Note]:
    stratum, softmax = fit.stratum, fit.level_model.softmax
    names, sizes = stratum.sample.exposure_map.names[0], np.bincount(softmax.model.chosen)
    lacking = []
    for level, line in fit.places.items():
        if sizes[line] >= task.min_clusters and _lacks_overlap(softmax.table[line]):
            lacking.append(f"exposure {names[level]}")
        if line in fit.logits:
            treated = fit.logits[line].fitted[fit.place == line]
            for words, chance in (("untreated", 1 - treated), ("treated", treated)):
                if _lacks_overlap(chance):
                    lacking.append(f"being {words} at exposure {names[level]}")
    if lacking:
        text = (
            f"Separation: the covariates all but rule out {lacking[0]} for many units"
            f"{stratum.where}, so that cell has no overlap. Put eligibility in subsets=, simplify "
            "propensity_terms or narrow focal=."
        )
        return [Note(text, serious=True)]
    parts = [*fit.logits.values(), *fit.level_model.logits.values()]
    if not (softmax.converged and all(logit.converged for logit in parts)):
        text = f"The propensity model{stratum.where} did not converge. Simplify propensity_terms."
        return [Note(text, serious=True)]
    return []


def _lacks_overlap(probability: Floats) -> bool:
    return bool(np.mean(probability < _REMOTE * probability.mean()) > _MANY)
