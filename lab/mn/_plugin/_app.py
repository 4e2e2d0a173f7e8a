"""`--app`: the user's own controller, started inside the private lab."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter.lab.mn._plugin._controllers import USUAL_PORTS, listening_ports
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.report._terminal import warn
from fairmeter.system.rpc import python_command

_PATIENCE, _REMINDER = 120.0, 10.0  # seconds


class App:
    """A Ryu or os-ken app, or any command. It ends with the lab. Its output goes to `log`, or to standard error."""

    def __init__(self, text: str, log: str | None) -> None:
        try:
            self._words = [text] if os.path.isfile(text) else shlex.split(text)
        except ValueError as error:
            raise InputError(f"--app: {str(error).lower()}") from None
        self._text, self._log = text, log
        self._port: int | None = None
        self._command(USUAL_PORTS[0])  # refuses what cannot start

    def start(self, wanted: int | None) -> int:
        """Start it, unless it has started, and return the port on which it listens."""
        if self._port is None:
            with exiting_on_error():
                self._port = self._await(self._spawn(wanted or USUAL_PORTS[0]), wanted)
        return wanted if wanted and wanted in listening_ports() else self._port

    def _command(self, port: int) -> list[str]:
        first = next(iter(self._words), "")
        code = Path(first).read_text(errors="replace") if first.endswith(".py") and os.path.isfile(first) else ""
        if first.startswith("ryu.") or "RyuApp" in code or "from ryu" in code:
            if not find_spec("ryu"):
                raise PrerequisiteError(f"--app {first}: it needs Ryu, which `scripts/setup --ryu` installs")
            listening = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(port)]
            return [*python_command("ryu.cmd.manager"), *listening, *self._words]
        if first.startswith("os_ken.") or "from os_ken" in code or "OSKenApp" in code:
            if len(self._words) > 1:
                raise InputError(f"--app {first}: an os-ken app goes alone, with no arguments")
            return [*python_command("fairmeter.lab.mn._plugin._app_process"), first, str(port)]
        if code and not os.access(first, os.X_OK):
            return [sys.executable, *self._words]
        if program := shutil.which(first) or shutil.which(os.path.join(os.curdir, first)):
            return [program, *self._words[1:]]
        raise InputError(f"--app {self._text}: no such file or program")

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
                    start_new_session=True,  # out of the reach of Ctrl-C at the prompt
                )
        except OSError as error:
            raise InputError(f"--app {self._text}: {error.filename}: {error.strerror}") from None

    def _await(self, process: subprocess.Popen[bytes], wanted: int | None) -> int:
        ports = list(dict.fromkeys([*filter(None, [wanted]), *USUAL_PORTS]))
        where = f"port {' or '.join(map(str, ports))}"
        started, reminded = time.monotonic(), False
        while not (open_ports := listening_ports() & set(ports)):
            if process.poll():  # one that ends with 0 may have left a daemon
                raise RunError(self._ending(process))
            if (waited := time.monotonic() - started) > _PATIENCE:
                raise RunError(f"--app {self._text}: it did not listen on {where} within {_PATIENCE:g} s")
            if waited > _REMINDER and not reminded:
                reminded = True
                warn(f"still waiting for the app to listen on {where}; name another with --controller remote,port=N")
            time.sleep(0.05)
        threading.Thread(target=self._watch, args=[process], daemon=True).start()
        return min(open_ports, key=ports.index)

    def _watch(self, process: subprocess.Popen[bytes]) -> None:
        if process.wait():
            warn(self._ending(process))

    def _ending(self, process: subprocess.Popen[bytes]) -> str:
        output = f"in {self._log}" if self._log else "above"
        return f"--app {self._text}: it ended with status {process.returncode}; its output is {output}"
