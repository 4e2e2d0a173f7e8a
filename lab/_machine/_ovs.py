"""The lab's own Open vSwitch daemons, and the choice of their datapath."""

from __future__ import annotations

import os
import signal
import threading
import time
from pathlib import Path

from fairmeter._errors import PrerequisiteError, RunError
from fairmeter.lab._guest import in_guest
from fairmeter.lab._machine._sandbox import SCRATCH, is_real_root
from fairmeter.system.ovs import find_daemon
from fairmeter.system.programs import execute, renice, succeeds

_OLD_ENOUGH = 10.1  # seconds
_PATIENCE = 20.0  # seconds
# Milliseconds for which an unused entry stays in the datapath's cache. One that outlasted its label would turn into a
# drop, and still be that for a moment after the label is back. A transfer whose SYN meets it loses a second.
_MOST_IDLE = 1200


def choose_datapath(wanted: str) -> str:
    """`kernel` or `user`. Kernel meters need real root, not that of a user namespace."""
    if wanted == "user":
        return wanted
    if in_guest():
        return "kernel"
    trial = f"fm-{os.getpid()}"
    if is_real_root() and succeeds("ovs-dpctl", "add-dp", trial):
        execute("ovs-dpctl", "del-dp", trial)
        return "kernel"
    if wanted == "kernel":
        raise PrerequisiteError("the kernel datapath needs root and the openvswitch module; see `fairmeter doctor`")
    return "user"


def start_daemons() -> int:
    """Start the database and the switch daemon in the sandbox. Returns the latter's process id."""
    common = "--pidfile", "--detach", "--log-file", "-vconsole:emer", "-vsyslog:off"
    execute("ovsdb-tool", "create", SCRATCH / "conf.db")
    execute("ovsdb-server", SCRATCH / "conf.db", f"--remote=punix:{SCRATCH}/db.sock", *common)
    execute("ovs-vsctl", "--no-wait", "init")
    execute("ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", f"other_config:max-idle={_MOST_IDLE}")
    execute("ovs-vswitchd", *common)
    # In a guest it forwards nothing itself, and its book-keeping must not hold up the senders on the one CPU.
    renice(pid := find_daemon(), -5 if in_guest() else -20)
    _hold_while_young(pid)
    return pid


def _hold_while_young(daemon: int) -> None:
    """Pause the daemon until the kernel is ten seconds old. Whoever adds a bridge waits for it, and other work goes on.

    Until then Open vSwitch 3.1.0 counts no CPUs. A datapath that it opens so early gets no socket for a flow's first
    packet, then or later, and forwards nothing.
    """
    if (left := _OLD_ENOUGH - time.monotonic()) > 0:
        os.kill(daemon, signal.SIGSTOP)
        release = threading.Timer(left, os.kill, (daemon, signal.SIGCONT))
        release.daemon = True
        release.start()


def await_daemon() -> None:
    """In a guest, wait for the threads that handle a flow's first packets, and put them first. It needs a bridge."""
    if not in_guest():
        return
    threads, deadline = Path(f"/proc/{find_daemon()}/task"), time.monotonic() + _PATIENCE
    while not (handlers := _handlers(threads)):
        if time.monotonic() > deadline:
            raise RunError("Open vSwitch started no thread to handle the kernel's packets")
        time.sleep(0.1)
    for handler in handlers:
        renice(handler, -20)


def _handlers(threads: Path) -> list[int]:
    try:
        return [int(each.name) for each in threads.iterdir() if (each / "comm").read_text().startswith("handler")]
    except OSError:  # they are just being started anew
        return []
