"""Native threads in a process that Ryu's manager has patched with eventlet. Import it on the hub's thread.

A green thread that computes holds up every other, and green objects belong to the thread of eventlet's hub. So the
engine has native threads and locks, and calls cross between the two kinds only through `on_hub` and `off_hub`.
"""

from __future__ import annotations

import logging
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import eventlet
from eventlet.event import Event

_T = TypeVar("_T")

threading: Any = eventlet.patcher.original("threading")
_native_write = eventlet.patcher.original("os").write
_HUB_THREAD = threading.get_ident()
_hub_jobs: deque[Callable[[], None]] = deque()
_wakeup_reader, _wakeup_writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
_READ_SIZE = 4096  # bytes


class _CallResult(NamedTuple):
    """What a call in another thread returned or raised."""

    value: object = None
    error: Exception | None = None

    def unwrap(self) -> object:
        if self.error:
            raise self.error
        return self.value


def on_hub(function: Callable[..., _T], *args: object) -> _T:
    """Call a function in a green thread, from any thread, and wait for it."""
    if threading.get_ident() == _HUB_THREAD:
        return function(*args)
    results: list[_CallResult] = []
    done = threading.Event()

    def job() -> None:
        results.append(_capture(function, args))
        done.set()

    _post_to_hub(job)
    done.wait()
    return cast(_T, results[0].unwrap())


def off_hub(function: Callable[..., _T], *args: object) -> _T:
    """Call a function in a native thread, from a green one, and let the other green threads run meanwhile."""
    done = Event()

    def job() -> None:
        result = _capture(function, args)
        _post_to_hub(partial(done.send, result))

    threading.Thread(target=job, daemon=True).start()
    return cast(_T, done.wait().unwrap())


class OffHub:
    """A proxy that calls each method of an object through `off_hub`."""

    def __init__(self, target: object) -> None:
        self._target = target

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(off_hub, getattr(self._target, method))


def use_native_logging_locks() -> None:
    """Replace the locks of `logging`, since a native thread that waited for a green lock would never be woken."""
    logging._lock = threading.RLock()  # type: ignore[attr-defined]
    for handler in logging.getLogger().handlers:
        handler.lock = threading.RLock()


def _capture(function: Callable[..., object], args: tuple[object, ...]) -> _CallResult:
    try:
        return _CallResult(function(*args))
    except Exception as error:
        return _CallResult(error=error)


def _post_to_hub(job: Callable[[], None]) -> None:
    _hub_jobs.append(job)
    with suppress(BlockingIOError):  # a full pipe wakes the hub as well
        _native_write(_wakeup_writer, b"!")


def _run_hub_jobs() -> None:
    while True:
        eventlet.hubs.trampoline(_wakeup_reader, read=True)
        os.read(_wakeup_reader, _READ_SIZE)
        while _hub_jobs:
            eventlet.spawn_n(_hub_jobs.popleft())


eventlet.spawn_n(_run_hub_jobs)
