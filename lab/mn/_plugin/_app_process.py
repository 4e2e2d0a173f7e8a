"""Runs a user's os-ken app, since os-ken has no manager command."""

from __future__ import annotations

import logging
import os
import signal
import sys
import traceback

from fairmeter.controller._listener import Listener
from fairmeter.controller._switches import start_app


def main() -> None:
    """Take the app's file or module, and the port."""
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        start_app(sys.argv[1], Listener("127.0.0.1", int(sys.argv[2])))
    except Exception:
        traceback.print_exc()
        os._exit(1)  # the framework's threads would keep the process
    signal.pause()
