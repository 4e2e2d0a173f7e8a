"""Method calls between our own processes, over a socket that only they hold."""

from __future__ import annotations

import logging
import os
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
_GRACE = 1.0  # seconds for a child to end by itself


def serve(target: object) -> NoReturn:
    """Answer the parent's calls on `target`, each in a thread, and end the process when the parent goes."""
    answer_calls(target, int(sys.argv[1]))
    os._exit(0)


def answer_calls(target: object, descriptor: int) -> None:
    """Answer a `Peer`'s calls on `target`, each in a thread, until it goes."""
    os.set_inheritable(descriptor, False)
    connection, writing = Connection(descriptor), threading.Lock()

    def answer(number: int, method: str, args: tuple[Any, ...]) -> None:
        reply: tuple[int, object, Exception | None]
        try:
            reply = number, getattr(target, method)(*args), None
        except FairmeterError as error:
            reply = number, None, error
        except Exception as error:
            traceback.print_exc()
            reply = number, None, RunError(f"{type(error).__name__}: {error}")
        with writing:
            connection.send(reply)

    with suppress(EOFError, OSError):
        while True:
            threading.Thread(target=answer, args=connection.recv(), daemon=True).start()


def python_command(module: str) -> list[str]:
    """The command that calls a module's `main` in this Python. Unlike `-m`, it imports nothing from the cwd."""
    return [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; import {module}; {module}.main()"]


class Peer:
    """The process `pid`, which runs `answer_calls` at the other end of a socket. Any thread may call its methods."""

    def __init__(self, title: str, ours: socket.socket, pid: int) -> None:
        self.pid = pid
        self._title, self._socket = title, ours
        self._connection = Connection(os.dup(ours.fileno()))
        self._numbers, self._lock = count(), threading.Lock()
        self._calls: dict[int, Future[Any]] = {}
        self._ended: RunError | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def call(self, method: str, *args: object) -> Any:
        """Call a method in the other process and wait for what it returns or raises."""
        future: Future[Any] = Future()
        with self._lock:
            if self._ended:
                raise self._ended
            number = next(self._numbers)
            self._calls[number] = future
            with suppress(OSError):  # the listener sees the same end, and fails the call
                self._connection.send((number, method, args))
        return future.result()

    def close(self) -> None:
        """Hang up."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._listener.join()
        self._socket.close()
        self._connection.close()

    def _last_words(self) -> str:
        return ""

    def _listen(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                number, value, error = self._connection.recv()
                future = self._calls.pop(number)
                future.set_exception(error) if error else future.set_result(value)
        last_words = self._last_words()
        with self._lock:
            self._ended = RunError(f"{self._title} ended unexpectedly{last_words}")
            for future in self._calls.values():
                future.set_exception(self._ended)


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
        ours, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [*wrapper, *python_command(module), str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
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
        super().__init__(title, ours, self.process.pid)

    def close(self) -> None:
        """End the process, and wait until it has gone."""
        super().close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE)
        self.process.kill()  # if it is stopped, or deep in a solver
        self.process.wait()
        self._logger.join(_GRACE)  # whatever the child has started may hold its output open

    def _log(self, title: str) -> None:
        if output := self.process.stdout:
            with output:
                for line in output:
                    self._output.append(line.decode(errors="replace").rstrip())
                    _LOG.debug("%s: %s", title, self._output[-1])

    def _last_words(self) -> str:
        self._logger.join(timeout=1)
        return f": {self._output[-1]}" if self._output else ""
