"""Remote procedure calls between our own processes, pickled over a socket that only they hold.

An inherited socket works across namespaces, and a guest kernel's serial line can carry it.
"""

from __future__ import annotations

import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import count
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from fairmeter._errors import FairmeterError, RunError
from fairmeter.system.programs import inherit_niceness

_LOG = logging.getLogger("fairmeter")
_EXIT_TIMEOUT = 1.0  # seconds for a child to end by itself

# What is sent is pickled apart from the call's number, so that a fault in it fails that call alone.
Call = tuple[int, str, bytes]  # its number, the method and the arguments
Reply = tuple[int, bytes]  # the call's number, and the pair of what it returned and what it raised


def serve(target: object) -> NoReturn:
    """Answer the parent's calls on `target`, each in a thread, and end the process when the parent goes."""
    answer_calls(target, int(sys.argv[1]))
    os._exit(0)


def answer_calls(target: object, descriptor: int) -> None:
    """Answer a `Peer`'s calls on `target`, each in a thread, until it goes."""
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    send_lock = threading.Lock()

    def answer(call: Call) -> None:
        reply = reply_to(call, target)
        with send_lock:
            connection.send(reply)

    with suppress(EOFError, OSError):
        while True:
            threading.Thread(target=answer, args=[connection.recv()], daemon=True).start()


def reply_to(call: Call, target: object) -> Reply:
    """Make a `Peer`'s call on `target`, and return the reply to send."""
    number, method, arguments = call
    outcome: tuple[object, FairmeterError | None]
    try:
        outcome = getattr(target, method)(*_unpickle(arguments, f"the arguments of {method}")), None
    except FairmeterError as error:
        outcome = None, error
    except BaseException as error:  # even a policy's `sys.exit`, since the caller is waiting
        traceback.print_exc()
        outcome = None, RunError(f"{type(error).__name__}: {error}")
    try:
        return number, _pickle(outcome, f"the reply to {method}")
    except RunError as error:
        return number, pickle.dumps((None, error))


def _pickle(value: object, title: str) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception as error:  # an object's own methods may raise anything
        raise RunError(f"{title} cannot be sent to another process: {error}") from error


def _unpickle(data: bytes, title: str) -> Any:
    try:
        return pickle.loads(data)
    except Exception as error:
        raise RunError(f"{title} cannot be read in another process: {error}") from error


def python_command(module: str) -> list[str]:
    """Return the command that calls a module's `main` in this Python. Unlike `-m`, it imports nothing from the cwd."""
    return [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; import {module}; {module}.main()"]


class Peer:
    """A client of the process `pid`, which runs `answer_calls` at the other end of `channel`.

    `title` names that process in errors. Any thread may make calls.
    """

    def __init__(self, title: str, channel: socket.socket, pid: int) -> None:
        self.pid = pid
        self._title = title
        self._socket = channel
        self._connection = Connection(os.dup(channel.fileno()))
        self._call_numbers = count()
        self._lock = threading.Lock()
        self._calls: dict[int, Future[bytes]] = {}
        self._exit_error: RunError | None = None
        self._receiver = threading.Thread(target=self._receive_replies, daemon=True)
        self._receiver.start()

    def call(self, method: str, *args: object) -> Any:
        """Call a method in the other process and wait for what it returns or raises."""
        arguments = _pickle(args, f"the arguments of {method}")
        future: Future[bytes] = Future()
        with self._lock:
            if self._exit_error:
                raise self._exit_error
            number = next(self._call_numbers)
            self._calls[number] = future
            with suppress(OSError):  # the receiver sees the same end, and fails the call
                self._connection.send((number, method, arguments))
        value, error = _unpickle(future.result(), f"the reply to {method}")
        if error:
            raise error
        return value

    def close(self) -> None:
        """Close the connection."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._receiver.join()
        self._socket.close()
        self._connection.close()

    def _last_output_line(self) -> str:
        return ""

    def _receive_replies(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                number, outcome = self._connection.recv()
                self._calls.pop(number).set_result(outcome)
        last_line = self._last_output_line()
        detail = f": {last_line}" if last_line else ""
        with self._lock:
            self._exit_error = RunError(f"{self._title} ended unexpectedly{detail}")
            for future in self._calls.values():
                future.set_exception(self._exit_error)


class Proxy:
    """Stands for the object that a peer serves. Cast it to that object's class."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._peer.call, method)


class Child(Peer):
    """A Python module run as a process that calls `serve`.

    The process ends when this one does, however that happens. `wrapper` is a command to run it under.
    """

    def __init__(self, title: str, module: str, wrapper: Sequence[str] = (), **options: Any) -> None:
        parent_end, child_end = socket.socketpair()
        with child_end:
            self.process = subprocess.Popen(
                [*wrapper, *python_command(module), str(child_end.fileno())],
                pass_fds=[child_end.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )
        inherit_niceness(self.process.pid)
        self._output: deque[str] = deque(maxlen=20)
        self._logger = threading.Thread(target=self._log, args=[title], daemon=True)
        self._logger.start()
        super().__init__(title, parent_end, self.process.pid)

    def close(self) -> None:
        """End the process, and wait until it has gone."""
        super().close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_EXIT_TIMEOUT)
        self.process.kill()  # if it is stopped, or deep in a solver
        self.process.wait()
        self._logger.join(_EXIT_TIMEOUT)  # whatever the child has started may hold its output open

    def _log(self, title: str) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            for line in output:
                self._output.append(line.decode(errors="replace").rstrip())
                _LOG.debug("%s: %s", title, self._output[-1])

    def _last_output_line(self) -> str:
        self._logger.join(timeout=1)
        return self._output[-1] if self._output else ""
