"""What Open vSwitch holds for a user's network. Mininet's objects know only what went through them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmeter.system.ovs import database_cell, members
from fairmeter.system.programs import execute

Row = Mapping[str, Any]
_COLUMNS = {
    "Bridge": "_uuid,name,ports,protocols,datapath_id,datapath_type",
    "Port": "_uuid,name,qos,tag,trunks,vlan_mode",
    "Interface": "_uuid,name,ofport,type,ingress_policing_rate",
    "QoS": "_uuid,type,other_config,external_ids,queues",
}


class Database(NamedTuple):
    """Open vSwitch's rows: bridges, ports and interfaces by name, and QoS records by id."""

    bridges: Mapping[str, Row]
    ports: Mapping[str, Row]
    interfaces: Mapping[str, Row]
    qos: Mapping[str, Row]

    def holds(self, end: Any) -> bool:
        """Whether a switch's interface is a port of its bridge."""
        bridge, port = self.bridges.get(end.node.name), self.ports.get(end.name)
        if not (bridge and port and port["_uuid"] in members(bridge["ports"])):
            return False
        # Without the kernel module a bridge has no datapath, and its ports no numbers, until we give it the other one.
        return self.number_of(end.name) > 0 or not bridge["datapath_id"]

    def number_of(self, port: str) -> int:
        """A port's OpenFlow number, or -1 if its device is missing."""
        return int(self.interfaces.get(port, {}).get("ofport") or -1)

    def ports_of(self, bridge: str) -> list[str]:
        """The names of a bridge's ports."""
        own = set(members(self.bridges[bridge]["ports"]))
        return sorted(name for name, port in self.ports.items() if port["_uuid"] in own)


def read_database() -> Database:
    """Read all four tables at one moment."""
    commands = (word for table, columns in _COLUMNS.items() for word in ("--", f"--columns={columns}", "list", table))
    found: list[dict[Any, Row]] = []
    for line in execute("ovs-vsctl", "--timeout=10", "--format=json", *commands).splitlines():
        table = json.loads(line)
        rows = [dict(zip(table["headings"], map(database_cell, cells), strict=True)) for cells in table["data"]]
        found.append({row.get("name", row["_uuid"]): row for row in rows})
    return Database(*found)


def namespace_of(node: Any) -> int | None:
    """The process that holds a node's network namespace; None for Mininet's own."""
    return int(node.pid) if node.inNamespace else None
