"""Ctrl-C, SIGTERM and a closed terminal: each stops a command in the same way, and keeps what it has."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_ECHO = 0.1  # seconds within which another SIGINT is the same one, sent to the process and then to its group


class _Stop:
    """A process has one, since it has one handler for each signal."""

    def __init__(self) -> None:
        self.heard: list[int] = []
        self.deferred = False
        self.is_the_program = False  # rather than a function that another program calls
        self._heard_at = 0.0
        self._keepers: list[Callable[[], None]] = []
        self._keeping = threading.RLock()

    @property
    def status(self) -> int:
        """The exit status of a stopped command, as a shell reports that of one that the signal killed."""
        return 128 + (self.heard[0] if self.heard else signal.SIGINT)

    def handle(self, number: int, _frame: object) -> None:
        """Only a second Ctrl-C cuts the keeping short. Terminals and batch systems repeat their signals unasked."""
        if not self.heard:
            self.heard.append(number)
            self._heard_at = time.monotonic()
            if not self.deferred:
                raise KeyboardInterrupt
        elif number == signal.SIGINT and time.monotonic() > self._heard_at + _ECHO:
            raise KeyboardInterrupt

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Turn the signals into `KeyboardInterrupt`. One that is ignored, as under nohup, stays so."""
        self.heard, self.deferred = [], False
        possible = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        usual = {n: signal.signal(n, self.handle) for n in possible if signal.getsignal(n) != signal.SIG_IGN}
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, signal.SIG_IGN if self.heard and self.is_the_program else handler)

    @contextmanager
    def noted(self) -> Iterator[list[int]]:
        """A list that the first signal fills, so that it cuts nothing short, and no time limit applies."""
        self.deferred = True
        deadline = signal.set_wakeup_fd(-1) if self.is_the_program else None
        try:
            yield self.heard
        finally:
            self.deferred = bool(self.heard)
            if deadline is not None and not self.heard:
                signal.set_wakeup_fd(deadline, warn_on_full_buffer=False)

    @contextmanager
    def keeping(self, keep: Callable[[], None]) -> Iterator[None]:
        """Call `keep` if the command is stopped in here: once, and from another thread if this one is stuck."""
        self._keepers.append(keep)
        try:
            yield
        except KeyboardInterrupt:
            with self._keeping:
                if keep in self._keepers:
                    keep()
                    self._keepers.remove(keep)
            raise
        finally:
            with self._keeping:
                self._keepers = [other for other in self._keepers if other is not keep]

    def keep_all(self) -> None:
        """Do what the command would do on its way out. It goes no further, so the process must end."""
        self._keeping.acquire()
        while self._keepers:
            self._keepers.pop()()


STOP = _Stop()
