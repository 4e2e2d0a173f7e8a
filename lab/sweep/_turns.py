"""Lets the experiments of all sweeps on one machine take turns, since they would disturb each other."""

from __future__ import annotations

import errno
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def turn(places: int, waiting: Callable[[], None]) -> Iterator[None]:
    """Hold one of the machine's first `places` places, and call `waiting` now and then until one is free.

    A place is a name in Linux's abstract socket namespace, on which nothing listens. Unlike a lock file it has
    no owner, so all users share it, and the kernel frees it when its holder dies.
    """
    with socket.socket(socket.AF_UNIX) as holder:
        while not any(_take(holder, place) for place in range(places)):
            waiting()
            time.sleep(0.1)
        yield


def _take(holder: socket.socket, place: int) -> bool:
    try:
        holder.bind(f"\0fairmeter-experiment-{place}")
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    return True
