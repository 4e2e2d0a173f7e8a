"""How long the guest has stood still. It cannot see the host's other work, but it can see its own clock jump."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

_TOTAL = Path("/dev/fairmeter-stalls")  # every lab's mount namespace has the guest's /dev
_NAP, _LATE = 0.02, 0.01  # seconds


def stalled_seconds() -> float:
    """The total since the guest booted; zero outside one."""
    with suppress(OSError, ValueError):
        return float(_TOTAL.read_text())
    return 0.0


def count_stalls() -> NoReturn:
    """Keep the total. The caller must go before all other processes, so that only a stall can make it late."""
    file, total = os.open(_TOTAL, os.O_WRONLY | os.O_CREAT), 0.0
    last = time.monotonic()
    while True:
        time.sleep(_NAP)
        now = time.monotonic()
        if (late := now - last - _NAP) > _LATE:
            total += late
            os.pwrite(file, f"{total:16.3f}".encode(), 0)
        last = now
