"""What Open vSwitch's database holds for a user's network."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmeter.system.ovs import database_cell, members, vsctl

Row = Mapping[str, Any]
DATABASE_TIMEOUT = 10  # seconds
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

    def is_attached(self, interface: Any) -> bool:
        """Return whether a switch's interface is a working port of its bridge."""
        bridge = self.bridges.get(interface.node.name)
        port = self.ports.get(interface.name)
        if not (bridge and port and port["_uuid"] in members(bridge["ports"])):
            return False
        # Without the kernel module a bridge has no datapath, and its ports no numbers, until we give it the other one.
        return self.number_of(interface.name) > 0 or not bridge["datapath_id"]

    def number_of(self, port: str) -> int:
        """Return a port's OpenFlow number, or -1 if its device is missing."""
        number = self.interfaces.get(port, {}).get("ofport")
        return int(number) if number else -1

    def ports_of(self, bridge: str) -> list[str]:
        """Return the names of a bridge's ports."""
        ids = set(members(self.bridges[bridge]["ports"]))
        return sorted(name for name, port in self.ports.items() if port["_uuid"] in ids)

    def qos_of(self, port: str) -> Row:
        """Return a port's QoS record; empty if it has none."""
        return self.qos.get(str(self.ports.get(port, {}).get("qos")), {})


def read_database() -> Database:
    """Read all four tables in one transaction."""
    commands = []
    for table, columns in _COLUMNS.items():
        commands += ["--", f"--columns={columns}", "list", table]
    tables: list[dict[Any, Row]] = []
    for line in vsctl("--format=json", *commands, timeout=DATABASE_TIMEOUT).splitlines():
        listing = json.loads(line)
        rows = [dict(zip(listing["headings"], map(database_cell, cells), strict=True)) for cells in listing["data"]]
        tables.append({row.get("name", row["_uuid"]): row for row in rows})
    return Database(*tables)
