"""The controller as a process of its own, taking orders from the one that started it."""

from __future__ import annotations

import logging
import os

from fairmeter.controller._engine import Engine
from fairmeter.controller._rpc import serve
from fairmeter.controller._runtime import start_app


def main() -> None:
    """Listen for switches on loopback, and serve the engine's methods."""
    logging.basicConfig(level=logging.WARNING)
    engine = Engine()
    start_app("fairmeter.controller._app", "127.0.0.1", int(os.environ["FAIRMETER_OPENFLOW_PORT"]), engine=engine)
    serve(engine)
