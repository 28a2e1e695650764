"""The values inside an expression that run over the caller's rows: Series, arrays and frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Bools
from pyhetint.sample.frame.alignment import align_result

_LABELLED = pd.Series | pd.DataFrame
_ARRAYS = np.ndarray | pd.api.extensions.ExtensionArray


def runs_over(value: Any, index: pd.Index) -> bool:
    if isinstance(value, _LABELLED):
        return bool(value.index.equals(index))
    return isinstance(value, _ARRAYS) and value.ndim in (1, 2) and len(value) == len(index)


def kind(value: Any) -> str:
    """The letter that numpy gives its dtype."""
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def missing(line: Any) -> Bools:
    absent = np.asarray(pd.isna(line))
    return absent if absent.ndim == 1 else np.asarray(absent.any(axis=1))


def widened(line: Any) -> Any:
    """In 64 bits, so that a sum of small integers cannot wrap around."""
    if kind(line) == "f":
        return line if line.dtype == np.float64 else as_floats(line)
    if kind(line) not in "iu" or (
        line.dtype.itemsize == 8 and (kind(line) == "i" or line.max() >= 2**63)
    ):
        return line
    return line.astype(np.int64 if isinstance(line.dtype, np.dtype) else "Int64")


def as_floats(line: Any) -> Any:
    if kind(line) not in "biuf":
        return line
    if isinstance(line, np.ndarray):
        return line.astype(np.float64, copy=False)
    floats = line.to_numpy(np.float64, na_value=np.nan)
    return pd.Series(floats, line.index, name=line.name) if isinstance(line, pd.Series) else floats


def as_whole(line: Any) -> Any:
    """Ones and zeros that a missing value has made floats, as ``&`` and ``|`` need them."""
    if kind(line) == "f" and isinstance(line, pd.Series) and line.dropna().isin([0, 1]).all():
        return line.astype("boolean")
    return line


def as_unbounded(line: Any) -> Any:
    return line.astype(object) if kind(line) == "i" else line


def agree(first: Any, second: Any) -> bool:
    """Whether two results are the same numbers; text cannot have overflowed, and agrees."""
    if kind(first) not in "biuf" and getattr(first, "ndim", 1) == 1:
        return True
    first, second = (np.asarray(as_floats(each), dtype=float) for each in (first, second))
    return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))


def is_void(value: Any, rows: Bools, or_constant: bool) -> bool:
    """Whether a result is missing throughout, or says the same of all ``rows``."""
    if not isinstance(value, _LABELLED | _ARRAYS | float | np.floating):
        return False
    if np.all(np.asarray(pd.isna(value))):
        return True
    return or_constant and np.shape(value) == rows.shape and _is_constant(pd.Series(value)[rows])


def _is_constant(line: pd.Series) -> bool:
    try:
        return bool(line.iloc[:100].nunique() <= 1 and line.nunique() <= 1)
    except TypeError:  # Lists, as from str.split(), cannot be counted.
        return False


def taken(line: Any, rows: Bools) -> Any:
    """Some rows, none missing, in numpy's own dtypes."""
    line = line[rows]
    return (
        line.astype(line.dtype.numpy_dtype)
        if kind(line) in "biu" and hasattr(line.dtype, "numpy_dtype")
        else line
    )


def blanked(line: Any, rows: Bools, index: pd.Index) -> Any:
    """With some rows missing. Whole numbers and truth values stay what they are."""
    if rows.any():
        rows = rows & ~missing(line)
    if not rows.any():
        return line
    if line.ndim == 2:
        return line.astype(float) + np.where(rows, np.nan, 0.0)[:, None]
    return _nullable(pd.Series(line, index)).mask(rows)


def spread(name: str, value: Any, index: pd.Index, rows: Bools) -> Any:
    """A result for some of the rows of ``index``, over all of them."""
    if isinstance(value, dict):
        return {key: spread(name, line, index, rows) for key, line in value.items()}
    if type(value) is tuple:
        return tuple(spread(name, line, index, rows) for line in value)
    chosen = np.flatnonzero(rows)
    if not isinstance(value, _LABELLED | _ARRAYS | list) or np.shape(value)[:1] != chosen.shape:
        return value
    if isinstance(value, _LABELLED):
        value = align_result(name, value, index[chosen])
    elif np.ndim(value) == 2:
        whole = np.full((len(rows), np.shape(value)[1]), np.nan)
        whole[chosen] = value
        return whole
    value = value.astype(float) if isinstance(value, pd.DataFrame) else _nullable(pd.Series(value))
    return value.set_axis(chosen).reindex(pd.RangeIndex(len(rows))).set_axis(index)


def _nullable(line: pd.Series) -> pd.Series:
    return line.convert_dtypes() if kind(line) in "biu" else line
