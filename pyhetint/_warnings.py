"""Record a task's warnings instead of showing them, also when tasks share a process."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Caught = set[tuple[str, str]]


class _Router:
    """Sends each warning to its own thread's record.

    ``warnings.catch_warnings`` changes the whole process and Dask workers run several threads,
    so the first thread to arrive installs the hook and the last to leave removes it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._records: dict[int, list[Caught]] = {}
        self._restore = ExitStack()

    @contextmanager
    def record(self) -> Iterator[Caught]:
        """Collect this thread's distinct warnings as (category, message)."""
        thread = threading.get_ident()
        caught: Caught = set()
        with self._lock:
            if not self._records:
                self._install()
            self._records.setdefault(thread, []).append(caught)
        try:
            yield caught
        finally:
            with self._lock:
                self._records[thread].pop()
                if not self._records[thread]:
                    del self._records[thread]
                if not self._records:
                    self._restore.close()

    def _install(self) -> None:
        self._restore.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        show = warnings.showwarning

        def route(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
            records = self._records.get(threading.get_ident())
            if records:
                records[-1].add((category.__name__, str(message)))
            else:
                show(message, category, *place, **options)

        warnings.showwarning = route


record_warnings = _Router().record
