"""One stratum's part in the doubly robust estimate of a line, with its influence values.

With f the regressors less their mean under pi in the unit's class, and A their covariance, the
coefficients are ``A^-1 (sum t sum_cells pi f mu + sum w f (y - mu))``, where ``w = t pi / p``. A
unit also moves pi, and so the line, by as much as its own cell lies off that line.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.estimation.fit import Fit, FittedStratum
from pyhetint.estimation.linear.cell_shares import ratio
from pyhetint.estimation.linear.line import Cloud, Line
from pyhetint.estimation.linear.regressors import curved
from pyhetint.estimation.scoring.anchors import Anchor, anchors_of
from pyhetint.estimation.scoring.centring import leverage_scale
from pyhetint.estimation.scoring.curves import Move
from pyhetint.estimation.scoring.within_bins import bin_of
from pyhetint.numerics.grouping import joint_codes
from pyhetint.numerics.imbalance import Imbalance
from pyhetint.sample.strata import Cell


class _Moved(NamedTuple):
    """A cell's move within its level, with the cell's ``part`` in each coefficient."""

    span: slice
    part: Floats
    move: Move
    deviations: list[tuple[slice, Floats]]


class Part:
    """A line on one stratum. Arrays with two axes are coefficients by units.

    No unit's ``pi / p`` counts for more than ``cap``.

    Attributes
    ----------
    weights, errors, loadings
        As in any score; the weights are signed.
    influence, rest
        The influence values with the propensity held fixed, and their part that comes neither
        through the predictions nor through the residuals.
    """

    def __init__(
        self, fit: Fit, fitted: FittedStratum, cloud: Cloud, line: Line, plain: bool, cap: float
    ) -> None:
        self.averaging, self._cloud, self._line = cloud.averaging, cloud, line
        self._fit, self._fitted, pi = fit, fitted, cloud.pi
        self._plain, self._normalize = plain, fit.settings.normalize
        self._pool = pi.pools.ravel()[pi.place]
        self._pool_masses = np.bincount(pi.pools.ravel(), (pi.shares * cloud.masses).ravel())
        self.unsigned = self.averaging.expected * np.minimum(pi.stabilised, cap)
        if self._normalize:
            self.unsigned *= ratio(self._pool_masses, self._pooled(1.0))[self._pool]

        self._regressors = cloud.by_cell(line.regressors, line.centre)
        self.spread = cloud.spread(self._regressors)
        self._predicted: Floats | None = None

    def estimate(self, inverse: Floats) -> Floats:
        """This stratum's share of the coefficients, given the inverse of A."""
        self._predicted = np.zeros((len(inverse), len(self.unsigned)))
        return self._estimate(inverse, fixed=self._plain or self._fitted.residuals is None)

    def moments(self, loaded: bool = False) -> Floats:
        """Its share of the coefficients times A. This is quicker, but cannot be finished.

        With ``loaded``, the loadings follow the outcome model.
        """
        return self._estimate(np.eye(len(self._regressors)), fixed=not loaded)

    def _estimate(self, inverse: Floats, fixed: bool) -> Floats:
        self._fixed, fitted, pi = fixed, self._fitted, self._cloud.pi
        stratum = fitted.stratum
        self._by_cell = inverse @ self._regressors
        self._class_means = self._by_cell @ pi.shares
        self._by_unit = self._centred(self._by_cell)
        self.weights = self._by_unit * self.unsigned
        self.loadings, self._total = self.weights.copy(), np.zeros(len(inverse))
        self.errors, self._means = stratum.outcome.copy(), np.zeros_like(pi.shares)
        self._moves: list[_Moved] = []
        self._imbalances: dict[Cell, Imbalance] = {}
        every = anchors_of(fitted, list(stratum.cells))
        for places, sharing in groupby(every, key=lambda anchor: anchor.places):
            anchors, cells = list(sharing), np.array(places)
            shares = np.array([anchor.shares for anchor in anchors])
            means = list(map(self._predict, anchors, self._mixes(cells, shares)))
            self._means[cells] = shares.T @ means
        if not fixed:
            span, loadings = fitted.outcome.loadings(self._imbalances)
            self.loadings[:, span] += loadings
        return self._total + self.weights @ self.errors

    def _predict(self, anchor: Anchor, mix: Floats) -> Floats:
        """Add a cell's part in the predictions, errors and imbalances; give its mean by class."""
        fitted, target, pi = self._fitted, self.averaging.target, self._cloud.pi
        cell, places, _, units, part = anchor
        prediction = fitted.outcome.predict(cell)
        self.errors[units] -= part * prediction[units]
        if len(places) == 1 and (moved := self._toward_both_arms(cell, mix)):
            prediction += moved.move.predicted.values()
            self.errors[units] -= moved.move.explained
            self._moves.append(moved)
        totals = pi.totals(target * prediction)
        self._total += mix @ totals
        if self._predicted is not None:
            self._predicted += pi.by_unit(mix) * prediction
        if not self._fixed:
            imbalance = self._cloud.target.times(mix).less(units, part * self.weights[:, units])
            self._imbalances[cell] = imbalance
        return ratio(totals, self._cloud.masses)

    def finish(self, coefficients: Floats) -> None:
        """Work out the influence values about the line that all strata gave."""
        assert self._predicted is not None
        target, pi = self.averaging.target, self._cloud.pi
        mean_errors = ratio(self._pooled(self.errors), self._pool_masses)
        shift = mean_errors[self._pool] * self._normalize
        self.errors -= shift
        # In a sparse cell the weighted mean is mostly the heaviest cluster's own residual.
        self._shift = shift * ~pi.by_unit(pi.sparse)

        line = (coefficients @ self._regressors)[:, None]
        corrections = mean_errors[pi.pools]
        offsets = corrections - line if self._normalize else -line
        gaps = self._smoothed(self._means + corrections - line)
        counted = pi.weights * pi.by_unit(ratio(self._cloud.masses, pi.totals(pi.weights)))
        self.rest = self._by_unit * gaps.ravel()[pi.place]
        self.rest -= pi.by_unit(self._moment(gaps))
        self.rest *= counted
        self.rest += target * pi.by_unit(self._moment(offsets))
        self.influence = self.rest + target * self._predicted
        self._add_noise()

    def mixture(self, index: int) -> Iterator[tuple[Cell, Floats]]:
        """Each cell, with its coefficient for every unit."""
        for position, cell in enumerate(self.averaging.fitted.stratum.cells):
            (mix,) = self._mixes(np.array([position]), np.ones((1, 1)))
            yield cell, mix[index, self._cloud.pi.classes]

    def _centred(self, by_cell: Floats) -> Floats:
        """Each unit's own cell's values, less their mean in its class."""
        pi = self._cloud.pi
        return by_cell.take(pi.fitted.stratum.cell, axis=1) - pi.by_unit(by_cell @ pi.shares)

    def _pooled(self, values: Floats | float) -> Floats:
        return np.bincount(self._pool, self.unsigned * values, len(self._pool_masses))

    def _mixes(self, cells: Ints, parts: Floats) -> Iterator[Floats]:
        """For each line of ``parts``, coefficients by classes: its sum over some cells of pi f."""
        by_cell, shares = self._by_cell[:, cells], self._cloud.pi.shares[cells]
        for line, total in zip(parts, parts @ shares, strict=True):
            yield (by_cell * line) @ shares - self._class_means * total

    def _moment(self, table: Floats) -> Floats:
        """Coefficients by classes: the sum over the cells of pi f times a table."""
        weighted = self._cloud.pi.shares * table
        return self._by_cell @ weighted - self._class_means * weighted.sum(axis=0)

    def _smoothed(self, gaps: Floats) -> Floats:
        """The cells' distances from the line, centred in each class.

        Where pi is smooth, single cells' distances are mostly noise, and a cubic stands in.
        """
        cloud, pi = self._cloud, self._cloud.pi
        gaps = gaps - (pi.shares * gaps).sum(axis=0)
        if pi.smooth.any():
            regressors = [*self._line.regressors, *curved(len(cloud.exposure))]
            values, masses = cloud.by_cell(regressors, self._line.centre), cloud.masses * pi.smooth
            moments = values @ ((pi.shares * gaps) @ masses)
            curve = cloud.spread(values, masses).inverse() @ moments @ values
            gaps[:, pi.smooth] = curve[:, None] - curve @ pi.shares[:, pi.smooth]
        return gaps

    def _toward_both_arms(self, cell: Cell, mix: Floats) -> _Moved | None:
        """Under ``"any"``, move a cell to the counts of both arms, as a direct effect does.

        Bins need no such move, since their line runs through the counts themselves.
        """
        fit, averaging = self._fit, self.averaging
        if self._cloud.unbinned is not None or averaging.fitted.propensity is None:
            return None
        found = bin_of(fit, self._fitted, cell)
        arms = found.arms(averaging, fit.settings.min_clusters) if found else None
        if found is None or arms is None or found.fixes_count:
            return None
        span = arms.spans[cell.z]
        if (moved := found.toward_both_arms(cell.z, arms, self.errors[span])) is None:
            return None
        part = mix @ self._cloud.masses / self._cloud.masses.sum()
        return _Moved(span, part[:, None], moved[0], list(zip(arms.spans, moved[1], strict=True)))

    def _add_noise(self) -> None:
        """Add the influence through the outcomes: the loadings times the residuals."""
        regression = None if self._fixed else self._fitted.residuals
        residuals = self._fixed_residuals() if regression is None else regression.copy()
        for span, part, move, deviations in self._moves:
            residuals[span] -= 0.0 if regression is None else move.explained
            if not self._plain:
                residuals[span] /= leverage_scale(move.leverage)
                self.loadings[:, span] += part * move.loadings
            for arm, values in deviations:
                self.influence[:, arm] += part * values
        self.influence += self.loadings * residuals
        if regression is not None:
            self.influence -= self.weights * self._shift

    def _fixed_residuals(self) -> Floats:
        if self._plain or not self._normalize:
            return self.errors.copy()
        # In a weighted mean, a group's leverage is its share of the weight.
        own, _ = joint_codes([self._pool, self._fitted.group])
        leverage = ratio(np.bincount(own, self.unsigned)[own], self._pool_masses[self._pool])
        return self.errors / np.sqrt(np.maximum(1 - leverage, 1e-6))
