"""Starts a lab's own Open vSwitch daemons, and chooses their datapath."""

from __future__ import annotations

import os
import signal
import threading
import time
from pathlib import Path

from fairmeter._errors import PrerequisiteError, RunError
from fairmeter.lab._guest._image import in_guest
from fairmeter.lab._machine._sandbox import SCRATCH, is_real_root
from fairmeter.system import ovs
from fairmeter.system.programs import execute, renice

_MIN_UPTIME = 10.1  # seconds
_HANDLER_TIMEOUT = 20.0  # seconds
_POLL_INTERVAL = 0.1  # seconds
# How long an unused entry stays in the datapath's cache. One that outlasted its label would turn into a drop, and
# still be that for a moment after the label is back. A transfer whose SYN meets it loses a second.
_MAX_IDLE_MS = 1200


def choose_datapath(wanted: str) -> str:
    """Return `kernel` or `user` for the setting `wanted`, which may also be `auto`."""
    if wanted == "user":
        return "user"
    if in_guest() or _has_kernel_datapath():
        return "kernel"
    if wanted == "kernel":
        raise PrerequisiteError("the kernel datapath needs root and the openvswitch module; see `fairmeter doctor`")
    return "user"


def _has_kernel_datapath() -> bool:
    if not is_real_root():  # the root of a user namespace may not add the kernel's meters
        return False
    name = f"fm-{os.getpid()}"
    try:
        ovs.dpctl("add-dp", name)
    except RunError:
        return False
    ovs.dpctl("del-dp", name)
    return True


def start_daemons() -> int:
    """Start `ovsdb-server` and `ovs-vswitchd` in the sandbox, and return the process id of the latter."""
    options = "--pidfile", "--detach", "--log-file", "-vconsole:emer", "-vsyslog:off"
    database = SCRATCH / "conf.db"
    execute("ovsdb-tool", "create", database)
    execute("ovsdb-server", database, f"--remote=punix:{SCRATCH}/db.sock", *options)
    ovs.vsctl("--no-wait", "init")
    ovs.vsctl("--no-wait", "set", "Open_vSwitch", ".", f"other_config:max-idle={_MAX_IDLE_MS}")
    execute("ovs-vswitchd", *options)
    pid = ovs.find_daemon()
    # In a guest it forwards nothing itself, and its book-keeping must not hold up the senders on the one CPU.
    renice(pid, -5 if in_guest() else -20)
    _pause_until_min_uptime(pid)
    return pid


def _pause_until_min_uptime(pid: int) -> None:
    """Pause `ovs-vswitchd` until the kernel is ten seconds old. Only whoever adds a bridge has to wait for it.

    Until then Open vSwitch 3.1.0 counts no CPUs. A datapath that it opens so early gets no socket for upcalls, then or
    later, and forwards nothing.
    """
    remaining = _MIN_UPTIME - time.monotonic()
    if remaining > 0:
        os.kill(pid, signal.SIGSTOP)
        timer = threading.Timer(remaining, os.kill, (pid, signal.SIGCONT))
        timer.daemon = True
        timer.start()


def wait_for_upcall_handlers() -> None:
    """In a guest, wait for the upcall handlers of `ovs-vswitchd`, and raise their priority. There must be a bridge."""
    if not in_guest():
        return
    pid = ovs.find_daemon()
    deadline = time.monotonic() + _HANDLER_TIMEOUT
    while not (handlers := _handler_threads(pid)):
        if time.monotonic() > deadline:
            raise RunError("Open vSwitch started no thread to handle the kernel's packets")
        time.sleep(_POLL_INTERVAL)
    for handler in handlers:
        renice(handler, -20)


def _handler_threads(pid: int) -> list[int]:
    try:
        threads = Path(f"/proc/{pid}/task").iterdir()
        return [int(thread.name) for thread in threads if (thread / "comm").read_text().startswith("handler")]
    except OSError:  # they are being restarted
        return []
