"""Run independent tasks in order: through joblib with a progress bar, or in two threads."""

from __future__ import annotations

import numbers
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from pyhetint.errors import PyhetintError, check_choice

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_QUIET_SECONDS = 1.0
# From here on numpy's calls are long enough for two threads to seldom wait for each other.
_THREADED_ROWS = 100_000
# Held while BLAS's threads are halved, so that only the call that halved them restores them.
_HALVED = Lock()


def check_parallel_options(n_jobs: object, progress: object) -> None:
    """Refuse a number of workers or a progress setting that :func:`run_tasks` cannot use."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise PyhetintError(
            f"n_jobs={n_jobs!r} must be a whole number of workers, or -1 for one per core."
        )
    check_choice("progress", progress, ("auto", True, False))


def run_tasks(
    function: Callable[[Argument], Result],
    arguments: Sequence[Argument],
    *,
    n_jobs: int = 1,
    progress: str | bool = "auto",
    description: str,
) -> list[Result]:
    """Call ``function`` on each argument and return the results in order.

    Parameters
    ----------
    function
        Takes one argument. Any randomness must come from a seed inside that argument, so that
        the results do not depend on the workers.
    arguments
        One per task.
    n_jobs
        Workers, as in joblib. 1 gives way to an enclosing ``joblib.parallel_config``.
    progress
        Whether to draw a bar on stderr. ``"auto"`` draws it on a terminal or in a notebook,
        once the work has taken a second.
    description
        The bar's label.
    """
    import joblib
    from tqdm import tqdm

    check_parallel_options(n_jobs, progress)
    if len(arguments) == 0:
        return []
    workers = None if n_jobs == 1 else int(n_jobs)
    try:
        parallel = joblib.Parallel(n_jobs=workers, return_as="generator")
    except ValueError:
        # A backend such as "multiprocessing" hands everything back at once: the bar fills last.
        parallel = joblib.Parallel(n_jobs=workers)
    tasks = (joblib.delayed(function)(argument) for argument in arguments)
    shown = _someone_is_watching() if progress == "auto" else progress
    if not shown:
        return list(parallel(tasks))

    results: list[Any] = []
    delay = _QUIET_SECONDS if progress == "auto" else 0
    with tqdm(total=len(arguments), desc=description, delay=delay, leave=progress is True) as bar:
        for result in parallel(tasks):
            results.append(result)
            bar.update()
    return results


def in_threads(
    function: Callable[[Argument], Result], arguments: Sequence[Argument], rows: int
) -> list[Result]:
    """Map array work over a sample of so many ``rows``, two at a time if it is large.

    The threads start from opposite ends, since neighbouring tasks tend to share their work.
    """
    if rows < _THREADED_ROWS or len(arguments) < 2:
        return [function(argument) for argument in arguments]
    from concurrent.futures import ThreadPoolExecutor

    waiting, results = deque(range(len(arguments))), {}

    def work(take: Callable[[], int]) -> None:
        while True:
            try:
                place = take()
            except IndexError:
                return
            results[place] = function(arguments[place])

    with _half_of_blas(), ThreadPoolExecutor(1) as pool:
        other = pool.submit(work, waiting.pop)
        try:
            work(waiting.popleft)
        finally:
            waiting.clear()
        other.result()
    return [results[place] for place in range(len(arguments))]


@contextmanager
def _half_of_blas() -> Iterator[None]:
    """Share BLAS's threads between our two, which would otherwise compete with them for cores."""
    if not _HALVED.acquire(blocking=False):
        yield
        return
    try:
        usual = min((library["num_threads"] for library in _blas().info()), default=1)
        with _blas().limit(limits=max(usual // 2, 1)):
            yield
    finally:
        _HALVED.release()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _someone_is_watching() -> bool:
    """Whether stderr is a terminal or a notebook's output."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())
