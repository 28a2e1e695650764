"""``propensity="mixed"``: a logit with a normal random intercept per cluster."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError, PyhetintError
from pyhetint.nuisance.propensity.dispersion import shared_deviation, steepening
from pyhetint.nuisance.propensity.independent import STEP, TINY, Cells
from pyhetint.nuisance.propensity.mixed_likelihood import MixedLikelihood
from pyhetint.nuisance.propensity.quadrature import RandomIntercept
from pyhetint.nuisance.propensity.tabulated import OffsetFit
from pyhetint.nuisance.propensity.unit_logits import UnitLogits, fit_plain_logits
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import groups_of
from pyhetint.numerics.standardize import standardize
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell, Stratum

_LEAST_START = 0.7
_MAX_TERMS_BY_ROWS = 200_000_000
_MAX_LISTED = 6


@dataclass(frozen=True, eq=False)
class _FittedLogit:
    """What the strata have in common. A row's log odds are ``offset + point[:-1] @ terms``."""

    sample: Sample
    terms: Floats
    offset: Floats
    likelihood: MixedLikelihood
    point: Floats

    def model(self, shift: Floats | float = 0.0) -> RandomIntercept:
        point = self.point + shift
        return RandomIntercept(self.sample, self.offset + point[:-1] @ self.terms, point[-1])

    @cached_property
    def influence(self) -> Floats:
        """Parameters by clusters."""
        return self.likelihood.curvature(self.point)(self.likelihood.scores(self.point))


@dataclass(frozen=True, eq=False)
class _Integrated:
    """One stratum's cells, integrated over the intercept."""

    stratum: Stratum
    estimate: _FittedLogit
    _slopes: dict[tuple[Cell | None, ...], Floats] = field(default_factory=dict)

    def cells(self, cells: Cells) -> Floats:
        return self.estimate.model().cells(self.stratum.rows, cells)

    @cached_property
    def within_cell(self) -> Floats:
        return self.estimate.model().within_cell(self.stratum.rows)

    def influence(self, cells: Cells, by_log: Floats) -> Floats:
        if (key := tuple(cells)) not in self._slopes:
            shifts = [0.0, *STEP * np.eye(len(self.estimate.point))]
            tables = [
                self.estimate.model(shift).cells(self.stratum.rows, cells) for shift in shifts
            ]
            logs = np.log(np.maximum(tables, TINY))
            self._slopes[key] = (logs[1:] - logs[0]) / STEP
        return np.tensordot(self._slopes[key], by_log) @ self.estimate.influence


class MixedModel:
    """Treatments are independent given the covariates and their cluster's intercept."""

    description = "logit with a random cluster intercept"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        sample = task.sample
        _check_structure(sample)
        logits = fit_plain_logits(replace(task, sample=replace(sample, weights=None)))
        terms, offset, start = _fixed_part(task, logits)
        random = np.isfinite(offset)
        _check_variation(sample.cluster[random], sample.treatment[random])
        weights, notes = _cluster_weights(sample)
        treatment = sample.treatment[random].astype(float)
        likelihood = MixedLikelihood(
            sample.cluster[random], terms[:, random], offset[random], treatment, weights
        )
        deviation = shared_deviation(sample, logits.probability)
        start = np.append(start * steepening(deviation), max(deviation, _LEAST_START))
        point, converged = likelihood.fit(start)

        notes += logits.notes
        if task.matrix.absorbed:
            notes.append(
                Note("The mixed logit holds the fixed effects at the plain logit's values.")
            )
        notes.append(_describe(task, logits, point))
        if not converged:
            text = (
                "The mixed logit did not converge. Simplify propensity_terms, or use "
                'propensity="multinomial".'
            )
            notes.append(Note(text, serious=True))
        estimate = _FittedLogit(sample, terms, offset, likelihood, point)
        return [OffsetFit(_Integrated(stratum, estimate)) for stratum in task.strata], notes


def _check_structure(sample: Sample) -> None:
    if not sample.clustered:
        raise PyhetintError(
            'propensity="mixed" gives each cluster an intercept, and exposure() names no cluster. '
            "Use the default propensity, which allows for treatments that move together."
        )
    if sample.ties_cross_clusters:
        raise PyhetintError(
            'propensity="mixed" needs every tie of network= to lie within a cluster. Drop the '
            'ties that cross clusters, or use propensity="multinomial" or "logit".'
        )


def _fixed_part(task: Task, logits: UnitLogits) -> tuple[Floats, Floats, Floats]:
    """Terms by rows, each row's offset, and starting coefficients.

    A subset's rows without covariates get an intercept of their own or, if their treatment does
    not vary, the subset's rate. The offset is infinite for rows whose treatment is certain.
    """
    sample = task.sample
    with np.errstate(divide="ignore"):
        offset = np.log(logits.probability) - np.log1p(-logits.probability)
    blocks = [(rows, logit.likelihood.terms, logit.coefficients) for rows, logit in logits.logits]
    bare = np.flatnonzero(~task.matrix.complete)
    for _, members in groups_of(sample.subset[bare]):
        rows = bare[members]
        rows = rows[np.isfinite(offset[rows])]
        if len(rows) and 0 < (rate := sample.treatment[rows].mean()) < 1:
            blocks.append((rows, np.ones((1, len(rows))), np.log([rate / (1 - rate)])))

    start = np.concatenate([np.empty(0), *(coefficients for *_, coefficients in blocks)])
    if len(start) * sample.n_rows > _MAX_TERMS_BY_ROWS:
        raise DataError(
            f"{len(start):,} coefficients for {sample.n_rows:,} rows are too many for propensity="
            '"mixed". Simplify propensity_terms, or use propensity="logit".'
        )
    terms, first = np.zeros((len(start), sample.n_rows)), 0
    for rows, values, _ in blocks:
        terms[first : first + len(values), rows] = values
        offset[rows] = 0.0
        first += len(values)
    for rows, logit in logits.logits if task.matrix.absorbed else ():
        model = logit.likelihood
        offset[rows] = model.index(logit.point) - logit.coefficients @ model.terms
    return terms, offset, start


def _describe(task: Task, logits: UnitLogits, point: Floats) -> Note:
    """The standard deviation and, if they are few, the coefficients in the data's own units."""
    text = f"The treatment logit's random intercept has standard deviation {point[-1]:.4f}."
    ends = np.cumsum([len(logit.coefficients) for _, logit in logits.logits], dtype=np.intp)
    if len(ends) and ends[-1] <= _MAX_LISTED and not logits.composition:
        for (rows, logit), coefficients in zip(logits.logits, np.split(point, ends), strict=False):
            named = _in_own_units(task, rows, logit.likelihood.terms, coefficients)
            listed = ", ".join(f"{name} {value:.6g}" for name, value in named)
            text += f" Coefficients{_place(task, rows[0])}: {listed}."
    return Note(text)


def _in_own_units(
    task: Task, rows: Ints, terms: Floats, coefficients: Floats
) -> list[tuple[str, float]]:
    """Undo the whitening. A term that earlier ones explain has no coefficient."""
    values = task.matrix.values.take(rows, axis=1)
    kept: list[int] = []
    for term in range(len(values)):
        if len(kept) < min(len(coefficients) - 1, len(standardize(values[[*kept, term]]))):
            kept.append(term)
    centre = values[kept].mean(axis=1)
    loadings = terms[1:] @ (values[kept].T - centre) / len(rows)
    slopes = np.linalg.solve(loadings, coefficients[1:])
    names = ["Intercept", *(task.matrix.names[term] for term in kept)]
    return list(zip(names, [coefficients[0] - centre @ slopes, *slopes], strict=True))


def _place(task: Task, row: int) -> str:
    """Words for the rows that share a row's coefficients; they need not be averaged."""
    sample = task.sample
    name = sample.subset_names[sample.subset[row]]
    words = f" for {name}" if name else ""
    if task.strata[0].separate and len(sample.composition):
        words += f" with ({','.join(map(str, sample.composition[:, row]))}) neighbours"
    return words


def _check_variation(cluster: Ints, treatment: Ints) -> None:
    treated = np.bincount(cluster, treatment)
    if not ((treated > 0) & (treated < np.bincount(cluster))).any():
        raise DataError(
            'propensity="mixed" cannot estimate its variance: no cluster has both a treated and '
            "an untreated unit among the subsets whose treatment varies. Use "
            'propensity="multinomial".'
        )


def _cluster_weights(sample: Sample) -> tuple[Floats, list[Note]]:
    """The likelihood does not split into rows, so a cluster takes its rows' mean weight."""
    if sample.weights is None:
        return np.ones(sample.n_clusters), []
    given = sample.weights > 0
    cluster, weights = sample.cluster[given], sample.weights[given]
    counts = np.bincount(cluster, minlength=sample.n_clusters)
    means = np.bincount(cluster, weights, sample.n_clusters) / np.maximum(counts, 1)
    notes = []
    if not np.allclose(weights, means[cluster], rtol=1e-6, atol=0):
        notes.append(Note("The mixed logit weights each cluster by its units' mean weight."))
    return means / means[counts > 0].mean(), notes
