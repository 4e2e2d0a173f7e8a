"""Turns one source's traffic on each arc into paths for its flows, splitting few of them and none thinly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from fairmeter import Network
from fairmeter.plugins.maxmin_multipath._choices import Path
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

Parcel = tuple[float, int, Path]  # a rate, its flow, and its way from where it is to where it is due
Due = tuple[float, int, int]  # a rate, its flow, and the switch that it must reach


def traced(
    network: Network, source: int, due: Iterable[Due], carried: Mapping[int, float], dust: float
) -> list[Parcel]:
    """Follow each flow back to the `source`. Where several arcs lead in, all but one split a flow at most."""
    tails, heads = network.tails.tolist(), network.heads.tolist()
    parcels: defaultdict[int, list[Parcel]] = defaultdict(list)
    for rate, flow, last in due:
        parcels[last].append((rate, flow, ()))
    entering: defaultdict[int, list[int]] = defaultdict(list)
    order: TopologicalSorter[int] = TopologicalSorter()
    for arc in sorted(carried, key=carried.__getitem__):
        entering[heads[arc]].append(arc)
        order.add(tails[arc], heads[arc])
    try:
        backwards = [switch for switch in order.static_order() if switch in entering]
    except CycleError as error:
        raise NoOptimum("a source's traffic goes round in a circle") from error
    for switch in backwards:
        left = parcels.pop(switch, [])
        for arc in entering[switch]:
            taken, left = (left, []) if arc == entering[switch][-1] else _divided(left, carried[arc], dust)
            parcels[tails[arc]] += [(rate, flow, (arc, *way)) for rate, flow, way in taken]
    return parcels[source]


def _divided(parcels: list[Parcel], amount: float, dust: float) -> tuple[list[Parcel], list[Parcel]]:
    """Parcels that make up `amount`, and the rest: whole ones if they happen to, or else with the largest cut up."""
    if not parcels:
        return [], []
    parcels = sorted(parcels, reverse=True)
    taken, left, lacking = _packed(parcels, amount, -dust, float("inf"))
    if lacking <= dust:
        return taken, left
    rate, flow, way = parcels[0]
    taken, left, lacking = _packed(parcels[1:], amount, rate / 2, rate)
    if lacking >= rate - dust:
        return [*taken, parcels[0]], left
    return [*taken, (lacking, flow, way)], [*left, (rate - lacking, flow, way)]


def _packed(
    parcels: list[Parcel], lacking: float, least: float, most: float
) -> tuple[list[Parcel], list[Parcel], float]:
    """Take each parcel that leaves at least `least` lacking, and any while over `most` is. Also returns the rest."""
    taken: list[Parcel] = []
    left: list[Parcel] = []
    for parcel in parcels:
        if lacking > most or lacking - parcel[0] >= least:
            taken.append(parcel)
            lacking -= parcel[0]
        else:
            left.append(parcel)
    return taken, left, lacking
