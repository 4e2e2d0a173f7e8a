"""The standalone controller as an app for `ryu-manager`, beside any others.

    FAIRMETER_CONFIG=net.yaml ryu-manager fairmeter.controller.ryu

The app and its engine run in the manager. The store and the HTTP API, which eventlet does not suit, run in a child.
"""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
from typing import Any

from fairmeter._errors import FairmeterError, InputError

if "ryu.base.app_manager" not in sys.modules:
    raise ImportError("this is an app for ryu-manager: FAIRMETER_CONFIG=net.yaml ryu-manager " + __name__)

from fairmeter.controller._app import FairmeterApp
from fairmeter.controller._engine import Engine
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._openflow._runtime import hub, listen, served, take_over
from fairmeter.system.rpc import answer_calls, python_command

__all__ = ["Fairmeter"]


class _HostedEngine(Engine):
    """An engine that the service can tell where to listen, once it has read the configuration."""

    def listen(self, listener: ListenAddress) -> None:
        """Listen for switches."""
        listen(listener)


class Fairmeter(FairmeterApp):
    """Enforces the configuration that `FAIRMETER_CONFIG` names. The manager ends when the service does."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._config = os.environ.get("FAIRMETER_CONFIG", "")
        try:
            if not self._config:
                raise InputError("FAIRMETER_CONFIG: must name the controller's configuration file")
            take_over()
        except FairmeterError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        engine = _HostedEngine(dials=False)  # the manager's other apps would take such a connection for theirs
        engine.start()
        super().__init__(*args, **{**kwargs, "engine": engine})

    def start(self) -> Any:
        """Start the service, and pass the manager's signals on to it."""
        super().start()
        engine_end, service_end = socket.socketpair()
        with engine_end, service_end:
            descriptor = os.dup(engine_end.fileno())
            command = ["setpriv", "--pdeathsig", "TERM", *python_command("fairmeter.controller.service._run")]
            command += [str(service_end.fileno()), self._config]
            service = subprocess.Popen(command, pass_fds=[service_end.fileno()], start_new_session=True)
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: service.send_signal(number))
        hub.spawn(self._serve, descriptor, service, hub.getcurrent())
        return hub.spawn(hub.Event().wait)  # which keeps the manager running

    def _serve(self, descriptor: int, service: subprocess.Popen[bytes], manager: Any) -> None:
        """Answer the service's calls until it ends, then end the manager with its exit status, as a shell gives it."""
        answer_calls(served(self._engine), descriptor)
        status = service.wait()
        manager.throw(SystemExit(status if status >= 0 else 128 - status))
