"""One stratum's terms, and what can be known of regressions on them before seeing the outcome."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyhetint._memo import Memo
from pyhetint._types import Floats, Ints
from pyhetint.numerics.glm import Projection
from pyhetint.numerics.grouping import compress, groups_of, joint_codes
from pyhetint.numerics.standardize import cross_products, inverse_root
from pyhetint.sample.arrays import ModelMatrix
from pyhetint.sample.strata import Cell, Stratum

# The fewest clusters, or rows of a pooled fit, for each coefficient.
PER_TERM = 2
_PER_CURVE_TERM = 50
# A cell cannot carry a term of the curve that varies this many times more in the population.
_MAX_SPREAD = 5.0


class OutcomeTerms:
    """Standardised terms by units: the ``straight`` ones, and then the ``curve`` in size.

    The ``memo`` serves every outcome on the same units.
    """

    def __init__(self, stratum: Stratum, matrix: ModelMatrix | None, min_clusters: int) -> None:
        self.stratum, self._matrix = stratum, matrix
        self.values = self.straight = np.empty((0, len(stratum)))
        if matrix is not None:
            self.values, count = (
                stratum.terms(matrix),
                len(matrix.names) + len(stratum.compositions),
            )
            self.straight = self.values[: np.searchsorted(stratum.kept(matrix), count)]
        self.curve = self.values[len(self.straight) :]
        self.supported = [c for c, count in stratum.cell_clusters.items() if count >= min_clusters]
        self.memo = stratum.memo.once((OutcomeTerms, matrix, min_clusters), Memo)

    @cached_property
    def points(self) -> Floats:
        """The straight terms to measure distances in, with a line for every level of a categorical.

        Leaving out a reference level would put it closer to the others than they are to each other.
        """
        if self._matrix is None or not self._matrix.factors:
            return self.straight
        dummies = [place for factor in self._matrix.factors for place in factor]
        kept = self.stratum.kept(self._matrix)[: len(self.straight)]
        lines = [self.straight[~np.isin(kept, dummies)]]
        for category in self._matrix.categories:
            codes, count = compress(category.codes[self.stratum.rows])
            shares = np.bincount(codes) / len(codes)
            if count > 1:
                scale = np.sqrt((count - 1) / count / (shares * (1 - shares)))
                lines.append((codes == np.arange(count)[:, None]) * scale[:, None])
        return np.vstack(lines)

    def carries_slopes(self, cell: Cell) -> bool:
        """Whether a cell has the clusters for slopes of its own."""
        return self.stratum.cell_clusters[cell] >= PER_TERM * (len(self.straight) + 1)

    def weights(self, units: slice | Ints) -> Floats | None:
        return None if self.stratum.weights is None else self.stratum.weights[units]

    def projection(self, span: slice, n_terms: int) -> Projection:
        """Least squares on the first terms, with an intercept for each cell in the span."""

        def project() -> Projection:
            if n_terms < len(self.values):
                return self.projection(span, len(self.values)).leading(n_terms)
            cell = self.stratum.cell[span]
            sizes = np.array([len(cell)]) if cell[0] == cell[-1] else np.bincount(cell - cell[0])
            return Projection(self.values[:, span], sizes, self.weights(span))

        return self.memo.once(("projection", span.start, span.stop, n_terms), project)

    def lost(self, projection: Projection, cell: Cell | None) -> int:
        """How many of the terms that vary where the cell is possible a fit had to drop."""
        if len(projection.kept) == len(projection.terms):
            return 0
        varying = self._population(cell)[2]
        return max(int((varying < len(projection.terms)).sum()) - len(projection.kept), 0)

    def borrowing(self, projection: Projection, cell: Cell | None) -> Floats:
        """The matrix that picks, from a change in the slopes, the part that a fit cannot see.

        It is a projection in the population's metric, so that the coding of the terms, such as
        a categorical's reference level, has no bearing on it.
        """
        unseen, n_terms = projection.aliased(), len(projection.terms)
        moved = unseen.T @ self._population(cell)[1][:n_terms, :n_terms]
        sizes, directions = np.linalg.eigh(moved @ unseen)
        lost = slice(len(sizes) - self.lost(projection, cell), None)
        return unseen @ (directions[:, lost] / sizes[lost]) @ directions[:, lost].T @ moved

    def carried(self, cell: Cell, information: int) -> int:
        """How many terms a cell can fit alone, counting those of the curve that it can carry.

        ``information`` is its number of clusters, or of events if those are fewer.
        """
        straight = len(self.straight)
        spare = max(information - PER_TERM * (straight + 1), 0)
        return self.within_reach(cell, straight + min(len(self.curve), spare // _PER_CURVE_TERM))

    def within_reach(self, cell: Cell, most: int) -> int:
        """The number of terms, up to ``most``, before one of the curve that a cell extrapolates."""
        if most == len(self.straight):
            return most
        return self.memo.once(("reach", cell, most), lambda: self._within_reach(cell, most))

    def _within_reach(self, cell: Cell, most: int) -> int:
        straight, projection = len(self.straight), self.projection(self.stratum.cells[cell], most)
        centre, covariance, varying = self._population(cell)
        kept, root = projection.kept, projection.root
        apart = root @ (centre[kept] - projection.centres[kept, 0])
        spread = ((root @ covariance[np.ix_(kept, kept)]) * root).sum(axis=1) + apart**2
        unfit = set(varying.tolist()) - set(kept[spread * projection.totals < _MAX_SPREAD].tolist())
        return min([most, *(term for term in unfit if term >= straight)])

    def _population(self, cell: Cell | None) -> tuple[Floats, Floats, Ints]:
        """The terms' mean and covariance, and those that vary, where a cell is possible.

        Without a cell, that is everywhere.
        """
        examples, sizes, centres, scatters = self.memo.once("moments", self._moments)

        def pool() -> tuple[Floats, Floats, Ints]:
            inside = examples >= 0 if cell is None else self.stratum.possible(cell)[examples]
            shares = sizes[inside] / sizes[inside].sum()
            apart = centres[inside] - (centre := shares @ centres[inside])
            within = scatters[inside].sum(axis=0) / sizes[inside].sum()
            covariance = within + apart.T * shares @ apart
            return centre, covariance, inverse_root(covariance, 1e-12)[0]

        possible = None if cell is None else self.stratum.possible_bits(cell)
        return self.memo.once(("population", possible), pool)

    def _moments(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Per class of units that allow the same cells: a composition, size, centre, scatter."""
        stratum, values = self.stratum, self.values
        cells = self.supported or list(stratum.cells)[:1]
        alike, count = joint_codes([stratum.possible(cell).astype(np.int8) for cell in cells])
        classes = alike[stratum.composition]
        sizes, examples = np.bincount(classes), np.unique(alike, return_index=True)[1]
        sums, products = np.zeros((count, len(values))), np.zeros((count, len(values), len(values)))
        # The largest class has what the others leave of the totals, which saves a pass over it.
        others = np.flatnonzero(classes != (largest := sizes.argmax()))
        for number, places in groups_of(classes[others]):
            own = values.take(others[places], axis=1)
            sums[number], products[number] = own.sum(axis=1), cross_products(own)
        if self._matrix is not None:
            sums[largest] = values.sum(axis=1) - sums.sum(axis=0)
            products[largest] = stratum.correlation(self._matrix) * len(stratum) - products.sum(0)
        centres = sums / sizes[:, None]
        return examples, sizes, centres, products - sums[:, :, None] * centres[:, None]


def trend_values(stratum: Stratum, cell: Cell) -> Floats:
    """The numbers in which thin cells' outcomes are taken to be linear; none for text levels."""
    return stratum.exposure_values(cell) if stratum.sample.exposure_map.numeric else np.empty(0)


def trend_lines(stratum: Stratum, units: slice | Ints) -> Floats:
    """`trend_values` for the cells that some units are in, as lines."""
    sample, rows = stratum.sample, stratum.rows[units]
    levels = sample.exposure_map.levels if sample.exposure_map.numeric else ()
    lines = [edges[level[rows]] for edges, level in zip(levels, sample.exposure, strict=False)]
    return np.array(lines, dtype=float).reshape(len(lines), len(rows))
