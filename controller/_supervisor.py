"""Keeps a controller's process given the latest intent, and follows what it reports."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, cast

from fairmeter._errors import FairmeterError, RunError
from fairmeter.controller._delta import delta, patched
from fairmeter.controller._intent import Intent
from fairmeter.controller._status import Status
from fairmeter.system.rpc import Child, Peer, Proxy
from fairmeter.system.watchdog import POLICY_TIMEOUT, Watchdog

if TYPE_CHECKING:
    from fairmeter.controller._engine import Engine

_LOG = logging.getLogger("fairmeter.service")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0  # seconds before a restart


class Supervisor:
    """`launch` starts a process, however that is done. One that dies is replaced if we are to `revive` it.
    A child that hangs is always replaced, and `hangs` has the times of that, on the monotonic clock.

    `status` is None while there is no process, or it has not finished a pass. `listener` hears each new status
    before anyone who waits for it. Intents are numbered here, so a `version` means the same to every process.
    """

    def __init__(self, launch: Callable[[], Peer], *, revive: bool = False) -> None:
        self.status: Status | None = None
        self.version = self.restarts = 0
        self.busy = 0.0  # seconds that the process has spent on the pass that is under way
        self.hangs: list[float] = []
        self.failure: str | None = None  # why the process ended, unless it was told to
        self.listener: Callable[[Status], None] = lambda _: None
        self._launch, self._revive = launch, revive
        self._intent: Intent | None = None
        self._remote: Peer | None = None
        self._sender: Callable[[], None] | None = None
        self._courier = ThreadPoolExecutor(1)
        self._last = Status()  # of any process
        self._pause, self._stopped = _FIRST_PAUSE, False
        self._changed = threading.Condition()
        self.start()

    @property
    def running(self) -> bool:
        """Whether there is a process."""
        return self._remote is not None

    @property
    def answering(self) -> bool:
        """Whether there is a process, and it shows signs of life. If not, `status` may be out of date."""
        return self.running and not self._watch.silent

    @property
    def drifts(self) -> int:
        """How often any of the processes has found that someone else changed the switches."""
        return self._last.drifts

    @property
    def engine(self) -> Engine:
        """The engine in the process."""
        if remote := self._remote:
            return cast("Engine", Proxy(remote))
        raise RunError(self.failure or "the controller is not running")

    def start(self) -> None:
        """Start a process, unless one runs. It gets the latest intent, as a new version."""
        with self._changed:
            if self._remote is None:
                self._begin()

    def close(self) -> None:
        """End the process. The switches keep their rules and meters."""
        with self._changed:
            remote, self._remote = self._remote, None
            self.status, self._stopped = None, True
            self._changed.notify_all()
        if remote:
            remote.close()

    def submit(self, intent: Intent, *, hurry: bool = False) -> None:
        """Replace the intent. With no process, it waits for the next one.

        In a `hurry` this returns before the process has it, and intents that follow meanwhile go together.
        """
        with self._changed:
            self._intent = intent
            self.version += 1
            sender = self._sender
        with suppress(RunError):  # its follower sees the same end
            if sender and hurry:
                self._courier.submit(sender)
            elif sender:
                sender()

    def wait(self, timeout: float, condition: Callable[[Status], object] = lambda _: True) -> Status | None:
        """The status once the latest intent is dealt with and a `condition` holds, or as it is at the timeout.

        None if the process was closed. One that died, or has not dealt with the intent in time, is a `RunError`.
        """

        def current() -> Status | None:
            return self.status if self.status and self.status.version >= version else None

        with self._changed:
            version = self.version
            self._changed.wait_for(lambda: not self.running or ((status := current()) and condition(status)), timeout)
            if self.failure:
                raise RunError(self.failure)
            if self.running and not current():
                raise RunError(f"the controller did not finish within {timeout:g} s")
            return self.status

    def verify(self, timeout: float) -> None:
        """Have the switches looked at now, and wait until `status` tells what was found and mended."""
        with suppress(RunError):
            passes, restarts = self.engine.verify(timeout), self.restarts
            self.wait(timeout, lambda status: status.passes >= passes or self.restarts > restarts)

    def withdraw(self, timeout: float = 20) -> None:
        """Have our rules, meters and queues taken off the switches. Only `close` makes sense after it."""
        with suppress(RunError):
            self.engine.withdraw(timeout)

    def _begin(self) -> None:
        remote, self.busy = self._launch(), 0.0
        self._watch = Watchdog(remote.pid, partial(self._take_pulse, remote), partial(self._replace, remote))
        self._remote, self.failure, self._stopped = remote, None, False
        self._sender = self._make_sender(remote)
        self.version += 1
        threading.Thread(target=self._follow, args=[remote, self._watch, self._sender], daemon=True).start()

    def _make_sender(self, remote: Peer) -> Callable[[], None]:
        """What brings one process up to date. Intents go one at a time, each as its change from the last."""
        sent: Intent | None = None
        sent_version, sending = 0, threading.Lock()

        def send() -> None:
            nonlocal sent, sent_version
            with sending:
                with self._changed:
                    intent, version = self._intent, self.version
                if intent and version > sent_version:
                    cast("Engine", Proxy(remote)).submit(delta(sent, intent), version)
                    sent, sent_version = intent, version

        return send

    def _take_pulse(self, remote: Peer) -> None:
        self.busy = cast("Engine", Proxy(remote)).pulse()
        if self.busy > POLICY_TIMEOUT and isinstance(remote, Child):  # it answers, but its pass never ends
            self._replace(remote)

    def _replace(self, remote: Peer) -> None:
        """Whoever waits for the hung process goes on waiting, for the new one."""
        with self._changed:
            if remote is not self._remote:
                return
            if not isinstance(remote, Child):
                _LOG.warning("the controller hangs, in a process that is not ours to replace")
                return
            self.status = None
            self.hangs.append(time.monotonic())
            remote.close()
            with suppress(FairmeterError, OSError):  # then its follower finds it dead
                self._begin()
                self.restarts += 1
        _LOG.warning("the controller hung, and was replaced")

    def _follow(self, remote: Peer, watch: Watchdog, send: Callable[[], None]) -> None:
        engine, passes = cast("Engine", Proxy(remote)), 0
        try:
            engine.inherit(self._last)
            send()
            status = Status()
            while True:
                status = patched(status, engine.follow(passes, 60))
                if status.passes > passes and remote is self._remote:
                    passes, self._pause = status.passes, _FIRST_PAUSE
                    for text in status.drift_since(self._last):
                        _LOG.warning("%s; mending it", text)
                    self.listener(status)
                    with self._changed:
                        if remote is self._remote:
                            self.status = self._last = status
                            self._changed.notify_all()
        except RunError as error:
            watch.close()
            with self._changed:
                if remote is not self._remote:
                    return
                self._remote, self.status, self.failure = None, None, str(error)
                self._changed.notify_all()
        remote.close()
        if self._revive:
            self._start_again()

    def _start_again(self) -> None:
        _LOG.warning("%s; starting it again", self.failure)
        with self._changed:
            while not self.running and not self._changed.wait_for(lambda: self._stopped, self._pause):
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
                with suppress(FairmeterError, OSError):
                    self.start()
                    self.restarts += 1
