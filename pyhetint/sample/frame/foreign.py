"""Columns of polars and Arrow as pandas Series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import DataError


def wrapped(data: Any) -> Any:
    """The frame behind narwhals' interface."""
    import narwhals as nw

    try:
        return nw.from_native(data, eager_only=True)
    except (TypeError, ValueError) as error:
        repeated = isinstance(error, ValueError)
        raise DataError(
            f"The data must have one column of each name. {error}"
            if repeated
            else f"data must be a pandas or polars DataFrame or a pyarrow Table, not a "
            f"{type(data).__name__}. It goes after the formula. Collect a lazy frame first."
        ) from error


def decoded(values: pd.Series) -> pd.Series:
    """A sparse column, or an Arrow dictionary, as plain values; an ordered one keeps its order."""
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
        levels = _from_dictionary(values.array.__arrow_array__()).set_axis(values.index)
        return levels if levels.cat.ordered else levels.astype(object)
    return values


def _from_dictionary(chunks: Any) -> pd.Series:
    """Arrow's own conversion refuses unsigned indices, and levels that are null or repeated."""
    whole = chunks.unify_dictionaries().combine_chunks()
    codes, levels = pd.factorize(whole.dictionary.to_pandas(integer_object_nulls=True))
    places = whole.indices.cast("int64").fill_null(-1).to_numpy()
    return pd.Series(
        pd.Categorical.from_codes(np.append(codes, -1)[places], levels, whole.type.ordered)
    )


def to_pandas(series: Any) -> pd.Series:
    """A narwhals series, keeping whole numbers exact and declared levels in their order."""
    import narwhals as nw

    dtype, native = series.dtype, series.to_native()
    if str(dtype) in ("Int128", "UInt128"):
        # numpy has no such type, but Python's integers have any size.
        if (series.min() or 0) >= -(2**63) and (series.max() or 0) < 2**63:
            return to_pandas(series.cast(nw.Int64))
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        values, absent = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, absent))
    if series.implementation.is_pyarrow() and hasattr(native.type, "index_type"):
        levels = _from_dictionary(native)
        if levels.cat.ordered or levels.cat.categories.dtype.kind not in "iuf":
            return levels
        # A dictionary lists its values as they first occur, but numbers have their own order.
        return levels.cat.reorder_categories(levels.cat.categories.sort_values())
    if dtype in (nw.Enum, nw.Categorical):
        levels = native.dtype.categories.to_list() if dtype == nw.Enum else None
        return pd.Series(
            pd.Categorical(series.cast(nw.String).to_numpy(), levels, levels is not None)
        )
    values = series.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values))
