"""Reports the progress of long work to the logger `fairmeter.progress`, which the commands show on standard error."""

import logging
import time

_LOG = logging.getLogger("fairmeter.progress")
_MIN_INTERVAL = 2.0  # seconds before the first line, and between two
_MAX_INTERVAL = 10.0
_BACKOFF = 0.25  # the interval, as a fraction of the time so far


class ProgressLogger:
    """Logs the progress of one allocation. It limits its own rate, so quick work logs nothing."""

    def __init__(self, policy: str) -> None:
        self._policy = policy
        self._state = "starting"
        self._start = time.monotonic()
        self._next_line = _MIN_INTERVAL  # seconds from the start

    def update(self, state: str | None = None) -> None:
        """Record how far the work is, and log that if a line is due. With no `state`, the last one still holds."""
        if state:
            self._state = state
        elapsed = time.monotonic() - self._start
        if elapsed >= self._next_line:
            self._next_line = elapsed + min(max(_MIN_INTERVAL, _BACKOFF * elapsed), _MAX_INTERVAL)
            _LOG.info("%s, %.0f s: %s", self._policy, elapsed, self._state)
