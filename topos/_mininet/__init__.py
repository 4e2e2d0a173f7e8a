"""Mininet's descriptions of a network: its own shapes, `--custom` Python files and MiniEdit's files.

Each gives a Mininet `Topo`, which is inert data. Mininet is imported only when one is asked for.
"""

from fairmeter.topos._mininet._convert import AMPLE, MOST_LOSS, link_rates, netem_seconds, topology_of
from fairmeter.topos._mininet._find import custom_files, find_topo, is_topology_file
from fairmeter.topos._mininet._miniedit import ROUTER
from fairmeter.topos._mininet._python import names_in, outline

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
