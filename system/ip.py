"""Network interfaces, routes and neighbours: the wrappers of `ip` and `ethtool`.

Each function works in the network namespace of process `pid`, or in ours if that is None.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from fairmeter.system.programs import execute


def run(*arguments: object, pid: int | None = None) -> str:
    """Run one `ip` command and return its output."""
    return execute("ip", *arguments, pid=pid)


def batch(commands: Iterable[str], *, pid: int | None = None) -> None:
    """Run many `ip` commands in one process, stopping at the first that fails."""
    execute("ip", "-batch", "-", pid=pid, stdin="".join(f"{command}\n" for command in commands))


def query(*arguments: object, pid: int | None = None) -> Any:
    """Run one `ip` command and return its JSON output, parsed."""
    return json.loads(run("-json", *arguments, pid=pid))


def query_batch(commands: Iterable[str], *, pid: int | None = None) -> list[Any]:
    """Run many `ip` commands in one process, and return each one's JSON output, parsed."""
    output = execute("ip", "-json", "-batch", "-", pid=pid, stdin="".join(f"{command}\n" for command in commands))
    return [json.loads(line) for line in output.splitlines()]


def disable_offloads(device: str, *features: str, pid: int | None = None) -> None:
    """Turn off offloads of an interface. `features` are `ethtool`'s short names, such as `tx` and `gro`."""
    settings = [word for feature in features for word in (feature, "off")]
    execute("ethtool", "-K", device, *settings, pid=pid)
