"""Says how long work is going, in the log `fairmeter.progress`. The commands show that on standard error."""

import logging
import time

_LOG = logging.getLogger("fairmeter.progress")
_FIRST, _LONGEST = 2.0, 10.0  # seconds of silence: before the first line, and at most between two


class Pulse:
    """One for each allocation. Call `beat` as often as is handy: quick work says nothing, and slow work little."""

    def __init__(self, policy: str) -> None:
        self._policy, self._state = policy, "starting"
        self._start = time.monotonic()
        self._due = _FIRST

    def beat(self, state: str | None = None) -> None:
        """Note how far the work is, or with no `state`, that it still goes on."""
        self._state = state or self._state
        elapsed = time.monotonic() - self._start
        if elapsed >= self._due:
            self._due = elapsed + min(max(_FIRST, elapsed / 4), _LONGEST)
            _LOG.info("%s, %.0f s: %s", self._policy, elapsed, self._state)
