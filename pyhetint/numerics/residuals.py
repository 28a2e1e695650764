"""The residuals of many regressions, corrected for leverage in few and bounded steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhetint._memo import Memo
from pyhetint._parallel import in_threads
from pyhetint._types import Bools, Floats, Ints
from pyhetint.numerics.glm import Regression
from pyhetint.numerics.leverage import Correction

# Regressions are corrected together until their bases hold this many values.
_TOGETHER = 1 << 16
# So many corrections are kept for other outcomes, which bounds the memory that they take.
_REMEMBERED = 8


class _Part(NamedTuple):
    """Some ``units`` of a regression, with the arrays that their results go into."""

    fit: Regression
    units: slice | Ints
    block: Ints
    residual: Floats
    saturated: Bools


def corrected_residuals(
    fits: Sequence[Regression], groups: Sequence[Ints], power: float = 0.5, memo: Memo | None = None
) -> list[Floats]:
    """Each fit's residuals, corrected for the leverage of their error group within their class.

    Regressions of other outcomes on the same projections reuse the work that ``memo`` keeps.
    """
    memo = Memo() if memo is None else memo
    results = [(np.empty(len(group)), np.empty(len(group), dtype=bool)) for group in groups]
    waiting: dict[int, list[_Part]] = defaultdict(list)
    held: dict[int, int] = defaultdict(int)
    batches: list[list[_Part]] = []
    for fit, block, result in zip(fits, groups, results, strict=True):
        sizes, rank = fit.projection.sizes, len(fit.kept)
        if len(sizes) > 1:
            block = np.repeat(np.arange(len(sizes)), sizes) * (block.max() + 1) + block
        for units in fit.projection.batches(block):
            waiting[rank].append(part := _Part(fit, units, block[units], *result))
            held[rank] += len(part.block) * (rank + 1)
            if held[rank] >= _TOGETHER:
                batches.append(waiting.pop(rank))
                del held[rank]
    batches += waiting.values()
    in_threads(partial(_correct, power=power, memo=memo), batches, sum(map(len, groups)))
    return [_finish(fit, *result) for fit, result in zip(fits, results, strict=True)]


def _correct(parts: list[_Part], power: float, memo: Memo) -> None:
    raw, block = _joined([part.fit.residual[part.units] for part in parts]), parts[0].block
    sizes = [len(part.block) for part in parts]
    if len(parts) > 1:
        block = np.concatenate([part.block for part in parts]).astype(np.int64)
        block += np.repeat(np.arange(len(parts)) * (block.max() + 1), sizes)
    weights, root = [part.fit.projection.weights for part in parts], None
    if any(each is not None for each in weights):
        own = zip(weights, parts, sizes, strict=True)
        root = np.sqrt(_joined([np.ones(n) if w is None else w[part.units] for w, part, n in own]))
    key = power, block.tobytes(), *(part.fit.projection for part in parts)
    if (correction := memo.get(key)) is None:
        basis = _joined([part.fit.projection.basis(part.units) for part in parts])
        correction = Correction(basis if root is None else basis * root, block, power)
        if len(memo) < _REMEMBERED and basis.size <= 4 * _TOGETHER:
            memo[key] = correction
    found = correction(raw) if root is None else correction(raw * root) / root
    saturated = correction.saturated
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
