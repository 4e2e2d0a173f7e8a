"""Boots the guest kernel, and stands in on the host for its command: the terminal, streams, signals and status."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import re
import resource
import shlex
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import termios
import threading
import time
import tty
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from fairmeter._errors import FairmeterError, PrerequisiteError, RunError
from fairmeter.lab._guest._cache import BUILD_COMMAND, find_image, guest_obstacle
from fairmeter.lab._guest._image import GUEST_TIMEOUT, HOST_FACTS_VARIABLE, host_facts, shell_status
from fairmeter.lab._guest._serial import STDERR, STDIN, STDOUT, TERMINAL, GuestJob, SerialLine
from fairmeter.lab._guest._virtual_time import ClockStopped, VirtualClock
from fairmeter.system.programs import renice
from fairmeter.system.rpc import python_command

_MIN_MEMORY = 1 << 30  # bytes
_MAX_MEMORY = 8 << 30  # bytes; the guest takes only what it uses
# Kills the kernel's process group and removes its folder once the relay has gone. The kernel is several processes, and
# only the first would get a signal at its parent's death.
_CLEANUP_SCRIPT = 'read -r _; kill -s KILL -- "-$1"; rm -rf -- "$2"'
_PR_SET_CHILD_SUBREAPER = 36
_CONSOLE_LINES = 300
_CONSOLE_ERROR = re.compile(r"Error\b|Out of memory|failed|Kernel panic", re.IGNORECASE)
_CONSOLE_NOISE = re.compile(r"mmapper_init|ubd device|SELinux|winch")

_FORWARDED_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
_MAX_IN_FLIGHT = 3000  # bytes; once the guest's serial driver holds 4,096, it stops reading for good
# Touching a new page is slow in the guest, so programs should reuse the memory that they have freed.
_MALLOC_SETTINGS = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}
_TICK = 0.5  # seconds
_FOREGROUND_POLL = 0.2  # seconds
_WINSIZE_BYTES = 8


class _GuestProcess:
    """The guest kernel as a process of the host. The socket `serial` is its first serial line.

    In virtual time it has a `clock`, and `serial` carries only the guest's messages.
    """

    def __init__(self, image: Path, job: GuestJob) -> None:
        memory_folder, memory = _choose_memory()
        folder = tempfile.mkdtemp(prefix="fairmeter-guest-")
        Path(folder, "job").write_text(json.dumps(job))
        home = os.path.expanduser("~")  # where Python may have its packages
        init = ["env", f"HOME={home}", *python_command("fairmeter.lab._guest._init"), f"{folder}/job"]
        Path(folder, "init").write_bytes(os.fsencode(f"exec {shlex.join(init)}\n"))
        self.serial, guest_end = socket.socketpair()
        self.clock: VirtualClock | None = None
        descriptors = [guest_end.fileno()]
        clock_arguments = [f"ssl0=fd:{guest_end.fileno()}"]
        if job["seed"] is not None:
            # The kernel's own standard output is its console, so it gets copies. `_init` relies on this order.
            self.clock = VirtualClock(job["seed"], [*descriptors, os.dup(STDOUT), os.dup(STDERR), *job["sockets"]])
            descriptors = self.clock.descriptors
            clock_arguments = self.clock.kernel_arguments
        arguments = [
            *(f"mem={memory >> 20}M", f"uml_dir={folder}", "quiet", "dummy.numdummies=0", "ifb.numifbs=0"),
            *("root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro"),
            *("console=tty0", "con=null", "con0=null,fd:1", "ssl=null"),
            *clock_arguments,
            *("init=/bin/sh", "--", f'"{folder}/init"'),
        ]
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a panic would dump all its memory
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # a container may have no other reaper
        self._cpu_lock = _pin_to_free_cpu()
        with guest_end:
            self._process = subprocess.Popen(
                [image, *arguments],
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={"TMPDIR": memory_folder, "HOME": folder},
                start_new_session=True,
            )
        self._cleanup = subprocess.Popen(
            ["/bin/sh", "-c", _CLEANUP_SCRIPT, "sh", str(self._process.pid), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if not self.clock:
            niceness = os.nice(0)
            renice(self._process.pid, niceness if niceness > 0 else -20)  # all the lab's timing depends on this one CPU
        self._console: deque[str] = deque(maxlen=_CONSOLE_LINES)
        self._console_reader = threading.Thread(target=self._read_console, daemon=True)
        self._console_reader.start()

    def has_ended(self) -> bool:
        """Return whether the kernel has exited. It is not reaped until `close`, so its id cannot be reused."""
        return os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None

    def check_clock(self, seconds: float) -> None:
        """Raise `ClockStopped` if the clock is virtual and has stopped. `seconds` have passed since the last check."""
        if self.clock:
            self.clock.check(self._process.pid, seconds)

    def close(self) -> None:
        """Kill the kernel, and reap all its processes."""
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._cleanup.communicate()
        self._process.wait()
        with suppress(ChildProcessError):
            while True:
                os.wait()
        self._console_reader.join(timeout=1)

    def console_error(self) -> str:
        """Return the first error on the console, or else its last line. Call it after `close`."""
        lines = [line for line in self._console if line and not _CONSOLE_NOISE.search(line)]
        errors = [line for line in lines if _CONSOLE_ERROR.search(line)]
        if errors:
            return errors[0]
        return lines[-1] if lines else ""

    def _read_console(self) -> None:
        assert self._process.stdout
        for line in self._process.stdout:
            self._console.append(line.decode(errors="replace").strip())


def _pin_to_free_cpu() -> socket.socket:
    """Pin this process and its children to a CPU that no other guest has, if there is one, and return the lock on it.

    A guest's system call passes between two of the host's processes, which is far quicker on one CPU than across two.
    The lock is a name in the abstract socket namespace, and lasts as long as the socket.
    """
    lock = socket.socket(socket.AF_UNIX)
    current = ctypes.CDLL(None).sched_getcpu()
    for cpu in sorted(os.sched_getaffinity(0), key=lambda cpu: cpu != current):
        with suppress(OSError):
            lock.bind(f"\0fairmeter-guest-{cpu}")
            os.sched_setaffinity(0, {cpu})
            break
    return lock


def _choose_memory() -> tuple[str, int]:
    """Return a folder for the file that is the guest's memory, in RAM if possible, and that file's size in bytes."""
    host_memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for folder in ("/dev/shm", tempfile.gettempdir(), "/var/tmp"):
        with suppress(OSError):
            free = shutil.disk_usage(folder).free
            noexec = os.statvfs(folder).f_flag & os.ST_NOEXEC
            if free >= _MIN_MEMORY and os.access(folder, os.W_OK) and not noexec:
                return folder, min(_MAX_MEMORY, host_memory // 2, free)
    raise PrerequisiteError(
        "the guest kernel keeps its memory in a folder that has 1 GB free and is not mounted noexec; set TMPDIR to one"
    )


class _HostTerminal:
    """The caller's terminal, if there is one. The guest's edits and echoes lines; this one still makes signals."""

    def __init__(self) -> None:
        self.descriptors = [number for number in (STDIN, STDOUT, STDERR) if os.isatty(number)]
        self._saved_modes: list[Any] | None = None

    def window_size(self) -> list[int]:
        """Return the bytes of its `struct winsize`, or zeros."""
        size = bytes(_WINSIZE_BYTES)
        with suppress(OSError, IndexError):
            size = fcntl.ioctl(self.descriptors[0], termios.TIOCGWINSZ, size)
        return list(size)

    def wait_for_foreground(self) -> bool:
        """Wait while another job has the keyboard, and return whether one had it."""
        if not _in_background():
            return False
        while _in_background():
            time.sleep(_FOREGROUND_POLL)
        self.set_cbreak()
        return True

    def set_cbreak(self) -> None:
        """Have the terminal pass keys on as they are typed, without echo."""
        if STDIN not in self.descriptors or _in_background():
            return
        with suppress(termios.error):
            if self._saved_modes is None:
                self._saved_modes = termios.tcgetattr(STDIN)
            modes = termios.tcgetattr(STDIN)
            modes[tty.IFLAG] &= ~termios.ICRNL
            modes[tty.LFLAG] &= ~(termios.ICANON | termios.ECHO | termios.IEXTEN)
            modes[tty.CC][termios.VMIN] = 1
            modes[tty.CC][termios.VTIME] = 0
            termios.tcsetattr(STDIN, termios.TCSANOW, modes)

    def restore(self) -> None:
        """Undo `set_cbreak`."""
        if self._saved_modes and not _in_background():
            with suppress(termios.error):
                termios.tcsetattr(STDIN, termios.TCSANOW, self._saved_modes)


def _in_background() -> bool:
    with suppress(OSError):  # standard input is no terminal, or not our controlling one, or closed
        return os.tcgetpgrp(STDIN) != os.getpgrp()
    return False


class _Relay:
    """Runs one command in a guest. Signals on the host and messages from the guest join one queue of events."""

    def __init__(self, parent: int, sockets: list[int], seed: int | None) -> None:
        self._seed = seed
        self._parent = parent
        self._sockets = sockets
        self._terminal = _HostTerminal()
        self._events: SimpleQueue[Sequence[Any]] = SimpleQueue()
        self._started = False
        self._ignored_signals = [
            int(number) for number in _FORWARDED_SIGNALS if signal.getsignal(number) == signal.SIG_IGN
        ]
        for number in (*_FORWARDED_SIGNALS, signal.SIGWINCH, signal.SIGCONT):
            signal.signal(number, lambda number, _: self._events.put(["signal", number]))
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # in the background, input waits but the command runs on

    def run(self, command: list[str], writable: Sequence[str]) -> int:
        """Boot a guest, run the command in it, end the guest, and return the command's status."""
        image = find_image()
        if not image:
            raise PrerequisiteError(guest_obstacle() or f"the guest kernel is not built yet; run `{BUILD_COMMAND}`")
        guest = _GuestProcess(image, self._job(command, writable))
        input_streams = 1 + len(self._sockets)
        line = SerialLine(guest.serial.fileno(), chunk_bytes=_MAX_IN_FLIGHT // input_streams)
        if not guest.clock:
            self._start_output(line)
        threading.Thread(target=self._queue_messages, args=[line], daemon=True).start()
        try:
            try:
                return self._handle_events(guest, line)
            finally:
                self._terminal.restore()
                guest.close()
        except ClockStopped:
            raise
        except RunError as error:
            details = guest.console_error()
            raise RunError(f"{error}: {details}" if details else error) from None

    def _queue_messages(self, line: SerialLine) -> None:
        for message in line.messages():
            self._events.put(message)
        self._events.put(["gone"])

    def _next_event(self, guest: _GuestProcess) -> Sequence[Any]:
        try:
            return self._events.get(timeout=_TICK)
        except Empty:
            return ["gone"] if guest.has_ended() else ["tick"]

    def _handle_events(self, guest: _GuestProcess, line: SerialLine) -> int:
        """Return the command's status once it has ended. Raises `RunError` if the guest fails."""
        silence = 0.0  # seconds, counted in ticks so that time spent suspended does not count
        while os.getppid() == self._parent:
            match self._next_event(guest):
                case ["started"]:
                    self._started = True
                    silence = 0.0
                    if not guest.clock:
                        self._start_input(line)
                case ["ended", status]:
                    return int(status)
                case ["gone"]:
                    failure = "crashed" if self._started else "failed to boot"
                    raise RunError(f"the guest kernel {failure}")
                case ["signal", _] if self._started and guest.clock:
                    pass  # nothing may interrupt that guest; its lab ends when the caller closes the socket
                case ["signal", number] if number in _FORWARDED_SIGNALS:
                    if not self._started:
                        return shell_status(-number)
                    line.send_message("signal", number)
                case ["signal", _] if self._started:  # SIGWINCH or SIGCONT
                    self._terminal.set_cbreak()  # a shell resets it while we are suspended
                    line.send_message("resize", self._terminal.window_size())
                case ["pong"]:
                    silence = 0.0
                case ["tick"] if guest.clock:
                    guest.check_clock(_TICK)
                case ["tick"]:
                    if self._started and not silence:
                        line.send_message("ping")
                    silence += _TICK
                    if silence >= GUEST_TIMEOUT:
                        failure = "did not answer for" if self._started else "did not boot within"
                        raise RunError(f"the guest kernel {failure} {GUEST_TIMEOUT} s")
        return 1

    def _start_output(self, line: SerialLine) -> None:
        for number in (STDOUT, STDERR):
            line.deliver_to(number, number, pass_eof=False)  # they stay open for the relay's own errors
        for number in self._sockets:
            line.deliver_to(number, number)
        if self._terminal.descriptors:
            line.deliver_to(TERMINAL, self._terminal.descriptors[-1], pass_eof=False)

    def _start_input(self, line: SerialLine) -> None:
        self._terminal.set_cbreak()
        stream = TERMINAL if STDIN in self._terminal.descriptors else STDIN
        line.send_from(stream, STDIN, retry=self._terminal.wait_for_foreground)
        for number in self._sockets:
            line.send_from(number, number)

    def _job(self, command: list[str], writable: Sequence[str]) -> GuestJob:
        umask = os.umask(0)  # the only way to read it
        os.umask(umask)
        environment = {**_MALLOC_SETTINGS, **os.environ, HOST_FACTS_VARIABLE: json.dumps(host_facts())}
        if self._seed is not None:
            environment["PYTHONHASHSEED"] = "0"
        return GuestJob(
            command=command,
            environment=environment,
            cwd=os.getcwd(),
            umask=umask,
            hostname=os.uname().nodename,
            writable=_folders_to_mount([os.getcwd(), tempfile.gettempdir(), *writable]),
            ignored_signals=self._ignored_signals,
            sockets=self._sockets,
            terminals=self._terminal.descriptors,
            window_size=self._terminal.window_size(),
            stderr_is_stdout=os.path.sameopenfile(STDOUT, STDERR),
            seed=self._seed,
        )


def _folders_to_mount(paths: Sequence[str]) -> list[str]:
    """Return the existing folders in which the paths can be written or made, without any that another contains."""
    folders = set()
    for path in paths:
        folder = Path(path).resolve()
        while not folder.is_dir():
            folder = folder.parent
        folders.add(folder)
    return [str(folder) for folder in folders if not folders.intersection(folder.parents)]


def _inherited_sockets() -> list[int]:
    sockets = []
    for number in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError):  # the listing's own descriptor is closed by now
            if number > STDERR and stat.S_ISSOCK(os.fstat(number).st_mode):
                sockets.append(number)
    return sockets


def main() -> None:
    """Run the relay. The arguments are those that `guest_command` gives, and then the command."""
    parent, writable, seed, *command = sys.argv[1:]
    sockets = _inherited_sockets()
    try:
        status = _Relay(int(parent), sockets, json.loads(seed)).run(command, json.loads(writable))
    except (FairmeterError, OSError) as error:
        message = error if isinstance(error, FairmeterError) else f"the guest kernel cannot start: {error}"
        # A caller that talks to the command through a socket makes its own error of our last line.
        print(message if sockets else f"error: {message}", file=sys.stderr, flush=True)
        status = 2 if isinstance(error, PrerequisiteError) else 1
    os._exit(status)  # threads may be waiting for input
