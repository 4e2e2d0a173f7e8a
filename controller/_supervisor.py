"""Keeps the OpenFlow process running, and given the latest intent."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fairmeter._errors import FairmeterError, RunError
from fairmeter.controller._remote_engine import RemoteEngine
from fairmeter.controller._status import Intent, Reading, Status

_LOG = logging.getLogger("fairmeter.service")
_PATIENCE = 60.0  # seconds for one update
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0  # seconds before a restart


class Supervisor:
    """The engine's methods, across restarts. `launch` starts a process, however that is done.

    `status` is None while there is no process, or it has not finished a pass.
    """

    def __init__(self, launch: Callable[[], RemoteEngine], intent: Intent) -> None:
        self.status: Status | None = None
        self.restarts = 0
        self.on_pass: Callable[[Status], None] = lambda _: None
        self._launch, self._intent = launch, intent
        self._lock, self._noting = threading.Lock(), threading.Lock()
        self._closed = threading.Event()
        self._remote = launch()
        try:
            self.enforce(intent)
        except BaseException:
            self._remote.close()
            raise
        self._thread = threading.Thread(target=self._supervise, name="fairmeter-supervisor", daemon=True)
        self._thread.start()

    def enforce(self, intent: Intent) -> Status:
        """Replace the intent, and wait for the switches that are connected. A restart gets it even if this fails."""
        with self._lock:
            self._intent, remote = intent, self._remote
            version = remote.submit(intent)
        status = remote.wait(version, _PATIENCE, for_switches=False)
        self._note(remote, status)
        return status

    def reading(self) -> Reading:
        """The counters of all meters and ports."""
        return self._remote.reading()

    def describe(self) -> dict[str, Any]:
        """The allocation, with each flow's reason."""
        return self._remote.describe()

    def close(self) -> None:
        """End the process. The switches keep their rules and meters."""
        self._closed.set()
        with self._lock:
            self._remote.close()
        self._thread.join()

    def _note(self, remote: RemoteEngine, status: Status) -> None:
        with self._noting:
            before = self.status
            if remote is not self._remote or status.passes <= (before.passes if before else 0):
                return
            self.status = status
        self.on_pass(status)
        if before is None or before.away != status.away:
            _LOG.info(f"switches away: {', '.join(status.away)}" if status.away else "all switches are connected")
        for error in status.errors:
            if before is None or error not in before.errors:
                _LOG.warning(error)

    def _supervise(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            try:
                while True:
                    self._note(self._remote, self._remote.follow(self.status.passes if self.status else 0, _PATIENCE))
                    pause = _FIRST_PAUSE
            except RunError as error:
                self.status = None
                if self._closed.is_set():
                    return
                _LOG.warning("%s; starting it again", error)
            self._closed.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            with self._lock, suppress(FairmeterError, OSError):  # following it fails too, and comes back here
                if not self._closed.is_set():
                    self._remote.close()
                    remote = self._launch()
                    with self._noting:
                        self._remote, self.status, self.restarts = remote, None, self.restarts + 1
                    remote.submit(self._intent)
