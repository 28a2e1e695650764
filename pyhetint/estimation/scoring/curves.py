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
from pyhetint.numerics.grouping import group_sums
from pyhetint.numerics.standardize import inverse_root
from pyhetint.sample.strata import Cell

_DEGREE = 3
_CLUSTERS_PER_TERM = 10
# A term is left out once it would add this multiple of the mean's variance, unless it is a line
# with its due of clusters.
_MAX_INFLATION = 10.0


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

    predicted: Floats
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

        counts, sizes = self.fitted.once((Variable, axis), gather)
        return counts[units], sizes[units]

    @cached_property
    def _spans(self) -> list[slice]:
        """The untreated units at this exposure, and the treated ones."""
        return [self.fitted.stratum.span(Cell(z, self.exposure)) for z in (0, 1)]

    def _line(self, axis: int, share: bool) -> Floats:
        """All of the stratum's counts or shares."""
        variable = Variable(axis, share)
        return self.fitted.once(variable, lambda: variable.of(*self._seen(axis, slice(None))))

    def _in_both(self, line: Floats) -> Floats:
        return np.concatenate([line[span] for span in self._spans])

    @cached_property
    def _terms(self) -> list[tuple[Variable, int]]:
        """The polynomial's variables and powers, the most needed first."""
        key = Curve._variables, self.exposure
        variables = self.fitted.once(key, lambda: list(self._variables()))
        return [(variable, power) for power in range(1, _DEGREE + 1) for variable in variables]

    def _variables(self) -> Iterator[Variable]:
        stratum = self.fitted.stratum
        first = stratum.sample.exposure_map.measure == "share"
        for share, axis in product((first, not first), self.axes):
            if share == first or np.ptp(stratum.compositions[axis]):
                values = self._in_both(self._line(axis, share))
                values -= (mean := values.sum() / len(values))
                yield Variable(axis, share, mean, np.sqrt(values @ values / len(values)) or 1.0)

    def _weights(self, z: int) -> Floats:
        """What a cell's units count for in its regressions."""
        stratum, span = self.fitted.stratum, self._spans[z]
        weights = np.ones(span.stop - span.start)
        if stratum.sample.responded is not None:
            weights *= stratum.sample.responded[stratum.rows[span]]
        return weights if stratum.weights is None else weights * stratum.weights[span]

    def _projection(self, z: int) -> Projected:
        return self.fitted.once((Projected, z, self.exposure), lambda: self._project(z))

    def _project(self, z: int) -> Projected:
        cell = Cell(z, self.exposure)
        span, weights = self._spans[z], self._weights(z)
        weights /= weights.sum()
        count = len(self.covariates)
        lines = np.empty((count + len(self._terms), len(weights)))
        lines[:count] = self.covariates[:, span]
        self._fill_powers(lines[count:].reshape(_DEGREE, -1, len(weights)), span)
        means = lines @ weights
        lines -= means[:, None]
        products = (lines[:count] * weights) @ lines.T
        solve = np.zeros((count, count))
        if self.fitted.stratum.cell_clusters[cell] >= 2 * (count + 1):
            # Terms that the outcome model may not extrapolate would show an imbalance it lacks.
            used = self.outcome_terms.within_reach(cell, count)
            solve[:used, :used] = self._inverse(products[:used, :used])
        slopes = products[:, count:].T @ solve
        residuals = slopes @ lines[:count]
        np.subtract(lines[count:], residuals, out=residuals)
        intercepts = means[count:] - slopes @ means[:count]
        return Projected(intercepts, slopes, residuals, means[:count], solve)

    def _fill_powers(self, powers: Floats, span: slice) -> None:
        """Powers by variables by units."""
        for line, ((axis, share, centre, scale), _) in zip(powers[0], self._terms, strict=False):
            np.multiply(self._line(axis, share)[span] - centre, 1 / scale, out=line)
        for lower, higher in pairwise(powers):
            np.multiply(lower, powers[0], out=higher)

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

    def _carried(self, z: int) -> tuple[Ints, Floats]:
        """The terms that a cell has the clusters for, and what makes them orthonormal in it."""

        def choose() -> tuple[Ints, Floats]:
            residuals, weights = self._projection(z).residuals, self._weights(z)
            kept, root = inverse_root(residuals * weights @ residuals.T / weights.sum(), 1e-8)
            clusters = self.fitted.stratum.cell_clusters[Cell(z, self.exposure)]
            most = max(clusters // _CLUSTERS_PER_TERM, min(len(self.axes), clusters // 3))
            return kept[:most], root[:most, :most]

        return self.fitted.once((Curve, z, self.exposure), choose)

    def basis(self, z: int) -> Floats:
        """Those terms over a cell's units, orthonormal and unrelated to the covariates."""
        kept, root = self._carried(z)
        return root @ self._projection(z).residuals[kept]

    def _move(self, z: int, gap: Floats, errors: Floats, mass: float) -> Move | None:
        """Fit as long a curve as the cell can carry; ``gap`` is how far each term must move."""
        cell, weights = Cell(z, self.exposure), self._weights(z)
        weights /= weights.sum()
        residuals = self._projection(z).residuals
        kept, root = self._carried(z)
        clusters = self.fitted.stratum.cell_clusters[cell]
        exempt = (kept < len(self.axes)) & (clusters >= _CLUSTERS_PER_TERM)
        inflation = np.cumsum(np.where(exempt, 0.0, root @ gap[kept]) ** 2)
        length = int(np.count_nonzero(inflation <= _MAX_INFLATION * mass))
        if not length:
            return None
        kept, root = kept[:length], root[:length, :length]
        orthonormal = np.zeros((length, len(residuals)))
        orthonormal[:, kept] = root
        basis = orthonormal @ residuals
        weighted = basis * weights
        along = weighted @ errors
        group = self.fitted.groups_in(self._spans[z])
        leverage = (group_sums(group, weighted) ** 2).sum(axis=0)
        leverage /= np.maximum(np.bincount(group, weights), 1e-300)
        loadings = (orthonormal @ gap) @ weighted
        return Move(np.empty(0), along @ basis, loadings, leverage[group], along @ orthonormal)
