"""The main function of the OpenFlow process, which `EngineProcess` starts."""

from __future__ import annotations

from fairmeter.controller._openflow._runtime import served, start_app  # first, since Ryu patches what the others import

# isort: split
import json
import logging
import os
import sys

from fairmeter._errors import FairmeterError
from fairmeter.controller._engine import Engine
from fairmeter.controller._listener import ListenAddress
from fairmeter.system.garbage import collect_periodically
from fairmeter.system.rpc import serve

_SWITCH_INTERVAL = 0.001  # seconds; at the default, each status would wait 5 ms, more than once, for a reconcile


def main() -> None:
    """Listen for switches, and serve the engine's methods to the parent process."""
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    engine = Engine()
    engine.start()
    listener = ListenAddress(*json.loads(os.environ["FAIRMETER_OPENFLOW"]))
    try:
        start_app("fairmeter.controller._app", listener, engine=engine)
    except FairmeterError as error:
        sys.exit(str(error))
    collect_periodically()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    serve(served(engine))
