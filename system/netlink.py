"""Route netlink: notifications of changes to traffic control, qdiscs' counters, and a fingerprint of a namespace.

They spare the processes that `tc` and `ip` would cost. The formats are those of rtnetlink(7).
"""

from __future__ import annotations

import ctypes
import errno
import os
import socket
import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from fairmeter._errors import RunError
from fairmeter.system.ovs import enlarge_buffers

TC_H_ROOT = 0xFFFFFFFF  # the parent of a root qdisc, and of a qdisc's top classes
ROOT_QDISC = -1  # in place of the major number of a handle
RTM_NEWQDISC, RTM_DELQDISC = 36, 37
_RTM_GETLINK, _RTM_GETADDR, _RTM_GETROUTE, _RTM_GETQDISC, _RTM_GETTCLASS = 18, 22, 26, 38, 42
_TC_MESSAGES = range(36, 46)  # RTM_NEWQDISC to RTM_DELTFILTER
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_DUMP_REQUEST = 0x301  # NLM_F_REQUEST | NLM_F_DUMP
_RTMGRP_TC = 8
_CLONE_NEWNET = 0x40000000
_INGRESS_MAJOR = 0xFFFF
_READ_SIZE = 1 << 16
_MONITOR_BUFFER = 4 << 20

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, sender
_TC_MESSAGE = struct.Struct("=4xiII4x")  # interface index, handle, parent
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_ATTRIBUTE_TYPE_MASK = 0x3FFF
_TC_STATS = struct.Struct("=Q4xI16xI")  # a `QdiscCount`, out of struct tc_stats
_LIBC = ctypes.CDLL(None, use_errno=True)


class QdiscCount(NamedTuple):
    """The bytes that a qdisc has `sent`, the packets that it has dropped, and the bytes that wait in it."""

    sent: int
    drops: int
    backlog: int = 0


class TcEvent(NamedTuple):
    """A qdisc, class or filter that was added, changed or deleted. A handle is `major << 16 | minor`."""

    device: str
    handle: int
    parent: int
    message_type: int

    @property
    def is_root_qdisc(self) -> bool:
        """Whether it concerns the device's root qdisc."""
        return self.message_type in (RTM_NEWQDISC, RTM_DELQDISC) and self.parent == TC_H_ROOT

    @property
    def is_egress(self) -> bool:
        """Whether it concerns what the device sends."""
        return self.parent == TC_H_ROOT or self.parent >> 16 != _INGRESS_MAJOR


class TcMonitor:
    """Collects the changes to traffic control in our network namespace, from its creation on."""

    def __init__(self) -> None:
        self._socket = _route_socket()
        enlarge_buffers(self._socket, _MONITOR_BUFFER, 0)
        self._socket.bind((0, _RTMGRP_TC))
        self._socket.setblocking(False)
        self._events: list[TcEvent] = []
        self._overflowed = False

    def receive(self, ignored_pid: int | None) -> None:
        """Empty the socket, ignoring what one process caused. Call it often, or the socket overflows."""
        while True:
            try:
                data = self._socket.recv(_READ_SIZE)
            except BlockingIOError:
                return
            except OSError:
                self._overflowed = True
                continue
            for message_type, sender, payload in _messages(data):
                if message_type in _TC_MESSAGES and sender != ignored_pid:
                    self._record(message_type, payload)

    def take(self) -> tuple[list[TcEvent], bool]:
        """Return the events received since the last call, in order, and whether any were lost."""
        taken = self._events, self._overflowed
        self._events = []
        self._overflowed = False
        return taken

    def close(self) -> None:
        """Stop collecting."""
        self._socket.close()

    def _record(self, message_type: int, payload: bytes) -> None:
        index, handle, parent = _TC_MESSAGE.unpack_from(payload)
        try:
            device = socket.if_indextoname(index)
        except OSError:  # the device is gone, which its switch reports
            return
        self._events.append(TcEvent(device, handle, parent, message_type))


class _Table(NamedTuple):
    """A kernel table: its dump request, the size of a row's header, and the attributes that are not counters."""

    request: int
    header_size: int
    attributes: tuple[int, ...]


_LINKS = _Table(_RTM_GETLINK, 16, (1, 3, 5))  # MAC address, name, lower device
_ADDRESSES = _Table(_RTM_GETADDR, 8, (1, 2))  # peer and local address
_ROUTES = _Table(_RTM_GETROUTE, 12, (1, 4, 5, 9))  # destination, device, gateway, next hops
_QDISCS = _Table(_RTM_GETQDISC, _TC_MESSAGE.size, (1, 2))  # kind, options
_CLASSES = _Table(_RTM_GETTCLASS, _TC_MESSAGE.size, (1, 2))


_NAMES = _Table(_RTM_GETLINK, 16, (3, 1))  # name, MAC address
_QDISC_COUNTERS = _Table(_RTM_GETQDISC, _TC_MESSAGE.size, (3,))  # a `struct tc_stats`
_LINK_INDEX = struct.Struct("=4xi8x")


def read_qdiscs() -> tuple[float, dict[tuple[str, str], dict[int, QdiscCount]]]:
    """Read the egress qdiscs of our network namespace, which needs no privilege.

    Returns the time on the monotonic clock and, by each device's name and MAC address, the counters of its qdiscs.
    A qdisc goes by the major number of its handle, and the root also by `ROOT_QDISC`. If the kernel does not answer,
    there are no devices.
    """
    try:
        with _route_socket() as connection:
            links = _dump(connection, _NAMES)
            start = time.monotonic()
            qdiscs = _dump(connection, _QDISC_COUNTERS)
    except OSError:
        return time.monotonic(), {}
    read_at = (start + time.monotonic()) / 2
    counts: dict[int, dict[int, QdiscCount]] = defaultdict(dict)  # by interface index
    for header, values in qdiscs:
        index, handle, parent = _TC_MESSAGE.unpack(header)
        if values and parent == TC_H_ROOT:
            counts[index][ROOT_QDISC] = QdiscCount(*_TC_STATS.unpack_from(values[0]))
        if values and handle >> 16 != _INGRESS_MAJOR:
            counts[index][handle >> 16] = QdiscCount(*_TC_STATS.unpack_from(values[0]))
    by_device = {}
    for header, values in links:
        if len(values) == len(_NAMES.attributes):  # some devices have no address
            name, mac = values  # in the kernel's order
            by_device[name.rstrip(b"\0").decode(errors="replace"), mac.hex(":")] = counts[_LINK_INDEX.unpack(header)[0]]
    return read_at, by_device


def fingerprint(pids: Iterable[int]) -> list[object]:
    """Return a value that changes with the interfaces and root qdiscs of our network namespace, and with the
    interfaces, addresses, routes, qdiscs and classes in the namespaces of some processes. Traffic does not change it.
    """

    def read_all() -> list[object]:
        with _route_socket() as connection:
            qdiscs = _dump(connection, _QDISCS)
            roots = [row for row in qdiscs if _TC_MESSAGE.unpack(row[0])[2] == TC_H_ROOT]
            state: list[object] = [_dump(connection, _LINKS), roots]
        for pid in pids:
            _enter_namespace(pid)
            state.append(_read_namespace())
        return state

    try:
        with ThreadPoolExecutor(1) as pool:  # a thread of its own, since it ends in another namespace
            return pool.submit(read_all).result()
    except OSError as error:
        raise RunError(f"the network's state could not be read: {error}") from error


def _read_namespace() -> list[object]:
    with _route_socket() as connection:
        state: list[object] = [_dump(connection, table) for table in (_LINKS, _ADDRESSES, _ROUTES, _QDISCS)]
        for index, _ in socket.if_nameindex():
            state.append(_dump(connection, _CLASSES, _TC_MESSAGE.pack(index, 0, 0)))
    return state


def _enter_namespace(pid: int) -> None:
    with open(f"/proc/{pid}/ns/net", "rb") as namespace:
        if _LIBC.setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _route_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _dump(connection: socket.socket, table: _Table, selector: bytes = b"") -> list[tuple[bytes, list[bytes]]]:
    """Return the header and the chosen attributes of each row of a table."""
    body = selector.ljust(table.header_size, b"\0")
    connection.send(_HEADER.pack(_HEADER.size + len(body), table.request, _DUMP_REQUEST, 0, 0) + body)
    rows: list[tuple[bytes, list[bytes]]] = []
    while True:
        for message_type, _, payload in _messages(connection.recv(_READ_SIZE)):
            if message_type == _NLMSG_DONE:
                return rows
            if message_type == _NLMSG_ERROR:
                raise OSError(errno.EPROTO, f"the kernel refused netlink request {table.request}")
            attributes = _attributes(payload[table.header_size :])
            values = [value for kind, value in attributes if kind in table.attributes]
            rows.append((payload[: table.header_size], values))


def _messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield the type, the sender and the payload of each message in a datagram."""
    start = 0
    while start < len(data):
        length, message_type, _, _, sender = _HEADER.unpack_from(data, start)
        yield message_type, sender, data[start + _HEADER.size : start + length]
        start += _aligned(length)


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, start)
        yield kind & _ATTRIBUTE_TYPE_MASK, data[start + _ATTRIBUTE.size : start + length]
        start += _aligned(length)


def _aligned(length: int) -> int:
    return length + -length % 4
