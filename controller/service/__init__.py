"""The standalone controller: a configuration, a store and an HTTP API around the OpenFlow process."""

from fairmeter.controller.service._config import load_config as load_config
from fairmeter.controller.service._desired import starting_state as starting_state
from fairmeter.controller.service._preview import changes as changes
from fairmeter.controller.service._preview import notes as notes
from fairmeter.controller.service._preview import summarise as summarise
from fairmeter.controller.service._run import log_to_stderr as log_to_stderr
from fairmeter.controller.service._run import run as run

__all__: list[str] = []
