"""The checked arrays that everything below this layer works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.sample.levels import ExposureMap

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """One model's covariate terms, without a constant.

    Attributes
    ----------
    values
        Terms by rows, C-contiguous float64, in the formula's own units. Finite everywhere, and
        meaningless where a row is not ``complete``.
    names
        One per term.
    complete
        The rows that have every term.
    degree
        The degree that ``sieve(degree="cv")`` takes in this candidate, if the terms have one.
    """

    values: Floats
    names: tuple[str, ...]
    complete: Bools
    degree: int | None = None

    def take(self, rows: Ints) -> ModelMatrix:
        """The same terms for the given rows."""
        return replace(self, values=self.values.take(rows, axis=1), complete=self.complete[rows])


@dataclass(frozen=True, eq=False)
class Sample:
    """Every row that counts as a neighbour, sorted by cluster.

    Attributes
    ----------
    position
        Each row's position in the caller's frame.
    cluster
        Codes 0, 1, ... without gaps, ascending.
    origin
        The cluster that a row came from. It differs from ``cluster`` only after `take`, where
        copies of one cluster share it.
    subset, subset_names
        Codes into the names. Without ``subsets=`` all are 0 and the one name is empty.
    treatment
        0 or 1.
    outcome
        Meaningful only where ``averaged``.
    weights
        Sampling weights, finite, and positive where ``averaged``; ``None`` without ``weights=``.
    averaged
        Focal rows with an outcome, every term of both models, a weight and a known exposure.
    composition, exposure
        Subsets by rows: the number of neighbours, and the index of the exposure level. Neither
        has any line under ``measure="none"``.
    ties
        Under ``network=``, rows by rows with a 1 where the column is the row's neighbour.
        ``None`` where the neighbours are the rest of the cluster.
    outcome_matrices, propensity_matrices
        One matrix each, or one candidate per degree under ``sieve(degree="cv")``.
    """

    position: Ints
    cluster: Ints
    origin: Ints
    subset: Ints
    subset_names: tuple[str, ...]
    treatment: Ints
    outcome: Floats
    weights: Floats | None
    averaged: Bools
    composition: Ints
    exposure: Ints
    exposure_map: ExposureMap
    ties: csr_array | None
    outcome_matrices: tuple[ModelMatrix, ...]
    propensity_matrices: tuple[ModelMatrix, ...]

    @property
    def n_rows(self) -> int:
        return len(self.cluster)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster[-1]) + 1

    @property
    def ties_cross_clusters(self) -> bool:
        """Whether some unit has a neighbour in another cluster."""
        if self.ties is None:
            return False
        unit, neighbour = self.ties.nonzero()
        return bool((self.cluster[unit] != self.cluster[neighbour]).any())

    def take(self, clusters: Ints) -> Sample:
        """The sample of the given clusters, repeats allowed. Ties must not cross clusters."""
        all_sizes = np.bincount(self.cluster)
        sizes = all_sizes[clusters]
        shift = np.repeat(
            (all_sizes.cumsum() - all_sizes)[clusters] - sizes.cumsum() + sizes, sizes
        )
        rows = np.arange(len(shift)) + shift
        ties = self.ties
        if ties is not None:
            ties = ties[rows]
            columns = ties.indices - np.repeat(shift, np.diff(ties.indptr))
            ties = type(ties)((ties.data, columns, ties.indptr), shape=(len(rows), len(rows)))
        return replace(
            self,
            position=self.position[rows],
            cluster=np.repeat(np.arange(len(clusters)), sizes),
            origin=self.origin[rows],
            subset=self.subset[rows],
            treatment=self.treatment[rows],
            outcome=self.outcome[rows],
            weights=None if self.weights is None else self.weights[rows],
            averaged=self.averaged[rows],
            composition=self.composition[:, rows],
            exposure=self.exposure[:, rows],
            ties=ties,
            outcome_matrices=tuple(matrix.take(rows) for matrix in self.outcome_matrices),
            propensity_matrices=tuple(matrix.take(rows) for matrix in self.propensity_matrices),
        )
