"""When transfers would end if their bytes flowed like a fluid, at the allocated rates and with no delay."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Container, Iterable, Mapping

import numpy as np

from fairmeter._model import Flow, all_up, wire_bytes
from fairmeter._problems import Allocation, Problem
from fairmeter._scenarios._event import Event
from fairmeter._scenarios._scenario import Moment, Scenario, timeline

_TOGETHER = 1e-9  # relative; transfers whose ends are this close end at once
_PULSE = 2.0  # seconds between lines of progress


def predict_completions(scenario: Scenario) -> dict[str, float | None]:
    """For each flow with a `size`, the seconds from its start until its last byte has arrived.

    The policy allocates again at each arrival, departure and event, so the cost is about two allocations for each
    transfer. Headers count. A transfer that never ends, or that a policy leaves without a meter, has None.

    >>> from fairmeter import Link, Network
    >>> flows = [Flow(name, "a", "b", protocol="tcp", size=size) for name, size in (("x", 1448000), ("y", 2896000))]
    >>> times = predict_completions(Scenario(Network([Link("a", "b", 12.112)]), flows))
    >>> round(times["x"], 6), round(times["y"], 6)
    (2.0, 3.0)
    """
    return play(scenario, Scenario.allocate)


def play(
    scenario: Scenario, allocate: Callable[[Scenario], Allocation | None], latencies: Mapping[str, float] | None = None
) -> dict[str, float | None]:
    """As `predict_completions`, with the rates that `allocate` gives. It stops where that gives none.

    A transfer holds its share for its `latencies` entry, in seconds, before it begins to drain.
    """
    transfers = [flow for flow in scenario.flows if flow.size]
    if not transfers:
        return {}
    completions: dict[str, float | None] = dict.fromkeys(flow.name for flow in transfers)
    places = {name: number for number, name in enumerate(completions)}
    # One more entry stands for all the flows that have no size.
    left = np.array([*(wire_bytes(flow) / 125_000 for flow in transfers), math.inf])  # Mbit
    offers = np.array([*(_most_sent(flow) for flow in transfers), math.inf])
    starts, schedule, moment = first_starts(scenario), timeline(scenario), Moment(scenario)
    ready = np.array([*(starts[name] + (latencies or {}).get(name, 0.0) for name in places), 0.0])
    ended: set[str] = set()
    now, (due, events), pulse = 0.0, next(schedule), time.monotonic() + _PULSE
    while len(ended) < len(transfers) and now < math.inf:
        if now >= due:
            moment = moment.after(*still_due(events, ended))
            due, events = next(schedule, (math.inf, []))
        if places.keys().isdisjoint(moment.running):
            now = due
            continue
        standing = moment.active
        if not (allocation := allocate(standing)) or not allocation.metered:
            break
        running = np.array([places.get(flow.name, -1) for flow in standing.flows])
        rates = np.minimum(allocation.rates, offers[running])
        running, rates = running[rates > 0], rates[rates > 0]
        idle = np.maximum(ready[running] - now, 0.0)
        needs = idle + left[running] / rates
        later = min(now + float(needs.min(initial=math.inf)), due)
        if later < math.inf:
            left[running] -= rates * np.maximum(later - now - idle, 0.0)
            names = [transfers[place].name for place in running[now + needs <= later * (1 + _TOGETHER)]]
            completions |= {name: later - starts[name] for name in names}
            ended.update(names)
            moment = Moment(moment.scenario, moment.running.difference(names))
        now = later
        if time.monotonic() > pulse:
            pulse = time.monotonic() + _PULSE
            progress = f"{len(ended):,} of {len(transfers):,}"
            logging.getLogger("fairmeter.progress").info("fluid model: %s transfers have ended", progress)
    return completions


def still_due(events: Iterable[Event], ended: Container[str | None]) -> list[Event]:
    """Some events, without those that would start or stop a transfer that has ended."""
    return [event for event in events if event.start not in ended and event.stop not in ended]


def first_starts(scenario: Scenario) -> dict[str, float]:
    """When each flow starts. An event may start it ahead of its own time."""
    starts = {flow.name: flow.start for flow in scenario.flows}
    for event in scenario.events:
        if event.start in starts:
            starts[event.start] = min(starts[event.start], event.at)
    return starts


def ideal_completions(scenario: Scenario) -> dict[str, float]:
    """What each transfer would take with its fewest-hop path to itself, and all links up."""
    network, transfers = all_up(scenario.network), [flow for flow in scenario.flows if flow.size]
    if not transfers:
        return {}
    problem = Problem(network, tuple(transfers))
    widths = np.minimum(problem.routing.least(network.capacities), problem.demands[problem.routing.owners])
    routed = zip((transfers[number] for number in problem.routing.owners), widths.tolist(), strict=True)
    rates = ((flow, min(width, _most_sent(flow))) for flow, width in routed)
    return {flow.name: wire_bytes(flow) / 125_000 / rate for flow, rate in rates if 0 < rate < math.inf}


def _most_sent(flow: Flow) -> float:
    return flow.offer if flow.protocol == "udp" and flow.offer is not None else math.inf
