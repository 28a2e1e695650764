"""P-values adjusted for testing many effects."""

from __future__ import annotations

import numpy as np

from pyhetint._types import Floats
from pyhetint.errors import PyhetintError, check_count
from pyhetint.inference.estimates import Estimates
from pyhetint.inference.intervals import multiplier_draws


def adjust(estimates: Estimates, method: str, seed: int | None, draws: int) -> Floats:
    from statsmodels.stats.multitest import multipletests

    if str(method).lower().replace("_", "-") == "romano-wolf":
        check_count("seed", seed or 0, 0)
        check_count("draws", draws, 99)
        holm = adjust(estimates, "holm", seed, draws)
        # The true value lies between the two, so simulation noise must not take it outside.
        return np.clip(_romano_wolf(estimates, seed or 0, draws), estimates.pvalues, holm)
    try:
        with np.errstate(divide="ignore"):
            return multipletests(estimates.pvalues, method=method)[1]
    except (ValueError, AttributeError) as error:
        raise PyhetintError(
            f'method={method!r} is not known. Use, for example, "romano-wolf", "holm" or "fdr_bh".'
        ) from error


def _romano_wolf(estimates: Estimates, seed: int, draws: int) -> Floats:
    """Step down from the most significant effect, each time against the largest of those left.

    Each t is first turned into the normal deviate with its p-value, so that an effect with few
    degrees of freedom is not taken for a strong one.
    """
    from scipy.special import ndtri

    order = np.argsort(estimates.pvalues, kind="stable")
    deviates = -ndtri(estimates.pvalues[order] / 2)
    exceeded = np.ones(len(order))
    for batch in multiplier_draws(estimates.covariance, draws, seed):
        largest_left = np.maximum.accumulate(np.abs(batch[order[::-1]]), axis=0)[::-1]
        exceeded += (largest_left >= deviates[:, None]).sum(axis=1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(exceeded / (draws + 1))
    return adjusted
