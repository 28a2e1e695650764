"""Who lacks an outcome, and whether the cells or the covariates predict it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints, Note
from pyhetint.errors import listing, plural
from pyhetint.numerics.grouping import joint_codes
from pyhetint.sample.arrays import ModelMatrix, Sample
from pyhetint.sample.strata import Cell

# The chance of a warning when outcomes are missing completely at random.
_TEST_LEVEL = 0.01
# A smaller share of missing outcomes cannot move the target far.
_NEGLIGIBLE_SHARE = 0.01
# A kind of unit is taken never to have an outcome where chance would have given it this many.
_MANY_EXPECTED = 15
# With this share of the respondents at a covariate's extreme, that value is a boundary.
_HEAPED = 0.1
# Only the largest cells are tested one by one.
_MAX_CELLS = 30
# A large sample is thinned by whole clusters, down to about so many rows or clusters.
_ENOUGH_ROWS = 100_000
_ENOUGH_CLUSTERS = 1000


class CellResponse(NamedTuple):
    """A cell's units that should have an outcome, and how many of them do."""

    subset: int
    cell: Cell
    asked: int
    responded: int


def response_by_cell(sample: Sample) -> list[CellResponse]:
    """In the order of subsets and cells; empty where no outcome is missing."""
    if sample.unanswered is None:
        return []
    rows = np.flatnonzero(sample.averaged | sample.unanswered)
    keys = np.vstack([sample.subset[rows], sample.treatment[rows], sample.exposure[:, rows]])
    codes, count = joint_codes(list(keys))
    example = np.empty(count, dtype=np.intp)
    example[codes] = np.arange(len(rows))
    asked, seen = np.bincount(codes), np.bincount(codes, ~sample.unanswered[rows])
    return [
        CellResponse(subset, Cell(z, tuple(exposure)), int(asked[k]), int(seen[k]))
        for k, (subset, z, *exposure) in enumerate(keys[:, example].T.tolist())
    ]


def never_asked(sample: Sample, seen: Bools, matrices: Sequence[ModelMatrix]) -> Bools:
    """The rows that only serve as neighbours, though ``focal=`` does not say so.

    They are a subset without any outcome, or a kind of unit that a covariate marks out, that has
    no outcome and that lives among those who do.
    """
    never = sample.averaged & (np.bincount(sample.subset, seen) == 0)[sample.subset]
    asked = sample.averaged & ~never
    lacking, rate = asked & ~seen, seen.sum() / asked.sum()
    if lacking.sum() * rate < _MANY_EXPECTED:
        return never
    among = np.bincount(sample.cluster, seen)[sample.cluster] > 0
    if sample.ties is not None:
        among = sample.ties.T @ seen.astype(float) > 0
    for matrix in matrices:
        for outside in _without_outcomes(matrix, lacking, seen):
            if outside.sum() * rate >= _MANY_EXPECTED and among[outside].mean() > 0.5:
                never |= outside
    return never


def unanswered_levels(matrix: ModelMatrix, asked: Bools, seen: Bools) -> dict[str, Bools]:
    """By categorical term, the rows in levels where nobody has an outcome."""
    found = {
        effect.name: asked & (np.bincount(effect.codes, seen) == 0)[effect.codes]
        for effect in (*matrix.absorbed, *matrix.categories)
    }
    return {name: rows for name, rows in found.items() if rows.any()}


def _without_outcomes(matrix: ModelMatrix, lacking: Bools, seen: Bools) -> Iterator[Bools]:
    """Each level of a covariate that has no outcome, and each range beyond all that have one."""
    for effect in matrix.categories:
        for level in np.flatnonzero(np.bincount(effect.codes, seen) == 0):
            yield lacking & (effect.codes == level)
    rows, others = np.flatnonzero(seen), np.flatnonzero(lacking)
    for line in matrix.values:
        values, rest = line[rows], line[others]
        for edge, beyond in ((values.min(), np.less), (values.max(), np.greater)):
            count = np.count_nonzero(beyond(rest, edge))
            # Response that only tails off leaves few beyond the last respondent.
            if count > len(rest) / 2 or (count and np.mean(values == edge) > _HEAPED):
                yield lacking & beyond(line, edge)


def selection_notes(sample: Sample, name: str, matrices: Sequence[ModelMatrix]) -> list[Note]:
    """A warning if the cells or the covariates predict who lacks the outcome ``name``."""
    if sample.unanswered is None:
        return []
    rows = np.flatnonzero(sample.averaged | sample.unanswered)
    count = int(sample.unanswered.sum())
    share = count / len(rows)
    if share < _NEGLIGIBLE_SHARE:
        return []
    step = min(len(rows) // _ENOUGH_ROWS, sample.n_clusters // _ENOUGH_CLUSTERS)
    if step > 1:
        rows = rows[sample.cluster[rows] % step == 0]
    test = _ScoreTest(sample.unanswered[rows], sample.subset[rows], sample.cluster[rows])
    tested = [(test(line), term) for term, line in _predictors(sample, rows, matrices)]
    found = [(size, term) for size, term in tested if size]
    absorbed = {effect.name: effect.codes for matrix in matrices for effect in matrix.absorbed}
    found += [(test.across_levels(codes[rows]), term) for term, codes in absorbed.items()]
    # Bonferroni's two-sided critical value.
    critical = NormalDist().inv_cdf(1 - _TEST_LEVEL / 2 / max(len(found), 1))
    terms = dict.fromkeys(term for size, term in sorted(found, reverse=True) if size > critical)
    if not terms:
        return []
    text = (
        f"{name} is missing for {plural(count, 'unit')} ({share:.0%}), and not at random: that "
        f"goes with {listing(terms, 3)}. The effects are about the respondents, who may differ "
        'between cells. missing="adjust" makes them about everyone; if some people only serve as '
        "neighbours, mark the others with focal=."
    )
    return [Note(text, serious=True)]


def _predictors(
    sample: Sample, rows: Ints, matrices: Sequence[ModelMatrix]
) -> Iterator[tuple[str, Floats]]:
    own, exposure = sample.treatment[rows], sample.exposure[:, rows]
    yield "own treatment", own
    for edges, level, sizes in zip(
        sample.exposure_map.levels, exposure, sample.composition[:, rows], strict=True
    ):
        yield "the exposure", edges[level]
        yield "the number of neighbours", sizes
    if len(exposure):
        cells, _ = joint_codes([own, *exposure])
        for cell in np.argsort(-np.bincount(cells), kind="stable")[:_MAX_CELLS]:
            yield "the cell", cells == cell
    lines = {name: line for m in matrices for name, line in zip(m.names, m.values, strict=True)}
    for name, line in lines.items():
        yield name, line[rows]


class _ScoreTest:
    """The size, in standard errors, of a term's covariance with lacking, within subsets.

    The variance is the larger of the cluster-robust one and that under equal correlation within
    clusters. Either alone is too small for some rare term.
    """

    def __init__(self, lacking: Bools, subset: Ints, cluster: Ints) -> None:
        self._subset, self._cluster = subset, cluster
        self._sizes = np.maximum(np.bincount(subset), 1)
        self._residual = residual = self._centred(lacking)
        self._variance = residual @ residual / len(residual)
        totals, sizes = np.bincount(cluster, residual), np.bincount(cluster)
        shared = (totals @ totals - residual @ residual) / max(sizes @ (sizes - 1), 1)
        self._shared = min(max(shared, 0.0), self._variance)

    def __call__(self, line: Floats) -> float:
        if line.min() == line.max():
            return 0.0
        scale = np.abs(line.astype(float)).max()
        line = self._centred(line / scale)
        if np.abs(line).max() < 1e-11:
            return 0.0
        scores = np.bincount(self._cluster, line * self._residual)
        totals = np.bincount(self._cluster, line)
        equal = (self._variance - self._shared) * (line @ line) + self._shared * (totals @ totals)
        variance = max(scores @ scores, equal)
        return float(abs(scores.sum()) / np.sqrt(variance)) if variance else 0.0

    def across_levels(self, codes: Ints) -> float:
        """The same for a set of fixed effects: do clusters in one level lack outcomes alike?"""
        pairs, count = joint_codes([codes, self._cluster])
        level = np.empty(count, dtype=np.intp)
        level[pairs] = codes
        sums = np.bincount(pairs, self._residual)
        totals, squares = np.bincount(level, sums), np.bincount(level, sums**2)
        variance = 2 * (squares @ squares - np.sum(sums**4))
        if variance <= 1e-9 * (squares @ squares):
            return 0.0
        # Wilson and Hilferty's cube root makes a scaled chi-squared nearly normal.
        spread = variance / (3 * squares.sum()) ** 2
        ratio = totals @ totals / squares.sum()
        return float((np.cbrt(ratio) - 1 + spread) / np.sqrt(spread))

    def _centred(self, values: Floats) -> Floats:
        return values - (np.bincount(self._subset, values) / self._sizes)[self._subset]
