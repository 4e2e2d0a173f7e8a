"""The controller's log: where it goes, and the limit on repeated errors."""

from __future__ import annotations

import logging
import math
import re
import threading
import time
from collections import Counter

MAX_REPEATS = 5  # of one message in a window
REPEAT_WINDOW = 60.0  # seconds
_LONG_NUMBER = re.compile(r"0x[0-9a-f]+|\b\d{4,}\b")  # such as a client's port, which differs in each repeat


def log_to_stderr() -> None:
    """Print what the service logs, with the time."""
    handler = logging.StreamHandler()
    handler.addFilter(RepeatLimit())
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S", handlers=[handler])
    logging.getLogger("fairmeter").setLevel(logging.DEBUG)  # which lets through what the OpenFlow process says


class RepeatLimit(logging.Filter):
    """Passes each message `MAX_REPEATS` times in a window, and says when it holds back the rest.

    Records at the level INFO always pass. They tell of changes of state, so the last one must not be lost.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._window_end = -math.inf
        self._counts: Counter[str] = Counter()
        self._last_counts: Counter[str] = Counter()  # of the window before

    def filter(self, record: logging.LogRecord) -> bool:
        """Tell whether to log a record. Its message may get a note about repeats."""
        if record.levelno == logging.INFO:
            return True
        message = record.getMessage()
        key = _LONG_NUMBER.sub("", message.partition("\n")[0])
        with self._lock:
            if time.monotonic() >= self._window_end:
                self._window_end = time.monotonic() + REPEAT_WINDOW
                self._last_counts = self._counts
                self._counts = Counter()
            self._counts[key] += 1
            count = self._counts[key]
            left_out = self._last_counts.pop(key, 0) - MAX_REPEATS
        if left_out > 0:
            record.msg, record.args = f"{message} ({left_out} earlier repeats were left out)", None
        elif count == MAX_REPEATS:
            record.msg, record.args = f"{message} (repeats are left out for up to {REPEAT_WINDOW:g} s)", None
        return count <= MAX_REPEATS
