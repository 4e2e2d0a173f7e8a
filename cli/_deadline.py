"""Ends a command that was told to stop and has not, as within a solver, where Python handles no signal.

Python still writes the signal's number to a socket. A thread that reads it gives the command a moment, then
keeps what the command would have kept, and ends the process. Compiled code that holds Python's lock shuts that
thread out too, so the number reaches it by way of a sentinel process, which kills ours if the thread is not heard from.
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

_PATIENCE, _LAST_RESORT = 1.0, 1.7  # seconds after the signal, for the thread and for the sentinel


def enforce_stops(*, sentinel: bool) -> None:
    """See to it, for the life of this process. Call it before any thread is started."""
    STOP.is_the_program = True
    wakeup, listening = socket.socketpair()
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # which both helpers inherit
    if sentinel:
        with suppress(OSError):  # no process to spare
            listening = _start_sentinel(wakeup, listening)
    threading.Thread(target=_await_stop, args=[listening], name="fairmeter-deadline", daemon=True).start()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.detach(), warn_on_full_buffer=False)
    os.register_at_fork(after_in_child=_disown)
    signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _disown() -> None:
    """A signal to a process that a policy has forked, as when it ends a pool, is not one to the command."""
    signal.set_wakeup_fd(-1)
    for number in SIGNALS:
        if signal.getsignal(number) == STOP.handle:
            signal.signal(number, signal.SIG_DFL)


def _await_stop(listening: socket.socket) -> None:
    while heard := listening.recv(1):
        # A command may have a handler of its own.
        due = heard[0] in SIGNALS and (bool(STOP.heard) or signal.getsignal(heard[0]) == STOP.handle)
        if due:
            time.sleep(_PATIENCE)
        with suppress(OSError):
            listening.send(bytes([due]), socket.MSG_DONTWAIT)
        if due:
            _end(heard[0])


def _end(number: int) -> NoReturn:
    STOP.heard.append(number)
    try:
        STOP.keep_all()
        sys.stdout.flush()
    except FairmeterError as error:
        print(f"error: {error}", file=sys.stderr)
    finally:
        os._exit(STOP.status)


def _start_sentinel(wakeup: socket.socket, listening: socket.socket) -> socket.socket:
    """Returns the socket on which it passes the numbers on."""
    ours, theirs = socket.socketpair()
    command = os.getpid()
    if (sentinel := os.fork()) == 0:
        try:
            wakeup.close()
            ours.close()
            _stand_guard(command, listening, theirs)
        finally:
            os._exit(0)

    @atexit.register
    def dismiss() -> None:
        with suppress(ChildProcessError):  # something else has waited for it
            if os.waitpid(sentinel, os.WNOHANG)[0] == 0:
                os.kill(sentinel, signal.SIGKILL)
                os.waitpid(sentinel, 0)

    listening.close()
    theirs.close()
    return ours


def _stand_guard(command: int, listening: socket.socket, thread: socket.socket) -> None:
    thread.settimeout(_LAST_RESORT)
    while heard := listening.recv(1):
        if heard[0] not in SIGNALS:
            continue
        try:
            thread.send(heard)
            if any(thread.recv(1)):  # the thread has taken charge
                return
        except TimeoutError:
            with suppress(OSError):
                os.write(2, b"interrupted: compiled code would not give way, so the command is killed\n")
            if os.getppid() == command:
                os.kill(command, signal.SIGKILL)
            return
