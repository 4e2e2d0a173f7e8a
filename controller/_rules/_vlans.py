"""Keeps flows within the user's VLANs. A label takes packets past the bridges' own checks, so they are made here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Fabric, Port, Vlan

_TRUNK = Vlan()


def may_label(fabric: Fabric, ends: tuple[str, str], arcs: Sequence[int]) -> bool:
    """Whether the bridges themselves would take a host's frames along a path, and deliver them as they were sent."""
    if not fabric.vlans:
        return True
    ports: list[Port] = [fabric.port_of(ends[0])]
    ports += [fabric.ports[end] for arc in arcs for end in (arc, arc ^ 1)]
    first, *between, last = (fabric.vlans.get(port, _TRUNK) for port in (*ports, fabric.port_of(ends[1])))
    if first.mode == "trunk":
        return all(each == _TRUNK for each in (first, *between, last))
    links = list(pairwise(between))[::2]
    return first.mode == "access" and first == last and all(_carries(*link, first) for link in links)


def _carries(near: Vlan, far: Vlan, access: Vlan) -> bool:
    return near == far == access or all(
        end.mode == "trunk" and (not end.trunks or access.tag in end.trunks) for end in (near, far)
    )


def vlan_warnings(fabric: Fabric, flows: Sequence[Flow], paths: Mapping[str, list[tuple[int, ...]]]) -> list[str]:
    """A line for each flow that may not be sent along one of its `paths`."""
    return [
        f"flow {flow.name}: its ports are not all in one VLAN, so it is metered and then left to the bridges. They "
        "may drop it, or take it along the spanning tree instead of its allocated path"
        for flow in flows
        if not all(may_label(fabric, (flow.src, flow.dst), arcs) for arcs in paths.get(flow.name, ()))
    ]
