"""Open vSwitch's daemons: the lab's own, or those that a user's Mininet runs on."""

from __future__ import annotations

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import PrerequisiteError
from fairmeter._programs import execute, favour, succeeds
from fairmeter.lab._machine._sandbox import SCRATCH

_PIDFD_OPEN, _PIDFD_GETFD = 434, 438  # system calls; the same numbers on every architecture
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_DEFAULT_BUFFER = 212992
_RUN_FOLDERS = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"]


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


def find_daemon() -> int:
    """The process id of the switch daemon that `ovs-vsctl` talks to."""
    folders = [os.environ["OVS_RUNDIR"]] if os.environ.get("OVS_RUNDIR") else _RUN_FOLDERS
    for folder in folders:
        with suppress(OSError, ValueError):
            pid = int(Path(folder, "ovs-vswitchd.pid").read_text())
            if Path(f"/proc/{pid}").exists():
                return pid
    raise PrerequisiteError(
        f"ovs-vswitchd is not running here (no live ovs-vswitchd.pid in {' or '.join(folders)}); "
        "try `sudo service openvswitch-switch start`, or use `fairmeter mn`, which starts its own"
    )


def widen_sockets(pid: int, bridge: str, port: int) -> int:
    """Enlarge the userspace datapath's packet sockets as far as we may. Returns the send buffer's size.

    It sends on all ports through one socket, and packets waiting in any link's queue count against that
    socket. If it fills, every port drops, so one congested link would disturb all the others.
    """
    # The socket is made on first use. Nothing takes this frame's EtherType, which is kept for experiments.
    frame = "02" + "00" * 5 + "02" + "00" * 5 + "88b5" + "00" * 46
    packet = f"in_port=controller,packet={frame},actions={port}"
    execute("ovs-ofctl", "-O", "OpenFlow13", "packet-out", bridge, packet)
    inodes = {f"socket:[{row.split()[-1]}]" for row in Path("/proc/net/packet").read_text().splitlines()[1:]}
    system_call = ctypes.CDLL(None).syscall
    process = system_call(_PIDFD_OPEN, pid, 0)
    sizes = []
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            if os.readlink(entry) in inodes and (copy := system_call(_PIDFD_GETFD, process, int(entry.name), 0)) >= 0:
                with socket.socket(fileno=copy) as packets:
                    sizes.append(enlarge_buffers(packets, 4 << 20, 512 << 20))
                    packets.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)  # spares a copy that it would discard
    if process >= 0:
        os.close(process)
    return min(sizes, default=_DEFAULT_BUFFER)


def enlarge_buffers(target: socket.socket, receive: int, send: int) -> int:
    """Set a socket's buffers, past the system's limit if we may. Returns the send buffer's size."""
    for forced, capped, size in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF, receive),
        (_SO_SNDBUFFORCE, socket.SO_SNDBUF, send),
    ):
        try:
            target.setsockopt(socket.SOL_SOCKET, forced, size)
        except PermissionError:
            target.setsockopt(socket.SOL_SOCKET, capped, size)
    return target.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
