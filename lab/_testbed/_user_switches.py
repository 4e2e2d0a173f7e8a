"""Makes a user's Open vSwitch bridges fit for our controller, and points them at it."""

from __future__ import annotations

import socket
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from fairmeter._errors import InputError, RunError
from fairmeter._programs import execute
from fairmeter.lab._machine import choose_datapath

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


def run_unattached(net: Any, orphans: Sequence[Any]) -> None:
    """Make a network work without us. The `orphans`, switches whose controller we were to be, become bridges."""
    for switch in orphans:
        switch.failMode = "standalone"
        execute("ovs-vsctl", "set-fail-mode", switch.name, "standalone")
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
