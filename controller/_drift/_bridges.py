"""Asks the Open vSwitch of this machine what OpenFlow cannot tell. It takes the rights that `ovs-vsctl` takes."""

from __future__ import annotations

import json
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, RunError
from fairmeter.controller._rules import Port, Vlan
from fairmeter.system.ovs import daemon_folder, database_cell, members

_PATIENCE = 5.0  # seconds
_COLUMNS = {
    "Bridge": ["_uuid", "name", "datapath_id", "ports", "fail_mode", "controller"],
    "Port": ["_uuid", "interfaces", "tag", "trunks", "vlan_mode"],
    "Interface": ["_uuid", "ofport"],
}
_FAIL_OPEN_PRIORITY = 0xF0F0F0
_LOCAL_IN_DATABASE = 0xFFFE


class Bridges(NamedTuple):
    """The name of each bridge by its datapath id, and the VLAN settings of the ports that have any.

    Those that `fail_open` become plain bridges whenever their controllers are away.
    """

    names: Mapping[int, str]
    vlans: Mapping[Port, Vlan]
    fail_open: frozenset[int]


def read_bridges() -> Bridges:
    """What the database holds. Raises `RunError` if it is out of reach."""
    selects = [{"op": "select", "table": table, "where": [], "columns": own} for table, own in _COLUMNS.items()]
    tables = _call("db.sock", "transact", ["Open_vSwitch", *selects])
    bridges, ports, interfaces = (
        {row["_uuid"][1]: {key: database_cell(cell) for key, cell in row.items()} for row in table["rows"]}
        for table in tables
    )
    names: dict[int, str] = {}
    vlans: dict[Port, Vlan] = {}
    fail_open = set()
    for bridge in bridges.values():
        for dpid in (int(text, 16) for text in members(bridge["datapath_id"])):
            names[dpid] = bridge["name"]
            if bridge["controller"] and bridge["fail_mode"] != "secure":
                fail_open.add(dpid)
            for port in map(ports.__getitem__, members(bridge["ports"])):
                if (vlan := _vlan(port)) != Vlan():
                    numbers = [n for each in members(port["interfaces"]) for n in members(interfaces[each]["ofport"])]
                    vlans |= {(dpid, openflow_port(number)): vlan for number in numbers}
    return Bridges(names, vlans, frozenset(fail_open))


def has_failed_open(bridge: str) -> bool:
    """Whether a bridge has the rule, hidden from OpenFlow, that makes it a plain bridge for now."""
    return f"priority {_FAIL_OPEN_PRIORITY}" in control("ofproto/trace", bridge, "in_port=LOCAL")


def openflow_port(number: int) -> int:
    """A port's number in OpenFlow 1.3, from the one that Open vSwitch's tools print."""
    return number | 0xFFFF0000 if number == _LOCAL_IN_DATABASE else number


def management_socket(bridge: str) -> Path:
    """Where a bridge takes OpenFlow connections that are no controller's, and change nothing about it."""
    return daemon_folder()[0] / f"{bridge}.mgmt"


def control(command: str, *arguments: str) -> str:
    """What `ovs-appctl` would print, without the cost of a process."""
    return str(_call("ovs-vswitchd.{pid}.ctl", command, list(arguments)))


def _vlan(port: Mapping[str, Any]) -> Vlan:
    tag = next(iter(members(port["tag"])), None)
    mode = port["vlan_mode"] or ("trunk" if tag is None else "access")
    trunks = frozenset(() if mode == "access" else members(port["trunks"]))
    return Vlan(mode, None if mode == "trunk" else tag, trunks)


def _call(name: str, method: str, parameters: list[Any]) -> Any:
    """One call of JSON-RPC, whose replies have no length and no delimiter."""
    try:
        folder, pid = daemon_folder()
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_PATIENCE)
            connection.connect(str(folder / name.format(pid=pid)))
            connection.sendall(json.dumps({"id": 0, "method": method, "params": parameters}).encode())
            text, reply = b"", None
            while reply is None:
                if not (more := connection.recv(1 << 20)):
                    raise RunError("the connection was closed")
                text += more
                reply = _whole(text)
    except (FairmeterError, OSError) as error:
        raise RunError(f"Open vSwitch is out of reach here: {error}") from None
    if reply.get("error"):
        raise RunError(f"Open vSwitch: {method}: {str(reply['error']).strip()}")
    return reply["result"]


def _whole(text: bytes) -> Any:
    try:
        return json.JSONDecoder().raw_decode(text.decode(errors="replace"))[0] if text.endswith(b"}") else None
    except ValueError:
        return None
