"""Each row's own probability of treatment, by a logit within its subset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhetint._parallel import in_threads
from pyhetint._types import Floats, Ints, Note
from pyhetint.nuisance.protocols import Task
from pyhetint.numerics.absorbed_logit import AbsorbedLikelihood, Levels
from pyhetint.numerics.grouping import compress, count_distinct, groups_of, joint_codes
from pyhetint.numerics.logit import Logit, LogitLikelihood, weigh
from pyhetint.numerics.standardize import standardize, whiten
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.strata import Stratum

_SEPARATED = 1e-7
# A score test's z past which the composition is taken to predict treatment.
_PREDICTS = 3.3
# The penalty on a fixed effect: that of a normal prior with standard deviation 2.
_LEVEL_RIDGE = 0.25
# A level within one cluster has no effect if a row and its neighbours are over this share of it.
_OWN_SHARE = 0.2
_PINNED = 1e12


@dataclass(frozen=True, eq=False)
class UnitLogits:
    """The logit of every subset with its rows, and the probability that they give each row.

    ``composition`` is whether the numbers of neighbours joined the formula's terms.
    """

    sample: Sample
    logits: tuple[tuple[Ints, Logit], ...]
    probability: Floats
    notes: tuple[Note, ...]
    composition: bool

    def influence(self, by_index: Floats) -> Floats:
        """Each cluster's influence on a statistic with this derivative in the rows' log odds."""
        total = np.zeros(self.sample.n_clusters)
        for rows, logit in self.logits:
            by_row = logit.influence(by_index[rows])
            total += np.bincount(self.sample.cluster[rows], by_row, len(total))
        return total


def fit_unit_logits(task: Task, composition: bool = False) -> UnitLogits:
    """One logit per subset or, with separate sizes, per subset and composition.

    A row without covariates, or without a weight, gets its group's treatment rate. With
    ``composition``, a line and a curve in the numbers of neighbours join the formula's terms.
    """
    sample = task.sample
    group = sample.subset
    if task.strata[0].separate:
        group, _ = joint_codes([sample.subset, *_compositions(sample)])
    probability = np.empty(sample.n_rows)
    fitted_rows = []
    for _, members in groups_of(group):
        usable = task.matrix.complete[members]
        if sample.weights is not None:
            usable &= sample.weights[members] > 0
        rows = members if usable.all() else members[usable]
        varies = 0 < np.count_nonzero(sample.treatment[rows]) < len(rows)
        if not varies or len(rows) < len(members):
            probability[members] = sample.treatment[members].mean()
        if varies:
            fitted_rows.append(rows)

    def fit(rows: Ints) -> tuple[tuple[Ints, Logit], list[Note]]:
        name = sample.subset_names[sample.subset[rows[0]]]
        logit = _fit(units := _as_stratum(task, rows), task.matrix, composition)
        probability[units.rows] = logit.fitted
        return (units.rows, logit), _troubles(logit, f" for {name}" if name else "")

    found = in_threads(fit, fitted_rows, sample.n_rows)
    notes = tuple(note for _, troubles in found for note in troubles)
    return UnitLogits(sample, tuple(pair for pair, _ in found), probability, notes, composition)


def fit_plain_logits(task: Task) -> UnitLogits:
    """Logits on the formula's terms alone, unless the composition clearly predicts treatment."""
    logits = fit_unit_logits(task)
    if not any(_size_predicts(task, rows, logit) for rows, logit in logits.logits):
        return logits
    logits = fit_unit_logits(task, composition=True)
    text = "The number of neighbours predicts treatment, so the logit has a curve in it."
    return replace(logits, notes=(*logits.notes, Note(text)))


def _as_stratum(task: Task, rows: Ints) -> Stratum:
    """Rows with their terms. If they are just one stratum's, its terms serve, in its order."""
    sample = task.sample
    for stratum in task.strata:
        if len(stratum) == len(rows) and stratum.rows[0] in rows and sample.averaged[rows].all():
            return stratum
    if (composition := _compositions(sample)) is not sample.composition:
        sample = replace(sample, composition=composition)
    return Stratum(sample, sample.subset[rows[0]], rows, {}, task.strata[0].separate)


def _fit(units: Stratum, matrix: ModelMatrix, composition: bool) -> Logit:
    sample, rows, terms = units.sample, units.rows, units.whitened(matrix)
    own = 1 + int(np.searchsorted(units.kept(matrix), len(matrix.values)))
    terms = terms if composition else terms[:own]
    ridge = np.zeros(len(terms))
    if len(terms) > own:
        # One cluster's worth, so that the sizes of a few large clusters cannot separate them.
        ridge[own:] = len(rows) / count_distinct(units.cluster)
    sets = []
    if matrix.absorbed:
        cluster, span = sample.origin[rows], 1 + sample.composition.sum(axis=0)[rows]
        sets = [shrunk_levels(effect.codes[rows], cluster, span) for effect in matrix.absorbed]
    return fit_logit(terms, sample.treatment[rows].astype(float), units.weights, ridge, sets)


def fit_logit(
    terms: Floats,
    response: Floats,
    weights: Floats | None,
    ridge: Floats,
    sets: Sequence[Levels],
) -> Logit:
    """A logit on whitened terms, with those sets of fixed effects that have a free level."""
    free = sorted((s for s in sets if s.ridge.min() < _PINNED), key=lambda s: len(s.ridge))
    if not free:
        return LogitLikelihood(terms, response, weights, ridge).fit()
    return AbsorbedLikelihood(terms, response, weights, ridge, tuple(free)).fit()


def shrunk_levels(codes: Ints, cluster: Ints, span: Ints | None = None) -> Levels:
    """A set of fixed effects with its penalties. ``span`` counts a row and its neighbours.

    An effect fitted to little more than the treatments that make up a row's cell would have them
    predict themselves, so such a level's is held at zero.
    """
    codes, count = compress(codes)
    sizes = np.bincount(codes)
    small = (sizes if span is None else np.bincount(codes, span)) > _OWN_SHARE * sizes**2
    if small.any():
        example = np.empty(count, dtype=cluster.dtype)
        example[codes] = cluster
        small &= np.bincount(codes, cluster != example[codes]) == 0
    return Levels(codes, np.where(small, _PINNED, _LEVEL_RIDGE))


def _compositions(sample: Sample) -> Ints:
    """Every row's numbers of neighbours, with the commonest for one that is only named by others.

    Such a row's ties were seldom asked for, and its having none would mark how it came to be in
    the data, which may turn on its treatment.
    """
    if sample.ties is None or not len(sample.composition):
        return sample.composition
    unasked = ~sample.averaged & ~sample.composition.any(axis=0)
    if not unasked.any():
        return sample.composition
    known = sample.composition[:, ~unasked]
    codes, _ = joint_codes(list(known))
    commonest = known[:, [np.argmax(codes == np.bincount(codes).argmax())]]
    return np.where(unasked, commonest, sample.composition)


def _troubles(logit: Logit, where: str) -> list[Note]:
    if certain := np.count_nonzero(np.abs(logit.fitted - 0.5) > 0.5 - _SEPARATED):
        text = (
            f"Separation: the covariates predict treatment perfectly in {certain:,} rows{where}, "
            "so their other cells have no overlap. Simplify propensity_terms or narrow focal=."
        )
        return [Note(text, serious=True)]
    if not logit.converged:
        text = f"The treatment logit{where} did not converge. Simplify propensity_terms."
        return [Note(text, serious=True)]
    return []


def _size_predicts(task: Task, rows: Ints, logit: Logit) -> bool:
    """Whether a score test by cluster finds any term of the composition missing from a logit."""
    weights, fitted = logit.likelihood.weights, logit.fitted
    variance = weigh(fitted * (1 - fitted), weights)
    residual = weigh(logit.likelihood.response - fitted, weights)
    units = _as_stratum(task, rows)
    # Each term beyond the earlier ones, so that a bend shows where the line is flat.
    for line in whiten(standardize(units.size_terms.take(units.composition, axis=1)))[1:]:
        left = line - logit.project(line * variance)
        scores = np.bincount(units.cluster, left * residual)
        if np.abs(left).max() > 1e-4 and abs(scores.sum()) > _PREDICTS * np.linalg.norm(scores):
            return True
    return False
