"""Runs the engine in another process: sends it each intent, follows its status, and replaces it if it dies or hangs."""

from __future__ import annotations

import json
import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, cast

from fairmeter._errors import FairmeterError, PrerequisiteError, RunError
from fairmeter.controller._intent import Intent
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._status import Status
from fairmeter.system.rpc import Child, Peer, Proxy
from fairmeter.system.watchdog import POLICY_TIMEOUT, Watchdog

if TYPE_CHECKING:
    from fairmeter.controller._engine import Engine

_LOG = logging.getLogger("fairmeter.service")
_MIN_BACKOFF = 0.1  # seconds before a restart
_MAX_BACKOFF = 10.0
_LONG_POLL_TIMEOUT = 60.0  # seconds


def _engine_in(remote: Peer) -> Engine:
    return cast("Engine", Proxy(remote))


class Supervisor:
    """Keeps an engine's process supplied with the latest intent.

    Args:
        launch: starts a process that serves an `Engine`.
        restart: whether to replace a process that dies. A child that hangs is always replaced.

    Attributes:
        status: the engine's latest; None while there is no process, or before its first reconcile.
        version: the number of the latest intent. Intents are numbered here, so that it outlasts a process.
        on_status: is called with each new status, before anyone who waits for it is woken.
        busy: the seconds that the process has spent on the reconcile that is under way.
        hangs: when each hung process was replaced, on the monotonic clock.
        failure: why the process ended, unless it was told to.
    """

    def __init__(self, launch: Callable[[], Peer], *, restart: bool = False) -> None:
        self.status: Status | None = None
        self.version = 0
        self.restarts = 0
        self.on_status: Callable[[Status], None] = lambda _: None
        self.busy = 0.0
        self.hangs: list[float] = []
        self.failure: str | None = None
        self._launch = launch
        self._restart_on_exit = restart
        self._intent: Intent | None = None
        self._remote: Peer | None = None
        self._send_intent: Callable[[], None] | None = None
        self._background = ThreadPoolExecutor(1)
        self._last_status = Status()  # of any process
        self._backoff = _MIN_BACKOFF
        self._stopped = False
        self._changed = threading.Condition()
        self.start()

    @property
    def running(self) -> bool:
        """Whether there is a process."""
        return self._remote is not None

    @property
    def answering(self) -> bool:
        """Whether there is a process, and it answers heartbeats. If not, `status` may be out of date."""
        return self.running and not self._watchdog.silent

    @property
    def drifts(self) -> int:
        """How often any of the processes has found that someone else changed the switches."""
        return self._last_status.drifts

    @property
    def engine(self) -> Engine:
        """A proxy for the engine in the process. Raises `RunError` if there is none."""
        remote = self._remote
        if remote is None:
            raise RunError(self.failure or "the controller is not running")
        return _engine_in(remote)

    def start(self) -> None:
        """Start a process, unless one runs. It gets the latest intent, as a new version."""
        with self._changed:
            if self._remote is None:
                self._spawn()

    def close(self) -> None:
        """End the process. The switches keep their rules and meters."""
        with self._changed:
            remote = self._remote
            self._remote = None
            self.status = None
            self._stopped = True
            self._changed.notify_all()
        if remote:
            remote.close()

    def submit(self, intent: Intent, *, wait: bool = True) -> None:
        """Replace the intent. If there is no process, the next one gets it.

        Without `wait`, return before the process has it. While the engine works on an earlier intent, it is kept back,
        and of those that pile up only the last is sent.
        """
        with self._changed:
            is_busy = self.status is not None and self.status.version < self.version
            self._intent = intent
            self.version += 1
            send = self._send_intent
        if send is None:
            return
        if wait:
            with suppress(RunError):  # the process has ended, which `_follow` deals with
                send()
        elif not is_busy:  # or else `_follow` sends it, at the next status
            self._background.submit(send)

    def wait(self, timeout: float, condition: Callable[[Status], object] = lambda _: True) -> Status | None:
        """Wait until the latest intent is dealt with and `condition` holds, or `timeout` seconds. Returns the status.

        Returns None if the process was closed. Raises `RunError` if it died, or has not dealt with the intent in time.
        """

        def is_done() -> bool:
            if not self.running:
                return True
            return self.status is not None and self.status.version >= version and bool(condition(self.status))

        with self._changed:
            version = self.version
            self._changed.wait_for(is_done, timeout)
            if self.failure:
                raise RunError(self.failure)
            if self.running and (self.status is None or self.status.version < version):
                raise RunError(f"the controller did not finish within {timeout:g} s")
            return self.status

    def verify(self, timeout: float) -> None:
        """Have the switches polled for drift now, and wait until `status` tells what was found and repaired."""
        with suppress(RunError):
            serial = self.engine.verify(timeout)
            restarts = self.restarts
            self.wait(timeout, lambda status: status.serial >= serial or self.restarts > restarts)

    def withdraw(self, timeout: float = 20) -> None:
        """Have our rules, meters and queues removed from the switches. Only `close` makes sense after it."""
        with suppress(RunError):
            self.engine.withdraw(timeout)

    def _spawn(self) -> None:
        remote = self._launch()
        self.busy = 0.0
        self._watchdog = Watchdog(remote.pid, partial(self._heartbeat, remote), partial(self._replace_hung, remote))
        self._remote = remote
        self.failure = None
        self._stopped = False
        self._send_intent = self._make_sender(remote)
        self.version += 1
        threading.Thread(target=self._follow, args=[remote, self._watchdog, self._send_intent], daemon=True).start()

    def _make_sender(self, remote: Peer) -> Callable[[], None]:
        """Return a function that sends one process the latest intent. Intents go one at a time, and so in order."""
        sent_version = 0
        sending = threading.Lock()

        def send() -> None:
            nonlocal sent_version
            with sending:
                with self._changed:
                    intent = self._intent
                    version = self.version
                if intent and version > sent_version:
                    _engine_in(remote).submit(intent, version)
                    sent_version = version

        return send

    def _heartbeat(self, remote: Peer) -> None:
        self.busy = _engine_in(remote).heartbeat()
        if self.busy > POLICY_TIMEOUT and isinstance(remote, Child):  # it answers, but its reconcile never ends
            self._replace_hung(remote)

    def _replace_hung(self, remote: Peer) -> None:
        """Kill a hung process and start another. Whoever waits for the old one goes on waiting, for the new one."""
        with self._changed:
            if remote is not self._remote:
                return
            if not isinstance(remote, Child):
                _LOG.warning("the controller hangs, in a process that is not ours to replace")
                return
            self.status = None
            self.hangs.append(time.monotonic())
            remote.close()
            with suppress(FairmeterError, OSError):  # then `_follow` finds the old one dead
                self._spawn()
                self.restarts += 1
        _LOG.warning("the controller hung, and was replaced")

    def _follow(self, remote: Peer, watchdog: Watchdog, send_intent: Callable[[], None]) -> None:
        """Bring a new process up to date, then relay its statuses until it ends."""
        engine = _engine_in(remote)
        serial = 0
        try:
            engine.inherit(self._last_status)
            send_intent()
            while True:
                status = engine.next_status(serial, _LONG_POLL_TIMEOUT)
                if status.serial > serial:
                    serial = status.serial
                    send_intent()  # first, since `on_status` may be slow
                    self._relay(remote, status)
                    send_intent()
        except RunError as error:
            watchdog.close()
            with self._changed:
                if remote is not self._remote:  # it was closed or replaced
                    return
                self._remote = None
                self.status = None
                self.failure = str(error)
                self._changed.notify_all()
        remote.close()
        if self._restart_on_exit:
            self._restart()

    def _relay(self, remote: Peer, status: Status) -> None:
        if remote is not self._remote:
            return
        self._backoff = _MIN_BACKOFF
        for finding in status.drift_since(self._last_status):
            _LOG.warning("%s; repairing it", finding)
        self.on_status(status)
        with self._changed:
            if remote is self._remote:
                self.status = self._last_status = status
                self._changed.notify_all()

    def _restart(self) -> None:
        """Try to start a process, with exponential backoff, until one runs or we are closed."""
        _LOG.warning("%s; starting it again", self.failure)
        with self._changed:
            while not self.running:
                if self._changed.wait_for(lambda: self._stopped, self._backoff):
                    return
                self._backoff = min(2 * self._backoff, _MAX_BACKOFF)
                with suppress(FairmeterError, OSError):
                    self.start()
                    self.restarts += 1


def require_runtime(runtime: str) -> None:
    """Raise `PrerequisiteError` if the runtime is the optional one, and is not installed."""
    if runtime == "ryu" and not find_spec("ryu"):
        raise PrerequisiteError("Ryu is not installed, and pip alone cannot build it: run scripts/setup --ryu")


class EngineProcess(Child):
    """A child process that runs an engine.

    Args:
        where: the address at which it listens for switches, or a port on loopback.
        runtime: `os-ken` or `ryu`.
    """

    def __init__(self, where: ListenAddress | int, runtime: str = "os-ken") -> None:
        require_runtime(runtime)
        listener = ListenAddress("127.0.0.1", where) if isinstance(where, int) else where
        environment = {**os.environ, "FAIRMETER_OPENFLOW": json.dumps(listener), "FAIRMETER_RUNTIME": runtime}
        super().__init__("the controller", "fairmeter.controller._engine_process", env=environment)

    def close(self) -> None:
        """Kill the process, which keeps nothing that could be lost."""
        self.process.kill()
        super().close()
