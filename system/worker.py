"""A child process for calls that may never return, and that is killed when one passes its deadline.

Only a process can be stopped whatever it does: a thread in compiled code cannot, and may hold the GIL. Unlike `rpc`,
this uses blocking pipes and no thread of its own, so it also works from a native thread under eventlet.
"""

from __future__ import annotations

import fcntl
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any, NoReturn, TypeVar, cast

from fairmeter._errors import AllocationError, FairmeterError, InputError, RunError
from fairmeter.system.programs import inherit_niceness
from fairmeter.system.rpc import python_command

_T = TypeVar("_T")
_PIPE_ERRORS = (EOFError, OSError, pickle.UnpicklingError)  # when the other process has gone
_START_TIMEOUT = 60.0  # seconds for its imports, which count against no call


class EndedError(RunError):
    """The process ended during a call."""


class DeadlineError(RunError):
    """The process was killed, because a call took too long."""


class Worker:
    """Calls functions in a process that runs `module`, one at a time. Any thread may call it.

    The process starts at once, is replaced whenever it ends, and ends when this one does.

    Args:
        module: its `main` calls `serve_calls`.
        threads: the module whose locks and threads to use, where eventlet has patched `threading`.
    """

    def __init__(self, module: str, threads: ModuleType = threading) -> None:
        self._module = module
        self._threads = threads
        self._lock = threads.Lock()
        self._is_ready = False  # whether the process has done its imports
        self._spawn()

    def call(self, timeout: float, function: Callable[..., _T], *args: object) -> _T:
        """Return `function(*args)`, or raise what it raises. Raises `DeadlineError` after `timeout` seconds.

        If the process ends by itself the call is made once more, since someone else may have killed it.
        """
        request = pickle.dumps((function, args))
        with self._lock:
            try:
                value, error = self._ask(request, timeout)
            except EndedError:
                value, error = self._ask(request, timeout)
        if error:
            raise error
        return cast(_T, value)

    def _ask(self, request: bytes, timeout: float) -> Any:
        if self._process.poll() is not None:
            self._replace()
        self._signal(signal.SIGCONT)  # in case someone has stopped it
        if not self._is_ready:
            self._exchange(b"", _START_TIMEOUT)
            self._is_ready = True
        return self._exchange(request, timeout)

    def _exchange(self, request: bytes, timeout: float) -> Any:
        expired = self._threads.Event()

        def expire() -> None:
            expired.set()
            self._signal(signal.SIGKILL)

        timer = self._threads.Timer(timeout, expire)
        timer.daemon = True
        timer.start()
        try:
            self._requests.write(request)
            self._requests.flush()
            return pickle.load(self._replies)
        except _PIPE_ERRORS:
            pass
        except BaseException:  # such as Ctrl-C; its reply must not be taken for that of the next call
            self._signal(signal.SIGKILL)
            self._process.wait()
            raise
        finally:
            timer.cancel()
            timer.join()
        self._replace()
        if expired.is_set():
            raise DeadlineError(f"a call did not finish within {timeout:g} s")
        raise EndedError("the process ended during a call")

    def _spawn(self) -> None:
        their_requests, our_requests = os.pipe()
        our_replies, their_replies = os.pipe()
        their_lifeline, our_lifeline = os.pipe()
        theirs = [their_requests, their_replies, their_lifeline]
        self._pipes = ExitStack()
        self._requests = self._pipes.enter_context(open(our_requests, "wb"))  # noqa: SIM115
        self._replies = self._pipes.enter_context(open(our_replies, "rb"))  # noqa: SIM115
        self._pipes.callback(os.close, our_lifeline)
        self._is_ready = False
        try:
            self._process = subprocess.Popen(
                [*python_command(self._module), *map(str, theirs)],
                pass_fds=theirs,
                stdin=subprocess.DEVNULL,
                start_new_session=True,  # so that its own children are killed with it
            )
        except OSError as error:
            self._pipes.close()
            raise RunError(f"a process could not be started: {error}") from None
        else:
            _kill_on_close(their_lifeline, self._process.pid)
        finally:
            for descriptor in theirs:
                os.close(descriptor)
        inherit_niceness(self._process.pid)

    def _replace(self) -> None:
        if self._process.returncode is None:
            self._signal(signal.SIGKILL)
            self._process.wait()
        with suppress(BrokenPipeError):
            self._pipes.close()
        self._spawn()

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)


def _kill_on_close(reader: int, process_group: int) -> None:
    """Have the kernel kill a process group when the other end of an unused pipe closes, as it does when we end."""
    fcntl.fcntl(reader, fcntl.F_SETOWN, -process_group)
    fcntl.fcntl(reader, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(reader, fcntl.F_SETFL, os.O_ASYNC)


def serve_calls() -> NoReturn:
    """Answer a `Worker`'s calls, and end the process when its parent goes."""
    reader, writer, lifeline = map(int, sys.argv[1:])
    for descriptor in (reader, writer, lifeline):
        os.set_inheritable(descriptor, False)
    with suppress(*_PIPE_ERRORS), open(reader, "rb") as requests, open(writer, "wb") as replies:
        reply: object = "ready"
        while True:
            replies.write(pickle.dumps(reply))
            replies.flush()
            reply = _outcome(*pickle.load(requests))
    os._exit(0)


def _outcome(function: Callable[..., object], args: tuple[object, ...]) -> tuple[object, FairmeterError | None]:
    """Return what a call returns or raises. An error gets one of our own classes, which the parent can unpickle."""
    try:
        return function(*args), None
    except FairmeterError as error:
        kind = next((kind for kind in (InputError, AllocationError) if isinstance(error, kind)), RunError)
        return None, kind(error.cause, file=error.file, line=error.line, place=error.place, subject=error.subject)
    except Exception as error:
        return None, AllocationError(f"{type(error).__name__}: {error}")
