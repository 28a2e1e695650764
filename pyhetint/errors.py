"""The package's errors and warnings, and the checks on options that raise them."""

from __future__ import annotations

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from types import FrameType, ModuleType

PACKAGE = f"{Path(__file__).parent}{os.sep}"


class PyhetintError(ValueError):
    """Base of every error that pyhetint raises."""


class FormulaError(PyhetintError):
    """A formula cannot be read, or one of its terms cannot be computed."""


class DataError(PyhetintError):
    """The data cannot be used as it stands."""


class SupportError(PyhetintError):
    """The data holds too little to estimate an effect or to run a test."""


class MissingExtraError(PyhetintError, ImportError):
    """An optional dependency is not installed."""


class PyhetintWarning(UserWarning):
    """Base of every warning that pyhetint gives."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PyhetintWarning, stacklevel=level)


def nearest(name: str, known: Iterable[str]) -> str:
    """The known name that is spelt most like ``name``; empty if none is known."""
    folded = {each.casefold().strip(): each for each in known}
    found = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0)
    return folded[found[0]] if found else ""


def listing(items: Iterable[object], most: int = 4) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise PyhetintError(f"{name}={value!r} is not known. Use one of {listed}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise PyhetintError(f"{name}={value!r} must be a whole number, {least} or more.")


def check_fraction(name: str, value: object) -> None:
    """Refuse an option that is not a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise PyhetintError(f"{name}={value!r} must be a number between 0 and 1.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which is not installed. Install pyhetint's "
            f"'{extra}' extra: pip install \".[{extra}]\" in its checkout."
        ) from error
