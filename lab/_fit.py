"""Fits a scenario to this machine: the settings left open, the scale, and each flow's traffic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any, NamedTuple

from fairmeter._errors import AllocationError, InputError, name_some
from fairmeter._model import Flow
from fairmeter._problems import Allocation
from fairmeter._scenarios import Scenario, moments, timeline
from fairmeter.controller._interface import DEFAULT_HEADROOM
from fairmeter.lab._forecast import forecast, transfer_warnings, with_time_for, without_transfers
from fairmeter.lab._machine import Machine, Need, congestion_control, impairment, kernel_datapath
from fairmeter.lab._machine_model import iperf_can_cope, overload_warning, utilization
from fairmeter.lab._settings import ResolvedSettings, Settings
from fairmeter.lab._traffic import ABSURD, SAMPLING_LEVELS, FlowPlan, plan_traffic

_FORESIGHT = 50  # allocations worked out beforehand; senders adapt to the others as they come
_FEW_FLOWS = 40
# Seconds in a meter's bucket. Among many flows a guest's senders pause for up to 0.2 s, which they must make up.
_GUEST_BURST = 0.3


class RunPlan(NamedTuple):
    """The scenario as it will run, scaled and with its warnings; the settings; each flow's traffic; and for what."""

    scenario: Scenario
    settings: ResolvedSettings
    plans: list[FlowPlan]
    machine: Machine


def needs_of(scenario: Scenario, settings: Settings) -> list[Need]:
    """What a run asks of its kernel, beyond what every lab does."""
    needs = []
    links = scenario.network.links
    if kinds := [kind for kind in ("delay", "jitter", "loss") if any(getattr(link, kind) for link in links)]:
        needs.append(impairment(" and ".join(kinds)))
    controls = [flow.congestion or settings.congestion for flow in scenario.flows if flow.protocol == "tcp"]
    needs += map(congestion_control, dict.fromkeys(controls))
    if settings.datapath == "kernel":
        needs.append(kernel_datapath())
    return needs


def fit(scenario: Scenario, settings: Settings, machine: Machine) -> RunPlan:
    """Choose what the settings leave open, and plan the traffic."""
    if not scenario.flows:
        raise InputError("flows: there are none, so there is nothing to measure")
    times = [at for at, _ in timeline(scenario)]
    chosen = _choose(scenario, settings, times, machine)
    scenario = scenario.scaled(chosen.scale)
    transfers = forecast(scenario, chosen)
    if transfers.completions and settings.duration is None:
        chosen = replace(chosen, duration=with_time_for(scenario, transfers, chosen.duration))
    warnings = []
    late = next((at for at in times if at >= chosen.duration), 0)
    if late > chosen.duration:
        warnings.append(f"the run ends at {chosen.duration:g} s, before what is due from {late:g} s on")
    span = max(b - a for a, b in pairwise([*(at for at in times if at < chosen.duration), chosen.duration]))
    span = span if span >= 1 else chosen.duration

    allocations = _foresee(without_transfers(scenario), chosen) + transfers.allocations
    plans = _finest_plans(scenario, chosen, allocations, span, machine)
    given, foreseen = scenario, allocations
    while not settings.scale and utilization(plans, allocations, machine) > 1:
        # Lower rates help only as long as they, and not the number of flows, make the packets.
        if (by_rate := utilization(plans, allocations, machine, full_frames=True)) < 0.3:
            break
        spare = 2 if any(flow.protocol == "udp" for flow in scenario.flows) else 1  # room for smaller datagrams
        chosen = replace(chosen, scale=_round_down(chosen.scale / max(2, spare * by_rate)))
        scenario, allocations = given.scaled(chosen.scale), [_scaled(each, chosen.scale) for each in foreseen]
        plans = _finest_plans(scenario, chosen, allocations, span, machine)
    if scenario is not given:
        transfers = forecast(scenario, chosen)
    if transfers.completions:
        plans = [replace(plan, predicted=transfers.completions.get(plan.flow.name)) for plan in plans]
        chosen = replace(chosen, source="builtin") if chosen.source == "auto" else chosen
        warnings += transfer_warnings(scenario, chosen, transfers, machine)
    if chosen.source == "auto":
        chosen = replace(chosen, source="iperf3" if iperf_can_cope(plans, chosen.live, machine) else "builtin")
    if chosen.scale != 1:
        why = "" if settings.scale else " to fit this machine; choose another factor with --scale"
        warnings.append(f"all capacities and demands are multiplied by {chosen.scale:g}{why}")
    if chosen.live or chosen.enforce == "lend" or not all(allocation.metered for allocation in allocations):
        capped = [p.flow for p in plans if p.flow.offer is None and (p.flow.demand or 0) > ABSURD * p.narrowest > 0]
        if names := [flow.name for flow in capped if flow.protocol == "udp"]:
            warnings.append(
                f"{name_some(names)}: the demand is over {ABSURD} times the path's capacity, so the sender offers "
                "only that capacity; set `offer` to send more"
            )
    warnings += overload_warning(plans, allocations, chosen.source, machine)
    return RunPlan(replace(scenario, warnings=(*scenario.warnings, *warnings)), chosen, plans, machine)


def plan_new_flow(flow: Flow, standing: Scenario, settings: ResolvedSettings, others: Sequence[FlowPlan]) -> FlowPlan:
    """The plan of a flow that joins a run."""
    allocation = _allocate(replace(standing, flows=(*standing.flows, flow)), settings)
    alone = replace(standing, flows=(flow,))
    return plan_traffic(alone, settings, [allocation], settings.duration, SAMPLING_LEVELS[0], others)[0]


def _allocate(standing: Scenario, settings: ResolvedSettings) -> Allocation:
    return replace(standing, network=standing.network.scaled(1 - settings.headroom)).allocate()


def _scaled(allocation: Allocation, factor: float) -> Allocation:
    """What a policy would answer at another scale, near enough to plan traffic by."""
    scenario = Scenario(allocation.problem.network, allocation.problem.flows).scaled(factor)
    problem = replace(allocation.problem, network=scenario.network, flows=scenario.flows)
    routing = replace(allocation.routing, problem=problem)
    return Allocation(routing, allocation.path_rates * factor, metered=allocation.metered)


def _finest_plans(
    scenario: Scenario, settings: ResolvedSettings, allocations: list[Allocation], span: float, machine: Machine
) -> list[FlowPlan]:
    """The plans with the smallest datagrams that leave the machine at ease, or that cost little extra."""
    ease = 0.5 if machine.guest else 0.7  # a guest's one CPU must also keep the time of every queue and delay
    for grain in SAMPLING_LEVELS:
        plans = plan_traffic(scenario, settings, allocations, span, grain)
        least = utilization(plans, allocations, machine, full_frames=True)
        if utilization(plans, allocations, machine) <= max(ease, 1.1 * least):
            break
    if machine.guest and len(plans) > _FEW_FLOWS and settings.enforce == "queue":
        return [plan if plan.flow.size else replace(plan, burst=max(plan.burst, _GUEST_BURST)) for plan in plans]
    return plans


def _round_down(factor: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is no more than `factor`."""
    exponent = math.floor(math.log10(factor))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{exponent}")) <= factor * 1.001)


def _choose(scenario: Scenario, settings: Settings, times: list[float], machine: Machine) -> ResolvedSettings:
    changes = settings.live or len(times) > 1
    stops = [flow.stop for flow in scenario.flows if flow.stop is not None]
    if len(stops) == len(scenario.flows) and not any(event.start for event in scenario.events):
        duration = max(1.0, *stops)
    else:
        duration = max(10.0, times[-1] + max(times[-1] / max(1, len(times) - 1), 3))
    if len(scenario.flows) <= _FEW_FLOWS:
        resolution = 0.1 if changes else 0.5
    else:  # reading many counters takes much of a guest's CPU
        resolution = 1.0 if machine.guest and not changes else 0.5
        if machine.guest and not (changes or stops):  # it sends fewer packets, and needs as many to measure by
            duration *= 2
    defaults: dict[str, Any] = {
        "duration": duration,
        # With 1%, TCP in both directions of a link starves for ACKs.
        "headroom": DEFAULT_HEADROOM * (2 if any(flow.protocol == "tcp" for flow in scenario.flows) else 1),
        "resolution": resolution,
    }
    return ResolvedSettings(**defaults | {key: value for key, value in asdict(settings).items() if value is not None})


def _foresee(scenario: Scenario, settings: ResolvedSettings) -> list[Allocation]:
    """The allocations that the run will go through: the first, and those in which a flow first appears, for sure."""
    allocations: list[Allocation] = []
    seen: list[Scenario] = []
    started: frozenset[str] = frozenset()
    for at, moment in moments(scenario):
        if at >= settings.duration or not scenario.flows:
            break
        if len(seen) >= _FORESIGHT and moment.running <= started:
            continue
        if (standing := moment.active) not in seen[:_FORESIGHT]:
            seen.append(standing)
            started |= moment.running
            try:
                allocations.append(_allocate(standing, settings))
            except AllocationError:
                if at == 0:  # a later failure leaves the last good allocation in force, and the run reports it
                    raise
    return allocations
