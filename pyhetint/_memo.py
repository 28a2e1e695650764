"""Work that is done once and then remembered."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Found = TypeVar("Found")


class Memo(dict[Hashable, Any]):
    """Results by key.

    None may refer to the memo's owner, or a discarded fit would keep its arrays until Python next
    looks for cycles.
    """

    def once(self, key: Hashable, work: Callable[[], Found]) -> Found:
        """Work something out, unless that was done under the same key."""
        if key not in self:
            self[key] = work()
        found: Found = self[key]
        return found
