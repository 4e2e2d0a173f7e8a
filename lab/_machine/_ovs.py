"""The lab's own Open vSwitch daemons, and the choice of their datapath."""

from __future__ import annotations

import os
from pathlib import Path

from fairmeter._errors import PrerequisiteError
from fairmeter._programs import execute, favour, succeeds
from fairmeter._vswitchd import find_daemon
from fairmeter.lab._machine._sandbox import SCRATCH


def choose_datapath(wanted: str) -> str:
    """`kernel` or `user`. Kernel meters need real root, not that of a user namespace."""
    if wanted == "user":
        return wanted
    real_root = Path("/proc/self/uid_map").read_text().split() == ["0", "0", "4294967295"]
    trial = f"fm-{os.getpid()}"
    if real_root and succeeds("ovs-dpctl", "add-dp", trial):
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
    execute("ovs-vswitchd", *common)
    favour(pid := find_daemon(), -20)
    return pid
