"""Places a reading of counters in time."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Callable
from typing import TypeVar

_Reading = TypeVar("_Reading")
_TRIES = 3
_SLOWER, _SLACK = 1.5, 0.004  # a reading was held up if it took so many times the usual, and so many seconds more


class Stopwatch:
    """Times one kind of reading by a `clock`.

    Nothing tells when, within a reading, the counters were read. A pause of 50 ms in it would move a rate over 5 s by
    up to 1%, and show as lost packets against the other counters. So a reading that was held up is taken again.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._recent: deque[float] = deque(maxlen=9)  # the seconds that readings took

    def read(self, take: Callable[[], _Reading]) -> tuple[_Reading, float]:
        """A reading, and the middle of the time that it took. Of several tries it is the quickest."""
        usual = statistics.median_low(self._recent or [0.0])
        tries: list[tuple[float, _Reading, float]] = []
        for _ in range(_TRIES):
            before = self._clock()
            reading = take()
            took = self._clock() - before
            tries.append((took, reading, before + took / 2))
            if took <= _SLOWER * usual + _SLACK:
                break
        took, reading, when = min(tries, key=lambda each: each[0])
        self._recent.append(took)
        return reading, when
