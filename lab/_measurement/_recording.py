"""Counters read over time, and what they say about any window."""

from __future__ import annotations

import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

Window = tuple[float, float]
_LONGEST_GAP = 2.0  # seconds between readings


class Curve:
    """Counters that only grow, read at known times. Between readings they are taken to grow evenly."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.values: list[Sequence[float]] = []

    def add(self, when: float, values: Sequence[float]) -> None:
        """Note a reading."""
        self.values.append(values)
        self.times.append(when)

    def at(self, times: Iterable[float], column: int = 0) -> list[float]:
        """One counter's value at each of some times."""
        count, times = len(self.times), list(times)  # another thread may be adding
        if not count or not times:
            return [0.0 for _ in times]
        first = max(0, bisect_left(self.times, min(times), hi=count) - 1)
        last = min(count, bisect_right(self.times, max(times), hi=count) + 1)
        values = [row[column] for row in self.values[first:last]]
        return list(map(float, np.interp(times, self.times[first:last], values)))

    def readings(self, window: Window) -> Sequence[Sequence[float]]:
        """Those that were taken in a window or, if none was, the nearest after it, or else the last."""
        first, last = (bisect_right(self.times, edge) for edge in window)
        return self.values[first:last] or self.values[last : last + 1] or self.values[-1:]

    def growth(self, window: Window, column: int = 0) -> float:
        """How much one counter grew in a window."""
        first, last = self.at(window, column)
        return last - first

    def doubt(self, window: Window, column: int = 0) -> float:
        """How much more than its `growth` a counter that grows in bursts may have grown in a window."""
        before, after = bisect_right(self.times, window[0]), bisect_right(self.times, window[1])
        first = self.times[before - 1] if before else window[0]
        last = self.times[after] if after < len(self.times) else window[1]
        return max(0.0, self.growth((first, last), column) - self.growth(window, column))

    def total(self, column: int = 0) -> float:
        """All that one counter has counted, from zero. Where it falls, it has begun anew."""
        values = [row[column] for row in self.values]
        return sum(values[-1:]) + sum(value for value, later in pairwise(values) if later < value)

    def mbps(self, window: Window, column: int = 0) -> float:
        """The mean rate of a counter of bytes."""
        return self.growth(window, column) / 125_000 / (window[1] - window[0])

    def covers(self, window: Window) -> bool:
        """Whether it was read around both ends of a window."""
        after = [bisect_left(self.times, edge) for edge in window]
        return all(
            0 < each < len(self.times) and self.times[each] - self.times[each - 1] < _LONGEST_GAP for each in after
        )


class Recording:
    """The curves of one run, by kind and key. Times count from `origin`, the start of traffic."""

    def __init__(self) -> None:
        self.origin = time.monotonic()
        self._curves: dict[tuple[str, Hashable], Curve] = defaultdict(Curve)

    def __call__(self, kind: str, key: Hashable = None) -> Curve:
        return self._curves[kind, key]

    def restart(self) -> None:
        """Count time from now, so that what has been read so far lies before the start."""
        shift = self.now()
        self.origin += shift
        for curve in self._curves.values():
            curve.times = [when - shift for when in curve.times]

    def now(self) -> float:
        """Seconds since the start of traffic."""
        return time.monotonic() - self.origin

    def add(self, kind: str, readings: Mapping[Any, Sequence[float]], when: float) -> None:
        """Note readings that were taken together."""
        for key, values in readings.items():
            self(kind, key).add(when, values)

    def all(self, kind: str) -> list[Curve]:
        """Every curve of a kind."""
        return [curve for (other, _), curve in list(self._curves.items()) if other == kind]
