"""The guest's first process: makes the guest fit to use, and runs the command that the relay asks for."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import signal
import socket
import sys
import termios
import threading
import tty
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from fairmeter.lab._guest._serial import TERMINAL, Line
from fairmeter.lab._guest._stalls import count_stalls

_REMOUNT = 32
_SIOCSIFFLAGS, _LOOPBACK_UP = 0x8914, b"lo".ljust(16, b"\0") + b"\x01".ljust(24, b"\0")
_ABOVE_ALL = 256  # a descriptor that is in the way of none that the command inherits


def _mount(kind: str, target: str, options: str = "", flags: int = 0) -> None:
    """As the program `mount` does, which would take a tenth of a second to start."""
    os.makedirs(target, exist_ok=True)
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(kind.encode(), os.fsencode(target), kind.encode(), ctypes.c_ulong(flags), os.fsencode(options)):
        raise OSError(ctypes.get_errno(), f"cannot mount {kind} on {target}: {os.strerror(ctypes.get_errno())}")


def _furnish(job: dict[str, Any]) -> None:
    for kind, target in ("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", "/run"), ("tmpfs", "/dev/shm"):
        _mount(kind, target)
    _mount("devpts", "/dev/pts")
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.symlink(f"/proc/self/fd/{number}", f"/dev/{name}")
    os.symlink("/proc/self/fd", "/dev/fd")
    os.mkdir("/dev/net")
    os.mknod("/dev/net/tun", 0o20666, os.makedev(10, 200))
    for folder in job["writable"]:
        _mount("hostfs", folder, folder, _REMOUNT if folder == "/" else 0)

    # Modules load on demand, as on any machine, but from the guest's folder and without the host's rules.
    os.makedirs("/run/guest/lib")
    os.symlink(os.path.dirname(job["modules"]), "/run/guest/lib/modules")
    helper = Path("/run/guest/modprobe")
    helper.write_text('#!/bin/sh\nexec modprobe -C /dev/null -d /run/guest "$@"\n')
    helper.chmod(0o755)
    Path("/proc/sys/kernel/modprobe").write_text(str(helper))

    socket.sethostname(job["name"])
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SIOCSIFFLAGS, _LOOPBACK_UP)


def _put_first() -> None:
    """Let a busy guest still answer, and move packets.

    Those that ksoftirqd holds would wait for every process. It must not go before all, or a flood would stop the lab.
    """
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    for name in Path("/proc").glob("[0-9]*/comm"):
        with suppress(OSError):
            if name.read_text().startswith("ksoftirqd"):
                os.setpriority(os.PRIO_PROCESS, int(name.parent.name), -10)


class _Command:
    """The command, with its descriptors joined to the line."""

    def __init__(self, line: Line, job: dict[str, Any]) -> None:
        self._line, self._job = line, job
        self._outputs: list[threading.Thread] = []
        self._terminal: int | None = None
        theirs = self._open_terminal() if job["terminals"] else {}
        for number in (0, 1, 2, *job["sockets"]):
            if number == 2 and job["merged"]:
                theirs[2] = theirs[1]
            elif number not in theirs:
                theirs[number] = self._open_stream(number)
        self.pid = os.fork()
        if not self.pid:
            self._become(theirs)
        for descriptor in set(theirs.values()):
            os.close(descriptor)

    def _open_terminal(self) -> dict[int, int]:
        self._terminal, theirs = os.openpty()
        modes = termios.tcgetattr(theirs)
        modes[tty.OFLAG] &= ~termios.OPOST  # the host's terminal does that
        termios.tcsetattr(theirs, termios.TCSANOW, modes)
        self.resize(self._job["size"])
        self._outputs.append(self._line.send_from(TERMINAL, self._terminal))
        self._line.deliver_to(TERMINAL, self._terminal, pass_end=False)
        return dict.fromkeys(self._job["terminals"], theirs)

    def _open_stream(self, number: int) -> int:
        if number > 2:
            ours, theirs = (end.detach() for end in socket.socketpair())
        elif number == 0:
            theirs, ours = os.pipe()
        else:
            ours, theirs = os.pipe()
        if number != 0:
            self._outputs.append(self._line.send_from(number, ours))
        if number not in (1, 2):
            self._line.deliver_to(number, ours)
        return theirs

    def _become(self, descriptors: dict[int, int]) -> NoReturn:
        job = self._job
        try:
            os.setsid()
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            lowest = _ABOVE_ALL + max(descriptors)
            moved = {number: fcntl.fcntl(own, fcntl.F_DUPFD_CLOEXEC, lowest) for number, own in descriptors.items()}
            for number, own in moved.items():
                os.dup2(own, number)
            if job["terminals"]:
                fcntl.ioctl(job["terminals"][0], termios.TIOCSCTTY, 0)
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
                signal.signal(number, signal.SIG_DFL)
            for number in job["ignored"]:
                signal.signal(number, signal.SIG_IGN)
            os.umask(job["umask"])
            os.chdir(job["folder"])
            os.execvpe(job["command"][0], job["command"], job["environment"])
        except OSError as error:
            os.write(2, os.fsencode(f"error: the guest cannot run {job['command'][0]}: {error}\n"))
        finally:
            os._exit(127)

    def resize(self, size: list[int]) -> None:
        """Give the terminal the host's rows and columns."""
        if self._terminal is not None:
            fcntl.ioctl(self._terminal, termios.TIOCSWINSZ, bytes(size))

    def signal(self, number: int) -> None:
        """Signal the command's process group, as the relay's was; or the job of its own that has the terminal."""
        with suppress(OSError):
            group = self.pid
            if self._terminal is not None and number in (signal.SIGINT, signal.SIGQUIT):
                group = os.tcgetpgrp(self._terminal) or group
            os.killpg(group, number)

    def wait(self) -> int:
        """Wait until it has ended and all that it wrote is with the host. Returns its status as a shell would."""
        while (ended := os.wait())[0] != self.pid:
            pass
        with suppress(ProcessLookupError):
            os.kill(-1, signal.SIGKILL)  # all that is left in this guest, which may hold the outputs open
        for output in self._outputs:
            output.join()
        os.sync()
        code = os.waitstatus_to_exitcode(ended[1])
        return 128 - code if code < 0 else code


def main() -> None:
    """Do the job in the file that is named. The relay ends the guest; if this ends first, the kernel panics."""
    if os.getpid() != 1:
        raise RuntimeError("this must be the first process of a guest kernel")
    descriptor = os.open("/dev/ttyS0", os.O_RDWR | os.O_NOCTTY)
    tty.setraw(descriptor)
    line = Line(descriptor)
    job = json.loads(Path(sys.argv[1]).read_text())
    _furnish(job)
    _put_first()
    command = _Command(line, job)
    line.say("started")

    def obey() -> None:
        for word, *details in line.messages():
            if word == "ping":
                line.say("pong")
            elif word == "signal":
                command.signal(*details)
            elif word == "resize":
                command.resize(*details)

    for work in (obey, count_stalls):
        threading.Thread(target=work, daemon=True).start()
    line.say("ended", command.wait())
    threading.Event().wait()
