"""Stands on this machine for a command that runs in the guest: its terminal, streams, signals and status."""

from __future__ import annotations

import json
import os
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from fairmeter._errors import FairmeterError, PrerequisiteError, RunError
from fairmeter.lab._guest._image import HOST_FACTS, PATIENCE, Image, find_image, host_facts, no_image
from fairmeter.lab._guest._kernel import Kernel
from fairmeter.lab._guest._serial import TERMINAL, Line
from fairmeter.lab._guest._terminal import Terminal

_PASSED_ON = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
_MOST_UNREAD = 3000  # bytes; once the guest's serial driver holds 4,096, it stops listening for good
# Touching a new page is slow in the guest, so programs should reuse what they have freed.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}
_BEAT = 0.5  # seconds


class _Relay:
    """Everything that happens, a signal here or a message from the guest, joins one queue of events."""

    def __init__(self, parent: int, sockets: Sequence[int]) -> None:
        self._parent, self._sockets, self._terminal = parent, sockets, Terminal()
        self._events: SimpleQueue[Sequence[Any]] = SimpleQueue()
        self._started = False
        self._ignored = [number for number in _PASSED_ON if signal.getsignal(number) == signal.SIG_IGN]
        for number in (*_PASSED_ON, signal.SIGWINCH, signal.SIGCONT):
            signal.signal(number, lambda number, _: self._events.put(["signal", number]))
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # in the background, input waits but the command runs on

    def run(self, command: Sequence[str], writable: Sequence[str]) -> int:
        """Boot a guest, run the command in it, end it, and return the command's status."""
        if not (image := find_image()):
            raise PrerequisiteError(no_image())
        kernel = Kernel(image, self._job(image, command, writable))
        line = Line(kernel.line.fileno(), _MOST_UNREAD // (1 + len(self._sockets)))
        self._receive(line)
        threading.Thread(target=self._listen, args=[line], daemon=True).start()
        try:
            try:
                return self._serve(kernel, line)
            finally:
                self._terminal.give_back()
                kernel.close()
        except RunError as error:
            raise RunError(": ".join(filter(None, [f"the guest kernel {error}", kernel.last_words()]))) from None

    def _listen(self, line: Line) -> None:
        for message in line.messages():
            self._events.put(message)
        self._events.put(["gone"])

    def _serve(self, kernel: Kernel, line: Line) -> int:
        silence = 0.0  # counted in beats, so that time spent suspended does not count
        while os.getppid() == self._parent:
            try:
                word, *details = self._events.get(timeout=_BEAT)
            except Empty:
                word, details = "gone" if kernel.has_ended() else "beat", []
            if word == "gone":
                raise RunError("crashed" if self._started else "failed to boot")
            if word == "ended":
                return int(details[0])
            if word == "signal":
                if details[0] in _PASSED_ON and not self._started:
                    return 128 + int(details[0])
                self._pass_on(line, details[0])
            elif word == "beat":
                if self._started and not silence:
                    line.say("ping")
                if (silence := silence + _BEAT) >= PATIENCE:
                    raise RunError(f"did not {'answer for' if self._started else 'boot within'} {PATIENCE} s")
            elif word == "started":
                self._started, silence = True, 0.0
                self._send(line)
            elif word == "pong":
                silence = 0.0
        return 1

    def _pass_on(self, line: Line, number: int) -> None:
        if not self._started:
            return
        if number in _PASSED_ON:
            line.say("signal", number)
            return
        self._terminal.take()  # a shell resets it while we are suspended
        line.say("resize", self._terminal.size())

    def _receive(self, line: Line) -> None:
        # Our own stay open, for what we may have to say.
        for number in (1, 2):
            line.deliver_to(number, number, pass_end=False)
        for number in self._sockets:
            line.deliver_to(number, number)
        if self._terminal.descriptors:
            line.deliver_to(TERMINAL, self._terminal.descriptors[-1], pass_end=False)

    def _send(self, line: Line) -> None:
        self._terminal.take()
        line.send_from(TERMINAL if 0 in self._terminal.descriptors else 0, 0, self._terminal.await_foreground)
        for number in self._sockets:
            line.send_from(number, number)

    def _job(self, image: Image, command: Sequence[str], writable: Sequence[str]) -> dict[str, Any]:
        os.umask(umask := os.umask(0))
        return {
            "command": command,
            "environment": {**_KEEP_MEMORY, **os.environ, HOST_FACTS: json.dumps(host_facts())},
            "folder": os.getcwd(),
            "writable": _outermost([os.getcwd(), tempfile.gettempdir(), *writable]),
            "umask": umask,
            "ignored": self._ignored,
            "sockets": self._sockets,
            "terminals": self._terminal.descriptors,
            "size": self._terminal.size(),
            "merged": os.path.sameopenfile(1, 2),  # so that their lines keep their order
            "name": os.uname().nodename,
            "modules": str(image.modules),
        }


def _outermost(names: Sequence[str]) -> list[str]:
    """The folders that must be writable for these to be written or made, without any that another holds."""
    paths = (Path(name).resolve() for name in names)
    folders = {next(each for each in (path, *path.parents) if each.is_dir()) for path in paths}
    return [str(folder) for folder in folders if not folders.intersection(folder.parents)]


def _inherited_sockets() -> list[int]:
    found = []
    for number in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError):  # the listing's own
            if number > 2 and stat.S_ISSOCK(os.fstat(number).st_mode):
                found.append(number)
    return found


def main() -> None:
    """Take the arguments that `guest_command` gives, and then the command."""
    parent, writable, *command = sys.argv[1:]
    sockets = _inherited_sockets()
    try:
        status = _Relay(int(parent), sockets).run(command, json.loads(writable))
    except (FairmeterError, OSError) as error:
        cause = error if isinstance(error, FairmeterError) else f"the guest kernel cannot start: {error}"
        # A caller that talks to the command through a socket makes its own error of our last line.
        print(cause if sockets else f"error: {cause}", file=sys.stderr, flush=True)
        status = 2 if isinstance(error, PrerequisiteError) else 1
    os._exit(status)  # threads may be waiting for input
