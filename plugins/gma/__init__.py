"""The `gma` policy, global myopic allocation, and the paper's parts as functions.

Each switch has a matrix of how much may pass from each of its interfaces to each other. A path's allocation follows
from the matrices on that path alone.

- `_formulas` has the paper's equations for one path.
- `_graph` builds the matrices of a network, and finds its shortest paths.
- `_policy` computes the allocations of all of a problem's paths, and divides them among the flows.
- `_cover` computes the allocations from a switch to all others, for the α-cover.
- `_evidence` says why each path has its allocation, and `_check` verifies that with no code of the other modules.

Reference: Giuliari, Wyss, Legner and Perrig, *GMA: A Pareto Optimal Distributed Resource-Allocation Algorithm*.
"""

from fairmeter.plugins.gma._cover import all_pairs, covers
from fairmeter.plugins.gma._formulas import Hop, a1, a2, direct, hop_by_hop, preliminary
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._policy import Gma

__all__ = ["AllocationGraph", "Gma", "Hop", "a1", "a2", "all_pairs", "covers", "direct", "hop_by_hop", "preliminary"]
