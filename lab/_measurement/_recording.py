"""Counters read over time, and what they say about any window."""

from __future__ import annotations

import os
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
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
        count = len(self.times)  # another thread may be adding
        if not count:
            return [0.0 for _ in times]
        values = [row[column] for row in self.values[:count]]
        return list(map(float, np.interp(list(times), self.times[:count], values)))

    def growth(self, window: Window, column: int = 0) -> float:
        """How much one counter grew in a window."""
        first, last = self.at(window, column)
        return last - first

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

    def now(self) -> float:
        """Seconds since the start of traffic."""
        return time.monotonic() - self.origin

    def read(self, kind: str, take: Callable[[], Mapping[Any, Sequence[float]]]) -> None:
        """Take readings, and note them as of the middle of the time that it took."""
        before = self.now()
        readings = take()
        self.add(kind, readings, (before + self.now()) / 2)

    def add(self, kind: str, readings: Mapping[Any, Sequence[float]], when: float) -> None:
        """Note readings that were taken together."""
        for key, values in readings.items():
            self(kind, key).add(when, values)

    def all(self, kind: str) -> list[Curve]:
        """Every curve of a kind."""
        return [curve for (other, _), curve in list(self._curves.items()) if other == kind]


def cpu_times() -> tuple[float, float]:
    """Busy and total clock ticks of the CPUs that we may use. Time taken by a hypervisor counts as busy."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    ticks = np.sum([list(map(int, row[1:9])) for row in rows if row[0] in ours], axis=0)
    return float(ticks.sum() - ticks[3] - ticks[4]), float(ticks.sum())


def thread_seconds(pid: int) -> float:
    """The CPU time of a process's main thread."""
    fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def receiver_drops(pid: int) -> int:
    """Datagrams that the host of process `pid` dropped because a receiver did not read them in time."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/snmp").read_text().splitlines()]
    names, values = (row for row in rows if row[0] == "Udp:")
    return int(values[names.index("RcvbufErrors")])
