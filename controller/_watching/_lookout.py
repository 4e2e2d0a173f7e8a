"""Looks, between passes, for what others have done to the switches and their queues."""

from __future__ import annotations

import math
import time
from collections.abc import Set
from dataclasses import replace

from fairmeter.controller._queues import Queueing
from fairmeter.controller._rules import Rivals
from fairmeter.controller._status import Intent, Status
from fairmeter.controller._switches import Installer

_SOONEST, _LATEST = 0.5, 3.0  # seconds between looks
_SHARE = 0.01  # of the time that looks may take, within those bounds
_KEPT = 8  # findings


class Lookout:
    """Finds drift, and leaves the installers knowing what is really there. The next pass then mends it.

    It gives each status the `drift` that is not mended yet, the last findings and their count, and the foreign rules.
    """

    def __init__(self, installer: Installer, queueing: Queueing) -> None:
        self.due = math.inf
        self.drift: tuple[str, ...] = ()
        self._installer, self._queueing = installer, queueing
        self._foreign, self._rivals = installer.foreign, Rivals()
        self._found: tuple[str, ...] = ()
        self._count = 0

    def inherit(self, earlier: Status) -> None:
        """Go on counting from where an earlier controller was."""
        self._count = earlier.drifts

    def look(self, intent: Intent, dpids: Set[int]) -> bool:
        """Look at some switches. Returns whether anything calls for a pass."""
        start = time.monotonic()
        try:
            self._installer.look(dpids)
            unsure = self._queueing.look(intent)
            return any([self._collect(intent), unsure])
        finally:
            self.due = time.monotonic() + min(max((time.monotonic() - start) / _SHARE, _SOONEST), _LATEST)

    def noted(self, status: Status) -> Status:
        """A status with what has been found."""
        return replace(status, drift=self.drift, drifts=self._count, last_drifts=self._found)

    def after_pass(self, status: Status, intent: Intent) -> Status:
        """The status of a pass, which has mended everything unless it was held up."""
        if self.due == math.inf:
            self.due = time.monotonic() + _SOONEST
        self._collect(intent)
        if not (status.errors or status.pending):
            self.drift = ()
        if self._rivals.keys:
            foreign = self._rivals.warnings(self._installer.installed, intent.scenario.flows, intent.fabric)
            status = replace(status, foreign=foreign, warnings=(*status.warnings, *foreign))
        return self.noted(status)

    def _collect(self, intent: Intent) -> bool:
        """Take what the installers have come across. Returns whether any of it is new."""
        found = tuple(
            f"switch {intent.fabric.names.get(dpid, hex(dpid))}: {text} by someone else"
            for dpid, text in (*self._installer.take_drift(), *self._queueing.take_drift())
        )
        self.drift = tuple(dict.fromkeys((*self.drift, *found)))
        self._found, self._count = (*self._found, *found)[-_KEPT:], self._count + len(found)
        if self._installer.foreign is self._foreign:
            return bool(found)
        before, self._foreign = self._rivals.keys, self._installer.foreign
        if (rivals := Rivals(self._foreign)).keys != before:
            self._rivals = rivals
        return bool(found) or rivals.keys != before
