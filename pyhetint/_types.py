"""Small types that every layer shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class Note:
    """A sentence for the summary's footer; a ``serious`` one is also given as a warning."""

    text: str
    serious: bool = False
