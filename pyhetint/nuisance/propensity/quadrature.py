"""Cell probabilities of a logit with a normal random intercept per cluster."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyhetint._types import Floats, Ints
from pyhetint.nuisance.propensity.counts import count_distributions
from pyhetint.nuisance.propensity.independent import check_table
from pyhetint.sample.arrays import Sample
from pyhetint.sample.strata import Cell

# The nodes reach this many standard deviations.
_REACH = 8.0
# Tilting raises a count's mass against another's by at most e to this power, so that what has
# underflowed stays below 1e-100.
_MAX_TILT = 450.0
_BLOCK = 1 << 22


def normal_nodes(deviation: float, size: int) -> tuple[Floats, Floats]:
    """Standard normal nodes and their log weights, for clusters of up to ``size`` rows.

    The trapezoid rule errs by about 1e-9 once its step is below the width of the narrowest
    integrand. Unlike an adaptive rule, one grid then serves every cluster and every cell.
    """
    step = (1.3 + deviation**2 * (size + 10) / 3.5) ** -0.5
    half = np.ceil(_REACH / step)
    nodes = step * np.arange(-half, half + 1)
    return nodes, np.log(step / np.sqrt(2 * np.pi)) - nodes**2 / 2


def cluster_blocks(sizes: Ints, cost: Ints, budget: int) -> list[Ints]:
    """The clusters in order of size, cut into runs that each cost about ``budget``."""
    order = np.argsort(sizes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(cost[order].cumsum() // budget)) + 1)


@dataclass(frozen=True, eq=False)
class RandomIntercept:
    """Each sample row's log odds ``index``, infinite if its treatment is certain."""

    sample: Sample
    index: Floats
    deviation: float

    def treated(self) -> Floats:
        """Each sample row's probability of treatment."""
        from scipy.special import expit

        total = np.zeros(len(self.index))
        for node, log_weight in zip(*normal_nodes(self.deviation, 1), strict=True):
            total += np.exp(log_weight) * expit(self.index + self.deviation * node)
        return total

    def observed(self) -> Floats:
        """Each sample row's probability of the cell that it is in."""
        from scipy.special import expit

        total = np.zeros(self.sample.n_rows)
        for rows, part, shifts, weights in self._pieces(1):
            index = self.index[rows]
            product = expit(np.where(part.treatment, 1.0, -1.0) * (index + shifts[:, None]))
            for subset, exposure in enumerate(part.exposure):
                for batch, level, mass, tilt in _tilted(part, index, shifts, subset):
                    inside = mass * (level[:, None] == exposure[batch])
                    product[:, batch] *= (tilt @ inside) / (tilt @ mass)
            total[rows] += weights @ product
        return total

    def cells(self, cells: list[Cell]) -> Floats:
        """Cells by sample rows."""
        from scipy.special import expit

        check_table(len(cells), self.sample.n_rows)
        table = np.zeros((len(cells), self.sample.n_rows))
        needed = {pair for cell in cells for pair in enumerate(cell.exposure)}
        for rows, part, shifts, weights in self._pieces(len(needed) + 1):
            index = self.index[rows]
            factors = {pair: np.zeros((len(shifts), len(rows))) for pair in needed}
            for subset in range(len(part.exposure)):
                for batch, level, mass, tilt in _tilted(part, index, shifts, subset):
                    whole = tilt @ mass
                    for value in set(level.tolist()):
                        if (subset, value) in needed:
                            inside = level == value
                            factors[subset, value][:, batch] = (
                                tilt[:, inside] @ mass[inside] / whole
                            )
            arms = [expit(sign * (index + shifts[:, None])) for sign in (-1, 1)]
            for line, cell in zip(table, cells, strict=True):
                product = arms[cell.z]
                for pair in enumerate(cell.exposure):
                    product = product * factors[pair]
                line[rows] += weights @ product
        return table

    def _pieces(self, width: int) -> Iterator[tuple[Ints, Sample, Floats, Floats]]:
        """Blocks of rows, as a sample, with runs of intercepts and their weights."""
        sample = self.sample
        sizes = np.bincount(sample.cluster)
        starts = sizes.cumsum() - sizes
        n_nodes = len(normal_nodes(self.deviation, sizes.max())[0])
        for clusters in cluster_blocks(sizes, sizes * n_nodes * width, _BLOCK):
            part = sample.take(clusters)
            offsets = starts[clusters] - sizes[clusters].cumsum() + sizes[clusters]
            rows = np.arange(part.n_rows) + offsets[part.cluster]
            size = int(part.composition.sum(axis=0).max()) + 1
            nodes, log_weights = normal_nodes(self.deviation, size)
            n_runs = 1 + int(self.deviation * nodes[-1] * size / _MAX_TILT)
            for run in np.array_split(np.arange(len(nodes)), min(n_runs, len(nodes))):
                yield rows, part, self.deviation * nodes[run], np.exp(log_weights[run])


def _tilted(
    sample: Sample, index: Floats, shifts: Floats, subset: int
) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Batches of rows with each count's level, its mass by rows, and its tilt at each shift.

    Adding b to every log odds multiplies the mass of t treated by exp(b t), up to a constant, so
    the distribution at the middle shift gives all the others.
    """
    from scipy.special import expit

    middle = (shifts[0] + shifts[-1]) / 2
    for rows, mass, columns in count_distributions(sample, expit(index + middle), subset):
        counts, size = np.arange(len(mass)), len(mass) - 1
        tilt = np.exp(np.outer(shifts - middle, counts - size / 2))
        yield rows, sample.exposure_map.level(subset, counts, size), mass[:, columns], tilt
