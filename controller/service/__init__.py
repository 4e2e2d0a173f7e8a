"""The standalone controller: a configuration, a store and an HTTP API around the OpenFlow process."""

from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._desired import changes, notes, starting_state, summarise
from fairmeter.controller.service._run import clear_bridges, log_to_stderr, run

__all__: list[str] = []
