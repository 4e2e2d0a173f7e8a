"""From a scenario and settings to everything that a run needs to know beforehand."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any, NamedTuple

from fairmeter._allocation import Allocation
from fairmeter._errors import AllocationError, InputError
from fairmeter._scenario import Scenario, moments, timeline
from fairmeter.controller._status import DEFAULT_HEADROOM
from fairmeter.lab._measurement._verdict import name_some
from fairmeter.lab._settings import Chosen, Settings
from fairmeter.lab._traffic._flow_plans import ABSURD, GRAINS, FlowPlan, plan_traffic
from fairmeter.lab._traffic._strain import iperf_can_cope, overload_warning, strain

_FORESIGHT = 50  # allocations worked out beforehand; senders adapt to the others as they come
_FEW_FLOWS = 40


class Preparation(NamedTuple):
    """The scenario as it will run, scaled and with its warnings; the settings; and each flow's traffic."""

    scenario: Scenario
    settings: Chosen
    plans: list[FlowPlan]


def prepare(scenario: Scenario, settings: Settings) -> Preparation:
    """Choose what the settings leave open, and plan the traffic."""
    if not scenario.flows:
        raise InputError("flows: there are none, so there is nothing to measure")
    times = [at for at, _ in timeline(scenario)]
    chosen = _choose(scenario, settings, times)
    warnings = []
    if times[-1] >= chosen.duration and (late := next(at for at in times if at >= chosen.duration)) > chosen.duration:
        warnings.append(f"the run ends at {chosen.duration:g} s, before what is due from {late:g} s on")
    span = max(b - a for a, b in pairwise([*(at for at in times if at < chosen.duration), chosen.duration]))
    span = span if span >= 1 else chosen.duration

    given = scenario
    while True:
        scenario = given.scaled(chosen.scale) if chosen.scale != 1 else given
        allocations = _foresee(scenario, chosen)
        plans = _finest_plans(scenario, chosen, allocations, span)
        # Lower rates help only as long as they, and not the number of flows, make the packets.
        by_rate = strain(plans, allocations, full_frames=True)
        if settings.scale or strain(plans, allocations) <= 1 or by_rate < 0.3:
            break
        chosen = replace(chosen, scale=_round_down(chosen.scale / max(2, 2 * by_rate)))
    if chosen.source == "auto":
        chosen = replace(chosen, source="iperf3" if iperf_can_cope(plans, chosen.live) else "builtin")
    if chosen.scale != 1:
        why = "" if settings.scale else " to fit this machine; choose another factor with --scale"
        warnings.append(f"all capacities and demands are multiplied by {chosen.scale:g}{why}")
    if chosen.live or not all(allocation.metered for allocation in allocations):
        capped = [p.flow for p in plans if p.flow.offer is None and (p.flow.demand or 0) > ABSURD * p.narrowest > 0]
        if names := [flow.name for flow in capped if flow.protocol == "udp"]:
            warnings.append(
                f"{name_some(names)}: the demand is over {ABSURD} times the path's capacity, so the sender offers "
                "only that capacity; set `offer` to send more"
            )
    warnings += overload_warning(plans, allocations, chosen.source)
    return Preparation(replace(scenario, warnings=(*scenario.warnings, *warnings)), chosen, plans)


def _finest_plans(scenario: Scenario, settings: Chosen, allocations: list[Allocation], span: float) -> list[FlowPlan]:
    """The plans with the smallest datagrams that leave the machine at ease, or that cost little extra."""
    for grain in GRAINS:
        plans = plan_traffic(scenario, settings, allocations, span, grain)
        if strain(plans, allocations) <= max(0.7, 1.1 * strain(plans, allocations, full_frames=True)):
            break
    return plans


def _round_down(factor: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is no more than `factor`."""
    exponent = math.floor(math.log10(factor))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{exponent}")) <= factor * 1.001)


def _choose(scenario: Scenario, settings: Settings, times: list[float]) -> Chosen:
    changes = settings.live or len(times) > 1
    stops = [flow.stop for flow in scenario.flows if flow.stop is not None]
    if len(stops) == len(scenario.flows) and not any(event.start for event in scenario.events):
        duration = max(1.0, *stops)
    else:
        duration = max(10.0, times[-1] + max(times[-1] / max(1, len(times) - 1), 3))
    defaults: dict[str, Any] = {
        "duration": duration,
        # With 1%, TCP in both directions of a link starves for ACKs.
        "headroom": DEFAULT_HEADROOM * (2 if any(flow.protocol == "tcp" for flow in scenario.flows) else 1),
        "resolution": 0.1 if changes and len(scenario.flows) <= _FEW_FLOWS else 0.5,
    }
    return Chosen(**defaults | {key: value for key, value in asdict(settings).items() if value is not None})


def _foresee(scenario: Scenario, settings: Chosen) -> list[Allocation]:
    """The allocations that the run will go through: the first, and those in which a flow first appears, for sure."""
    allocations: list[Allocation] = []
    seen: list[Scenario] = []
    started: frozenset[str] = frozenset()
    for at, moment in moments(scenario):
        if at >= settings.duration:
            break
        if len(seen) >= _FORESIGHT and moment.running <= started:
            continue
        if (standing := moment.standing) not in seen[:_FORESIGHT]:
            seen.append(standing)
            started |= moment.running
            usable = replace(standing, network=standing.network.scaled(1 - settings.headroom))
            # A policy that fails on the way leaves the last good allocation in force, and the run reports it.
            with suppress(*[AllocationError] * (at > 0)):
                allocations.append(usable.allocate())
    return allocations
