"""Mininet's descriptions of a network: its own shapes, `--custom` Python files and MiniEdit's files.

Each gives a Mininet `Topo`, which is inert data. Mininet is imported only when one is asked for.
"""

from fairmeter.lab.mn._topologies._convert import AMPLE, MOST_LOSS, link_rates, netem_seconds, topology_of
from fairmeter.lab.mn._topologies._find import custom_files, find_topo, is_topology_file
from fairmeter.lab.mn._topologies._miniedit import ROUTER
from fairmeter.lab.mn._topologies._python import names_in, outline

__all__ = [
    "AMPLE",
    "MOST_LOSS",
    "ROUTER",
    "custom_files",
    "find_topo",
    "is_topology_file",
    "link_rates",
    "names_in",
    "netem_seconds",
    "outline",
    "topology_of",
]
