"""Wu and Chien's networks, in which only sources and sinks have limits. Capacities are scaled to 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairmeter._model import Flow, Network
from fairmeter._problems import Problem
from fairmeter.topos._generators import lambda_hosts

TABLE_I = (
    ((0.1, 0.2, 0.3, 0.4, 0.5), (0.1, 0.2, 0.233, 0.233, 0.233)),
    ((1.0, 0.2, 0.3, 0.4, 0.5), (0.2, 0.2, 0.2, 0.2, 0.2)),
    ((1.0, 0.2, 0.3, 0.4), (0.267, 0.2, 0.267, 0.267)),
    ((1.0, 0.2, 0.3), (0.5, 0.2, 0.3)),
    ((1.0, 0.2), (0.8, 0.2)),
    ((1.0,), (1.0,)),
)
"""For each column, the demands of the sessions that are left and the rates that the paper prints."""


def sessions(sources: Sequence[float], sinks: Sequence[float], pairs: Sequence[tuple[int, int, float]]) -> Problem:
    """Sources and sinks of these capacities around a core with no limit; a session is (source, sink, demand)."""
    hosts = lambda_hosts(sources, sinks)
    flows = [
        Flow(f"f{n}", hosts[src].name, hosts[len(sources) + dst].name, demand)
        for n, (src, dst, demand) in enumerate(pairs, 1)
    ]
    return Problem(Network((), hosts), tuple(flows))


def five_to_one(demands: Sequence[float]) -> Problem:
    """Figure 1, with a session for each demand."""
    return sessions([1] * 5, [1], [(source, 0, demand) for source, demand in enumerate(demands)])


def all_to_all(sources: Sequence[float], sinks: Sequence[float]) -> Problem:
    """A session of demand 1 from every source to every sink."""
    return sessions(sources, sinks, [(src, dst, 1.0) for src in range(len(sources)) for dst in range(len(sinks))])


def random_case(nodes: int, random: np.random.Generator) -> Problem:
    """Section V-C: half the nodes are sources, each with four sessions to random sinks."""
    half = nodes // 2
    pairs = [(n // 4, int(random.integers(half)), random.uniform(0.1, 0.5)) for n in range(4 * half)]
    return sessions([1] * half, [1] * half, pairs)
