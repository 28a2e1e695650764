"""The cluster bootstrap: resample the error groups, refit both models, estimate again."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyhetint._parallel import run_tasks
from pyhetint._types import Floats, Note
from pyhetint.errors import PyhetintError, SupportError
from pyhetint.estimation.components import Component
from pyhetint.estimation.fit import Fit, Recipe
from pyhetint.estimation.scoring.scores import estimate

# Replications in one task, so that the sample travels to a worker less often.
_BATCH = 10


def bootstrap_covariance(
    fit: Fit, components: Sequence[Component], replications: int
) -> tuple[Floats, list[Note]]:
    """The covariance over the resamples in which each component could be estimated."""
    if fit.sample.ties_cross_clusters:
        raise SupportError(
            "The bootstrap redraws whole clusters, but some ties leave theirs, for another or for "
            'a row without a cluster id. Use the default cov_type, or "hac".'
        )
    settings = fit.settings
    seeds = np.random.SeedSequence(settings.seed).spawn(replications)
    batches = run_tasks(
        partial(_replicate, fit.recipe, list(components)),
        [seeds[first : first + _BATCH] for first in range(0, replications, _BATCH)],
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        description="Bootstrap",
    )
    draws = np.vstack(batches)
    usable = np.isfinite(draws).sum(axis=0)
    if (failed := replications - int(usable.min())) > replications / 2:
        raise SupportError(
            f"{failed} of {replications} resamples lacked a cell or could not be fitted. Raise "
            'min_clusters, or use cov_type="cluster".'
        )
    deviations = np.nan_to_num(draws - np.nanmean(draws, axis=0)) / np.sqrt(usable - 1)
    text = (
        f"Up to {failed} of {replications} resamples lacked a cell or could not be fitted; each "
        "mean's variance comes from the others."
    )
    return deviations.T @ deviations, [Note(text, failed > replications / 20)] if failed else []


def _replicate(
    recipe: Recipe, components: list[Component], seeds: list[np.random.SeedSequence]
) -> Floats:
    n_groups = int(recipe.groups.max()) + 1
    draws = np.full((len(seeds), len(components)), np.nan)
    for draw, seed in zip(draws, seeds, strict=True):
        groups = np.random.default_rng(seed).integers(n_groups, size=n_groups)
        try:
            draw[:] = estimate(recipe.fit(groups), components)
        except PyhetintError:
            continue
    return draws
