"""Ctrl-C, SIGTERM and a closed terminal: each stops a command in the same way, and saves what it has."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_DUPLICATE_WINDOW = 0.1  # seconds within which another SIGINT is the same one, sent to the process and to its group


class _StopHandler:
    """The handler of the signals that stop a command. `signals` lists those that have come."""

    def __init__(self) -> None:
        self.signals: list[int] = []
        self.owns_process = False  # False where another program calls the command as a function
        self._deferred = False
        self._signalled_at = 0.0
        self._callbacks: list[Callable[[], None]] = []
        self._callback_lock = threading.RLock()

    @property
    def status(self) -> int:
        """The exit status of a stopped command, as a shell reports that of one that the signal killed."""
        return 128 + (self.signals[0] if self.signals else signal.SIGINT)

    def handle(self, number: int, _frame: object) -> None:
        """Raise `KeyboardInterrupt` for the first signal, and after that only for a second Ctrl-C.

        Terminals and batch systems repeat their signals, which must not interrupt the saving of results.
        """
        if not self.signals:
            self.signals.append(number)
            self._signalled_at = time.monotonic()
            if not self._deferred:
                raise KeyboardInterrupt
        elif number == signal.SIGINT and time.monotonic() > self._signalled_at + _DUPLICATE_WINDOW:
            raise KeyboardInterrupt

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        """Install the handler. A signal that is ignored, as under nohup, stays so."""
        self.signals = []
        self._deferred = False
        previous_handlers = {}
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:
                    previous_handlers[number] = signal.signal(number, self.handle)
        try:
            yield
        finally:
            is_exiting = self.signals and self.owns_process
            for number, handler in previous_handlers.items():
                signal.signal(number, signal.SIG_IGN if is_exiting else handler)

    @contextmanager
    def deferring(self) -> Iterator[list[int]]:
        """Only record the first signal, in the list that this yields. It raises nothing, and starts no deadline."""
        self._deferred = True
        wakeup_descriptor = signal.set_wakeup_fd(-1) if self.owns_process else None
        try:
            yield self.signals
        finally:
            self._deferred = bool(self.signals)
            if wakeup_descriptor is not None and not self.signals:
                signal.set_wakeup_fd(wakeup_descriptor, warn_on_full_buffer=False)

    @contextmanager
    def on_interrupt(self, callback: Callable[[], None]) -> Iterator[None]:
        """Call `callback` once if the command is stopped in here, from another thread if this one is stuck."""
        self._callbacks.append(callback)
        try:
            yield
        except KeyboardInterrupt:
            with self._callback_lock:
                if callback in self._callbacks:
                    callback()
                    self._callbacks.remove(callback)
            raise
        finally:
            with self._callback_lock:
                self._callbacks = [other for other in self._callbacks if other is not callback]

    def run_callbacks(self) -> None:
        """Run every `on_interrupt` callback. This never releases their lock, so the process must then end."""
        self._callback_lock.acquire()
        while self._callbacks:
            self._callbacks.pop()()


STOP = _StopHandler()
