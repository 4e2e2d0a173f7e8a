"""The fluid model: flow completion times if bytes flowed at exactly the allocated rates, with no delay."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._model import Flow, all_up, wire_bytes
from fairmeter._problem import Problem
from fairmeter._scenario import Event, Moment, Scenario, timeline
from fairmeter._units import BYTES_PER_MBIT

_SIMULTANEOUS = 1e-9  # relative; transfers whose ends are this close end at once
_PROGRESS_INTERVAL = 2.0  # seconds between lines of progress


def predict_completions(scenario: Scenario) -> dict[str, float | None]:
    """Predict, for each flow with a `size`, the seconds from its start until its last byte has arrived.

    The policy allocates again at each arrival, departure and event, so the cost is about two allocations for each
    transfer. Headers count. A transfer that never ends, or that a policy leaves without a meter, has None.

    >>> from fairmeter import Link, Network
    >>> flows = [Flow(name, "a", "b", protocol="tcp", size=size) for name, size in (("x", 1448000), ("y", 2896000))]
    >>> times = predict_completions(Scenario(Network([Link("a", "b", 12.112)]), flows))
    >>> round(times["x"], 6), round(times["y"], 6)
    (2.0, 3.0)
    """
    return run_fluid_model(scenario, Scenario.allocate)


def run_fluid_model(
    scenario: Scenario, allocate: Callable[[Scenario], Allocation | None], latencies: Mapping[str, float] | None = None
) -> dict[str, float | None]:
    """Run the fluid model with the rates that `allocate` gives, until it gives none. Returns the completion times.

    A transfer holds its share for its `latencies` entry, in seconds, before its bytes begin to arrive.
    """
    transfers = [flow for flow in scenario.flows if flow.size]
    if not transfers:
        return {}
    latencies = latencies or {}
    starts = first_starts(scenario)
    completions: dict[str, float | None] = dict.fromkeys(flow.name for flow in transfers)
    numbers = {name: number for number, name in enumerate(completions)}
    # The last entry of each array stands for all the flows that have no size.
    remaining_mbit = np.array([*(wire_bytes(flow) / BYTES_PER_MBIT for flow in transfers), math.inf])
    offers = np.array([*map(_sender_limit, transfers), math.inf])
    first_byte_times = np.array([*(starts[name] + latencies.get(name, 0.0) for name in numbers), 0.0])

    schedule = timeline(scenario)
    next_event_time, events = next(schedule)
    moment = Moment(scenario)
    ended: set[str] = set()
    now = 0.0
    next_report = time.monotonic() + _PROGRESS_INTERVAL
    while len(ended) < len(transfers) and now < math.inf:
        if now >= next_event_time:
            moment = moment.after(*still_due(events, ended))
            next_event_time, events = next(schedule, (math.inf, []))
        if numbers.keys().isdisjoint(moment.running):
            now = next_event_time
            continue
        active = moment.active
        allocation = allocate(active)
        if allocation is None or not allocation.metered:
            break
        sending = np.array([numbers.get(flow.name, -1) for flow in active.flows])
        rates = np.minimum(allocation.rates, offers[sending])
        sending = sending[rates > 0]
        rates = rates[rates > 0]

        # Advance to the next event or the next completion.
        waits = np.maximum(first_byte_times[sending] - now, 0.0)
        times_left = waits + remaining_mbit[sending] / rates
        step_end = min(now + float(times_left.min(initial=math.inf)), next_event_time)
        if step_end < math.inf:
            remaining_mbit[sending] -= rates * np.maximum(step_end - now - waits, 0.0)
            finished = sending[now + times_left <= step_end * (1 + _SIMULTANEOUS)]
            names = [transfers[number].name for number in finished]
            completions |= {name: step_end - starts[name] for name in names}
            ended.update(names)
            moment = replace(moment, running=moment.running.difference(names))
        now = step_end
        if time.monotonic() > next_report:
            next_report = time.monotonic() + _PROGRESS_INTERVAL
            progress = f"{len(ended):,} of {len(transfers):,}"
            logging.getLogger("fairmeter.progress").info("fluid model: %s transfers have ended", progress)
    return completions


def still_due(events: Iterable[Event], ended: Container[str | None]) -> list[Event]:
    """Drop the events that would start or stop a transfer that has ended."""
    return [event for event in events if event.start not in ended and event.stop not in ended]


def first_starts(scenario: Scenario) -> dict[str, float]:
    """Return when each flow first starts. An event may start it ahead of its own time."""
    starts = {flow.name: flow.start for flow in scenario.flows}
    for event in scenario.events:
        if event.start in starts:
            starts[event.start] = min(starts[event.start], event.at)
    return starts


def ideal_completions(scenario: Scenario) -> dict[str, float]:
    """Return the seconds that each transfer would take alone on its default path, with all links up."""
    transfers = [flow for flow in scenario.flows if flow.size]
    if not transfers:
        return {}
    network = all_up(scenario.network)
    problem = Problem(network, tuple(transfers), by=scenario.routing_rule.by)
    routing = problem.routing
    path_limits = np.minimum(routing.least(network.capacities), problem.demands[routing.owners])
    completions = {}
    for number, path_limit in zip(routing.owners, path_limits.tolist(), strict=True):
        flow = transfers[number]
        rate = min(path_limit, _sender_limit(flow))
        if 0 < rate < math.inf:
            completions[flow.name] = wire_bytes(flow) / BYTES_PER_MBIT / rate
    return completions


def _sender_limit(flow: Flow) -> float:
    """Return the most that a flow's sender sends, in Mbit/s."""
    return flow.offer if flow.protocol == "udp" and flow.offer is not None else math.inf
