"""The residuals of many regressions, corrected for leverage in few and bounded steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.glm import Regression
from pyhetint.numerics.leverage import correct

# Regressions are corrected together until their bases hold this many values.
_TOGETHER = 1 << 16


class _Part(NamedTuple):
    """Some ``units`` of a regression, with the arrays that their results go into."""

    fit: Regression
    units: slice | Ints
    block: Ints
    residual: Floats
    saturated: Bools


def corrected_residuals(
    fits: Sequence[Regression], groups: Sequence[Ints], power: float = 0.5
) -> list[Floats]:
    """Each fit's residuals, corrected for the leverage of their error group within their class."""
    results = [(np.empty(len(group)), np.empty(len(group), dtype=bool)) for group in groups]
    waiting: dict[int, list[_Part]] = defaultdict(list)
    held: dict[int, int] = defaultdict(int)
    for fit, block, result in zip(fits, groups, results, strict=True):
        sizes, rank = fit.projection.sizes, len(fit.kept)
        if len(sizes) > 1:
            block = np.repeat(np.arange(len(sizes)), sizes) * (block.max() + 1) + block
        for units in fit.projection.batches(block):
            waiting[rank].append(part := _Part(fit, units, block[units], *result))
            held[rank] += len(part.block) * (rank + 1)
            if held[rank] >= _TOGETHER:
                _correct(waiting.pop(rank), power)
                del held[rank]
    for parts in waiting.values():
        _correct(parts, power)
    return [_finish(fit, *result) for fit, result in zip(fits, results, strict=True)]


def _correct(parts: list[_Part], power: float) -> None:
    basis = _joined([part.fit.projection.basis(part.units) for part in parts])
    raw, block = _joined([part.fit.residual[part.units] for part in parts]), parts[0].block
    sizes = [len(part.block) for part in parts]
    if len(parts) > 1:
        block = np.concatenate([part.block for part in parts]).astype(np.int64)
        block += np.repeat(np.arange(len(parts)) * (block.max() + 1), sizes)
    weights = [part.fit.projection.weights for part in parts]
    if all(each is None for each in weights):
        found, saturated = correct(basis, raw, block, power)
    else:
        own = zip(weights, parts, sizes, strict=True)
        root = np.sqrt(_joined([np.ones(n) if w is None else w[part.units] for w, part, n in own]))
        basis *= root
        found, saturated = correct(basis, raw * root, block, power)
        found /= root
    for part, size, end in zip(parts, sizes, np.cumsum(sizes).tolist(), strict=True):
        part.residual[part.units] = found[end - size : end]
        part.saturated[part.units] = saturated[end - size : end]


def _joined(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def _finish(fit: Regression, residual: Floats, saturated: Bools) -> Floats:
    if fit.variance is not None:
        residual *= fit.variance
    if 0 < np.count_nonzero(saturated) < len(saturated):
        # Such a unit's residual is zero but its error is not: give it a typical one.
        side = np.sign(fit.response[saturated] - fit.response.mean())
        residual[saturated] = side * np.sqrt(np.mean(residual[~saturated] ** 2))
    return residual
