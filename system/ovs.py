"""Open vSwitch: the wrappers of its commands, its running daemon, and the sockets of its userspace datapath."""

from __future__ import annotations

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

from fairmeter._errors import FairmeterError, PrerequisiteError
from fairmeter.system.programs import execute

_PIDFD_OPEN, _PIDFD_GETFD = 434, 438  # system calls; the same numbers on every architecture
_SYSTEM_CALL = ctypes.CDLL(None).syscall
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_ETH_P_ALL = "0003"  # as /proc/net/packet writes it
_DEFAULT_BUFFER = 212992  # bytes, of a Linux socket
_RECEIVE_BUFFER = 4 << 20
_SEND_BUFFER = 512 << 20
_RUN_FOLDERS = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"]
_PACKET_CHARGE = 2304  # bytes that the kernel charges a socket for a full frame


def vsctl(*arguments: object, timeout: int = 60) -> str:
    """Run `ovs-vsctl` and return its output. It gives up after `timeout` seconds without the database."""
    return execute("ovs-vsctl", f"--timeout={timeout}", *arguments, timeout=timeout + 5)


def ofctl(*arguments: object) -> str:
    """Run `ovs-ofctl` with OpenFlow 1.3 and return its output."""
    return execute("ovs-ofctl", "-O", "OpenFlow13", *arguments)


def dpctl(*arguments: object) -> str:
    """Run `ovs-dpctl` and return its output."""
    return execute("ovs-dpctl", *arguments)


def find_daemon() -> int:
    """Return the process id of the `ovs-vswitchd` that `ovs-vsctl` talks to."""
    return daemon_folder()[1]


def daemon_folder() -> tuple[Path, int]:
    """Return the run directory of `ovs-vswitchd`, which holds its sockets, and its process id."""
    folders = [os.environ["OVS_RUNDIR"]] if os.environ.get("OVS_RUNDIR") else _RUN_FOLDERS
    for folder in folders:
        with suppress(OSError, ValueError):
            pid = int(Path(folder, "ovs-vswitchd.pid").read_text())
            if Path(f"/proc/{pid}").exists():
                return Path(folder), pid
    raise PrerequisiteError(
        f"ovs-vswitchd is not running here (no live ovs-vswitchd.pid in {' or '.join(folders)}); "
        "try `sudo service openvswitch-switch start`, or use `fairmeter mn`, which starts its own"
    )


def database_cell(cell: Any) -> Any:
    """Convert a value in OVSDB's JSON notation into a plain one. OVSDB writes a set of one member bare."""
    match cell:
        case ["uuid", uuid]:
            return uuid
        case ["set", items]:
            return [database_cell(item) for item in items]
        case ["map", pairs]:
            return {key: database_cell(value) for key, value in pairs}
    return cell


def members(cell: Any) -> list[Any]:
    """Return the members of a converted OVSDB set, which may be a bare value."""
    return cell if isinstance(cell, list) else [cell]


def queued_packet_limit(bridge: str, port: int) -> int | None:
    """Enlarge the datapath's send buffer, and return how many packets all qdiscs may hold together.

    Returns None on the kernel datapath, which has no such limit. `port` is any port of `bridge`.
    """
    try:
        if vsctl("get", "Bridge", bridge, "datapath_type", timeout=5).strip() != "netdev":
            return None
        return _widen_sockets(find_daemon(), bridge, port) // _PACKET_CHARGE
    except (FairmeterError, OSError):  # without the right to ask, the datapath shows in its packet sockets
        sockets = Path("/proc/net/packet").read_text().splitlines()[1:]
        is_userspace = any(row.split()[3] == _ETH_P_ALL for row in sockets)
        return _DEFAULT_BUFFER // _PACKET_CHARGE if is_userspace else None


def _widen_sockets(pid: int, bridge: str, port: int) -> int:
    """Enlarge the userspace datapath's packet sockets as far as we may. Returns the send buffer's size.

    It sends on all ports through one socket, and packets waiting in any link's queue count against that
    socket. If it fills, every port drops, so one congested link would disturb all the others.
    """
    # The socket is made on first use. Nothing takes this frame's EtherType, which is kept for experiments.
    frame = "02" + "00" * 5 + "02" + "00" * 5 + "88b5" + "00" * 46
    packet = f"in_port=controller,packet={frame},actions={port}"
    ofctl("packet-out", bridge, packet)
    inodes = {f"socket:[{row.split()[-1]}]" for row in Path("/proc/net/packet").read_text().splitlines()[1:]}
    sizes = []
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            if os.readlink(entry) in inodes:
                with duplicate_socket(pid, int(entry.name)) as packets:
                    sizes.append(enlarge_buffers(packets, _RECEIVE_BUFFER, _SEND_BUFFER))
                    packets.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)  # spares a copy that it would discard
    return min(sizes, default=_DEFAULT_BUFFER)


def duplicate_socket(pid: int, descriptor: int) -> socket.socket:
    """Duplicate a socket of another process. Raises `OSError` if it is no socket, or if we may not have it."""
    process = _SYSTEM_CALL(_PIDFD_OPEN, pid, 0)
    if process < 0:
        raise ProcessLookupError(pid)
    copy = _SYSTEM_CALL(_PIDFD_GETFD, process, descriptor, 0)
    os.close(process)
    if copy < 0:
        raise PermissionError(pid)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise


def force_buffers(target: socket.socket, size: int) -> None:
    """Set both of a socket's buffers past the system's limit. Raises `PermissionError` unless we are root."""
    for option in (_SO_RCVBUFFORCE, _SO_SNDBUFFORCE):
        target.setsockopt(socket.SOL_SOCKET, option, size)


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
