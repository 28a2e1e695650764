"""An assignment drawn again, and how one is read from the user's function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyhetint._types import Bools, Floats, Ints
from pyhetint.errors import DataError
from pyhetint.sample.arrays import Sample
from pyhetint.sample.frame.labels import Labels
from pyhetint.sample.frame.table import Table
from pyhetint.sample.levels import ExposureMap
from pyhetint.sample.source import Source

# Enough for a number that was once stored in single precision.
_ROUNDING = 1e-7


class DrawnAssignment(NamedTuple):
    """The sample rows' treatments and, under ``given=``, their exposures as numbers.

    A bin counts as its lower edge and text as its level's position, or -1 if the data lacks it.
    """

    treatment: Ints
    given: Floats | None = None

    @classmethod
    def observed(cls, sample: Sample) -> DrawnAssignment:
        given = sample.exposure_map.given
        return cls(
            sample.treatment, sample.exposure_map.levels[0][sample.exposure[0]] if given else None
        )

    def levels(self, sample: Sample) -> Ints:
        """Axes by rows: the index of each exposure level, or -1 for one that the data lacks."""
        if self.given is None:
            return sample.with_treatment(self.treatment).exposure
        edges = sample.exposure_map.levels[0]
        level = np.searchsorted(edges, self.given).clip(max=len(edges) - 1)
        return np.where(edges[level] == self.given, level, -1)[None]

    def exposure(self, sample: Sample) -> Floats:
        """Axes by rows: the exposure as numbers."""
        if self.given is not None:
            return self.given[None]
        pairs = zip(sample.exposure_map.levels, self.levels(sample), strict=True)
        return np.reshape([edges[level] for edges, level in pairs], (-1, sample.n_rows))


@dataclass(frozen=True, eq=False)
class Drawer:
    """Calls the user's function and checks what it returns.

    Attributes
    ----------
    position, eligible
        Per sample row.
    names
        The columns of a frame that ``draw`` may return: the treatment, and any given exposure.
    coding
        Whether each value of the treatment column means treated; empty if 1 does and 0 does not.
    """

    draw: Callable[[Any, np.random.Generator], Any]
    table: Table
    position: Ints
    eligible: Bools
    exposure_map: ExposureMap
    names: tuple[str, ...]
    coding: dict[Any, int]

    @classmethod
    def of(
        cls, draw: Callable[..., Any], source: Source, sample: Sample, eligible: Bools
    ) -> Drawer:
        given = source.specification.exposure.given
        names = (source.treatment_name, *([given.name] if given else []))
        position, coding = sample.position, {}
        if source.treatment_name in source.table.names:
            values = source.table.column(source.treatment_name).values.iloc[position]
            first = ~values.duplicated().to_numpy()
            coding = dict(zip(values[first], sample.treatment[first].tolist(), strict=True))
        if all(value == meaning for value, meaning in coding.items()):
            coding = {}
        return cls(
            draw, source.table, position, eligible[position], sample.exposure_map, names, coding
        )

    def fresh(self) -> Drawer:
        """The same with a copy of the frame to itself, since the function may change it."""
        return replace(self)

    @cached_property
    def _frame(self) -> Any:
        return self.table.copy_frame()

    def __call__(self, rng: np.random.Generator) -> DrawnAssignment:
        treatment, *given = (self._rows(part) for part in self._parts(self.draw(self._frame, rng)))
        treatment = np.where(self.eligible, self._decoded(treatment), 0)
        if pd.isna(treatment).any() or not ((treatment == 0) | (treatment == 1)).all():
            raise DataError(
                "CustomDesign's draw must give each row a treatment of 0 or 1, true or false, or "
                "a value of the treatment column. "
                f"It returned values such as {pd.unique(treatment)[:4].tolist()}."
            )
        return DrawnAssignment(
            treatment.astype(np.int8), self._numbers(given[0]) if given else None
        )

    def _decoded(self, values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        """Values that are all the treatment column's own mean what they mean there."""
        if not self.coding:
            return values
        own = pd.Index(list(self.coding))
        place = own.get_indexer(pd.Index(values))
        if (place[self.eligible] < 0).any():
            return values
        return np.array(list(self.coding.values()))[place]

    def _parts(self, drawn: Any) -> list[Any]:
        if hasattr(drawn, "columns") or isinstance(drawn, dict):
            columns = drawn if isinstance(drawn, dict) else getattr(drawn, "column_names", drawn)
            if all(name in columns for name in self.names):
                return [drawn[name] for name in self.names]
            raise DataError(
                f"CustomDesign's draw returned a frame, which needs the columns {list(self.names)}."
            )
        if len(self.names) == 1:
            return [drawn]
        if isinstance(drawn, tuple | list) and len(drawn) == 2:
            return list(drawn)
        raise DataError(
            f"Under given={self.names[1]}, the exposure does not follow from the treatments. "
            "CustomDesign's draw must return both, as the pair (treatment, exposure)."
        )

    def _rows(self, values: Any) -> np.ndarray[Any, Any]:
        """The sample rows' values. A Series is matched by its index, where that is the data's."""
        index = self.table.index
        if isinstance(values, pd.Series) and not values.index.equals(index):
            unique = index.is_unique and values.index.is_unique
            if unique and len(values) == len(index) and index.isin(values.index).all():
                values = values.reindex(index)
        values = np.asarray(values)
        if values.shape != (len(index),):
            raise DataError(
                f"CustomDesign's draw must return one value for each of the data's {len(index):,} "
                f"rows, and it returned the shape {values.shape}."
            )
        return values[self.position]

    def _numbers(self, given: np.ndarray[Any, Any]) -> Floats:
        exposure_map, edges = self.exposure_map, self.exposure_map.levels[0]
        if exposure_map.numeric:
            values = pd.to_numeric(given, errors="coerce").astype(float)
            level = np.searchsorted(edges, values + _ROUNDING * np.abs(values), side="right") - 1
            known = np.isclose(edges[level], values, _ROUNDING, 0) | exposure_map.binned
            known &= (level >= 0) & np.isfinite(values)
            values = np.where(known, edges[level], values)
        else:
            labels = Labels.of(pd.Series(given))
            places = pd.Index(exposure_map.labels).get_indexer(pd.Index(labels.names))
            values = np.append(places, np.nan)[labels.codes]
            known = values >= 0
        if not known.any() or not np.isfinite(values).all():
            raise DataError(
                f"CustomDesign's draw must give each row an exposure as {self.names[1]} holds it. "
                f"It returned values such as {pd.unique(given)[:4].tolist()}."
            )
        return values
