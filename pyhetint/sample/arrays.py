"""The checked arrays that everything below this layer works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.grouping import Groups
from pyhetint.sample.frame.labels import spell
from pyhetint.sample.levels import ExposureMap

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """A categorical term as each row's code, from 0 to ``n_levels - 1``.

    A row that lacks it has code 0 and is not ``complete``. A level need not have an averaged row.

    Attributes
    ----------
    levels
        For each column that the term crosses, its value at each code.
    place
        For a term among the covariates, how many columns stand before where its dummies would;
        ``None`` for one in the formula's third part.
    contrast
        The one given in ``C()``, if the term is a single column.
    """

    name: str
    codes: Ints
    n_levels: int
    levels: tuple[list[Any], ...] = ()
    place: int | None = None
    contrast: Any = None

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each level as the names of dummies spell it."""
        return tuple(":".join(map(spell, level)) for level in zip(*self.levels, strict=True))

    def take(self, rows: Ints) -> FixedEffect:
        return replace(self, codes=self.codes[rows])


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
    absorbed
        The sets of fixed effects, which have no lines in ``values``.
    factors, categories
        For each categorical term that stays as dummies, their positions in ``values``, and the
        same term as codes.
    terms
        For each line of ``values``, the formula's term that it came from.
    """

    values: Floats
    names: tuple[str, ...]
    complete: Bools
    degree: int | None = None
    absorbed: tuple[FixedEffect, ...] = ()
    factors: tuple[tuple[int, ...], ...] = ()
    categories: tuple[FixedEffect, ...] = ()
    terms: tuple[str, ...] = ()

    def take(self, rows: Ints) -> ModelMatrix:
        """The same terms for the given rows."""
        return replace(
            self,
            values=self.values.take(rows, axis=1),
            complete=self.complete[rows],
            absorbed=tuple(effect.take(rows) for effect in self.absorbed),
            categories=tuple(effect.take(rows) for effect in self.categories),
        )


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
        Axes by rows: the number of neighbours, and the index of the exposure level. Neither
        has any line under ``measure="none"``. A given exposure's composition is a line of zeros.
    ties
        Under ``network=``, rows by rows with a 1 where the column is the row's neighbour.
        ``None`` where the neighbours are the rest of the cluster.
    outcome_matrices, propensity_matrices
        One matrix each, or one candidate per degree under ``sieve(degree="cv")``.
    kind_ties
        ``ties`` split by kind or ring; empty where ties have no kind.
    clustered
        False for one network without clusters, where every row is a cluster of its own.
    stray
        The rows of a network that lack a cluster id and only serve as neighbours. They come last,
        each with a cluster code of its own. ``None`` if there are none.
    responded
        Under ``missing="adjust"``, the rows whose outcome was seen; ``averaged`` then holds the
        others too. ``None`` if there are no others.
    response_matrix
        The terms of the models that adjust for those others, until ``outcome`` is adjusted.
    unadjusted
        Once it is, the outcome as it was seen.
    unanswered
        The rows that lack only their outcome, less those that only serve as neighbours. ``None``
        if there are none.
    given_values
        The numbers behind a given exposure's bins.
    take_up
        Under ``[took ~ offer]``, 0 or 1 where ``averaged``, or NaN if it is to be adjusted for.
        The treatment is the offer.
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
    kind_ties: tuple[csr_array, ...] = ()
    clustered: bool = True
    stray: Bools | None = None
    responded: Bools | None = None
    take_up: Floats | None = None
    response_matrix: ModelMatrix | None = None
    unanswered: Bools | None = None
    given_values: Floats | None = None
    unadjusted: Floats | None = None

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

    @cached_property
    def by_cluster(self) -> Groups:
        """For sums within clusters."""
        return Groups(self.cluster, self.n_clusters)

    @cached_property
    def counts(self) -> Ints:
        """Axes by rows: the number of treated neighbours behind each level; zeros if given."""
        if self.exposure_map.measure == "count" and not self.exposure_map.binned:
            return self.exposure
        return self.count_neighbours(self.treatment)

    def axis_members(self, axis: int) -> Bools:
        """The rows that can be a neighbour on an axis: those of its subset."""
        return self.subset == self.exposure_map.subset_of(axis)

    def axis_ties(self, axis: int) -> csr_array:
        """Under a network, rows by rows: the ties that feed an axis."""
        ties = self._ties_of_kind(axis)
        if len(self.subset_names) > 1:
            ties = ties.copy()
            ties.data *= self.axis_members(axis)[ties.indices]
            ties.eliminate_zeros()
        return ties

    def count_neighbours(self, marked: Ints) -> Ints:
        """Axes by rows: how many of a row's neighbours have a 1 in ``marked``."""
        counts = np.zeros_like(self.composition)
        for axis in range(0 if self.exposure_map.given else len(counts)):
            own = (marked * self.axis_members(axis)).astype(float)
            if self.ties is None:
                counts[axis] = self.by_cluster.others(own)
            else:
                counts[axis] = self._ties_of_kind(axis) @ own
        return counts

    def with_treatment(self, treatment: Ints) -> Sample:
        """The sample under another assignment. A given exposure stays as it is."""
        if self.exposure_map.given:
            return replace(self, treatment=treatment)
        exposure = self.count_neighbours(treatment)
        for axis, sizes in enumerate(self.composition):
            exposure[axis] = self.exposure_map.level(axis, exposure[axis], sizes)
        return replace(self, treatment=treatment, exposure=exposure)

    def first_stage(self) -> Sample:
        """The same units with their take-up as the outcome."""
        assert self.take_up is not None
        seen = self.averaged & ~np.isnan(self.take_up)
        sample = replace(self, outcome=np.where(seen, self.take_up, 0.0))
        if np.array_equal(seen, self.averaged):
            return replace(sample, responded=None, unanswered=None)
        return replace(sample, responded=seen, unanswered=self.averaged & ~seen)

    def take(self, clusters: Ints) -> Sample:
        """The sample of the given clusters, repeats allowed. Ties must not cross clusters."""
        all_sizes = np.bincount(self.cluster)
        sizes = all_sizes[clusters]
        shift = np.repeat(
            (all_sizes.cumsum() - all_sizes)[clusters] - sizes.cumsum() + sizes, sizes
        )
        rows = np.arange(len(shift)) + shift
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
            ties=None if self.ties is None else _take_ties(self.ties, rows, shift),
            outcome_matrices=tuple(matrix.take(rows) for matrix in self.outcome_matrices),
            propensity_matrices=tuple(matrix.take(rows) for matrix in self.propensity_matrices),
            kind_ties=tuple(_take_ties(ties, rows, shift) for ties in self.kind_ties),
            stray=None if self.stray is None else self.stray[rows],
            responded=None if self.responded is None else self.responded[rows],
            take_up=None if self.take_up is None else self.take_up[rows],
            response_matrix=self.response_matrix and self.response_matrix.take(rows),
            unanswered=None if self.unanswered is None else self.unanswered[rows],
            given_values=None if self.given_values is None else self.given_values[rows],
            unadjusted=None if self.unadjusted is None else self.unadjusted[rows],
        )

    def _ties_of_kind(self, axis: int) -> csr_array:
        assert self.ties is not None
        return self.kind_ties[self.exposure_map.kind_of(axis)] if self.kind_ties else self.ties


def _take_ties(ties: csr_array, rows: Ints, shift: Ints) -> csr_array:
    """The ties among ``rows``, each of which lies ``shift`` places before where it was."""
    ties = ties[rows]
    columns = ties.indices - np.repeat(shift, np.diff(ties.indptr))
    return type(ties)((ties.data, columns, ties.indptr), shape=(len(rows), len(rows)))
