"""The lab's controller: a process that can be stopped and started, and the stream of what it reports."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fairmeter._errors import RunError
from fairmeter.controller._remote_engine import RemoteController
from fairmeter.controller._status import Intent, MeterCount, Status

_PATIENCE = 600.0  # seconds for the controller to allocate and install
_CONNECTING = 30.0  # seconds for the switches to connect, and to report their ports


class Control:
    """Holds the intent for a controller that listens on a loopback `port`. `listener` hears each new status."""

    def __init__(self, port: int, runtime: str = "os-ken") -> None:
        self.status = Status()
        self.version = 0  # of the latest intent, as the running controller counts
        self.failure: str | None = None  # why the controller ended, unless it was told to
        self.listener: Callable[[Status], None] = lambda _: None
        self._port, self.runtime = port, runtime
        self._intent: Intent | None = None
        self._remote: RemoteController | None = None
        self._heard = threading.Condition()
        self.start()

    @property
    def running(self) -> bool:
        """Whether there is a controller."""
        return self._remote is not None

    def start(self) -> None:
        """Start a controller, unless one runs, and give it the latest intent."""
        if self._remote is None:
            self.status, self.failure = Status(), None
            self._remote = RemoteController(self._port, self.runtime)
            threading.Thread(target=self._follow, args=[self._remote], daemon=True).start()
            if self._intent:
                self.version = self._remote.submit(self._intent)

    def kill(self) -> None:
        """End the controller without warning. The switches keep their rules and meters."""
        remote, self._remote = self._remote, None
        if remote:
            os.kill(remote.pid, signal.SIGKILL)
            remote.close()

    def submit(self, intent: Intent) -> None:
        """Replace the intent, if it differs. With no controller, it waits for the next one."""
        if intent != self._intent:
            self._intent = intent
            if remote := self._remote:
                with suppress(RunError):  # its follower sees the same end
                    self.version = remote.submit(intent)

    def wait(self, down: tuple[int, ...] | None = None, *, for_switches: bool = False) -> Status:
        """The status once the latest intent is dealt with and, if they come soon, the links that are `down` are
        known and, `for_switches`, none of them is away.
        """

        def done() -> bool:
            return not self.running or self.status.version >= self.version

        def informed() -> bool:
            status = self.status
            if status.away:
                return not (self.running and for_switches)
            return not self.running or bool(status.errors) or down in (None, status.down)

        with self._heard:
            if not self._heard.wait_for(done, _PATIENCE):
                raise RunError(f"the controller did not finish within {_PATIENCE:g} s")
            self._heard.wait_for(informed, _CONNECTING)
        if self.failure:
            raise RunError(self.failure)
        return self.status

    def wait_for_hosts(self, cut_off: set[str]) -> None:
        """Wait, if it comes soon, until the controller knows which hosts' own links are down."""
        with self._heard:
            self._heard.wait_for(
                lambda: not self.running or self.status.errors or self.status.away or self.status.cut_off == cut_off,
                _CONNECTING,
            )

    def require(self, down: tuple[int, ...] | None = None) -> Status:
        """Like `wait`, but anything short of full enforcement is a `RunError`."""
        status = self.wait(down, for_switches=True)
        if status.errors:
            raise RunError("\n".join(status.errors))
        if status.away:
            raise RunError(f"these switches did not connect to the controller: {', '.join(status.away)}")
        return status

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """See `Engine.counters`. With no controller there are none."""
        with suppress(RunError):
            if remote := self._remote:
                return remote.counters()
        return 0.0, {}

    def describe(self) -> dict[str, Any] | None:
        """See `Engine.describe`. None if there is no controller or no allocation."""
        with suppress(RunError):
            if remote := self._remote:
                return remote.describe()
        return None

    def _follow(self, remote: RemoteController) -> None:
        passes = 0
        while remote is self._remote:
            try:
                status = remote.follow(passes, 60)
            except RunError as error:
                if remote is self._remote:
                    self.failure, self._remote = str(error), None
                    remote.close()
            else:
                if status.passes > passes:
                    passes = status.passes
                    self.listener(status)
                    self.status = status
            with self._heard:
                self._heard.notify_all()
