"""Starts the controller's process and talks to it. Importing this does not import Ryu."""

from __future__ import annotations

import os
from typing import Any, cast

from fairmeter.controller._rpc import Child
from fairmeter.controller._status import Intent, MeterCount, Status


class RemoteController:
    """The engine's methods, in another process that listens for switches on a loopback port."""

    def __init__(self, port: int) -> None:
        environment = {**os.environ, "FAIRMETER_OPENFLOW_PORT": str(port)}
        self._child = Child("the controller", "fairmeter.controller._process", env=environment)
        self.pid = self._child.process.pid

    def submit(self, intent: Intent) -> int:
        """See `Engine.submit`."""
        return cast(int, self._child.call("submit", intent))

    def follow(self, passes: int, timeout: float) -> Status:
        """See `Engine.follow`."""
        return cast(Status, self._child.call("follow", passes, timeout))

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """See `Engine.counters`."""
        return cast(tuple[float, dict[str, MeterCount]], self._child.call("counters"))

    def describe(self) -> dict[str, Any]:
        """See `Engine.describe`."""
        return cast(dict[str, Any], self._child.call("describe"))

    def close(self) -> None:
        """End the process. The switches keep their rules and meters."""
        self._child.close()
