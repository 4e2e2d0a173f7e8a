"""Runs experiments side by side. Only those in virtual time may do so, since they cannot disturb each other."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from fairmeter._errors import RunError
from fairmeter.lab._experiment import Experiment
from fairmeter.lab._guest._cache import require_image

_T = TypeVar("_T")

_MEMORY_PER_RUN = 2**30  # bytes
_CLOSE_INTERVAL = 0.05  # seconds


def parallel_limit() -> int:
    """Return how many runs this machine takes at once: one for each core, as far as its memory goes."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(cores, memory // _MEMORY_PER_RUN))


def total_wall_seconds(wall_seconds: Sequence[float], at_once: int) -> float:
    """Estimate how long some runs take in all, if they start in order and `at_once` of them run side by side."""
    ends = [0.0] * at_once
    for seconds in wall_seconds:
        ends[ends.index(min(ends))] += seconds
    return max(ends)


class ParallelRuns:
    """Threads that each drive an experiment. Leaving the context ends the labs that are still open, at once."""

    def __init__(self, at_once: int) -> None:
        self._threads = ThreadPoolExecutor(at_once, thread_name_prefix="fairmeter-run")
        self._experiments: set[Experiment] = set()
        self._closed = False

    def __enter__(self) -> ParallelRuns:
        require_image()  # here, where Ctrl-C can end a build
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        while self._experiments:  # a thread may be about to open its lab
            for experiment in list(self._experiments):
                experiment.__exit__()
            time.sleep(_CLOSE_INTERVAL)
        self._threads.shutdown()

    def submit(self, work: Callable[[], _T]) -> Future[_T]:
        """Call `work` in the next free thread. It must open its lab with `opened`."""
        return self._threads.submit(work)

    def raise_if_closed(self) -> None:
        """Raise `RunError` if the runs are no longer wanted."""
        if self._closed:
            raise RunError("the runs were stopped")

    @contextmanager
    def opened(self, experiment: Experiment) -> Iterator[Experiment]:
        """Enter an experiment, in such a way that leaving these runs ends it."""
        self._experiments.add(experiment)
        try:
            self.raise_if_closed()
            with experiment:
                yield experiment
        finally:
            self._experiments.discard(experiment)
