"""A network's controllers: fairmeter's, those of Mininet that it replaces, and the user's own, which `--app` starts."""

from __future__ import annotations

import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from mininet.node import Controller, Node, RemoteController

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter.lab.mn._network._switches import free_port
from fairmeter.lab.mn._plugin._options import controller_keys
from fairmeter.lab.mn._plugin._session import exit_on_error
from fairmeter.report._terminal import warn
from fairmeter.system.programs import execute
from fairmeter.system.rpc import python_command

_LOOPBACK = "127.0.0.1"
_OPENFLOW_PORTS = 6653, 6633
_REFERENCE_COMMANDS = {"controller", "ovs-controller", "ovs-testcontroller", "test-controller"}  # learning switches
_LAB_PROCESSES = "mininet:", "ovsdb-server", "ovs-vswitchd", "import fairmeter", "-batch"  # parts of command lines
_APP_TIMEOUT = 120.0  # seconds for an app to listen
_APP_REMINDER = 10.0  # seconds before the user is told of the wait
_SPAWN_TIMEOUT = 1.0  # seconds for a node's shell to start a controller in the background
_POLL_INTERVAL = 0.05  # seconds


class FairmeterController(Controller):  # type: ignore[misc]
    """`--controller fairmeter`. It only holds the user's `keys`; the enforcer attaches once the switches start."""

    def __init__(self, name: str, *positional: object, **named: Any) -> None:
        with exit_on_error():
            port = free_port(named.pop("port", None))
            self.keys = controller_keys(positional, named)
        super().__init__(name, port=port)

    def checkListening(self) -> None:
        """Do nothing: `free_port` has checked the port, without telnet."""

    def start(self) -> None:
        """Do nothing: there is nothing to control until the switches have started."""

    def stop(self, *args: Any, **kwargs: Any) -> None:
        """Stop the node, which runs no command."""
        Node.stop(self, *args, **kwargs)


class ControllerSubstitutes:
    """Decides what runs for each of Mininet's controller objects in a private lab.

    The `app`, if there is one, takes the place of reference and remote controllers. Otherwise fairmeter takes that of
    the reference controllers, which need not even be installed.
    """

    def __init__(self) -> None:
        self.app: ControllerApp | None = None
        self._replaced: list[Any] = []

    def assign_local(self, controller: Any) -> None:
        """Choose the substitute for a new `Controller`, if it is a reference controller."""
        if not is_reference(controller):
            return
        if self.app:
            controller.ip = _LOOPBACK
            controller.port = self.app.start(None)
        else:
            self._replaced.append(controller)

    def assign_remote(self, controller: Any) -> None:
        """Point a new `RemoteController` at the app, or else give it a port if it has none."""
        if self.app:
            controller.ip = _LOOPBACK
            controller.port = self.app.start(controller.port)
        elif controller.port is None:
            controller.port = min(_listening_ports() & set(_OPENFLOW_PORTS), default=_OPENFLOW_PORTS[0])

    def is_fairmeter(self, controller: Any) -> bool:
        """Return whether a controller is fairmeter, one that fairmeter replaces, or a remote one pointing at such."""
        if isinstance(controller, RemoteController):
            ports = {replaced.port for replaced in self._replaced if replaced.shell}
            return _is_local(controller.ip) and controller.port in ports
        return isinstance(controller, FairmeterController) or controller in self._replaced


substitutes = ControllerSubstitutes()


def is_reference(controller: Any) -> bool:
    """Return whether a controller would run one of the plain learning switches that Mininet uses by default."""
    command = os.path.basename(controller.command or "")
    return type(controller).start is Controller.start and command in _REFERENCE_COMMANDS


def _is_local(host: str) -> bool:
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    return address.is_loopback or address.is_unspecified


def _listening_ports() -> set[int]:
    """Return the TCP ports on which something listens. A trial connection would show in a controller's log."""
    addresses = [line.split()[3] for line in execute("ss", "-Hltn").splitlines()]
    return {int(address.rpartition(":")[2]) for address in addresses}


def why_unreachable(controllers: Sequence[Any]) -> str | None:
    """Return a message if all the controllers are remote ones, and nothing in the lab listens on their ports."""
    if not controllers or not all(isinstance(controller, RemoteController) for controller in controllers):
        return None
    if _listening_ports() & {controller.port for controller in controllers}:
        return None
    return (
        f"nothing listens on {controllers[0].ip}:{controllers[0].port} inside the private lab, which cannot reach a "
        "controller outside it. Start your app in the lab with `fairmeter mn --app APP.py` or `--app 'COMMAND'`, "
        "or let fairmeter forward with `--forwarding fairmeter`"
    )


def require_reachable(controllers: Sequence[Any]) -> None:
    """Raise `InputError` if no controller listens, and the lab runs no program that could become one."""
    deadline = time.monotonic() + _SPAWN_TIMEOUT
    while cause := why_unreachable(controllers):
        if _runs_user_program():
            return
        if time.monotonic() > deadline:
            raise InputError(cause)
        time.sleep(_POLL_INTERVAL)


def _runs_user_program() -> bool:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = (process / "cmdline").read_text(errors="replace")
            if command and not any(part in command for part in _LAB_PROCESSES):
                return True
    return False


class ControllerApp:
    """The value of `--app`: a Ryu or os-ken app, or any command. It ends with the lab.

    Its output goes to the file `log`, or else to standard error.
    """

    def __init__(self, text: str, log: str | None) -> None:
        try:
            self._words = [text] if os.path.isfile(text) else shlex.split(text)
        except ValueError as error:
            raise InputError(f"--app: {str(error).lower()}") from None
        self._text = text
        self._log = log
        self._port: int | None = None
        self._command(_OPENFLOW_PORTS[0])  # refuses what cannot start

    def start(self, wanted_port: int | None) -> int:
        """Start the app unless it is running, and return the port on which it listens."""
        if self._port is None:
            ports = list(dict.fromkeys([wanted_port or _OPENFLOW_PORTS[0], *_OPENFLOW_PORTS]))
            with exit_on_error():
                process = self._spawn(ports[0])
                self._port = self._wait_until_listening(process, ports)
            threading.Thread(target=self._warn_on_failure, args=[process], daemon=True).start()
        if wanted_port and wanted_port in _listening_ports():
            return wanted_port
        return self._port

    def _command(self, port: int) -> list[str]:
        app = self._words[0] if self._words else ""
        is_python_file = app.endswith(".py") and os.path.isfile(app)
        source = Path(app).read_text(errors="replace") if is_python_file else ""
        if app.startswith("ryu.") or "RyuApp" in source or "from ryu" in source:
            if not find_spec("ryu"):
                raise PrerequisiteError(f"--app {app}: it needs Ryu, which `scripts/setup --ryu` installs")
            options = ["--ofp-listen-host", _LOOPBACK, "--ofp-tcp-listen-port", str(port)]
            return [*python_command("ryu.cmd.manager"), *options, *self._words]
        if app.startswith("os_ken.") or "OSKenApp" in source or "from os_ken" in source:
            if len(self._words) > 1:
                raise InputError(f"--app {app}: an os-ken app goes alone, with no arguments")
            return [*python_command(__name__), app, str(port)]
        if source and not os.access(app, os.X_OK):
            return [sys.executable, *self._words]
        program = shutil.which(app) or shutil.which(os.path.join(os.curdir, app))
        if not program:
            raise InputError(f"--app {self._text}: no such file or program")
        return [program, *self._words[1:]]

    def _spawn(self, port: int) -> subprocess.Popen[bytes]:
        command = self._command(port)
        path = os.pathsep.join([os.path.dirname(command[0]), os.environ["PATH"]])  # Faucet runs a program beside it
        environment = {"PYTHONWARNINGS": "ignore:::ryu.lib.hub", **os.environ, "PYTHONUNBUFFERED": "1", "PATH": path}
        try:
            with open(self._log or os.dup(sys.stderr.fileno()), "ab") as output:
                return subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env=environment,
                    start_new_session=True,  # so that Ctrl-C at the prompt does not reach it
                )
        except OSError as error:
            raise InputError(f"--app {self._text}: {error.filename}: {error.strerror}") from None

    def _wait_until_listening(self, process: subprocess.Popen[bytes], ports: list[int]) -> int:
        """Wait until one of the ports is open, and return the first that is."""
        where = f"port {' or '.join(map(str, ports))}"
        start = time.monotonic()
        reminded = False
        while not (open_ports := _listening_ports() & set(ports)):
            if process.poll():  # one that exits with 0 may have left a daemon
                raise RunError(self._describe_exit(process))
            waited = time.monotonic() - start
            if waited > _APP_TIMEOUT:
                raise RunError(f"--app {self._text}: it did not listen on {where} within {_APP_TIMEOUT:g} s")
            if waited > _APP_REMINDER and not reminded:
                reminded = True
                warn(f"still waiting for the app to listen on {where}; name another with --controller remote,port=N")
            time.sleep(_POLL_INTERVAL)
        return min(open_ports, key=ports.index)

    def _warn_on_failure(self, process: subprocess.Popen[bytes]) -> None:
        if process.wait():
            warn(self._describe_exit(process))

    def _describe_exit(self, process: subprocess.Popen[bytes]) -> str:
        where = f"in {self._log}" if self._log else "above"
        return f"--app {self._text}: it ended with status {process.returncode}; its output is {where}"


def main() -> None:
    """Run an os-ken app, since os-ken has no manager command. The arguments are its file or module, and the port."""
    from fairmeter.controller._listener import ListenAddress
    from fairmeter.controller._openflow._runtime import start_app

    app, port = sys.argv[1:]
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        start_app(app, ListenAddress(_LOOPBACK, int(port)))
    except Exception:
        traceback.print_exc()
        os._exit(1)  # the framework's threads would keep the process alive
    signal.pause()
