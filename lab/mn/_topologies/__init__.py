"""Mininet's descriptions of a network: its built-in shapes, `--custom` Python files and MiniEdit's files.

`_find` and `_miniedit` turn each into a Mininet `Topo`, which is inert data, and `_convert` turns that into a
`Topology` for the commands that do not run `mn`. Mininet is imported only when a `Topo` is asked for.
"""

from fairmeter.lab.mn._topologies._convert import AMPLE, MOST_LOSS, link_rates, netem_seconds, topology_of
from fairmeter.lab.mn._topologies._find import custom_files, find_topo, is_topology_file, names_used
from fairmeter.lab.mn._topologies._miniedit import ROUTER

__all__ = [
    "AMPLE",
    "MOST_LOSS",
    "ROUTER",
    "custom_files",
    "find_topo",
    "is_topology_file",
    "link_rates",
    "names_used",
    "netem_seconds",
    "topology_of",
]
