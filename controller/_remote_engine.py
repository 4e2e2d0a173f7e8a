"""Starts the controller's process. Importing this does not import Ryu."""

from __future__ import annotations

import json
import os
from importlib.util import find_spec

from fairmeter._errors import PrerequisiteError
from fairmeter.controller._listener import Listener
from fairmeter.system.rpc import Child


def require_runtime(runtime: str) -> None:
    """Raise `PrerequisiteError` if the runtime is the optional one, and is not installed."""
    if runtime == "ryu" and not find_spec("ryu"):
        raise PrerequisiteError("Ryu is not installed, and pip alone cannot build it: run scripts/setup --ryu")


class RemoteController(Child):
    """A child process that runs an engine.

    Args:
        where: the address at which it listens for switches, or a port on loopback.
        runtime: `os-ken` or `ryu`.
    """

    def __init__(self, where: Listener | int, runtime: str = "os-ken") -> None:
        require_runtime(runtime)
        listener = Listener("127.0.0.1", where) if isinstance(where, int) else where
        environment = {**os.environ, "FAIRMETER_OPENFLOW": json.dumps(listener), "FAIRMETER_RUNTIME": runtime}
        super().__init__("the controller", "fairmeter.controller._engine_process", env=environment)

    def close(self) -> None:
        """Kill the process, which keeps nothing that could be lost."""
        self.process.kill()
        super().close()
