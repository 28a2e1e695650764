"""Repeat a design many times and judge estimators against its truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._parallel import run_tasks
from pyhetint.errors import PyhetintError, check_count, check_fraction, warn
from pyhetint.estimators import aipw
from pyhetint.simulate._draws import DESIGN, FIGURES, UNNAMED, Records, run_batch
from pyhetint.simulate._options import Seed, generator
from pyhetint.simulate._performance import performance
from pyhetint.simulate._simulation import Simulation

Estimator = Callable[[Simulation], Any]

_BATCHES = 100
_LARGEST_BATCH = 25
_WIDTH = 88
_MESSAGES_SHOWN = 5
_HEADINGS = {
    "truth": "Truth",
    "share_reported": "Reported",
    "bias": "Bias",
    "bias_mcse": "(MCSE)",
    "sd": "SD",
    "std_error": "Mean SE",
    "coverage": "Cover",
    "rejection": "Reject",
}


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults:
    """What :func:`monte_carlo` found.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by estimator and term: ``truth``, the number of draws ``reported``, and
        ``share_reported``, ``bias``, ``sd``, ``std_error`` (its mean), ``rmse``, ``mse``,
        ``coverage`` and ``rejection``, each followed by its Monte Carlo standard error as
        ``bias_mcse`` and so on. From ``bias`` on they describe the draws that reported the term.
    draws : pandas.DataFrame
        One row per draw, estimator and reported term.
    failures : pandas.DataFrame
        The ``draw``, ``estimator`` and ``message`` of each failure.
    warnings : pandas.DataFrame
        Per ``estimator``, ``category`` and ``message``, the number of ``draws`` that gave it.
    seeds : tuple of numpy.random.SeedSequence
        ``design(seed=seeds[draw])`` makes a draw again.
    alpha : float
        The level of the intervals and tests.
    """

    table: pd.DataFrame
    draws: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    seeds: tuple[np.random.SeedSequence, ...]
    alpha: float

    def __repr__(self) -> str:
        failed = self.failures["draw"].nunique()
        blocks = [
            f"Monte Carlo study: {len(self.seeds):,} draws, {failed:,} with a failure, "
            f"alpha = {self.alpha:g}"
        ]
        for estimator, rows in self.table.groupby(level="estimator", sort=False):
            shown = rows.droplevel("estimator")[list(_HEADINGS)].dropna(axis=1, how="all")
            shown = shown.rename(columns=_HEADINGS).rename_axis(None).round(3) + 0.0
            blocks.append(f"{estimator}\n{shown.to_string(float_format='%.3f', na_rep='')}")
        failures = self.failures.groupby(["estimator", "message"]).size().reset_index(name="draws")
        blocks += [_listing("Failures", failures), _listing("Warnings", self.warnings)]
        return "\n\n".join(block for block in blocks if block)


def monte_carlo(
    design: Callable[..., Simulation],
    estimators: Estimator | Mapping[str, Estimator] | None = None,
    *,
    draws: int = 1000,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: int = 1,
    progress: str | bool = "auto",
) -> MonteCarloResults:
    """Measure estimators' bias, error, coverage and power on a design.

    Parameters
    ----------
    design : callable
        Takes ``seed=`` (a SeedSequence) and returns a :class:`Simulation`, as
        ``functools.partial(households, 250)`` does.
    estimators : callable or dict of callables, optional
        Each takes the Simulation and returns fitted results (with ``tidy(alpha=)``), a tidy
        frame, a test (with ``pvalue``), or a dict or list of these. An entry there may be a
        function of no arguments, such as ``results.test_direct``, which then fails alone. The
        default fits ``aipw`` with the Simulation's formula and, if it has one, its propensity.
    draws : int
        How many data sets to draw. Every estimator sees the same ones.
    alpha : float
        Intervals have level ``1 - alpha``, and p-values below ``alpha`` reject.
    seed : int, SeedSequence, Generator or None
        Each draw gets its own child of it, whatever the number of workers.
    n_jobs : int
        Workers, -1 for one per core. 1 gives way to an enclosing ``joblib.parallel_config``.
    progress : {"auto", True, False}
        Whether to show a bar; ``"auto"`` does on a terminal or in a notebook.

    Returns
    -------
    MonteCarloResults
        Failed draws are listed there, and announced by one warning.
    """
    if not callable(design):
        raise PyhetintError(
            "design must be a function that takes seed=, not its result: for example "
            "functools.partial(households, 250)."
        )
    named = _named(estimators)
    check_count("draws", draws, 1)
    check_fraction("alpha", alpha)
    root = _root(seed)
    # Simulators get their own copies of the seeds, since spawning from one changes it.
    numbered = list(enumerate(_children(root, draws)))
    size = int(np.clip(draws // _BATCHES, 1, _LARGEST_BATCH))
    batches = [numbered[start : start + size] for start in range(0, draws, size)]
    task = partial(run_batch, design, named, alpha)
    label = f"Monte Carlo, {size} draws a step" if size > 1 else "Monte Carlo"
    records = Records()
    for batch in run_tasks(task, batches, n_jobs=n_jobs, progress=progress, description=label):
        records.extend(batch)

    failures = pd.DataFrame(records.failures, columns=["draw", "estimator", "message"])
    if (failures["estimator"] == DESIGN).sum() == draws:
        raise PyhetintError(f"The design failed in every draw. {records.failures[0][2]}")
    if records.failures:
        warn(
            f"{failures['draw'].nunique():,} of {draws:,} draws had a failure; the results list "
            f"them in .failures. The first: {records.failures[0][2]}"
        )
    long = pd.DataFrame(records.rows, columns=["draw", "estimator", "term", "truth", *FIGURES])
    long = long.astype({"draw": int} | dict.fromkeys(["truth", *FIGURES], float))
    keys = ["estimator", "category", "message"]
    caught = pd.DataFrame(records.warnings, columns=["draw", *keys])
    return MonteCarloResults(
        table=performance(long, records.truths, draws, alpha),
        draws=long,
        failures=failures,
        warnings=caught.groupby(keys).size().reset_index(name="draws"),
        seeds=_children(root, draws),
        alpha=alpha,
    )


def _fit_aipw(simulation: Simulation) -> Any:
    edges = simulation.edges  # noqa: F841 - a network's formula finds it in this scope
    known: dict[str, Any] = {"propensity": simulation.propensity} if simulation.propensity else {}
    return aipw(simulation.formula, simulation.data, **known).fit(progress=False)


def _named(estimators: Estimator | Mapping[str, Estimator] | None) -> dict[str, Estimator]:
    if estimators is None:
        return {"aipw": _fit_aipw}
    named = dict(estimators) if isinstance(estimators, Mapping) else {UNNAMED: estimators}
    if not named or not all(isinstance(key, str) and callable(named[key]) for key in named):
        raise PyhetintError(
            "estimators must be a function of the Simulation, or a dict from names to such "
            "functions."
        )
    return named


def _root(seed: Seed) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return seed
    rng = generator(seed)
    if isinstance(seed, int | np.integer):
        return np.random.SeedSequence(int(seed))
    return np.random.SeedSequence(rng.integers(2**63, size=2).tolist())


def _children(root: np.random.SeedSequence, count: int) -> tuple[np.random.SeedSequence, ...]:
    """Spawn from a copy, so that the caller's seed gives the same draws the next time."""
    return tuple(np.random.SeedSequence(**root.state).spawn(count))


def _listing(title: str, counts: pd.DataFrame) -> str:
    """The most frequent messages, and how many more there are."""
    if counts.empty:
        return ""
    top = counts.sort_values("draws", ascending=False, kind="stable").head(_MESSAGES_SHOWN)
    lines = [f"{title} (number of draws)"]
    for count, estimator, message in top[["draws", "estimator", "message"]].to_numpy():
        line = f"{count:>6,}  {estimator}: {message}"
        lines.append(fill(line, _WIDTH, subsequent_indent=" " * 8, max_lines=3))
    if len(counts) > len(top):
        lines.append(f"        and {len(counts) - len(top):,} other messages, in .{title.lower()}")
    return "\n".join(lines)
