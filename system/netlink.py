"""The kernel's notices of changes to traffic control. Reading thousands of queues back would cost far more."""

from __future__ import annotations

import socket
import struct
from collections.abc import Set
from contextlib import suppress
from typing import NamedTuple

from fairmeter.system.ovs import enlarge_buffers

_GROUP = 8  # RTMGRP_TC
_TYPES = range(36, 46)  # RTM_NEWQDISC to RTM_DELTFILTER
_DELETED_QUEUE = 37
_HEADER = struct.Struct("=IH6xI")  # length, type and sender
_OBJECT = struct.Struct("=4xiII")  # interface, handle and parent
ROOT = 0xFFFFFFFF  # as a parent


class Notice(NamedTuple):
    """A queue, class or filter that was made, changed or deleted. A handle is two numbers of 16 bits."""

    device: str
    handle: int
    parent: int
    kind: int

    @property
    def strips(self) -> bool:
        """Whether a device's root queue was deleted or replaced, and so all that was under it."""
        return self.kind == _DELETED_QUEUE and self.parent == ROOT


class Notices:
    """Listens from now on, in our network namespace."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        enlarge_buffers(self._socket, 4 << 20, 0)
        self._socket.bind((0, _GROUP))
        self._socket.setblocking(False)
        self._heard: list[Notice] = []
        self._lost = False

    def listen(self, own: int | None) -> None:
        """Take in what has come, except what process `own` caused. Call it often enough that nothing is lost."""
        while True:
            try:
                data = self._socket.recv(1 << 16)
            except BlockingIOError:
                return
            except OSError:
                self._lost = True
                continue
            start = 0
            while start < len(data):
                length, kind, sender = _HEADER.unpack_from(data, start)
                if kind in _TYPES and sender != own:
                    index, handle, parent = _OBJECT.unpack_from(data, start + _HEADER.size)
                    with suppress(OSError):  # a device that is gone is its switch's to tell of
                        self._heard.append(Notice(socket.if_indextoname(index), handle, parent, kind))
                start += length + -length % 4

    def drop(self, devices: Set[str]) -> None:
        """Forget what was heard of some devices."""
        self._heard = [notice for notice in self._heard if notice.device not in devices]

    def take(self) -> tuple[list[Notice], bool]:
        """What was heard since the last call, in order, and whether more came than could be kept."""
        taken = self._heard, self._lost
        self._heard, self._lost = [], False
        return taken
