"""Small types that every layer shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

# These names are for the reader: numpy's stubs misjudge dtypes, such as a weighted bincount's.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Note:
    """A sentence for the summary's footer; a ``serious`` one is also given as a warning."""

    text: str
    serious: bool = False

    def __post_init__(self) -> None:
        # Comparing numpy's numbers gives its own booleans, which cannot stand in for Python's.
        object.__setattr__(self, "serious", bool(self.serious))
