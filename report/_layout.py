"""Places a network's nodes on a map: on their coordinates if they have any, or else by the shape of the network.

Points are complex numbers, which makes rotating and shifting them plain arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

_MAX_HEIGHT = 0.7  # of the map, whose width is 1
_MAX_KAMADA_KAWAI = 300  # nodes; for more, that layout is too slow

Positions = dict[str, complex]


def place_nodes(
    nodes: Sequence[str], edges: Iterable[tuple[str, str]], coordinates: Mapping[str, Sequence[float]]
) -> Positions:
    """Return each node's place in a box at the origin that is at most 1 wide. Some may have (x, y) `coordinates`."""
    given = {name: complex(*coordinates[name]) for name in nodes if name in coordinates}
    fixed = _normalize(given) if len(set(given.values())) > 1 else {}
    if len(fixed) == len(nodes):
        return fixed
    return _normalize(_force_layout(tuple(nodes), tuple(edges), tuple(fixed.items())))


@lru_cache(maxsize=1)  # the runs of a comparison share their network, and so do the refreshes of a page
def _force_layout(
    nodes: tuple[str, ...], edges: tuple[tuple[str, str], ...], fixed: tuple[tuple[str, complex], ...]
) -> Positions:
    """Place the nodes by a force-directed layout, around those whose positions are `fixed`."""
    import networkx as nx

    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)
    if fixed:
        anchors = {name: (position.real, position.imag) for name, position in fixed}
        layout = nx.spring_layout(graph, k=0.3 / math.sqrt(len(graph)), pos=anchors, fixed=list(anchors), seed=0)
        return {name: complex(*layout[name]) for name in nodes}
    if len(graph) <= _MAX_KAMADA_KAWAI and nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = nx.spring_layout(graph, seed=0)

    # Lay the longest axis flat, with the first node on the left.
    points = np.array([complex(*layout[name]) for name in nodes])
    points -= points.mean()
    principal_angle = np.angle(np.sum(points**2)) / 2
    points *= np.exp(-1j * principal_angle)
    if points[0].real > 0:
        points = -points
    return dict(zip(nodes, points.tolist(), strict=True))


def _normalize(positions: Positions) -> Positions:
    """Shift and scale positions into a box at the origin that is 1 wide and `_MAX_HEIGHT` high."""
    points = np.array(list(positions.values()))
    points -= complex(points.real.min(), points.imag.min())
    extent = max(points.real.max(), points.imag.max() / _MAX_HEIGHT)
    if extent > 0:
        points /= extent
    return dict(zip(positions, points.tolist(), strict=True))
