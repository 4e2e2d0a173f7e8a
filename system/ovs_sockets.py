"""Open vSwitch's database and control sockets, for callers that ask too often to start a process each time.

They take the rights that `ovs-vsctl` and `ovs-appctl` take. Every failure is a `RunError`.
"""

from __future__ import annotations

import json
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fairmeter._errors import FairmeterError, RunError
from fairmeter.system.ovs import daemon_folder, database_cell

Rows = dict[str, dict[str, Any]]
"""A table's rows by their UUID, each with plain values by column."""

_TIMEOUT = 5.0  # seconds
_REPEAT_INTERVAL = 0.01  # seconds between two calls of `meanwhile`
_READ_SIZE = 1 << 20  # bytes


def select(columns: Mapping[str, Sequence[str]]) -> dict[str, Rows]:
    """Read the given columns of some tables, in one transaction. Returns the rows by table."""
    operations = [
        {"op": "select", "table": table, "where": [], "columns": ["_uuid", *names]} for table, names in columns.items()
    ]
    results = _call("db.sock", "transact", ["Open_vSwitch", *operations])
    tables = {}
    for table, result in zip(columns, results, strict=True):
        rows = [{column: database_cell(cell) for column, cell in row.items()} for row in result["rows"]]
        tables[table] = {row["_uuid"]: row for row in rows}
    return tables


def appctl(command: str, *arguments: str, meanwhile: Callable[[], None] | None = None) -> str:
    """Return what `ovs-appctl` would print for a command. `meanwhile` is called repeatedly until the reply comes."""
    return str(_call("ovs-vswitchd.{pid}.ctl", command, list(arguments), meanwhile))


def management_socket(bridge: str) -> Path:
    """Return the socket at which a bridge takes OpenFlow connections without counting them as its controllers."""
    folder, _ = daemon_folder()
    return folder / f"{bridge}.mgmt"


def _call(socket_name: str, method: str, parameters: list[Any], meanwhile: Callable[[], None] | None = None) -> Any:
    """Make one JSON-RPC call. In `socket_name`, `{pid}` stands for the process id of `ovs-vswitchd`."""
    try:
        folder, pid = daemon_folder()
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT)
            connection.connect(str(folder / socket_name.format(pid=pid)))
            connection.sendall(json.dumps({"id": 0, "method": method, "params": parameters}).encode())
            if meanwhile:
                _repeat_until_readable(connection, meanwhile)
            reply = _receive(connection)
    except (FairmeterError, OSError) as error:
        raise RunError(f"Open vSwitch is out of reach here: {error}") from None
    if reply.get("error"):
        raise RunError(f"Open vSwitch: {method}: {str(reply['error']).strip()}")
    return reply["result"]


def _repeat_until_readable(connection: socket.socket, action: Callable[[], None]) -> None:
    deadline = time.monotonic() + _TIMEOUT
    connection.settimeout(_REPEAT_INTERVAL)
    while time.monotonic() < deadline:
        action()
        with suppress(TimeoutError):
            connection.recv(1, socket.MSG_PEEK)
            connection.settimeout(_TIMEOUT)
            return
    raise TimeoutError("timed out")


def _receive(connection: socket.socket) -> Any:
    """Read until there is a whole JSON object, since replies have neither a length nor a delimiter."""
    received = b""
    while chunk := connection.recv(_READ_SIZE):
        received += chunk
        if received.endswith(b"}"):
            try:
                return json.JSONDecoder().raw_decode(received.decode(errors="replace"))[0]
            except ValueError:
                continue
    raise RunError("the connection was closed")
