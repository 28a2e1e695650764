"""The caller's variables, which a formula may use."""

from __future__ import annotations

import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

from pyhetint.errors import PACKAGE

# A simulation fits formulas as a user does, with variables of its own.
_CALLER = f"{PACKAGE}simulate{os.sep}"
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def caller_scope() -> Mapping[str, Any]:
    """The local and global variables of the code that called into the package."""
    frame = sys._getframe()
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
    layers, module = [dict(frame.f_locals)], frame.f_globals
    while frame.f_back and frame.f_code.co_name in _COMPREHENSIONS:
        frame = frame.f_back
        if frame.f_globals is module:
            layers.append(dict(frame.f_locals))
    return ChainMap(*layers, module)


def _is_ours(frame: FrameType) -> bool:
    path = frame.f_code.co_filename
    return path.startswith(PACKAGE) and not path.startswith(_CALLER)
