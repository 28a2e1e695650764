"""``propensity="kernel"``: the default's offset, corrected by kernel regression."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyhetint._types import Floats, Ints, Note
from pyhetint.errors import DataError
from pyhetint.nuisance.propensity.independent import TREATED
from pyhetint.nuisance.propensity.offsets import fit_offsets
from pyhetint.nuisance.propensity.tabulated import Offset, TableFit, offset_table
from pyhetint.nuisance.protocols import PropensityFit, Task
from pyhetint.numerics.grouping import count_distinct
from pyhetint.numerics.standardize import whiten
from pyhetint.sample.strata import Stratum

# Observed and expected counts each gain this many units that agree with the wider ratio.
_SHRINKAGE = 2.0
_BLOCK = 1 << 18
# Pairs of units, at about ten nanoseconds each.
_MAX_PAIRS = 5e9


class KernelModel:
    """Each cell's offset times the ratio of its observed to its expected count nearby."""

    description = "kernel regression around the unit-level logit"

    def fit(self, task: Task) -> tuple[list[PropensityFit], list[Note]]:
        terms = {s: s.terms(task.matrix, curved=False) for s in task.strata}
        shapes = [(len(s), len(terms[s]), len(s.cells)) for s in task.strata]
        check_size(shapes, 'Use propensity="multinomial" with sieve(), or a classifier.')
        offsets, notes = fit_offsets(task)
        fits: list[PropensityFit] = []
        widths = []
        for stratum, offset in zip(task.strata, offsets, strict=True):
            points, width = kernel_points(stratum, terms[stratum])
            fits.append(_fit_stratum(stratum, points, offset))
            if len(points):
                widths.append(width)
        text = (
            "The kernel propensity has no terms to smooth over: it rescales each cell as a whole."
        )
        if widths:
            span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(widths), max(widths))))
            text = (
                f"The propensity's Gaussian kernel has bandwidth {span} on whitened terms, by "
                "Scott's rule: clusters ** (-1 / (terms + 4))."
            )
        return fits, [*notes, Note(text)]


def _fit_stratum(stratum: Stratum, points: Floats, offset: Offset) -> TableFit:
    seen = offset_table(offset)
    arms = np.array([cell.z for cell in stratum.cells])
    treated = offset.cells([TREATED])[0]
    # The cells that nobody is in make up one more class per arm.
    unseen = [own - seen[arms == z].sum(axis=0) for z, own in enumerate((1 - treated, treated))]
    expected = np.vstack([seen, np.maximum(unseen, 0.0)])
    observed = stratum.cell == np.arange(len(expected))[:, None]
    counts = np.array([observed, expected]) * (1.0 if stratum.weights is None else stratum.weights)
    origin = stratum.sample.origin[stratum.rows]
    table = expected * shrunk_ratio(*kernel_sums(points, origin, np.arange(len(origin)), counts))
    table /= table.sum(axis=0)
    return TableFit(offset, table[: len(seen)], np.append(arms, [0, 1]) @ table)


def kernel_points(stratum: Stratum, terms: Floats) -> tuple[Floats, float]:
    """Standardised terms, whitened and in units of the bandwidth; and that bandwidth."""
    points = whiten(terms)[1:]
    width = count_distinct(stratum.sample.origin[stratum.rows]) ** (-1 / (len(points) + 4))
    return points / width, width


def kernel_sums(
    points: Floats, origin: Ints, sources: Ints, counts: Floats
) -> tuple[Floats, Floats]:
    """For every unit, sum ``counts`` over the ``sources`` that are outside its own cluster.

    Returns
    -------
    near, overall
        The sums with Gaussian weights and without, shaped like ``counts``: units come last.
    """
    sources = sources[np.argsort(origin[sources], kind="stable")]
    values = counts.reshape(-1, len(origin))[:, sources]
    own = np.array([np.bincount(origin[sources], line, origin.max() + 1) for line in values])
    overall = (own.sum(axis=1, keepdims=True) - own)[:, origin].reshape(counts.shape)
    if not len(points):
        return overall, overall
    # One product of these gives minus half the squared distances.
    half, ones = -0.5 * (points**2).sum(axis=0), np.ones(len(origin))
    left, right = np.vstack([points, half, ones]).T, np.vstack([points, ones, half])[:, sources]
    near = np.empty((len(values), len(origin)))
    step = max(_BLOCK // max(len(sources), 1), 16)
    source_origin = origin[sources]
    for first in range(0, len(origin), step):
        part = slice(first, first + step)
        weight = left[part] @ right
        np.exp(np.maximum(weight, -200.0, out=weight), out=weight)
        weight[origin[part, None] == source_origin] = 0.0
        near[:, part] = values @ weight.T
    return near.reshape(counts.shape), overall


def shrunk_ratio(near: Floats, overall: Floats) -> Floats:
    """Observed over expected counts, which are the first axis, kept positive.

    The ratio nearby leans toward the overall one, and that toward 1.
    """
    wider = (overall[0] + _SHRINKAGE) / (overall[1] + _SHRINKAGE)
    return (near[0] + _SHRINKAGE * wider) / (near[1] + _SHRINKAGE)


def check_size(shapes: Iterable[tuple[int, int, int]], remedy: str) -> None:
    """Refuse smoothing that would take minutes, given each stratum's units, terms and cells."""
    smoothed = [(units, terms + 2 * cells) for units, terms, cells in shapes if terms]
    if sum(units**2 * (1 + lines / 100) for units, lines in smoothed) > _MAX_PAIRS:
        raise DataError(
            f"Kernel regression compares every pair of units, and {sum(n for n, _ in smoothed):,} "
            f"units are too many. {remedy}"
        )
