"""Makes a user's Open vSwitch bridges fit for our controller, and points them at it; or only borrows them."""

from __future__ import annotations

import socket
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from fairmeter._errors import InputError, RunError
from fairmeter.lab._machine import choose_datapath
from fairmeter.lab.mn._network._database import read_database
from fairmeter.system.ovs import members
from fairmeter.system.programs import execute

_PROTOCOLS = "OpenFlow10,OpenFlow13"  # ovs-ofctl speaks the first unless told otherwise


def free_port(wanted: int | None = None) -> int:
    """A loopback port for the controller: the one wanted, if it is free, or else any."""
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
    if datapath == "auto" and any(getattr(switch, "datapath", None) == "user" for switch in switches):
        datapath = "user"
    datapath = choose_datapath(datapath)
    number_switches(switches)
    for switch in switches:
        # Any other fail mode would flood, round every loop, whenever the controller is away.
        switch.datapath, switch.protocols, switch.failMode, switch.stp = datapath, _PROTOCOLS, "secure", False
    return datapath


def number_switches(switches: Sequence[Any]) -> None:
    """Replace datapath ids that are repeated or zero."""
    stated = {int(switch.dpid, 16) for switch in switches}
    spare, taken = (number for number in count(1) if number not in stated), {0}
    for switch in switches:
        if int(switch.dpid, 16) in taken:
            switch.dpid = f"{next(spare):016x}"
        taken.add(int(switch.dpid, 16))


def leave_as_bridges(switches: Sequence[Any]) -> None:
    """Have switches that have no controller forward by themselves."""
    for switch in switches:
        switch.failMode = "standalone"
        execute("ovs-vsctl", "set-fail-mode", switch.name, "standalone")


def run_unattached(net: Any) -> None:
    """Make a network's hosts work without us."""
    if any(getattr(switch, "datapath", None) == "user" for switch in net.switches):
        for host in net.hosts:
            for interface in host.intfList():
                with suppress(RunError):  # the userspace datapath does not fill in checksums
                    execute("ethtool", "-K", interface.name, "tx", "off", pid=host.pid)


def require_started(switches: Sequence[Any]) -> None:
    """Raise `InputError` if no switch has its bridge."""
    bridges = execute("ovs-vsctl", "--timeout=10", "list-br").split()
    if switches and not any(switch.name in bridges for switch in switches):
        raise InputError(f"switch {switches[0]} has not started; call net.start() before attach(net)")


def connect_switches(switches: Sequence[Any], port: int) -> None:
    """Apply `fit_switches` to the running bridges, and make ours their only controller."""
    for start in range(0, len(switches), 100):
        command = []
        for number, switch in enumerate(switches[start : start + 100]):
            targets = [f"tcp:127.0.0.1:{port}", *([f"ptcp:{switch.listenPort}:127.0.0.1"] if switch.listenPort else [])]
            records = [f"@c{number}-{place}" for place in range(len(targets))]
            for record, target in zip(records, targets, strict=True):
                command += ["--", f"--id={record}", "create", "Controller", f'target="{target}"', "max_backoff=1000"]
            command += [
                *("--", "set", "Bridge", switch.name, f"controller=[{','.join(records)}]"),
                *(f"protocols={switch.protocols}", f"fail_mode={switch.failMode}", "stp_enable=false"),
                f"datapath_type={'netdev' if switch.datapath == 'user' else 'system'}",
                *(f"other_config:datapath-id={switch.dpid}", "other_config:disable-in-band=true"),
            ]
            switch._uuids = []  # Mininet's cache of the records, by which it tells whether a switch is connected
        execute("ovs-vsctl", *command)


class BorrowedSwitches:
    """Bridges that another controller, or none, drives. They only have to speak OpenFlow 1.3 too."""

    def __init__(self) -> None:
        self._protocols: dict[str, list[str]] = {}  # as they were, by the id of the bridge's row

    def take(self, switches: Sequence[Any], datapath: str) -> str:
        """Get ready to meter on some switches, and return their datapath."""
        bridges = read_database().bridges
        rows, owners = [bridges[switch.name] for switch in switches], dict[str, Any]()
        for switch, row in zip(switches, rows, strict=True):
            if not row["datapath_id"]:
                raise InputError(f"switch {switch} has no datapath; without the kernel module, give it datapath='user'")
            if (twin := owners.setdefault(row["datapath_id"], switch)) is not switch:
                raise InputError(
                    f"switch {switch}: {twin} has the datapath id {row['datapath_id']} too; give it a dpid"
                )
            switch.dpid = row["datapath_id"]
        found = "user" if any(row["datapath_type"] == "netdev" for row in rows) else "kernel"
        if datapath not in ("auto", found):
            raise InputError(f"datapath: the switches have the {found} datapath, and `forwarding: existing` keeps it")
        for row in rows:
            if (spoken := members(row["protocols"])) and "OpenFlow13" not in spoken:
                self._protocols.setdefault(row["_uuid"], spoken)
                execute("ovs-vsctl", "add", "Bridge", row["_uuid"], "protocols", "OpenFlow13")
        return found

    def give_back(self) -> None:
        """Undo `take`."""
        while self._protocols:
            bridge, spoken = self._protocols.popitem()
            with suppress(RunError):  # it may have been stopped
                execute("ovs-vsctl", "set", "Bridge", bridge, f"protocols={','.join(spoken)}")
