"""The test statistic: a cluster-robust score test of slopes in own treatment and exposure.

The outcome is regressed once on what the null leaves unchanged. A draw then costs only the sums,
by error group, of those residuals times the regressors.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.nuisance.experiments.drawn import DrawnAssignment
from pyhetint.numerics.grouping import compress, joint_codes
from pyhetint.sample.arrays import ModelMatrix, Sample

_ROUNDING = 1e-9
# A variable is constant within the fixed effects if they leave this share of its length.
_ABSORBED = 1e-12
# Stands in for a length of zero in a division.
_TINY = 1e-300
_SWEEPS = 10


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the statistic looks at, on some ``rows`` of the sample."""

    sample: Sample
    rows: Ints
    own: bool
    exposure: bool
    interacted: bool

    def of(self, assignment: DrawnAssignment) -> Floats:
        """Regressors by rows. Text has a dummy for each level but the first."""
        treatment = assignment.treatment[self.rows][None].astype(float)
        lines = [treatment] if self.own else []
        if self.exposure:
            exposure = assignment.exposure(self.sample).take(self.rows, axis=1)
            if labels := self.sample.exposure_map.labels:
                exposure = 1.0 * (exposure == np.arange(1, len(labels))[:, None])
            lines += [exposure, treatment * exposure] if self.interacted else [exposure]
        return np.concatenate(lines)


class Residuals(NamedTuple):
    """Some units' weighted residuals, and their error groups coded without gaps."""

    values: Floats
    group: Ints

    def statistic(self, centred: Floats) -> float:
        """The squared length of the scores' sum, in units of their spread between groups."""
        scores = np.array([np.bincount(self.group, x * self.values) for x in centred], dtype=float)
        scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), _TINY)
        sizes, directions = np.linalg.eigh(scores @ scores.T)
        kept = sizes > _ROUNDING
        return float((scores.sum(axis=1) @ directions[:, kept]) ** 2 @ (1 / sizes[kept]))


@dataclass(frozen=True, eq=False)
class Residualizer:
    """Takes covariates, subsets, composition and, ``by_treatment``, own treatment out of y."""

    sample: Sample
    matrix: ModelMatrix
    groups: Ints
    by_cluster: bool
    by_treatment: bool

    def residuals(self, rows: Ints) -> Residuals:
        """They depend on no outcome but those of ``rows``."""
        sample = self.sample
        cluster, weights = sample.cluster[rows], np.ones(len(rows))
        if self.by_cluster:
            weights /= np.bincount(cluster)[cluster]
        if sample.weights is not None:
            weights *= sample.weights[rows]
        lines = np.vstack(
            [sample.outcome[rows], self.matrix.values[:, rows], sample.composition[:, rows]]
        )
        root = np.sqrt(weights)
        before = np.linalg.norm(lines * root, axis=1)
        own = sample.treatment[rows] * self.by_treatment
        factors = [joint_codes([sample.subset[rows], own])[0]]
        factors += [compress(effect.codes[rows])[0] for effect in self.matrix.absorbed]
        # The sweeps need not converge: any fixed adjustment leaves the test exact.
        for codes in factors * (_SWEEPS if len(factors) > 1 else 1):
            totals = np.bincount(codes, weights)
            for line in lines:
                line -= (np.bincount(codes, line * weights) / totals)[codes]
        lines *= root
        sizes = np.linalg.norm(lines, axis=1)
        varies = sizes > _ABSORBED * before
        outcome = lines[0] * varies[0]
        terms = (lines / np.maximum(sizes, _TINY)[:, None])[1:][varies[1:]]
        outcome -= np.linalg.lstsq(terms @ terms.T, terms @ outcome, rcond=_ROUNDING)[0] @ terms
        outcome *= np.linalg.norm(outcome) > _ROUNDING * sizes[0]
        return Residuals(outcome * root, compress(self.groups[cluster])[0])


def centred(values: Floats, centre: Floats) -> Floats:
    """Regressors less their expectation, with exact zeros where the draws do not move them."""
    difference = values - centre
    difference *= np.abs(difference) > _ROUNDING * np.abs(centre)
    return difference
