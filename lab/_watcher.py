"""The lab's side of `--dashboard`. The page is served from outside the lab, which asks for its data by RPC."""

from __future__ import annotations

from collections.abc import Callable

from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._live import Json, LiveQuery, LiveView
from fairmeter.controller._monitor._monitor import Monitor
from fairmeter.controller._supervisor import Supervisor

_INTERVAL = 1.0  # seconds between readings of the counters


class Watcher:
    """Keeps a live view of the latest controller in this process. Until it is `enabled`, it reads no counters."""

    def __init__(self) -> None:
        self.enabled = False
        self._monitor: Monitor | None = None
        self._view: LiveView | None = None

    def follow(self, supervisor: Supervisor, get_intent: Callable[[], Intent | None]) -> None:
        """Turn to a new controller."""
        if not self.enabled:
            return
        if self._monitor:
            self._monitor.close()
        self._monitor = Monitor(supervisor, get_intent, lambda: _INTERVAL)
        self._view = LiveView(self._monitor)

    def answer(self, query: LiveQuery) -> Json | None:
        """Return `LiveView.answer`, or None if there has been no controller yet."""
        return self._view.answer(query) if self._view else None


watcher = Watcher()
