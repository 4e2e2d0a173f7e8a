"""One path for each flow: its pinned one, or else the fewest hops."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np
from scipy.sparse import csr_array

from fairmeter._errors import InputError, Subject
from fairmeter._model._arrays import Ints, offsets_of
from fairmeter._model._flow import Flow
from fairmeter._model._network import Network
from fairmeter._problems._paths import HopTable, path_fault


def single_paths(network: Network, flows: Sequence[Flow], terminals: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each flow its pinned path, or else the fewest hops. Returns the `owners`, `offsets` and `arcs` of a routing.

    A flow has no path if it has no route, or if a link of its pinned path is down.
    """
    table = HopTable(network)
    pinned = [flow for flow in flows if flow.path is not None]
    if pinned:
        is_pinned = np.array([flow.path is not None for flow in flows])
        lengths = np.zeros(len(flows), dtype=np.intp)
        lengths[is_pinned], pinned_arcs = table.along_numbers(*_pinned_nodes(network, pinned, terminals[:, is_pinned]))
        lengths[~is_pinned], shortest_arcs = table.fewest_hops(*terminals[:, ~is_pinned])
        on_pinned_path = is_pinned.repeat(np.maximum(lengths, 0))
        arcs = np.empty(len(on_pinned_path), dtype=np.intp)
        arcs[on_pinned_path] = pinned_arcs
        arcs[~on_pinned_path] = shortest_arcs
    else:
        lengths, arcs = table.fewest_hops(*terminals)
    routed = lengths >= 0
    if np.any(arcs < 0):
        flow_of_arc = np.arange(len(flows)).repeat(np.maximum(lengths, 0))
        routed[flow_of_arc[arcs < 0]] = False
        arcs = arcs[routed[flow_of_arc]]
    return np.flatnonzero(routed), offsets_of(lengths[routed]), arcs


def _pinned_nodes(network: Network, pinned: list[Flow], terminals: Ints) -> tuple[Ints, Ints]:
    """Validate the pinned paths all at once. Returns the numbers of all their switches, and each path's offset."""
    paths = [flow.path or () for flow in pinned]
    numbers = {name: number for number, name in enumerate(network.switches)}
    sizes = np.fromiter(map(len, paths), np.intp, len(paths))
    offsets = offsets_of(sizes)
    nodes = np.fromiter(map(numbers.get, chain.from_iterable(paths), repeat(-1)), np.intp, offsets[-1])
    if not sizes.all() or nodes.min() < 0:
        _raise_for_bad_path(network, pinned)
    visits = csr_array((np.ones(len(nodes), dtype=bool), nodes, offsets), (len(paths), len(numbers)), copy=True)
    visits.sum_duplicates()
    ends = nodes[offsets[:-1]], nodes[offsets[1:] - 1]
    if visits.nnz < len(nodes) or not np.array_equal(ends, terminals):
        _raise_for_bad_path(network, pinned)
    return nodes, offsets


def _raise_for_bad_path(network: Network, pinned: list[Flow]) -> None:
    for flow in pinned:
        fault = path_fault(network, flow, flow.path or ())
        if fault:
            raise InputError(f"path: {fault}", subject=Subject("flow", flow.name))
