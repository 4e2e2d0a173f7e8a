"""The guest's first process. It sets up the guest, runs the relay's job, and counts the time for which it stalls."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import signal
import socket
import struct
import sys
import termios
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from fairmeter.lab._guest._image import STALL_FILE, wait_reaping
from fairmeter.lab._guest._serial import STDERR, STDIN, STDOUT, TERMINAL, GuestJob, SerialLine
from fairmeter.lab._guest._virtual_time import open_host_file, restart_random_numbers

_FILE_SYSTEMS = {"/proc": "proc", "/sys": "sysfs", "/run": "tmpfs", "/dev/shm": "tmpfs", "/dev/pts": "devpts"}
_MS_REMOUNT = 32
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_SPARE_DESCRIPTORS = 256  # from here on, none is in the way of those that the command inherits
_CANNOT_RUN = 127  # the exit status, as in a shell
_LINE_INDEX = 0  # among the host's files, in virtual time
_STALL_TICK = 0.02  # seconds
_MIN_STALL = 0.01  # seconds by which a tick must be late


def _mount(kind: str, target: str, options: str = "", flags: int = 0) -> None:
    """Mount a file system. The program `mount` would take a tenth of a second to start."""
    os.makedirs(target, exist_ok=True)
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(kind.encode(), os.fsencode(target), kind.encode(), ctypes.c_ulong(flags), os.fsencode(options)):
        errno = ctypes.get_errno()
        raise OSError(errno, f"cannot mount {kind} on {target}: {os.strerror(errno)}")


def _set_up_guest(job: GuestJob) -> None:
    for target, kind in _FILE_SYSTEMS.items():
        _mount(kind, target)
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        os.symlink(f"/proc/self/fd/{descriptor}", f"/dev/{name}")
    os.symlink("/proc/self/fd", "/dev/fd")
    for folder in job["writable"]:
        _mount("hostfs", folder, options=folder, flags=_MS_REMOUNT if folder == "/" else 0)
    socket.sethostname(job["hostname"])
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def _raise_priorities() -> None:
    """Raise the priority of this process and of ksoftirqd, so that a busy guest still answers and moves packets.

    ksoftirqd does not get the highest, or a flood would stop the lab.
    """
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "comm").read_text().startswith("ksoftirqd"):
                os.setpriority(os.PRIO_PROCESS, int(process.name), -10)


def _count_stalls() -> NoReturn:
    """Keep the total for `stalled_seconds`. This process has the highest priority, so only a stall makes it late."""
    file = os.open(STALL_FILE, os.O_WRONLY | os.O_CREAT)
    total = 0.0
    previous = time.monotonic()
    while True:
        time.sleep(_STALL_TICK)
        now = time.monotonic()
        lateness = now - previous - _STALL_TICK
        if lateness > _MIN_STALL:
            total += lateness
            os.pwrite(file, f"{total:16.3f}".encode(), 0)
        previous = now


class _GuestCommand:
    """The job's running command, with its descriptors joined to the serial line or, in virtual time, to the host's."""

    def __init__(self, line: SerialLine, job: GuestJob) -> None:
        self._line = line
        self._job = job
        self._output_threads: list[threading.Thread] = []
        self._pty: int | None = None
        child_ends = self._open_streams() if job["seed"] is None else self._open_host_files()
        self._pid = os.fork()
        if self._pid == 0:
            self._exec(child_ends)
        for descriptor in set(child_ends.values()):
            os.close(descriptor)

    def obey_relay(self) -> None:
        """Act on the relay's messages, until it closes the line."""
        for name, *arguments in self._line.messages():
            if name == "ping":
                self._line.send_message("pong")
            elif name == "signal":
                self._signal(*arguments)
            elif name == "resize":
                self._resize(*arguments)

    def wait(self) -> int:
        """Wait until the command has ended and all its output is with the host, and return its status."""
        status = wait_reaping(self._pid)
        with suppress(ProcessLookupError):
            os.kill(-1, signal.SIGKILL)  # all that is left in this guest, which may hold the outputs open
        for thread in self._output_threads:
            thread.join()
        os.sync()
        return status

    def _open_streams(self) -> dict[int, int]:
        """Return the command's end of the stream for each of its descriptors."""
        child_ends = self._open_terminal() if self._job["terminals"] else {}
        for number in (STDIN, STDOUT, STDERR, *self._job["sockets"]):
            if number == STDERR and self._job["stderr_is_stdout"]:
                child_ends[STDERR] = child_ends[STDOUT]
            elif number not in child_ends:
                child_ends[number] = self._open_stream(number)
        return child_ends

    def _open_host_files(self) -> dict[int, int]:
        """Return the host's file for each of the command's descriptors. It gets no input and no terminal."""
        numbers = STDOUT, STDERR, *self._job["sockets"]
        child_ends = {number: open_host_file(index) for index, number in enumerate(numbers, _LINE_INDEX + 1)}
        return child_ends | {STDIN: os.open(os.devnull, os.O_RDONLY)}

    def _open_terminal(self) -> dict[int, int]:
        """Open a pseudo-terminal, and return the command's end of it for each descriptor that is to have it."""
        self._pty, child_end = os.openpty()
        modes = termios.tcgetattr(child_end)
        modes[tty.OFLAG] &= ~termios.OPOST  # the host's terminal does that
        termios.tcsetattr(child_end, termios.TCSANOW, modes)
        self._resize(self._job["window_size"])
        self._output_threads.append(self._line.send_from(TERMINAL, self._pty))
        self._line.deliver_to(TERMINAL, self._pty, pass_eof=False)
        return dict.fromkeys(self._job["terminals"], child_end)

    def _open_stream(self, number: int) -> int:
        """Open a pipe or a socket for the command's descriptor `number`, and return the command's end."""
        if number == STDIN:
            child_end, parent_end = os.pipe()
        elif number in (STDOUT, STDERR):
            parent_end, child_end = os.pipe()
        else:
            parent_end, child_end = (end.detach() for end in socket.socketpair())
        if number != STDIN:
            self._output_threads.append(self._line.send_from(number, parent_end))
        if number not in (STDOUT, STDERR):
            self._line.deliver_to(number, parent_end)
        return child_end

    def _exec(self, child_ends: dict[int, int]) -> NoReturn:
        job = self._job
        try:
            os.setsid()
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            spare = _SPARE_DESCRIPTORS + max(child_ends)
            moved = {number: fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, spare) for number, end in child_ends.items()}
            for number, end in moved.items():
                os.dup2(end, number)
            if self._pty is not None:
                fcntl.ioctl(job["terminals"][0], termios.TIOCSCTTY, 0)
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
                signal.signal(number, signal.SIG_DFL)
            for number in job["ignored_signals"]:
                signal.signal(number, signal.SIG_IGN)
            os.umask(job["umask"])
            os.chdir(job["cwd"])
            os.execvpe(job["command"][0], job["command"], job["environment"])
        except OSError as error:
            os.write(STDERR, os.fsencode(f"error: the guest cannot run {job['command'][0]}: {error}\n"))
        finally:
            os._exit(_CANNOT_RUN)

    def _resize(self, window_size: list[int]) -> None:
        if self._pty is not None:
            fcntl.ioctl(self._pty, termios.TIOCSWINSZ, bytes(window_size))

    def _signal(self, number: int) -> None:
        """Signal the command's process group. A signal from the keyboard goes to the terminal's foreground group."""
        with suppress(OSError):
            group = self._pid
            if self._pty is not None and number in (signal.SIGINT, signal.SIGQUIT):
                foreground = os.tcgetpgrp(self._pty)
                if foreground:
                    group = foreground
            os.killpg(group, number)


def main() -> None:
    """Run the job in the file that the argument names."""
    if os.getpid() != 1:
        raise RuntimeError("this must be the first process of a guest kernel")
    job: GuestJob = json.loads(Path(sys.argv[1]).read_text())
    if job["seed"] is None:
        descriptor = os.open("/dev/ttyS0", os.O_RDWR | os.O_NOCTTY)
        tty.setraw(descriptor)
    else:
        descriptor = open_host_file(_LINE_INDEX)
    line = SerialLine(descriptor)
    _set_up_guest(job)
    _raise_priorities()
    if job["seed"] is not None:
        restart_random_numbers(job["seed"])
    command = _GuestCommand(line, job)
    line.send_message("started")
    if job["seed"] is None:
        threading.Thread(target=command.obey_relay, daemon=True).start()
        threading.Thread(target=_count_stalls, daemon=True).start()
    line.send_message("ended", command.wait())
    threading.Event().wait()  # the relay ends the guest; if this process ended first, the kernel would panic
