"""Whether the formula's own terms show blocks or ineligibles that the design leaves out.

A known design takes no notice of covariates and fixed effects. So a block that is named only in
the formula gives wrong weights, and only an outcome model that is right can make up for them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.nuisance.experiments.arms import by_cluster
from pyhetint.nuisance.experiments.schemes import clustering_pvalue
from pyhetint.numerics.grouping import compress
from pyhetint.sample.arrays import ModelMatrix, Sample

# The chance of a false alarm, over all terms.
_LEVEL = 2e-3
# Pearson's test needs so many clusters to be expected in every arm at every level.
_SPARSE = 1.5
# A column with no more values than this may be a code for blocks, or for arms.
_FEW_VALUES = 12
# So many rows rule most numeric terms out.
_FIRST_ROWS = 200


class _Grouping(NamedTuple):
    """A term's level in each sample row, meaningful where ``complete``."""

    name: str
    codes: Ints
    complete: Bools


def check_arm_odds(sample: Sample, block: Ints) -> list[Note]:
    """A note if, within the clusters' ``block``, the odds of the arms differ with some term."""
    arm, n_arms = compress(by_cluster(sample, sample.exposure[0]))
    if not 1 < n_arms <= _FEW_VALUES:
        return []
    drew, (block, _) = arm == np.arange(n_arms)[:, None], compress(block)
    chances = (_totals(block, drew) / np.bincount(block))[:, block]
    groupings = _groupings(sample)
    for name, codes, complete in groupings:
        cluster, level = sample.cluster[complete], np.full(sample.n_clusters, -1)
        level[cluster] = codes[complete]
        if (level[cluster] != codes[complete]).any():
            continue
        if _arms_pvalue(level, chances, drew) < _LEVEL / len(groupings):
            text = (
                f"The arms' odds differ with {name}, which the design does not allow for. If the "
                "arms were drawn within blocks, name them in TwoStage(strata=): a term in the "
                "formula does not change a known design's probabilities. Or leave out "
                "propensity= to estimate them."
            )
            return [Note(text, serious=True)]
    return []


def check_treatment_odds(design: str, sample: Sample, chance: Floats, blocked: str) -> list[Note]:
    """A note if the rows' treatments depart from their ``chance`` with some term.

    ``blocked`` says how to write the design if it had blocks of units.
    """
    groupings = _groupings(sample)
    for name, codes, complete in groupings:
        if _pvalue(codes, complete, chance, sample.treatment) < _LEVEL / len(groupings):
            text = (
                f"The odds of treatment differ with {name}, which {design} does not allow for. If "
                f"some could not be treated, mark the others with eligible=; if there were blocks "
                f"of units, use {blocked}. Or leave out propensity= to estimate the odds."
            )
            return [Note(text, serious=True)]
    return []


def _arms_pvalue(level: Ints, chances: Floats, drew: Bools) -> float:
    """Pearson's test of arms by levels or, where the table is too sparse for it, a bound."""
    from scipy.special import chdtrc

    known = level >= 0
    codes, n_levels = compress(level[known])
    expected, observed = _totals(codes, chances[:, known]), _totals(codes, drew[:, known])
    if n_levels < 2 or expected.min() < _SPARSE:
        return len(drew) * min(
            _pvalue(level, known, *pair) for pair in zip(chances, drew, strict=True)
        )
    statistic = ((observed - expected) ** 2 / expected).sum()
    return float(chdtrc((len(drew) - 1) * (n_levels - 1), statistic))


def _totals(codes: Ints, lines: Floats | Bools) -> Floats:
    return np.array([np.bincount(codes, line) for line in lines])


def _pvalue(level: Ints, known: Bools, chance: Floats, drawn: Bools | Ints) -> float:
    """A bound on the p-value that what was ``drawn`` had its ``chance`` at every level."""
    random = known & (chance > 0) & (chance < 1)
    if not random.any():
        return 1.0
    level, n_levels = compress(level[random])
    chance, drawn = chance[random], drawn[random].astype(np.intp)
    # Pearson's statistic passes most terms at a fraction of the cost.
    squares = np.bincount(level, drawn - chance) ** 2 / np.bincount(level, chance * (1 - chance))
    if squares.sum() < n_levels + 3 * np.sqrt(2 * n_levels):
        return 1.0
    return clustering_pvalue(level, chance, drawn)


def _groupings(sample: Sample) -> list[_Grouping]:
    matrices = (*sample.outcome_matrices[:1], *sample.propensity_matrices[:1])
    return list({each.name: each for matrix in matrices for each in _terms(matrix)}.values())


def _terms(matrix: ModelMatrix) -> Iterator[_Grouping]:
    """The categorical terms, and the numeric ones with few values."""
    for effect in (*matrix.absorbed, *matrix.categories):
        yield _Grouping(effect.name, effect.codes, matrix.complete)
    dummies = {line for factor in matrix.factors for line in factor}
    for line, (name, values) in enumerate(zip(matrix.names, matrix.values, strict=True)):
        if line in dummies or len(np.unique(values[:_FIRST_ROWS])) > _FEW_VALUES:
            continue
        if len(seen := np.unique(values[matrix.complete])) <= _FEW_VALUES:
            yield _Grouping(name, np.searchsorted(seen, values), matrix.complete)
