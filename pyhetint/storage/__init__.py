"""Pickling: every public object goes through one versioned state, which names no private module.

Results store their estimates, their sample and their settings, but not their fitted models, which
are fitted again when something needs them. Pickles name `restore`, so it must stay here.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any

from pyhetint.errors import PyhetintError
from pyhetint.storage import version_1
from pyhetint.storage.forms import FORMS, PUBLIC, describe
from pyhetint.storage.records import from_records, to_records

# A change that renames or removes a stored field needs the next number, and a step in `restore`
# that rewrites the records of this one.
VERSION = 2


def restore(version: int, release: str, state: Any) -> Any:
    if version > VERSION:
        raise PyhetintError(
            f"These results were stored by the newer pyhetint {release}. Upgrade to open them."
        )
    return from_records(state, FORMS)


def _reduce(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    from pyhetint import __version__

    return restore, (VERSION, __version__, to_records(value, describe))


for _class in PUBLIC:
    copyreg.pickle(_class, _reduce)
version_1.install(lambda state: restore(2, "0.1.0", state))
