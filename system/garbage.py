"""Garbage collection for a process that holds many objects for long, and now and then replaces them."""

import gc
import threading
import time

_PERIOD = 4.0  # seconds


def collect_periodically() -> None:
    """Collect garbage every few seconds, in place of Python's trigger on the number of new objects.

    That trigger would scan everything many times during a large update, and hardly ever after small ones, each of
    which leaves a few objects that hold large arrays.
    """

    def keep_collecting() -> None:
        while True:
            time.sleep(_PERIOD)
            gc.collect()

    gc.freeze()
    gc.set_threshold(500_000)  # for a policy that makes garbage faster
    threading.Thread(target=keep_collecting, name="fairmeter-garbage", daemon=True).start()
