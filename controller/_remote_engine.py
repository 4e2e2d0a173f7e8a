"""Starts the controller's process and talks to it. Importing this does not import Ryu."""

from __future__ import annotations

import json
import os
from importlib.util import find_spec
from typing import Any, cast

from fairmeter._child import Child, Peer
from fairmeter._errors import PrerequisiteError
from fairmeter.controller._listener import Listener
from fairmeter.controller._status import Intent, MeterCount, Reading, Status


def require_runtime(runtime: str) -> None:
    """Raise `PrerequisiteError` if the runtime is the optional one, and is not installed."""
    if runtime == "ryu" and not find_spec("ryu"):
        raise PrerequisiteError("Ryu is not installed, and pip alone cannot build it: run scripts/setup --ryu")


class RemoteEngine:
    """The methods of an engine in another process."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer

    def inherit(self, earlier: Status) -> None:
        """See `Engine.inherit`."""
        self._peer.call("inherit", earlier)

    def submit(self, intent: Intent, version: int) -> None:
        """See `Engine.submit`."""
        self._peer.call("submit", intent, version)

    def follow(self, passes: int, timeout: float) -> Status:
        """See `Engine.follow`."""
        return cast(Status, self._peer.call("follow", passes, timeout))

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """See `Engine.counters`."""
        return cast(tuple[float, dict[str, MeterCount]], self._peer.call("counters"))

    def reading(self) -> Reading:
        """See `Engine.reading`."""
        return cast(Reading, self._peer.call("reading"))

    def describe(self) -> dict[str, Any]:
        """See `Engine.describe`."""
        return cast(dict[str, Any], self._peer.call("describe"))

    def close(self) -> None:
        """Hang up, which ends the process. The switches keep their rules and meters."""
        self._peer.close()


class RemoteController(RemoteEngine):
    """Starts a process that listens for switches, on the `runtime` os-ken or ryu. A bare port is on loopback."""

    def __init__(self, where: Listener | int, runtime: str = "os-ken") -> None:
        require_runtime(runtime)
        listener = Listener("127.0.0.1", where) if isinstance(where, int) else where
        environment = {**os.environ, "FAIRMETER_OPENFLOW": json.dumps(listener), "FAIRMETER_RUNTIME": runtime}
        self._child = Child("the controller", "fairmeter.controller._engine_process", env=environment)
        super().__init__(self._child)

    def close(self) -> None:
        """Kill the process, which keeps nothing that could be lost."""
        self._child.process.kill()
        super().close()
