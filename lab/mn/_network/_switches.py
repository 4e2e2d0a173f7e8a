"""Makes a user's Open vSwitch bridges fit for our controller, and points them at it; or only borrows them."""

from __future__ import annotations

import socket
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from fairmeter._errors import InputError, RunError
from fairmeter.lab._machine._ovs import choose_datapath
from fairmeter.lab.mn._network._database import DATABASE_TIMEOUT, read_database
from fairmeter.system import ip
from fairmeter.system.ovs import members, vsctl

_PROTOCOLS = "OpenFlow10,OpenFlow13"  # ovs-ofctl speaks the first unless told otherwise
_SWITCHES_PER_CALL = 100


def free_port(wanted: int | None = None) -> int:
    """Return a loopback port for the controller: the one wanted, if it is free, or else any."""
    if wanted is not None and not (isinstance(wanted, int) and 0 < wanted < 65536):
        raise InputError(f"port: must be between 1 and 65535, not {wanted!r}")
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted or 0))
        except OSError as error:
            raise InputError(f"port {wanted}: {error.strerror}; leave it out to get a free one") from None
        return int(probe.getsockname()[1])


def fit_switches(switches: Sequence[Any], datapath: str) -> str:
    """Set what Mininet starts the switches with, and return the datapath."""
    if datapath == "auto" and _uses_userspace(switches):
        datapath = "user"
    datapath = choose_datapath(datapath)
    number_switches(switches)
    for switch in switches:
        switch.datapath = datapath
        switch.protocols = _PROTOCOLS
        switch.failMode = "secure"  # any other would flood, round every loop, while the controller is disconnected
        switch.stp = False
    return datapath


def number_switches(switches: Sequence[Any]) -> None:
    """Replace datapath ids that are repeated or zero."""
    stated = {int(switch.dpid, 16) for switch in switches}
    spare = (number for number in count(1) if number not in stated)
    taken = {0}
    for switch in switches:
        if int(switch.dpid, 16) in taken:
            switch.dpid = f"{next(spare):016x}"
        taken.add(int(switch.dpid, 16))


def leave_as_bridges(switches: Sequence[Any]) -> None:
    """Have switches that have no controller forward by themselves."""
    for switch in switches:
        switch.failMode = "standalone"
        vsctl("set-fail-mode", switch.name, "standalone")


def run_unattached(net: Any) -> None:
    """Make a network's hosts work without us: the userspace datapath does not fill in their checksums."""
    if not _uses_userspace(net.switches):
        return
    for host in net.hosts:
        for interface in host.intfList():
            with suppress(RunError):
                ip.disable_offloads(interface.name, "tx", pid=host.pid)


def _uses_userspace(switches: Sequence[Any]) -> bool:
    return any(getattr(switch, "datapath", None) == "user" for switch in switches)


def require_started(switches: Sequence[Any]) -> None:
    """Raise `InputError` if no switch has its bridge."""
    bridges = vsctl("list-br", timeout=DATABASE_TIMEOUT).split()
    if switches and not any(switch.name in bridges for switch in switches):
        raise InputError(f"switch {switches[0]} has not started; call net.start() before attach(net)")


def connect_switches(switches: Sequence[Any], port: int) -> None:
    """Apply `fit_switches` to the running bridges, and make ours their only controller."""
    for start in range(0, len(switches), _SWITCHES_PER_CALL):
        arguments = []
        for number, switch in enumerate(switches[start : start + _SWITCHES_PER_CALL]):
            arguments += _connect_arguments(switch, port, f"@c{number}")
            switch._uuids = []  # Mininet's cache of the records, by which it tells whether a switch is connected
        vsctl(*arguments)


def _connect_arguments(switch: Any, port: int, id_prefix: str) -> list[str]:
    """Return the `ovs-vsctl` arguments for one bridge. The ids of its new records start with `id_prefix`."""
    targets = {f"{id_prefix}-active": f"tcp:127.0.0.1:{port}"}
    if switch.listenPort:
        targets[f"{id_prefix}-passive"] = f"ptcp:{switch.listenPort}:127.0.0.1"
    arguments = []
    for record, target in targets.items():
        arguments += ["--", f"--id={record}", "create", "Controller", f'target="{target}"', "max_backoff=1000"]
    columns = [
        f"controller=[{','.join(targets)}]",
        f"protocols={switch.protocols}",
        f"fail_mode={switch.failMode}",
        "stp_enable=false",
        f"datapath_type={'netdev' if switch.datapath == 'user' else 'system'}",
        f"other_config:datapath-id={switch.dpid}",
        "other_config:disable-in-band=true",
    ]
    return [*arguments, "--", "set", "Bridge", switch.name, *columns]


class BorrowedSwitches:
    """Bridges that another controller, or none, drives. They only have to speak OpenFlow 1.3 too."""

    def __init__(self) -> None:
        self._protocols: dict[str, list[str]] = {}  # as they were, by the id of the bridge's row

    def take(self, switches: Sequence[Any], datapath: str) -> str:
        """Get ready to meter on some switches, and return their datapath."""
        bridges = read_database().bridges
        rows = [bridges[switch.name] for switch in switches]
        owners: dict[str, Any] = {}
        for switch, row in zip(switches, rows, strict=True):
            if not row["datapath_id"]:
                raise InputError(f"switch {switch} has no datapath; without the kernel module, give it datapath='user'")
            owner = owners.setdefault(row["datapath_id"], switch)
            if owner is not switch:
                raise InputError(
                    f"switch {switch}: {owner} has the datapath id {row['datapath_id']} too; give it a dpid"
                )
            switch.dpid = row["datapath_id"]
        found = "user" if any(row["datapath_type"] == "netdev" for row in rows) else "kernel"
        if datapath not in ("auto", found):
            raise InputError(f"datapath: the switches have the {found} datapath, and `forwarding: existing` keeps it")
        for row in rows:
            protocols = members(row["protocols"])
            if protocols and "OpenFlow13" not in protocols:
                self._protocols.setdefault(row["_uuid"], protocols)
                vsctl("add", "Bridge", row["_uuid"], "protocols", "OpenFlow13")
        return found

    def give_back(self) -> None:
        """Undo `take`."""
        while self._protocols:
            bridge, protocols = self._protocols.popitem()
            with suppress(RunError):  # it may have been stopped
                vsctl("set", "Bridge", bridge, f"protocols={','.join(protocols)}")
