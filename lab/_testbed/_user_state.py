"""What Open vSwitch holds for a user's network. Mininet's objects know only what went through them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmeter._programs import execute

Row = Mapping[str, Any]
_COLUMNS = {
    "Bridge": "_uuid,name,ports",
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
        number = self.interfaces.get(end.name, {}).get("ofport")  # -1 if its device is missing
        return bool(bridge and port and port["_uuid"] in members(bridge["ports"]) and number and number > 0)


def read_database() -> Database:
    """Read all four tables at one moment."""
    commands = (word for table, columns in _COLUMNS.items() for word in ("--", f"--columns={columns}", "list", table))
    found: list[dict[Any, Row]] = []
    for line in execute("ovs-vsctl", "--timeout=10", "--format=json", *commands).splitlines():
        table = json.loads(line)
        rows = [dict(zip(table["headings"], map(_plain, cells), strict=True)) for cells in table["data"]]
        found.append({row.get("name", row["_uuid"]): row for row in rows})
    return Database(*found)


def _plain(cell: Any) -> Any:
    match cell:
        case ["uuid", uuid]:
            return uuid
        case ["set", items]:
            return [_plain(item) for item in items]
        case ["map", pairs]:
            return {key: _plain(value) for key, value in pairs}
    return cell


def members(cell: Any) -> list[Any]:
    """A column that is a set, which the database writes bare if it has one member."""
    return cell if isinstance(cell, list) else [cell]


def namespace_of(node: Any) -> int | None:
    """The process that holds a node's network namespace; None for Mininet's own."""
    return int(node.pid) if node.inNamespace else None
