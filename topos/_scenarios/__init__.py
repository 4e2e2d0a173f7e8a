"""Turn a scenario file, a topology file or a name into a `Scenario`.

`_load` finds out which of those an argument is, and `_sources` reads or generates a topology. `_build` then checks the
document from end to end and assembles the scenario, with the flows from `_flows`. A topology alone is built as an empty
document around it, so every kind of input gets the same defaults and the same checks.
"""

from fairmeter.topos._scenarios._build import build
from fairmeter.topos._scenarios._flows import listed_flows
from fairmeter.topos._scenarios._json_schema import scenario_schema
from fairmeter.topos._scenarios._load import load_network, load_scenario, read_document, scenario_from_dict
from fairmeter.topos._scenarios._sources import resolve_source

__all__ = [
    "build",
    "listed_flows",
    "load_network",
    "load_scenario",
    "read_document",
    "resolve_source",
    "scenario_from_dict",
    "scenario_schema",
]
