"""Starts the controller's process and talks to it. Importing this does not import Ryu."""

from __future__ import annotations

import json
import os
from typing import Any, cast

from fairmeter.controller._listener import Listener
from fairmeter.controller._rpc import Child
from fairmeter.controller._status import Intent, MeterCount, Reading, Status


class RemoteController:
    """The engine's methods, in another process that listens for switches. A bare port is on loopback."""

    def __init__(self, where: Listener | int) -> None:
        listener = Listener("127.0.0.1", where) if isinstance(where, int) else where
        environment = {**os.environ, "FAIRMETER_OPENFLOW": json.dumps(listener)}
        self._child = Child("the controller", "fairmeter.controller._process", env=environment)
        self.pid = self._child.process.pid

    def submit(self, intent: Intent) -> int:
        """See `Engine.submit`."""
        return cast(int, self._child.call("submit", intent))

    def wait(self, version: int, timeout: float, for_switches: bool = True) -> Status:
        """See `Engine.wait`."""
        return cast(Status, self._child.call("wait", version, timeout, for_switches))

    def follow(self, passes: int, timeout: float) -> Status:
        """See `Engine.follow`."""
        return cast(Status, self._child.call("follow", passes, timeout))

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """See `Engine.counters`."""
        return cast(tuple[float, dict[str, MeterCount]], self._child.call("counters"))

    def reading(self) -> Reading:
        """See `Engine.reading`."""
        return cast(Reading, self._child.call("reading"))

    def describe(self) -> dict[str, Any]:
        """See `Engine.describe`."""
        return cast(dict[str, Any], self._child.call("describe"))

    def close(self) -> None:
        """End the process. The switches keep their rules and meters."""
        self._child.close()
