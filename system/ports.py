"""The TCP and UDP ports that programs have, as the kernel lists them for a network namespace."""

from __future__ import annotations

import struct
from ipaddress import IPv6Address, ip_address
from pathlib import Path

_TABLES = {"tcp": "tcp", "tcp6": "tcp", "udp": "udp", "udp6": "udp"}  # the protocol of each file in /proc/net
_LOCAL_END, _INODE = 1, 9  # columns


def ports_in_use(pid: int, address: str) -> set[tuple[str, int]]:
    """Return the protocol and port of each open socket that could get packets for an IPv4 `address`.

    `pid` is any process of the network namespace.
    """
    used = set()
    for name, protocol in _TABLES.items():
        table = Path(f"/proc/{pid}/net/{name}")
        if not table.exists():  # the kernel has no IPv6
            continue
        for row in map(str.split, table.read_text().splitlines()[1:]):
            bound, port = row[_LOCAL_END].split(":")
            is_open = row[_INODE] != "0"  # a connection lingers after its program has closed it
            if is_open and _covers(bound, address):
                used.add((protocol, int(port, 16)))
    return used


def _covers(bound: str, address: str) -> bool:
    """Tell whether a socket's address is `address`, or any. The kernel prints it as words in the machine's order."""
    words = struct.iter_unpack(">I", bytes.fromhex(bound))
    own = ip_address(b"".join(struct.pack("=I", word) for (word,) in words))
    if isinstance(own, IPv6Address):
        own = own.ipv4_mapped or own
    return own.is_unspecified or str(own) == address
