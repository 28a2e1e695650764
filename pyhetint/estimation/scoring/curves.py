"""How the outcome moves with the count of treated neighbours inside one level of exposure.

Each cell's residuals are regressed on a polynomial in the count and the share, less the part of it
that the covariates predict.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.fit import FittedStratum
from pyhetint.estimation.scoring.bin_counts import HeldCounts
from pyhetint.nuisance.outcome.layout import OutcomeTerms
from pyhetint.numerics.affine import Affine
from pyhetint.numerics.glm import Projection
from pyhetint.numerics.grouping import group_sums
from pyhetint.numerics.logit import weigh
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.strata import Cell

_DEGREE = 3
_CLUSTERS_PER_TERM = 10
# A term is left out once it would add this multiple of the mean's variance, unless it is a line
# with its due of clusters.
_MAX_INFLATION = 10.0
_NOTHING = Affine.of(np.empty(0))


class Variable(NamedTuple):
    """One axis's count or share, centred and scaled within a bin."""

    axis: int
    share: bool
    centre: float = 0.0
    scale: float = 1.0

    def of(self, counts: Floats, sizes: Ints) -> Floats:
        return (
            (counts / np.maximum(sizes, 1) if self.share else counts) - self.centre
        ) / self.scale


class Projected(NamedTuple):
    """The regression of a bin's polynomial terms on the covariates, within one cell.

    ``centre`` holds the covariates' means, and ``solve`` the inverse of their covariance.
    """

    intercepts: Floats
    slopes: Floats
    residuals: Floats
    centre: Floats
    solve: Floats

    def total(self, mass: float, moments: Floats) -> Floats:
        """Each term's predictions, summed with weights that give the covariates these totals."""
        return self.intercepts * mass + self.slopes @ moments


class _Carried(NamedTuple):
    """The polynomial terms that a cell has the clusters for.

    Attributes
    ----------
    kept, orthonormal
        Their positions among all terms, and the mixes of all that are orthonormal in the cell.
    leverages
        For a curve of each length, every error group's leverage on it.
    """

    kept: Ints
    orthonormal: Floats
    leverages: Floats


class Move(NamedTuple):
    """What a curve changes in a cell's mean.

    Attributes
    ----------
    predicted
        The change in every unit's prediction.
    explained, loadings, leverage
        For the cell's units: the part of the residual that the curve explains, the pull of the
        outcome on the curve, and the leverage on it of the unit's error group.
    coefficients
        Of the bin's polynomial terms.
    """

    predicted: Affine
    explained: Floats
    loadings: Floats
    leverage: Floats
    coefficients: Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """One exposure of a stratum, with the ``axes`` on which its level holds several counts."""

    fitted: FittedStratum
    outcome_terms: OutcomeTerms
    exposure: tuple[int, ...]
    axes: dict[int, HeldCounts | None]

    @property
    def covariates(self) -> Floats:
        return self.outcome_terms.values

    def _seen(self, axis: int, units: slice) -> tuple[Floats, Ints]:
        """The units' counts and numbers of neighbours; a given exposure's values count as such."""
        stratum, sample = self.fitted.stratum, self.fitted.stratum.sample

        def gather() -> tuple[Floats, Ints]:
            counts = sample.counts[axis] if sample.given_values is None else sample.given_values
            return counts[stratum.rows], sample.composition[axis][stratum.rows]

        counts, sizes = self.fitted.memo.once((Variable, axis), gather)
        return counts[units], sizes[units]

    @cached_property
    def _spans(self) -> list[slice]:
        """The untreated units at this exposure, and the treated ones."""
        return [self.fitted.stratum.span(Cell(z, self.exposure)) for z in (0, 1)]

    def _line(self, axis: int, share: bool) -> Floats:
        """All of the stratum's counts or shares."""
        variable = Variable(axis, share)
        return self.fitted.memo.once(variable, lambda: variable.of(*self._seen(axis, slice(None))))

    def _in_both(self, line: Floats) -> Floats:
        return np.concatenate([line[span] for span in self._spans])

    @cached_property
    def _terms(self) -> list[tuple[Variable, int]]:
        """The polynomial's variables and powers, the most needed first."""
        key = Curve._variables, self.exposure
        variables = self.fitted.memo.once(key, lambda: list(self._variables()))
        return [(variable, power) for power in range(1, _DEGREE + 1) for variable in variables]

    def _variables(self) -> Iterator[Variable]:
        stratum = self.fitted.stratum
        first = stratum.sample.exposure_map.measure == "share"
        for share, axis in product((first, not first), self.axes):
            if share == first or np.ptp(stratum.compositions[axis]):
                values = self._in_both(self._line(axis, share))
                values -= (mean := values.sum() / len(values))
                yield Variable(axis, share, mean, np.sqrt(values @ values / len(values)) or 1.0)

    def _cell(self, z: int) -> Projection:
        """Least squares on the covariates, over a cell's units whose outcome was seen."""
        stratum, span = self.fitted.stratum, self._spans[z]
        whole = self.outcome_terms.projection(span, len(self.covariates))
        if (responded := stratum.responded) is None:
            return whole

        def among_seen() -> Projection:
            weights = weigh(1.0 * responded[span], whole.weights)
            return Projection(whole.terms, whole.sizes, weights)

        return self.fitted.memo.once((Projection, z, self.exposure), among_seen)

    def _projection(self, z: int) -> Projected:
        return self.fitted.memo.once((Projected, z, self.exposure), lambda: self._project(z))

    def _project(self, z: int) -> Projected:
        cell = Cell(z, self.exposure)
        own, count = self._cell(z), len(self.covariates)
        centre, total = own.centres[:, 0], own.totals[0]
        solve = np.zeros((count, count))
        if self.fitted.stratum.cell_clusters[cell] >= 2 * (count + 1):
            # Terms that the outcome model may not extrapolate would show an imbalance it lacks.
            used = self.outcome_terms.within_reach(cell, count)
            solve[:used, :used] = self._inverse(own.gram[:used, :used] / total)
        residuals = self._powers(self._spans[z])
        weighted = weigh(residuals, own.weights)
        means = weighted.sum(axis=1) / total
        slopes = (weighted @ own.terms.T / total - np.outer(means, centre)) @ solve
        intercepts = means - slopes @ centre
        residuals -= slopes @ own.terms
        residuals -= intercepts[:, None]
        return Projected(intercepts, slopes, residuals, centre, solve)

    def _powers(self, span: slice) -> Floats:
        """The polynomial's terms by units."""
        powers = np.empty((_DEGREE, len(self._terms) // _DEGREE, span.stop - span.start))
        for line, ((axis, share, centre, scale), _) in zip(powers[0], self._terms, strict=False):
            np.multiply(self._line(axis, share)[span] - centre, 1 / scale, out=line)
        for lower, higher in pairwise(powers):
            np.multiply(lower, powers[0], out=higher)
        return powers.reshape(-1, powers.shape[2])

    def _inverse(self, covariance: Floats) -> Floats:
        """Invert the covariates' covariance in a cell.

        Where the cell lacks a level, this gives the fit that varies least over the stratum, which
        does not depend on how the levels are coded.
        """
        kept, root = inverse_root(covariance, 1e-12)
        if len(kept) == len(covariance):
            return root.T @ root
        kept, root = inverse_root(np.atleast_2d(np.cov(self.covariates[: len(covariance)])), 1e-12)
        whiten = root @ np.eye(len(covariance))[kept]
        variances, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
        seen = directions[:, variances > 1e-9].T @ whiten
        return seen.T / variances[variances > 1e-9] @ seen

    def _carried(self, z: int) -> _Carried:
        return self.fitted.memo.once((_Carried, z, self.exposure), lambda: self._carry(z))

    def _carry(self, z: int) -> _Carried:
        residuals, own = self._projection(z).residuals, self._cell(z)
        weighted, total = weigh(residuals, own.weights), own.totals[0]
        kept, root = inverse_root(weighted @ residuals.T / total, 1e-8)
        clusters = self.fitted.stratum.cell_clusters[Cell(z, self.exposure)]
        most = max(clusters // _CLUSTERS_PER_TERM, min(len(self.axes), clusters // 3))
        orthonormal = np.zeros((len(kept[:most]), len(residuals)))
        orthonormal[:, kept[:most]] = root[:most, :most]
        group = self.fitted.groups_in(self._spans[z])
        leverages = ((orthonormal @ group_sums(group, weighted)) ** 2).cumsum(axis=0)
        leverages /= np.maximum(np.bincount(group, own.weights) * total, 1e-300)
        return _Carried(kept[:most], orthonormal, leverages)

    def basis(self, z: int) -> Floats:
        """The carried terms over a cell's units, orthonormal and unrelated to the covariates."""
        return self._carried(z).orthonormal @ self._projection(z).residuals

    def _move(self, z: int, gap: Floats, errors: Floats, mass: float) -> Move | None:
        """Fit as long a curve as the cell can carry; ``gap`` is how far each term must move."""
        residuals, own = self._projection(z).residuals, self._cell(z)
        kept, orthonormal, leverages = self._carried(z)
        clusters = self.fitted.stratum.cell_clusters[Cell(z, self.exposure)]
        exempt = (kept < len(self.axes)) & (clusters >= _CLUSTERS_PER_TERM)
        inflation = (np.where(exempt, 0.0, orthonormal @ gap) ** 2).cumsum()
        length = int(np.count_nonzero(inflation <= _MAX_INFLATION * mass))
        if not length:
            return None
        root = orthonormal[:length] / np.sqrt(own.totals)
        coefficients = root @ (residuals @ weigh(errors, own.weights)) @ root
        loadings = weigh(root @ gap @ root @ residuals, own.weights)
        leverage = leverages[length - 1][self.fitted.groups_in(self._spans[z])]
        return Move(_NOTHING, coefficients @ residuals, loadings, leverage, coefficients)
