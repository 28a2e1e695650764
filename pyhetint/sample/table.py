"""The caller's frame, from any library, as columns by name."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyhetint.errors import DataError, listing, nearest
from pyhetint.sample.column import Column


class Table:
    """A snapshot of the data, which later changes to the caller's frame do not reach.

    Attributes
    ----------
    names
        The columns, as text. Named levels of a pandas index can be read too.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = _from_mapping(data)
        if isinstance(data, pd.DataFrame):
            if data.columns.nlevels > 1:
                raise DataError("The columns have several levels. Give each column one name.")
            self._frame = data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
            self.names, self.index = [str(name) for name in data.columns], self._frame.index
        else:
            frame = _foreign(data)
            # A pyarrow table cannot be changed, so it needs no copy.
            self._frame = data if frame.implementation.is_pyarrow() else frame.clone().to_native()
            self.names, self.index = list(map(str, frame.columns)), pd.RangeIndex(len(frame))
        if repeated := [repr(name) for name, count in Counter(self.names).items() if count > 1]:
            raise DataError(
                f"The data has more than one column named {listing(repeated)}. Rename or drop the "
                "repeats, as with df.loc[:, ~df.columns.duplicated()]."
            )
        if not len(self):
            raise DataError("The data has no rows.")
        self._places = {_key(name): place for place, name in enumerate(self.names)}
        self._levels = {_key(name): name for name in self.index.names if isinstance(name, str)}
        self._columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._places or _key(name) in self._levels

    def column(self, name: str) -> Column:
        if name not in self:
            raise DataError(self.absence(name))
        if name not in self._columns:
            if _key(name) not in self._places:
                values = pd.Series(self.index.get_level_values(self._levels[_key(name)]))
            elif isinstance(self._frame, pd.DataFrame):
                values = self._frame[self._frame.columns[self._places[_key(name)]]]
            else:
                values = _to_pandas(_foreign(self._frame)[self.names[self._places[_key(name)]]])
            self._columns[name] = Column(name, values)
        return self._columns[name]

    def absence(self, name: str) -> str:
        """A sentence on a column that is not there."""
        meant = nearest(name, self.names)
        if len(self.names) == 1 and name in meant:
            return f"The data has one column, {meant[:60]!r}. Read the file with the right sep=."
        if name and f"{name} " in meant.strip():
            return f"There is no column {name!r}. A formula writes {meant!r} in `backticks`."
        return f"There is no column {name!r}. The nearest is {meant!r}."

    def read(self, given: Any, option: str) -> Column:
        """An option that is a column's name, or one value per row."""
        if isinstance(given, str):
            if given not in self:
                raise DataError(f"{option}: {self.absence(given)}")
            return self.column(given)
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, pd.Series):
            return Column(str(given.name or option), self._aligned(given, option))
        if not isinstance(
            given, list | tuple | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
        ):
            import narwhals as nw

            series = nw.from_native(given, series_only=True, pass_through=True)
            given = _to_pandas(series).array if isinstance(series, nw.Series) else None
        if given is None or getattr(given, "ndim", 1) != 1 or len(given) != len(self):
            raise DataError(
                f"{option} must be a column's name, or one value for each of {len(self):,} rows."
            )
        return Column(option, pd.Series(given, copy=True))

    def forget(self) -> None:
        """Free what was worked out from the columns read so far."""
        self._columns.clear()

    def _aligned(self, given: pd.Series, option: str) -> pd.Series:
        index = given.index
        foreign = not isinstance(self._frame, pd.DataFrame)
        if index.equals(self.index) or (foreign and len(given) == len(self)):
            return given.copy()
        if index.is_unique and self.index.is_unique and self.index.isin(index).all():
            return given.reindex(self.index)
        raise DataError(
            f"{option} is a Series whose index does not match the data's. Give a column's name or, "
            "to match by position, .to_numpy()."
        )


def _key(name: str) -> str:
    """An accented letter can be stored in two ways."""
    return unicodedata.normalize("NFC", name)


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(data))
    except ValueError as error:
        raise DataError(f"The data cannot be made into a frame: {error}") from error


def _foreign(data: Any) -> Any:
    import narwhals as nw

    try:
        return nw.from_native(data, eager_only=True)
    except (TypeError, ValueError) as error:
        repeated = isinstance(error, ValueError)
        raise DataError(
            f"The data must have one column of each name. {error}"
            if repeated
            else f"data must be a pandas or polars DataFrame or a pyarrow Table, not a "
            f"{type(data).__name__}. Collect a lazy frame first."
        ) from error


def _to_pandas(series: Any) -> pd.Series:
    """A narwhals series, keeping whole numbers exact and declared levels in their order."""
    import narwhals as nw

    dtype = series.dtype
    if dtype.is_integer() and series.null_count():
        values, absent = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, absent))
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return series.to_native().to_pandas()
    if dtype in (nw.Enum, nw.Categorical):
        levels = series.to_native().dtype.categories.to_list() if dtype == nw.Enum else None
        return pd.Series(pd.Categorical(series.cast(nw.String).to_numpy(), levels))
    values = series.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values))
