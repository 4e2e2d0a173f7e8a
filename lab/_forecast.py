"""Plays a run's transfers beforehand: when they should end, and whether the controller can follow them."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fairmeter._errors import AllocationError, name_some
from fairmeter._model import all_up
from fairmeter._problems import Allocation, Problem
from fairmeter._scenarios import Scenario, admit, first_starts, play
from fairmeter.controller._interface import allocation_for
from fairmeter.lab._machine import Machine
from fairmeter.lab._measurement._transfers import LONGEST_WAIT
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._testbed import Endpoint

_MOST_ARRIVALS, _MOST_IN_A_GUEST = 90, 6  # a second; docs/benchmarks.md has the runs behind it
_FEW_PACKETS = 15_000  # bytes


@dataclass
class Forecast:
    """Each transfer's predicted time, and when it is expected to end, even where no meter would hold it.

    `allocations` are the first, and those that are harder to carry than any before. One takes `cost` seconds.
    """

    completions: dict[str, float | None] = field(default_factory=dict)
    ends: dict[str, float] = field(default_factory=dict)
    allocations: list[Allocation] = field(default_factory=list)
    cost: float = 0.0


def forecast(scenario: Scenario, settings: ResolvedSettings, latencies: Mapping[str, float] | None = None) -> Forecast:
    """The fluid model, with the headroom and the room for ACKs that the controller will keep."""
    if not any(flow.size for flow in scenario.flows):
        return Forecast()
    found, costs, records = Forecast(), list[float](), np.full(3, -1.0)
    guessed: set[str] = set()  # the flows that were at some time without a meter

    def allocate(standing: Scenario) -> Allocation | None:
        if any(flow.minimum for flow in standing.flows):
            admit(standing, settings.headroom)
        began = time.process_time()
        try:
            allocation = allocation_for(standing, settings.headroom)
        except AllocationError:
            if not costs:
                raise
            return None  # the run will report it
        costs.append(time.process_time() - began)
        carried = allocation
        if guessed or not allocation.metered:
            guessed.update(flow.name for flow in standing.flows)
        if not allocation.metered:
            carried = allocation_for(replace(standing, policy="maxmin"), settings.headroom)
        demands = np.array(
            [carried.loads.sum() + carried.rates.sum(), len(standing.flows), carried.routing.counts.max()]
        )
        if (demands > 1.02 * records).any():
            found.allocations.append(allocation)
            np.maximum(records, demands, out=records)
        return carried

    played, starts = play(scenario, allocate, latencies), first_starts(scenario)
    found.completions = {name: None if name in guessed else seconds for name, seconds in played.items()}
    found.ends = {name: starts[name] + seconds for name, seconds in played.items() if seconds is not None}
    found.cost = float(np.median(costs or [0]))
    return found


def latencies_of(scenario: Scenario, hosts: Mapping[str, Endpoint]) -> dict[str, float]:
    """What delays add to each transfer that has any: its last byte's way and, for TCP, the handshake's two."""
    transfers = tuple(flow for flow in scenario.flows if flow.size)
    routing, links = Problem(all_up(scenario.network), transfers).routing, scenario.network.links
    found = {}
    for path, flow in enumerate(transfers[owner] for owner in routing.owners.tolist()):
        delay = sum(links[arc // 2].delay for arc in routing.arcs_of(path))
        if delay := delay + hosts[flow.src].uplink.delay + hosts[flow.dst].uplink.delay:
            found[flow.name] = delay * (3 if flow.protocol == "tcp" else 1)
    return found


def without_transfers(scenario: Scenario) -> Scenario:
    """A scenario's other flows, and the events that are not about a transfer."""
    names = {flow.name for flow in scenario.flows if flow.size}
    events = tuple(event for event in scenario.events if names.isdisjoint((event.flow, event.start, event.stop)))
    return replace(scenario, flows=tuple(flow for flow in scenario.flows if not flow.size), events=events)


def with_time_for(scenario: Scenario, found: Forecast, duration: float) -> float:
    """A default `duration`, lengthened for the transfers. If every flow ends, the run will end with the last."""
    last = max(found.ends.values(), default=0.0)
    all_end = all(flow.name in found.ends or flow.stop is not None for flow in scenario.flows)
    return min(max(duration, float(np.ceil(2 * last + 10 if all_end else 1.1 * last + 3))), 86400.0)


def transfer_warnings(
    scenario: Scenario, settings: ResolvedSettings, found: Forecast, machine: Machine
) -> Iterator[str]:
    """What a user should know before the transfers run."""
    if late := [name for name, end in found.ends.items() if end > settings.duration]:
        yield f"{name_some(late, 'transfer')}: not expected to end within the run's {settings.duration:g} s"
    transfers = [flow for flow in scenario.flows if flow.size]
    starts = np.unique([flow.start for flow in transfers if 0 < flow.start < settings.duration])  # or they go together
    busiest = int((np.searchsorted(starts, starts + 1) - np.arange(len(starts))).max(initial=0))
    most = _MOST_IN_A_GUEST if machine.guest else _MOST_ARRIVALS * min(1.0, machine.cpus / 2)
    if busiest > most or (busiest > 1 and found.cost > LONGEST_WAIT / 3):
        cause = "is" if busiest > most else f"under a policy that takes {1000 * found.cost:.0f} ms is"
        yield (
            f"an arrival of {busiest} transfers in one second {cause} probably faster than the controller can follow, "
            "so the run may not be valid; try fewer and larger transfers"
        )
    if settings.scale < 1 and (tiny := [flow.name for flow in transfers if (flow.size or 0) < _FEW_PACKETS]):
        yield f"{name_some(tiny, 'transfer')}: scaled down to a few packets, which do not behave as the whole would"
    if transfers and settings.source == "iperf3":
        yield "iperf3 cannot say when a last byte arrives, so the built-in source sends the flows that have a size"
