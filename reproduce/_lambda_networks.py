"""Wu and Chien's networks, in which only sources and sinks have limits. Capacities are scaled to 1."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairmeter import Flow, Network, Problem
from fairmeter.topos._generators import lambda_hosts

# For each column, the demands of the sessions that are left and the rates that the paper prints.
TABLE_I = (
    ((0.1, 0.2, 0.3, 0.4, 0.5), (0.1, 0.2, 0.233, 0.233, 0.233)),
    ((1.0, 0.2, 0.3, 0.4, 0.5), (0.2, 0.2, 0.2, 0.2, 0.2)),
    ((1.0, 0.2, 0.3, 0.4), (0.267, 0.2, 0.267, 0.267)),
    ((1.0, 0.2, 0.3), (0.5, 0.2, 0.3)),
    ((1.0, 0.2), (0.8, 0.2)),
    ((1.0,), (1.0,)),
)

_SESSIONS_PER_SOURCE = 4
_DEMAND_RANGE = 0.1, 0.5


def five_to_one(demands: Sequence[float]) -> Problem:
    """Build Figure 1, with a session for each demand."""
    return _lambda_problem([1] * 5, [1], [(source, 0, demand) for source, demand in enumerate(demands)])


def all_to_all(sources: Sequence[float], sinks: Sequence[float]) -> Problem:
    """Build a session of demand 1 from every source to every sink, which have these capacities."""
    sessions = [(source, sink, 1.0) for source in range(len(sources)) for sink in range(len(sinks))]
    return _lambda_problem(sources, sinks, sessions)


def random_case(nodes: int, rng: np.random.Generator) -> Problem:
    """Draw a case of section V-C: half the nodes are sources, each with four sessions to random sinks."""
    half = nodes // 2
    sessions = [
        (source, int(rng.integers(half)), rng.uniform(*_DEMAND_RANGE))
        for source in range(half)
        for _ in range(_SESSIONS_PER_SOURCE)
    ]
    return _lambda_problem([1] * half, [1] * half, sessions)


def _lambda_problem(
    sources: Sequence[float], sinks: Sequence[float], sessions: Sequence[tuple[int, int, float]]
) -> Problem:
    """Put sources and sinks of these capacities around a core with no limit. A session is (source, sink, demand)."""
    hosts = lambda_hosts(sources, sinks)
    flows = [
        Flow(f"f{number}", hosts[source].name, hosts[len(sources) + sink].name, demand)
        for number, (source, sink, demand) in enumerate(sessions, 1)
    ]
    return Problem(Network((), hosts), tuple(flows))
