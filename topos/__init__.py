"""Load scenarios and topologies from files, generators and names.

Input passes through three steps:

1. A reader (`_graph_formats`, `_tables`) or a generator (`_generators`) makes a `Topology`, whose capacities may still
   be unknown. YAML and JSON become a `Document`. `_input` holds what all readers share.
2. `_schema` checks keys, types and units. A table's rows go through the same schema as a scenario file's lists.
3. `_scenarios` fills in defaults, makes the flows (with `_workloads`), checks them against the network, and returns a
   `Scenario`.

Nothing is guessed in silence: what a reader assumes becomes one of the scenario's warnings, and what is ambiguous is an
`InputError` with its file, line and place. `_limits` bounds the size of input. Readers are imported only when a file
needs them, so that a YAML scenario does not wait for NetworkX, pydot or openpyxl.
"""

from fairmeter.topos._generators import barabasi_albert
from fairmeter.topos._scenarios._load import load_scenario, scenario_from_dict

__all__ = ["barabasi_albert", "load_scenario", "scenario_from_dict"]
