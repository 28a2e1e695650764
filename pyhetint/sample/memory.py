"""How much memory this process can still take, and a plain error when it runs out."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyhetint.errors import DataError

SMALLER = "Use fewer terms or rows, or absorb dummies as fixed effects after a second |."
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class OutOfMemoryError(DataError, MemoryError):
    """Programs that catch either kind of error still do."""


def spare_memory() -> float:
    """In bytes: the least of the machine's memory, a container's, and what a cap leaves."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    # The fields of statm count the pages in use under each kind of cap.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                cap -= page * int(Path("/proc/self/statm").read_text().split()[field])
            limits.append(cap)
    return min(limits)


@contextmanager
def explaining_memory() -> Iterator[None]:
    """For what no check foresaw: give a ``MemoryError`` its remedies."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(
            f"This needs more memory than the limit here allows. {SMALLER} Fewer subsets, bins= "
            "and a frame of only the columns in use also save memory."
        ) from error
