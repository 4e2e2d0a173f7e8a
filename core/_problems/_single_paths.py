"""One path for each flow: its pinned one, vetted, or else the fewest hops."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np
from scipy.sparse import csr_array

from fairmeter._errors import InputError, Subject
from fairmeter._model import Flow, Ints, Network, offsets_of
from fairmeter._problems._paths import Hops, path_fault


def single_paths(network: Network, flows: Sequence[Flow], terminals: Ints) -> tuple[Ints, Ints, Ints]:
    """The `owners`, `offsets` and `arcs` of a routing. A flow with no route, or with a gap in its pin, has no path."""
    hops = Hops(network)
    pinned = [flow for flow in flows if flow.path is not None]
    if not pinned:
        lengths, arcs = hops.fewest(*terminals)
    elif len(pinned) == len(flows):
        lengths, arcs = hops.through(*_vetted_pins(network, pinned, terminals))
    else:
        is_pinned = np.array([flow.path is not None for flow in flows])
        lengths = np.zeros(len(flows), dtype=np.intp)
        lengths[is_pinned], pinned_arcs = hops.through(*_vetted_pins(network, pinned, terminals[:, is_pinned]))
        lengths[~is_pinned], found_arcs = hops.fewest(*terminals[:, ~is_pinned])
        on_pin = is_pinned.repeat(np.maximum(lengths, 0))
        arcs = np.empty(len(on_pin), dtype=np.intp)
        arcs[on_pin], arcs[~on_pin] = pinned_arcs, found_arcs
    routed = lengths >= 0
    if np.any(arcs < 0):
        flow_of_arc = np.arange(len(flows)).repeat(np.maximum(lengths, 0))
        routed[flow_of_arc[arcs < 0]] = False
        arcs = arcs[routed[flow_of_arc]]
    return np.flatnonzero(routed), offsets_of(lengths[routed]), arcs


def _vetted_pins(network: Network, pinned: list[Flow], terminals: Ints) -> tuple[Ints, Ints]:
    """The switches of all pins by number, and each pin's offset. They are vetted in bulk; only a bad one is read."""
    paths = [flow.path or () for flow in pinned]
    numbers = {name: number for number, name in enumerate(network.switches)}
    sizes = np.fromiter(map(len, paths), np.intp, len(paths))
    offsets = offsets_of(sizes)
    nodes = np.fromiter(map(numbers.get, chain.from_iterable(paths), repeat(-1)), np.intp, offsets[-1])
    if not sizes.all() or nodes.min() < 0:
        _refuse_bad_pin(network, pinned)
    visits = csr_array((np.ones(len(nodes), dtype=bool), nodes, offsets), (len(paths), len(numbers)), copy=True)
    visits.sum_duplicates()
    ends = nodes[offsets[:-1]], nodes[offsets[1:] - 1]
    if visits.nnz < len(nodes) or not np.array_equal(ends, terminals):
        _refuse_bad_pin(network, pinned)
    return nodes, offsets


def _refuse_bad_pin(network: Network, pinned: list[Flow]) -> None:
    for flow in pinned:
        if fault := path_fault(network, flow, flow.path or ()):
            raise InputError(f"path: {fault}", subject=Subject("flow", flow.name))
