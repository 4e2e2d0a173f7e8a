"""The controller's log: where it goes, what it says of the switches, and the limit on repeated errors."""

from __future__ import annotations

import logging
import math
import re
import threading
import time
from collections import Counter

from fairmeter.controller._rules._fabric import Fabric
from fairmeter.controller._status import Status

_LOG = logging.getLogger("fairmeter.service")
MAX_REPEATS = 5  # of one message in a window
REPEAT_WINDOW = 60.0  # seconds
_LONG_NUMBER = re.compile(r"0x[0-9a-f]+|\b\d{4,}\b")  # such as a client's port, which differs in each repeat


def log_to_stderr() -> None:
    """Print what the service logs, with the time."""
    handler = logging.StreamHandler()
    handler.addFilter(RepeatLimit())
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S", handlers=[handler])
    logging.getLogger("fairmeter").setLevel(logging.DEBUG)  # which lets through what the OpenFlow process says


class StatusLog:
    """Logs what is new in each of the engine's statuses."""

    def __init__(self) -> None:
        self._previous: Status | None = None
        self._links_down: set[str] = set()

    def log_findings(self, status: Status) -> None:
        """Log the switches that come and go, and each error or warning when it first appears."""
        previous, self._previous = self._previous, status
        if previous is None or previous.disconnected != status.disconnected:
            if status.disconnected:
                _LOG.info("switches disconnected: %s", ", ".join(status.disconnected))
            else:
                _LOG.info("all switches are connected")
        already_logged = set(_messages(previous)) if previous else set()
        for message in _messages(status):
            if message not in already_logged:
                _LOG.warning("%s", message)

    def log_links(self, status: Status, fabric: Fabric) -> None:
        """Log the links that have gone down or come up, those of hosts too."""
        links = [
            (f"link {fabric.link_name(number)}", ends, number in status.links_down)
            for number, ends in enumerate(zip(fabric.ports[::2], fabric.ports[1::2], strict=True))
        ]
        host_links = [
            (f"the link to {host}", [fabric.port_of(host)], host in status.cut_off) for host in fabric.attachments
        ]
        for name, ports, is_down in (*links, *host_links):
            is_seen = all(fabric.names[dpid] not in status.disconnected for dpid, _ in ports)
            if is_down and name not in self._links_down:
                self._links_down.add(name)
                _LOG.info("%s is down", name)
            elif is_seen and not is_down and name in self._links_down:
                self._links_down.remove(name)
                _LOG.info("%s is up", name)


def _messages(status: Status) -> tuple[str, ...]:
    return (*status.errors, *status.miswired, *status.findings)


class RepeatLimit(logging.Filter):
    """Passes each message `MAX_REPEATS` times in a window, and says when it holds back the rest.

    Records at the level INFO always pass. They tell of changes of state, so the last one must not be lost.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._window_end = -math.inf
        self._counts: Counter[str] = Counter()
        self._last_counts: Counter[str] = Counter()  # of the window before

    def filter(self, record: logging.LogRecord) -> bool:
        """Tell whether to log a record. Its message may get a note about repeats."""
        if record.levelno == logging.INFO:
            return True
        message = record.getMessage()
        key = _LONG_NUMBER.sub("", message.partition("\n")[0])
        with self._lock:
            if time.monotonic() >= self._window_end:
                self._window_end = time.monotonic() + REPEAT_WINDOW
                self._last_counts = self._counts
                self._counts = Counter()
            self._counts[key] += 1
            count = self._counts[key]
            left_out = self._last_counts.pop(key, 0) - MAX_REPEATS
        if left_out > 0:
            record.msg, record.args = f"{message} ({left_out} earlier repeats were left out)", None
        elif count == MAX_REPEATS:
            record.msg, record.args = f"{message} (repeats are left out for up to {REPEAT_WINDOW:g} s)", None
        return count <= MAX_REPEATS
