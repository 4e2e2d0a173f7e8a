"""A deadline for a command that was told to stop inside compiled code, where Python handles no signal.

Python still writes the signal's number to its wakeup socket. A thread that reads it waits a moment, saves what the
command would have saved, and ends the process. Compiled code that holds the GIL blocks that thread too. So the number
reaches it through a sentinel process, which kills the command if the thread does not answer.
"""

from __future__ import annotations

import atexit
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

from fairmeter._errors import FairmeterError
from fairmeter.cli._stopping import SIGNALS, STOP

_EXIT_DEADLINE = 1.0  # seconds from the signal until the thread ends the process
_KILL_DEADLINE = 1.7  # seconds from the signal until the sentinel kills it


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
