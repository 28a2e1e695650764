"""What to write instead, when a formula leaves most effects without support."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats
from pyhetint.estimation.fit import Fit
from pyhetint.estimation.totals import treated_as_wholes
from pyhetint.nuisance.experiments.suggested_call import find_arm, with_given
from pyhetint.report.study import Advice
from pyhetint.sample.arrays import Sample
from pyhetint.sample.source import Source

# An exposure with no more levels than this gains little from bins.
_FEW_LEVELS = 4
# From this many neighbours on an axis, shares are easier to compare than counts.
_MANY_NEIGHBOURS = 10
_LINE = "linear() uses thin cells too."


def advise(trouble: str, fit: Fit, source: Source) -> Advice:
    """The formula that suits this data better. It warns of an overlooked arm."""
    exposure_map = fit.sample.exposure_map
    counted = exposure_map.axes and not exposure_map.given and fit.sample.ties is None
    if counted and (arm := find_arm(source)):
        text = (
            f"{trouble} The column {arm} looks like the arm that each cluster was assigned to. If "
            f"it is, write {with_given(source, arm)!r}."
        )
        return Advice(text, serious=True)
    return Advice(f"{trouble} {_coarser(fit, source)}")


def _coarser(fit: Fit, source: Source) -> str:
    """How to get fuller cells, in a sentence or two."""
    sample, exposure_map = fit.sample, fit.sample.exposure_map
    if not exposure_map.axes:
        return "Merge the subsets, or lower min_clusters."
    if not exposure_map.given and treated_as_wholes(sample):
        formula = _rewritten(source, measure="'none'", bins=None)
        return f"Where whole clusters are treated, {formula} estimates the total effect directly."
    levels = max(len(np.unique(line[sample.averaged])) for line in sample.exposure)
    if exposure_map.given and (levels <= _FEW_LEVELS or not exposure_map.numeric):
        return _for_few_arms(fit)
    if exposure_map.kinds and exposure_map.measure != "any":
        formula = _rewritten(source, measure="'any'", bins=None)
        return f"{_LINE} For cells, ask only whether a neighbour is treated, as in {formula}."
    if levels > _FEW_LEVELS:
        return f"Group the exposures, as in {_binned(sample, source)}. {_LINE}"
    if len(exposure_map.axes) > 1 and source.specification.exposure.subsets is not None:
        formula = _rewritten(source, subsets=None, merge=None, bins=None)
        return f"Count the subsets together, as in {formula}. {_LINE}"
    if exposure_map.measure == "any":
        return f"The cells cannot be made coarser, so they need more clusters. {_LINE}"
    formula = _rewritten(source, measure="'any'", bins=None)
    return f"Ask only whether a neighbour is treated, as in {formula}. {_LINE}"


def _for_few_arms(fit: Fit) -> str:
    """Such an exposure cannot be made coarser: its cells are thin, or else empty."""
    counts = [count for fitted in fit.strata for count in fitted.support.values()]
    thin = [count for count in counts if 1 < count < fit.settings.min_clusters]
    if not thin:
        return (
            "If the design leaves their cells empty, the formula needs no change: "
            "total() and overall() compare the arms without them."
        )
    return (
        f"Some cells have only {min(thin)} clusters. min_clusters={min(thin)} reports them, with "
        "very rough errors."
    )


def _rewritten(source: Source, **changes: str | None) -> str:
    return repr(source.specification.rewrite(changes, []))


def _binned(sample: Sample, source: Source) -> str:
    """The formula with bins at the terciles of the exposure or, with several axes, its median."""
    exposure_map, rows = sample.exposure_map, sample.averaged
    at = [1 / 3, 2 / 3] if len(exposure_map.axes) == 1 else [0.5]
    if exposure_map.given:
        levels = exposure_map.levels[0]
        cuts = np.quantile(levels[sample.exposure[0, rows]], at, method="higher")
        return _rewritten(source, bins=_edges(np.floor(levels[0]), np.maximum(cuts, levels[1])))
    counts, sizes = sample.counts[:, rows], sample.composition[:, rows]
    counts, sizes = counts[sizes > 0], sizes[sizes > 0]
    if exposure_map.measure == "share" or np.median(sizes) >= _MANY_NEIGHBOURS:
        cuts = np.quantile(counts / sizes, at).round(2)
        return _rewritten(source, measure="'share'", bins=_edges(0, np.maximum(cuts, 0.01)))
    cuts = np.quantile(counts, at, method="lower") + 1
    return _rewritten(source, bins=_edges(0, cuts))


def _edges(lowest: float, cuts: Floats) -> str:
    edges = dict.fromkeys(f"{edge:.4g}" for edge in (lowest, *cuts))
    return f"[{', '.join(edges)}]"
