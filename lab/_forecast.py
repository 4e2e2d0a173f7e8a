"""Predicts a run's transfers with the fluid model: when they should end, and whether the controller can follow."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._errors import AllocationError, name_some
from fairmeter._fluid import first_starts, run_fluid_model
from fairmeter._model import all_up
from fairmeter._problem import Problem
from fairmeter._scenario import Scenario, admit
from fairmeter.controller._planner import allocation_for
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._machine_model import profile_of
from fairmeter.lab._measurement._transfers import MAX_WAIT
from fairmeter.lab._settings import MAX_DURATION, ResolvedSettings
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._traffic import TRANSFER_SOURCE

_HEAVIER = 1.02  # an allocation matters to the planner if it exceeds all before it by this factor
_MAX_POLICY_SECONDS = MAX_WAIT / 3  # an arrival may wait for one allocation to end, then its own, then the switches
_TCP_TRIPS = 3  # one-way trips in a TCP transfer: two for the handshake, and the last byte's

# A default duration is a multiple of the last predicted end, plus some seconds. If every flow ends, so does the run,
# and the duration is only a timeout.
_TIMEOUT_FACTOR, _TIMEOUT_SECONDS = 2, 10
_MARGIN_FACTOR, _MARGIN_SECONDS = 1.1, 3


@dataclass
class Forecast:
    """What the fluid model says of a run's transfers."""

    # Each transfer's flow completion time in seconds. None if it never ends, or is at some time without a meter.
    completions: dict[str, float | None] = field(default_factory=dict)
    # When each is expected to end on the run's clock. Without meters, max-min sharing is assumed.
    ends: dict[str, float] = field(default_factory=dict)
    # The first allocation, and each that is harder to carry than all before it.
    allocations: list[Allocation] = field(default_factory=list)
    # The bytes of all transfers, summed over the switches that they pass.
    switched_bytes: float = 0.0
    # The median CPU time of one allocation.
    policy_seconds: float = 0.0


class _ForecastAllocator:
    """Allocates as the controller will, for the fluid model, and keeps what the planner needs to know."""

    def __init__(self, headroom: float) -> None:
        self.heaviest: list[Allocation] = []
        self.cpu_seconds: list[float] = []
        self.unpredictable: set[str] = set()  # the flows that sent while, or after, there were no meters
        self._headroom = headroom
        self._peaks = np.full(3, -1.0)  # of the total load, the number of flows and the paths of one flow

    def __call__(self, active: Scenario) -> Allocation | None:
        if any(flow.minimum for flow in active.flows):
            admit(active, self._headroom)
        began = time.process_time()
        try:
            allocation = allocation_for(active, self._headroom)
        except AllocationError:
            if not self.cpu_seconds:
                raise
            return None  # only the first must succeed; the run will report this one
        self.cpu_seconds.append(time.process_time() - began)

        if self.unpredictable or not allocation.metered:
            self.unpredictable.update(flow.name for flow in active.flows)
        carried = allocation
        if not allocation.metered:
            carried = allocation_for(replace(active, policy="maxmin"), self._headroom)
        total_load = carried.loads.sum() + carried.rates.sum()
        sizes = np.array([total_load, len(active.flows), carried.routing.counts.max()])
        if (sizes > _HEAVIER * self._peaks).any():
            self.heaviest.append(allocation)
            self._peaks = np.maximum(self._peaks, sizes)
        return carried


def forecast(scenario: Scenario, settings: ResolvedSettings, latencies: Mapping[str, float] | None = None) -> Forecast:
    """Play the fluid model, with the headroom and the room for ACKs that the controller will keep.

    `latencies` holds the seconds that the links' delays add to some transfers.
    """
    if not any(flow.size for flow in scenario.flows):
        return Forecast()
    allocator = _ForecastAllocator(settings.headroom)
    times = run_fluid_model(scenario, allocator, latencies)
    starts = first_starts(scenario)
    return Forecast(
        completions={name: None if name in allocator.unpredictable else seconds for name, seconds in times.items()},
        ends={name: starts[name] + seconds for name, seconds in times.items() if seconds is not None},
        allocations=allocator.heaviest,
        switched_bytes=_switched_bytes(scenario),
        policy_seconds=float(np.median(allocator.cpu_seconds)) if allocator.cpu_seconds else 0.0,
    )


def _switched_bytes(scenario: Scenario) -> float:
    transfers = tuple(flow for flow in scenario.flows if flow.size)
    routing = Problem(all_up(scenario.network), transfers, by=scenario.routing_rule.by).routing
    switches = np.zeros(len(transfers))
    np.maximum.at(switches, routing.owners, np.diff(routing.offsets) + 1)
    return float(switches @ np.array([flow.size for flow in transfers], dtype=float))


def latencies_of(scenario: Scenario, hosts: Mapping[str, Endpoint]) -> dict[str, float]:
    """Return the seconds that the links' delays add to each transfer whose path has any."""
    transfers = tuple(flow for flow in scenario.flows if flow.size)
    routing = Problem(all_up(scenario.network), transfers, by=scenario.routing_rule.by).routing
    latencies = {}
    for path, owner in enumerate(routing.owners.tolist()):
        flow = transfers[owner]
        between_switches = sum(scenario.network.links[arc // 2].delay for arc in routing.arcs_of(path))
        one_way = between_switches + hosts[flow.src].uplink.delay + hosts[flow.dst].uplink.delay
        if one_way:
            latencies[flow.name] = one_way * _TCP_TRIPS if flow.protocol == "tcp" else one_way
    return latencies


def without_transfers(scenario: Scenario) -> Scenario:
    """Return a scenario without its transfers, and without the events that concern them."""
    transfers = {flow.name for flow in scenario.flows if flow.size}
    flows = tuple(flow for flow in scenario.flows if not flow.size)
    events = tuple(event for event in scenario.events if transfers.isdisjoint((event.flow, event.start, event.stop)))
    return replace(scenario, flows=flows, events=events)


def duration_with_transfers(scenario: Scenario, predicted: Forecast, duration: float) -> float:
    """Lengthen a default `duration` so that the transfers have time to end."""
    last_end = max(predicted.ends.values(), default=0.0)
    if all(flow.name in predicted.ends or flow.stop is not None for flow in scenario.flows):
        needed = _TIMEOUT_FACTOR * last_end + _TIMEOUT_SECONDS
    else:
        needed = _MARGIN_FACTOR * last_end + _MARGIN_SECONDS
    return min(max(duration, float(math.ceil(needed))), MAX_DURATION)


def transfer_warnings(scenario: Scenario, settings: ResolvedSettings, predicted: Forecast) -> Iterator[str]:
    """Yield what a user should know before the transfers run."""
    if late := [name for name, end in predicted.ends.items() if end > settings.duration]:
        yield f"{name_some(late, 'transfer')}: not expected to end within the run's {settings.duration:g} s"

    transfers = [flow for flow in scenario.flows if flow.size]
    if settings.scale != 1:
        yield "completion times do not scale, so a scaled run with transfers is not valid"
    if transfers and settings.source != TRANSFER_SOURCE:
        yield (
            f"{settings.source} cannot say when a last byte arrives, "
            "so the built-in source sends the flows that have a size"
        )


def excessive_arrivals(scenario: Scenario, settings: ResolvedSettings, predicted: Forecast, machine: Machine) -> str:
    """Describe the transfers' arrivals if the controller probably cannot follow them, and else return nothing."""
    starts = [flow.start for flow in scenario.flows if flow.size and 0 < flow.start < settings.duration]
    arrivals = _peak_arrivals(starts)
    profile = profile_of(machine)
    description = f"{arrivals} transfers in one second"
    if arrivals > profile.max_arrival_rate * min(1.0, machine.cpus / profile.arrival_cpus):
        return description
    if arrivals > 1 and predicted.policy_seconds > _MAX_POLICY_SECONDS:
        return f"{description} under a policy that takes {1000 * predicted.policy_seconds:.0f} ms"
    return ""


def _peak_arrivals(starts: list[float]) -> int:
    """Count the starts in the busiest second. Those at the same time are installed together, and count as one."""
    times = np.unique(starts)
    within_a_second = np.searchsorted(times, times + 1) - np.arange(len(times))
    return int(within_a_second.max(initial=0))
