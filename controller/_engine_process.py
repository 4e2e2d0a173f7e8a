"""The controller as a process of its own, taking orders from the one that started it."""

from __future__ import annotations

from fairmeter.controller._switches import served, start_app  # first, since Ryu patches what the others import

# isort: split
import json
import logging
import os
import sys

from fairmeter._errors import FairmeterError
from fairmeter.controller._engine import Engine
from fairmeter.controller._listener import Listener
from fairmeter.system.garbage import collect_periodically
from fairmeter.system.rpc import serve


def main() -> None:
    """Listen for switches, and serve the engine's methods."""
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    engine = Engine()
    engine.start()
    try:
        start_app("fairmeter.controller._app", Listener(*json.loads(os.environ["FAIRMETER_OPENFLOW"])), engine=engine)
    except FairmeterError as error:
        sys.exit(str(error))
    collect_periodically()
    sys.setswitchinterval(0.001)  # or each status would wait 5 ms, more than once, behind the next pass
    serve(served(engine))
