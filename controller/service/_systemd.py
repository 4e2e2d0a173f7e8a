"""Tells systemd that the controller is ready, and feeds its watchdog. Without systemd it does nothing."""

from __future__ import annotations

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress


async def keep_notifying(well: Callable[[], bool]) -> None:
    """Feed the watchdog whenever `well` holds. On the HTTP server's event loop, it also proves that loop alive."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    limit = os.environ.get("WATCHDOG_USEC", "")
    _notify(address, b"READY=1")
    while limit.isdecimal() and int(limit):
        if well():
            _notify(address, b"WATCHDOG=1")
        await asyncio.sleep(min(int(limit) / 4e6, 1.0))


def _notify(address: str, message: bytes) -> None:
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(message, socket.MSG_DONTWAIT, "\0" + address[1:] if address.startswith("@") else address)
