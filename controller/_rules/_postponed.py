"""Changes that wait until the packets which still need a label or a queue have passed."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

GRACE = 2.0  # seconds
_Change = TypeVar("_Change", bound=Hashable)


class Postponed(Generic[_Change]):
    """Changes, each due `GRACE` seconds after it was first postponed."""

    def __init__(self) -> None:
        self._due: dict[_Change, float] = {}

    @property
    def next_due(self) -> float:
        """When the first change is due; infinite if there is none."""
        return min(self._due.values(), default=math.inf)

    def replace(self, changes: Iterable[_Change], now: float) -> None:
        """Keep these changes and no others. One that was already waiting keeps its due time."""
        self._due = {change: self._due.get(change, now + GRACE) for change in changes}

    def drop(self, unwanted: Callable[[_Change], bool] = lambda _: True) -> None:
        """Forget some changes, or all."""
        self._due = {change: due for change, due in self._due.items() if not unwanted(change)}

    def take_due(self, now: float) -> list[_Change]:
        """Remove and return the changes that are due at `now`."""
        ready = [change for change, due in self._due.items() if due <= now]
        for change in ready:
            del self._due[change]
        return ready
