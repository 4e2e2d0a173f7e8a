"""Where to draw each switch: on its coordinates, or else by the shape of the network."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from fairmeter._results import Result

# Points are complex numbers, which makes turning and shifting them plain arithmetic.
Places = dict[str, complex]


def switches_of(result: Result) -> list[str]:
    """The switches, in the order in which the chart tags them."""
    ends = (end for link in result.links for end in (link.src, link.dst))
    return list(dict.fromkeys([*result.scenario.get("topology", {}).get("switches", ()), *ends]))


def places_of(result: Result) -> Places:
    """Where each switch goes, within a box that is 1 wide and at most 0.7 high."""
    switches = switches_of(result)
    given = result.scenario.get("topology", {}).get("positions", {})
    known = {name: complex(*given[name]) for name in switches if name in given}
    known = _fitted(known) if len(set(known.values())) > 1 else {}
    if len(known) == len(switches):
        return known
    wires = tuple((link.src, link.dst) for link in result.links)
    return _fitted(_layout(tuple(switches), wires, tuple(known.items())))


@lru_cache(maxsize=1)  # the runs of a comparison share their network
def _layout(
    switches: tuple[str, ...], wires: tuple[tuple[str, str], ...], known: tuple[tuple[str, complex], ...]
) -> Places:
    import networkx as nx

    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(switches)
    graph.add_edges_from(wires)
    if known:
        fixed = {name: (place.real, place.imag) for name, place in known}
        found = nx.spring_layout(graph, k=0.3 / math.sqrt(len(graph)), pos=fixed, fixed=list(fixed), seed=0)
        return {name: complex(*found[name]) for name in switches}
    found = (
        nx.kamada_kawai_layout(graph)
        if len(graph) <= 300 and nx.is_connected(graph)
        else nx.spring_layout(graph, seed=0)
    )
    points = np.array([complex(*found[name]) for name in switches])
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))  # lay the longest axis flat
    if points[0].real > 0:
        points = -points
    return dict(zip(switches, points.tolist(), strict=True))


def _fitted(places: Places) -> Places:
    points = np.array(list(places.values()))
    points -= complex(points.real.min(), points.imag.min())
    points /= max(points.real.max(), points.imag.max() / 0.7) or 1
    return dict(zip(places, points.tolist(), strict=True))
