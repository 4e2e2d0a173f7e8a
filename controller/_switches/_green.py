"""Native threads in a process that Ryu's manager has patched with eventlet. Import it on the hub's thread.

A green thread that computes holds up every other, and green objects belong to the hub's thread. So the engine
has native threads and locks, and calls cross between the two worlds only through `on_hub` and `off_hub`.
"""

from __future__ import annotations

import logging
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import eventlet
from eventlet.event import Event

_T = TypeVar("_T")
_Outcome = tuple[Any, Exception | None]

threading: Any = eventlet.patcher.original("threading")
_native_write = eventlet.patcher.original("os").write
_HUB = threading.get_ident()
_posted: deque[Callable[[], None]] = deque()
_woken, _wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)


def on_hub(call: Callable[..., _T], *args: object) -> _T:
    """Make a call in a green thread, from any thread, and wait for it."""
    if threading.get_ident() == _HUB:
        return call(*args)
    outcomes: list[_Outcome] = []
    done = threading.Event()

    def job() -> None:
        outcomes.append(_attempt(call, args))
        done.set()

    _post(job)
    done.wait()
    return _unwrap(outcomes[0])  # type: ignore[no-any-return]


def off_hub(call: Callable[..., _T], *args: object) -> _T:
    """Make a call in a native thread, from a green one, and let the other green threads run meanwhile."""
    done = Event()
    threading.Thread(target=lambda: _post(partial(done.send, _attempt(call, args))), daemon=True).start()
    return _unwrap(done.wait())  # type: ignore[no-any-return]


class OffHub:
    """An object's methods, each called through `off_hub`."""

    def __init__(self, target: object) -> None:
        self._target = target

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(off_hub, getattr(self._target, method))


def share_logging() -> None:
    """Give logging native locks: a native thread that waited for a green one would never be woken."""
    logging._lock = threading.RLock()  # type: ignore[attr-defined]
    for handler in logging.getLogger().handlers:
        handler.lock = threading.RLock()


def _attempt(call: Callable[..., object], args: tuple[object, ...]) -> _Outcome:
    try:
        return call(*args), None
    except Exception as error:
        return None, error


def _unwrap(outcome: _Outcome) -> Any:
    value, error = outcome
    if error:
        raise error
    return value


def _post(job: Callable[[], None]) -> None:
    _posted.append(job)
    with suppress(BlockingIOError):  # a full pipe wakes the hub as well
        _native_write(_wake, b"!")


def _run_posted() -> None:
    while True:
        eventlet.hubs.trampoline(_woken, read=True)
        os.read(_woken, 4096)
        while _posted:
            eventlet.spawn_n(_posted.popleft())


eventlet.spawn_n(_run_posted)
