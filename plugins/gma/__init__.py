"""Global myopic allocation (Giuliari, Wyss, Legner and Perrig): the policy, and the paper's parts as functions."""

from fairmeter.plugins.gma._cover import all_pairs, cover, covers
from fairmeter.plugins.gma._formulas import Hop, a1, a2, direct, hop_by_hop, preliminary
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._policy import Gma

__all__ = [
    "AllocationGraph",
    "Gma",
    "Hop",
    "a1",
    "a2",
    "all_pairs",
    "cover",
    "covers",
    "direct",
    "hop_by_hop",
    "preliminary",
]
