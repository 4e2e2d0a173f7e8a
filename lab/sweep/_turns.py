"""Lets the experiments of all sweeps on one machine take turns, since they would disturb each other."""

from __future__ import annotations

import errno
import os
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def turn(places: int, waiting: Callable[[], None]) -> Iterator[None]:
    """Hold one of the machine's first `places` places, and call `waiting` now and then until one is free.

    A place is a name in Linux's abstract socket namespace, on which nothing listens. Unlike a lock file it has
    no owner, so all users share it, and the kernel frees it when its holder dies. A second name says who holds it,
    since a holder that is stopped may never go on: each of those makes for one more place.
    """
    with socket.socket(socket.AF_UNIX) as holder, socket.socket(socket.AF_UNIX) as signature:
        while not any(_take(holder, str(place)) for place in range(places + _stopped_holders())):
            waiting()
            time.sleep(0.1)
        _take(signature, f"holder-{os.getpid()}-{signature.fileno()}")
        yield


def _stopped_holders() -> int:
    stopped = 0
    with suppress(OSError):
        for pid in re.findall(rb"@fairmeter-experiment-holder-(\d+)-", Path("/proc/net/unix").read_bytes()):
            stopped += Path(f"/proc/{int(pid)}/stat").read_bytes().rpartition(b") ")[2].startswith(b"T")
    return stopped


def _take(holder: socket.socket, name: str) -> bool:
    try:
        holder.bind(f"\0fairmeter-experiment-{name}")
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    return True
