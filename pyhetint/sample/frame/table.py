"""The caller's frame, from any library, as columns by name."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyhetint._types import Ints
from pyhetint.errors import DataError, listing, nearest
from pyhetint.formula import habits
from pyhetint.sample.frame.alignment import align_option
from pyhetint.sample.frame.column import Column
from pyhetint.sample.frame.foreign import decoded, to_pandas, wrapped
from pyhetint.sample.frame.labels import crossed, visible

# A header is looked for in this many of the first rows.
_TOP_ROWS = 20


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
            frame = wrapped(data)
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
                values = to_pandas(wrapped(self._frame)[self.names[self._places[_key(name)]]])
            self._columns[name] = Column(name, decoded(values))
        return self._columns[name]

    def absence(self, name: str) -> str:
        """A sentence on a column that is not there."""
        meant = nearest(name, self.names)
        if (row := self._header_row(name)) is not None:
            remedy = (
                f"so a title was probably read as the header. Read the file with skiprows={row + 1}"
                ", or more if blank lines follow the title"
            )
            if self.names[0] in ("0", "column_1"):
                remedy = "so the file was read as having no header. Leave out header=None"
            return f"There is no column {name!r}, but it is a value in row {row}, {remedy}."
        if len(self.names) == 1 and name in meant:
            return f"The data has one column, {meant[:60]!r}. Read the file with the right sep=."
        if meant != name and visible(meant) == visible(name):
            return (
                f"There is no column {name!r}. The nearest is {meant!a}, which differs in spaces "
                f"or unseen characters. Write df.rename(columns={{{meant!a}: {name!r}}})."
            )
        if name and f"{name} " in meant.strip():
            return f"There is no column {name!r}. A formula writes {meant!r} in `backticks`."
        return f"There is no column {name!r}. The nearest is {meant!r}."

    def read(self, given: Any, option: str) -> Column:
        """An option that is a column's name, or one value per row."""
        if isinstance(given, str):
            parts = [part.strip(" `") for part in given.split(":")]
            if given not in self and len(parts) > 1:
                return self._joined(given, parts, option)
            if given not in self:
                remedy = habits.for_option_text(given, self.names)
                absence = f"There is no column {given!r}. {remedy}"
                raise DataError(f"{option}: {absence if remedy else self.absence(given)}")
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
            given = to_pandas(series).array if isinstance(series, nw.Series) else None
        if given is None or getattr(given, "ndim", 1) != 1 or len(given) != len(self):
            raise DataError(
                f"{option} must be a column's name, or one value for each of {len(self):,} rows."
            )
        return Column(option, decoded(pd.Series(given, copy=True)))

    def copy_frame(self) -> Any:
        """A copy of the data, as the library that it came from holds it."""
        if isinstance(self._frame, pd.DataFrame):
            return self._frame.copy()
        frame = wrapped(self._frame)
        return self._frame if frame.implementation.is_pyarrow() else frame.clone().to_native()

    def discrete_columns(
        self, most_values: int, trial_rows: Ints | slice, skip: Collection[str | None]
    ) -> Iterator[tuple[str, Ints]]:
        """The names and codes of the columns that have at most so many values in ``trial_rows``.

        Trying a few rows rules most columns out at little cost. Unreadable ones are passed over.
        """
        for name in self.names:
            if name in skip:
                continue
            try:
                column = self.column(name)
                if column.values.iloc[trial_rows].nunique() > most_values:
                    continue
                codes = column.labels.codes
            except (DataError, TypeError, NotImplementedError):
                continue
            yield name, codes

    def forget(self) -> None:
        """Free what was worked out from the columns read so far."""
        self._columns.clear()

    def _aligned(self, given: pd.Series, option: str) -> pd.Series:
        named = isinstance(given.name, str) and given.name in self
        namesake = self.column(given.name).values if named else None
        labelled = isinstance(self._frame, pd.DataFrame)
        return align_option(option, decoded(given), self.index, namesake, labelled)

    def _joined(self, name: str, parts: list[str], option: str) -> Column:
        """Several columns of ids as one, as in ``village:household``."""
        labels = crossed([self.read(part, option).ids() for part in parts])
        if not labels.values.is_unique:
            raise DataError(f"{option}: the ids in {name!r} hold colons. Join them in one column.")
        return Column(name, pd.Series(pd.Categorical.from_codes(labels.codes, labels.values)))

    def _header_row(self, name: str) -> int | None:
        """The row that holds a missing name, where the columns' own names look made up."""
        made_up = re.compile(r"Unnamed: \d+|_duplicated_\d+|column_\d+|\d*|\s*")
        if (
            len(self.names) > 2
            and 2 * sum(map(bool, map(made_up.fullmatch, self.names))) < len(self.names) - 1
        ):
            return None
        if isinstance(self._frame, pd.DataFrame):
            rows = list(self._frame.head(_TOP_ROWS).itertuples(name=None))
        else:
            rows = wrapped(self._frame).head(_TOP_ROWS).rows()
        for number, row in enumerate(rows):
            cells = [*row[0], *row[1:]] if isinstance(row[0], tuple) else row
            texts = [cell for cell in cells if isinstance(cell, str)]
            if any(name in map(str.strip, re.split(r"[,;\t]", text)) for text in texts):
                return number
        return None


def _key(name: str) -> str:
    """An accented letter can be stored in two ways."""
    return unicodedata.normalize("NFC", name)


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(data))
    except ValueError as error:
        raise DataError(f"The data cannot be made into a frame: {error}") from error
