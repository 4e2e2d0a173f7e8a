"""Virtual time: boots a guest in it, holds its clock between calls, and notices when that clock has stopped.

A guest's virtual clock stands still while anything computes, and jumps to the next timer when all is idle. So the guest
must never idle while it waits for the host, and the host must never interrupt it. It has no serial line. The command's
descriptors are devices (`host_io.c`), whose input and output block the whole kernel and take no virtual time.
"""

from __future__ import annotations

import ctypes
import fcntl
import mmap
import os
import re
import stat
import struct
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NoReturn

from fairmeter._errors import RunError
from fairmeter.lab._guest._image import GUEST_TIMEOUT
from fairmeter.system.rpc import Call, Reply, reply_to
from fairmeter.system.watchdog import _POLICY_THREAD, POLICY_TIMEOUT

# These are as in host_io.c.
_HOST_IO_MAJOR = 240
_HOST_IO_WAIT = 0x66F0
_STATUS = struct.Struct("QQ16s")  # the time in ns, whether the kernel waits for the host, and the running process

_BOOT_TIME_NS = 1_577_836_800 * 10**9  # 2020-01-01; programs seed their random numbers with the date
_SEED_FILE = Path("/sys/module/random/parameters/seed")
_ADDR_NO_RANDOMIZE = 0x40000
_CALL_POLL = 0.05  # virtual seconds between looks for another thread's call, while one is under way
_NEXT_CALL_WAIT_MS = 200  # of real time, for which a reply holds the clock though another call is under way
# Reading the clock advances it a little. A loop that does only that makes it crawl, and so does honest work such as
# importing, so that is given longer.
_MAX_SYSTEM_CALL_NS = 32
_CRAWL_FACTOR = 4
_STATE, _GROUP, _UTIME, _STIME = 0, 2, 11, 12  # fields of /proc/PID/stat, counted from the one after the name


class ClockStopped(RunError):
    """The guest's clock no longer advances."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the virtual clock has stopped: {cause}")


def _kernel_seed(seed: int) -> int:
    return (2 * seed + 1) % 2**64  # never zero, which means no seed


# On the host.


class VirtualClock:
    """The host's side of one guest's clock. Make it in the process that starts the kernel.

    Args:
        seed: decides all the guest's random numbers.
        host_files: the descriptors that the guest may open with `open_host_file`.
    """

    def __init__(self, seed: int, host_files: Sequence[int]) -> None:
        # Where the host puts the kernel's heap decides the sizes of its tables. A container may refuse this.
        ctypes.CDLL(None).personality(_ADDR_NO_RANDOMIZE)
        status_file = os.memfd_create("fairmeter-clock")
        os.ftruncate(status_file, mmap.PAGESIZE)
        self._status = mmap.mmap(status_file, mmap.PAGESIZE, prot=mmap.PROT_READ)
        self._time = 0
        self._system_calls = 0
        self._in_policy = False
        self._busy_seconds = 0.0  # since the guest last waited
        self._stopped_seconds = 0.0  # since its clock last moved at all
        self._cpu_seconds: float | None = None
        self.descriptors = [*host_files, status_file]  # which the kernel must inherit
        self.kernel_arguments = [
            *("time-travel=inf-cpu", f"time-travel-start={_BOOT_TIME_NS}", "norandmaps"),
            f"random.seed={_kernel_seed(seed)}",
            f"fairmeter.fds={','.join(map(str, host_files))}",
            f"fairmeter.status_fd={status_file}",
        ]

    def check(self, kernel: int, seconds: float) -> None:
        """Raise `ClockStopped` if the clock has stood still for too long, without being held.

        While the guest can run, only its CPU time counts, so a busy host does not look like a stopped clock.

        Args:
            kernel: the id of the kernel's process, which leads its process group.
            seconds: the real time since the last check.
        """
        time, waits_for_host, raw_name = _STATUS.unpack_from(self._status)
        system_calls = _context_switches(kernel)
        advance = time - self._time
        has_waited = advance > _MAX_SYSTEM_CALL_NS * (system_calls - self._system_calls)
        self._time, self._system_calls = time, system_calls
        name = raw_name.partition(b"\0")[0].decode(errors="replace")
        in_policy = name == _POLICY_THREAD
        was_in_policy, self._in_policy = self._in_policy, in_policy
        if has_waited or waits_for_host or in_policy != was_in_policy:
            self._stopped_seconds = self._busy_seconds = 0.0
            self._cpu_seconds = None
            return
        cpu_seconds, runnable = _activity_of(kernel)
        if runnable:
            seconds = 0.0 if self._cpu_seconds is None else max(0.0, cpu_seconds - self._cpu_seconds)
        self._cpu_seconds = cpu_seconds
        self._busy_seconds += seconds
        self._stopped_seconds = 0.0 if advance else self._stopped_seconds + seconds

        if not (runnable and name):
            if self._stopped_seconds >= GUEST_TIMEOUT:
                raise ClockStopped(f"the guest kernel did nothing for {GUEST_TIMEOUT} s")
        elif in_policy:
            if self._busy_seconds >= POLICY_TIMEOUT:
                raise ClockStopped(f"the policy computed for {POLICY_TIMEOUT:g} s")
        elif self._stopped_seconds >= GUEST_TIMEOUT or self._busy_seconds >= _CRAWL_FACTOR * GUEST_TIMEOUT:
            raise ClockStopped(
                f"the program {name!r} computed for {self._busy_seconds:.0f} s and never waited. Virtual time passes "
                "only while programs wait, so a busy loop needs a sleep in it, or --clock real"
            )


def _context_switches(kernel: int) -> int:
    """Return how often the kernel has waited for the host. It does so at least once for each system call."""
    with suppress(OSError):  # it has ended
        if found := re.search(r"^voluntary_ctxt_switches:\s*(\d+)", Path(f"/proc/{kernel}/status").read_text(), re.M):
            return int(found[1])
    return 0


def _activity_of(group: int) -> tuple[float, bool]:
    """Return the CPU seconds of a process group, and whether one of its processes can run or waits for the disk."""
    ticks = 0
    runnable = False
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # the process has ended
            fields = file.read_bytes().rpartition(b")")[2].split()
            if fields and int(fields[_GROUP]) == group:
                ticks += int(fields[_UTIME]) + int(fields[_STIME])
                runnable = runnable or fields[_STATE] in (b"R", b"D")
    return ticks / os.sysconf("SC_CLK_TCK"), runnable


# In the guest.


def restart_random_numbers(seed: int) -> None:
    """Seed the kernel again, so that what follows does not depend on how many numbers were drawn before."""
    _SEED_FILE.write_text(str(_kernel_seed(~seed)))


def open_host_file(index: int) -> int:
    """Open one of the `host_files` of the guest's `VirtualClock`, and return the descriptor."""
    path = f"/dev/fairmeter-host{index}"
    os.mknod(path, stat.S_IFCHR | 0o600, os.makedev(_HOST_IO_MAJOR, index))
    return os.open(path, os.O_RDWR)


def is_host_file(descriptor: int) -> bool:
    """Return whether a descriptor came from `open_host_file`."""
    status = os.fstat(descriptor)
    return stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == _HOST_IO_MAJOR


def serve_holding_clock(target: object) -> NoReturn:
    """Do as `rpc.serve`, but let time pass only while a call is under way."""
    descriptor = int(sys.argv[1])
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    replies: SimpleQueue[Reply] = SimpleQueue()

    def answer(call: Call) -> None:
        replies.put(reply_to(call, target))

    under_way = 0
    wait_ms = 0
    with suppress(EOFError, OSError):
        while True:
            if not under_way or fcntl.ioctl(descriptor, _HOST_IO_WAIT, wait_ms):
                call = connection.recv()  # the kernel, and so the clock, stands still until there is one
                threading.Thread(target=answer, args=[call], daemon=True).start()
                under_way += 1
            try:
                connection.send(replies.get(timeout=_CALL_POLL))
            except Empty:
                wait_ms = 0
            else:
                under_way -= 1
                wait_ms = _NEXT_CALL_WAIT_MS
    os._exit(0)
