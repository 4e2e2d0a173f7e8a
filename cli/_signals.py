"""Stopping a command: Ctrl-C, SIGTERM and a closed terminal each stop it in the same way, and save what it has.

Inside compiled code Python handles no signal, so there is also a deadline.
Python still writes the signal's number to its wakeup socket. A thread that reads it waits a moment, saves what the
command would have saved, and ends the process. Compiled code that holds the GIL blocks that thread too. So the number
reaches it through a sentinel process, which kills the command if the thread does not answer.
"""

from __future__ import annotations

import atexit
import errno
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from fairmeter._errors import FairmeterError

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_DUPLICATE_WINDOW = 0.1  # seconds within which another SIGINT is the same one, sent to the process and to its group

_EXIT_DEADLINE = 1.0  # seconds from the signal until the thread ends the process
_KILL_DEADLINE = 1.7  # seconds from the signal until the sentinel kills it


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


def enforce_stop_deadline(*, sentinel: bool) -> None:
    """Start the deadline thread, and the `sentinel` if asked. Call this before any other thread is started."""
    STOP.owns_process = True
    wakeup, listening = socket.socketpair()
    previous_mask = signal.pthread_sigmask(
        signal.SIG_BLOCK, signal.valid_signals()
    )  # which the thread and the sentinel inherit
    if sentinel:
        with suppress(OSError):  # no process to spare
            listening = _start_sentinel(wakeup, listening)
    threading.Thread(target=_await_stop, args=[listening], name="fairmeter-deadline", daemon=True).start()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.detach(), warn_on_full_buffer=False)
    os.register_at_fork(after_in_child=_reset_signals_in_child)
    signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _reset_signals_in_child() -> None:
    """Restore the default handlers in a process that a policy forks, so that signals to it do not stop the command."""
    signal.set_wakeup_fd(-1)
    for number in SIGNALS:
        if signal.getsignal(number) == STOP.handle:
            signal.signal(number, signal.SIG_DFL)


def _await_stop(listening: socket.socket) -> None:
    while received := listening.recv(1):
        # A command may have a handler of its own.
        is_stop = received[0] in SIGNALS and (bool(STOP.signals) or signal.getsignal(received[0]) == STOP.handle)
        if is_stop:
            time.sleep(_EXIT_DEADLINE)
        with suppress(OSError):
            listening.send(bytes([is_stop]), socket.MSG_DONTWAIT)
        if is_stop:
            _save_and_exit(received[0])


def _save_and_exit(number: int) -> NoReturn:
    STOP.signals.append(number)
    try:
        STOP.run_callbacks()
        sys.stdout.flush()
    except FairmeterError as error:
        print(f"error: {error}", file=sys.stderr)
    finally:
        os._exit(STOP.status)


def _start_sentinel(wakeup: socket.socket, listening: socket.socket) -> socket.socket:
    """Fork the sentinel. Returns the socket on which it passes the signals' numbers on."""
    thread_end, sentinel_end = socket.socketpair()
    command = os.getpid()
    sentinel = os.fork()
    if sentinel == 0:
        try:
            wakeup.close()
            thread_end.close()
            _run_sentinel(command, listening, sentinel_end)
        finally:
            os._exit(0)

    @atexit.register
    def kill_sentinel() -> None:
        with suppress(ChildProcessError):  # something else has waited for it
            if os.waitpid(sentinel, os.WNOHANG)[0] == 0:
                os.kill(sentinel, signal.SIGKILL)
                os.waitpid(sentinel, 0)

    listening.close()
    sentinel_end.close()
    return thread_end


def _run_sentinel(command: int, listening: socket.socket, thread: socket.socket) -> None:
    thread.settimeout(_KILL_DEADLINE)
    while received := listening.recv(1):
        if received[0] not in SIGNALS:
            continue
        try:
            thread.send(received)
            if any(thread.recv(1)):  # the thread has taken charge
                return
        except TimeoutError:
            with suppress(OSError):
                os.write(2, b"interrupted: compiled code would not give way, so the command is killed\n")
            if os.getppid() == command:
                os.kill(command, signal.SIGKILL)
            return


class _TolerantOutput(io.FileIO):
    """Drops what is written to a terminal that was closed, or to a pipe whose reader was stopped along with us."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._is_terminal = self.isatty()

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if (self._is_terminal and error.errno == errno.EIO) or (STOP.signals and error.errno == errno.EPIPE):
                return len(data)
            raise


def ignore_lost_output() -> None:
    """Make standard output and error tolerate a lost reader, unless something else has replaced them."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            stream.flush()
            buffer = io.BufferedWriter(_TolerantOutput(stream.fileno()))
            by_line = stream.line_buffering or stream.write_through
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=by_line))
