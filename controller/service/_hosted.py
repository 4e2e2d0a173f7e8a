"""The service as the child of a `ryu-manager`, which holds the engine."""

from __future__ import annotations

import os
import socket
import sys
from pathlib import Path

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter.controller._listener import Listener
from fairmeter.controller.service._run import log_to_stderr, run
from fairmeter.system.rpc import Peer


def main() -> None:
    """Serve the configuration in the second argument, with the engine behind the socket in the first."""
    ours = socket.socket(fileno=int(sys.argv[1]))
    ours.setblocking(True)  # eventlet made it otherwise
    ours.set_inheritable(False)
    manager = Peer("ryu-manager", ours, os.getppid())

    def launch(listener: Listener) -> Peer:
        manager.call("listen", listener)
        return manager

    log_to_stderr()
    try:
        run(Path(sys.argv[2]), launch)
    except FairmeterError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | PrerequisiteError) else 1)
