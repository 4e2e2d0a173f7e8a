"""Plans a run: fits a scenario to a machine by choosing the open settings, the scale, the datagrams and the source."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._arrays import Floats
from fairmeter._errors import AllocationError, InputError, PrerequisiteError, name_some
from fairmeter._model import Flow
from fairmeter._problem import Problem
from fairmeter._scenario import Scenario, changes_over_time, default_duration, moments, timeline
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._intent import DEFAULT_HEADROOM
from fairmeter.controller._rules._fabric import MAX_SHAPED_MBPS
from fairmeter.lab._forecast import (
    Forecast,
    duration_with_transfers,
    excessive_arrivals,
    forecast,
    transfer_warnings,
    without_transfers,
)
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._machine._kernels import Need, congestion_need, kernel_datapath_need, netem_need
from fairmeter.lab._machine_model import MANY_FLOWS, FlowLoad, packet_load, profile_of, virtual_wall_seconds
from fairmeter.lab._settings import DEFAULT_CONTROL_DELAY, MAX_DURATION, ResolvedSettings, Settings
from fairmeter.lab._traffic._flow_plans import MAX_UDP_FRAME, SAMPLING_LEVELS, FlowPlan, plan_flows
from fairmeter.lab._traffic._iperf import Iperf3Source, senders_spin
from fairmeter.lab._traffic._stream import Overload
from fairmeter.lab._traffic._traffic import SOURCES, TRANSFER_SOURCE

_FINE_RESOLUTION, _COARSE_RESOLUTION = 0.1, 0.5  # seconds
_TCP_HEADROOM = 2 * DEFAULT_HEADROOM  # with less, TCP in both directions of a link starves for ACKs

_MAX_FORESEEN = 50  # allocations computed beforehand; senders adapt to the others as they come
# If full-sized frames would take less of the packet limit than this, the number of flows makes the load, not their
# rates, and a lower scale would not help.
_MIN_UTILIZATION_TO_SCALE = 0.3
_MIN_SCALE_STEP = 2  # the least divisor of each attempt, so that the search ends soon
_UDP_SCALE_MARGIN = 2  # leaves room for datagrams that are smaller than full frames
_CHEAP_PRECISION = 1.1  # small datagrams are always worth this multiple of the load of full frames
# Unmetered UDP does not back off, so links before its bottleneck carry more than it gets: taken as this multiple.
_UDP_UPSTREAM_FACTOR = 2


class RunPlan(NamedTuple):
    """Everything that is decided before a run."""

    scenario: Scenario  # scaled, and with the planner's warnings added to its own
    settings: ResolvedSettings
    flow_plans: list[FlowPlan]  # one for each flow
    machine: Machine
    wall_seconds: float  # an estimate of how long the run takes
    traffic_seconds: float  # how long its traffic is expected to last: less than the duration, if transfers end it
    strain: str  # what may be too much for the machine in real time, such as "these rates"; or empty
    scale_to_fit: float  # a factor that would bring rates beyond the machine's limit within it; or else 1
    refusal: str  # why no lab can run it at its scale, on either clock; or empty


def is_steady_udp(scenario: Scenario, settings: Settings) -> bool:
    """Return whether all flows are UDP, and nothing changes while they send. Only then do the rates simply scale."""
    is_steady = not (changes_over_time(scenario) or settings.live)
    return is_steady and all(flow.protocol == "udp" and not flow.size for flow in scenario.flows)


def needs_of(scenario: Scenario, settings: Settings) -> list[Need]:
    """Return what a run asks of its kernel, beyond what every lab does."""
    needs = []
    links = scenario.network.links
    impairments = [name for name in ("delay", "jitter", "loss") if any(getattr(link, name) for link in links)]
    if impairments:
        needs.append(netem_need(" and ".join(impairments)))
    controls = [flow.congestion or settings.congestion for flow in scenario.flows if flow.protocol == "tcp"]
    needs += map(congestion_need, dict.fromkeys(controls))
    if settings.datapath == "kernel":
        needs.append(kernel_datapath_need())
    return needs


def plan_run(scenario: Scenario, settings: Settings, machine: Machine) -> RunPlan:
    """Plan a run on a machine: choose what the settings leave open, and what each flow sends."""
    if not scenario.flows:
        raise InputError("flows: there are none, so there is nothing to measure")
    scenario = _with_steps_to_play(scenario, settings)
    event_times = [at for at, _ in timeline(scenario)]
    resolved = _resolve_settings(scenario, settings, event_times, machine)
    scenario = scenario.scaled(resolved.scale)
    transfers = forecast(scenario, resolved)
    if transfers.completions and settings.duration is None:
        resolved = replace(resolved, duration=duration_with_transfers(scenario, transfers, resolved.duration))
    phase_seconds = _longest_phase(event_times, resolved.duration)
    allocations = _foresee_allocations(without_transfers(scenario), resolved) + transfers.allocations

    if settings.scale is None and is_steady_udp(scenario, settings) and not machine.virtual:
        scale, plans = _choose_scale(scenario, resolved, allocations, phase_seconds, machine)
        if scale != 1:
            resolved = replace(resolved, scale=scale)
            scenario = scenario.scaled(scale)
            allocations = [_scale_allocation(allocation, scale) for allocation in allocations]
    else:
        plans = _finest_plans(scenario, resolved, allocations, phase_seconds, machine)
    if transfers.completions:
        plans = [replace(plan, predicted=transfers.completions.get(plan.flow.name)) for plan in plans]
    if resolved.source == "auto":
        if transfers.completions:
            resolved = replace(resolved, source=TRANSFER_SOURCE)
        elif Iperf3Source.can_keep_up(plans, machine, live=resolved.live):
            resolved = replace(resolved, source="iperf3")
        else:
            resolved = replace(resolved, source="builtin")

    warnings = list(_late_event_warnings(scenario, resolved.duration))
    if transfers.completions:
        warnings += transfer_warnings(scenario, resolved, transfers)
    if resolved.scale != 1:
        reason = " to fit this machine; --scale 1 keeps them" if settings.scale is None else ""
        warnings.append(f"all capacities and demands are multiplied by {resolved.scale:g}{reason}")
    warnings += _demand_warnings(plans, allocations, resolved)

    strain, scale_to_fit = "", 1.0
    traffic_seconds = _traffic_seconds(scenario, resolved, transfers)
    wall_seconds = traffic_seconds
    if machine.virtual:
        if resolved.source == "iperf3" and senders_spin(plans, machine):
            raise PrerequisiteError(
                "this iperf3 waits for each datagram in a busy loop, as all from 3.16 to 3.17.1 do, and virtual time "
                "would hardly pass; use --source builtin"
            )
        endless = allocations[: len(allocations) - len(transfers.allocations)]
        packets = _peak_load(plans, endless, machine) * traffic_seconds
        packets += _transfer_packets(plans, transfers, machine, traffic_seconds)
        wall_seconds = virtual_wall_seconds(
            switches=len(scenario.network.switches),
            flows=len(scenario.flows),
            transfers=len(transfers.completions),
            duration=traffic_seconds,
            packets=packets,
        )
    else:
        due_to_rates = _utilization(plans, allocations, machine, full_frames=True)
        max_rate_utilization = profile_of(machine).max_rate_utilization
        if due_to_rates > max_rate_utilization:
            strain = "these rates"
        if due_to_rates > 1:
            scale_to_fit = _round_down(max_rate_utilization / due_to_rates)
        if overload := _overload(scenario, resolved, plans, allocations, transfers, machine):
            if not senders_spin(plans, machine) or resolved.source != "iperf3":  # which no clock cures
                strain = overload.cause
            warnings.append(
                f"{overload.cause} are probably more than this machine can emulate in real time, so the run may not "
                f"be valid; {overload.remedy}, or `fairmeter run --clock virtual`"
            )
        if settings.control_delay is not None:
            warnings.append("the control delay has no effect in real time")
    scenario = replace(scenario, warnings=(*scenario.warnings, *warnings))
    refusal = _too_fast_for_a_port(plans, allocations, resolved.scale)
    return RunPlan(scenario, resolved, plans, machine, wall_seconds, traffic_seconds, strain, scale_to_fit, refusal)


def plan_new_flow(flow: Flow, active: Scenario, settings: ResolvedSettings, others: Sequence[FlowPlan]) -> FlowPlan:
    """Plan a flow that joins a run. `active` holds the flows that are sending, and `others` all earlier plans."""
    allocation = _allocate(replace(active, flows=(*active.flows, flow)), settings)
    alone = replace(active, flows=(flow,))
    (plan,) = plan_flows(
        alone, settings, [allocation], phase_seconds=settings.duration, level=SAMPLING_LEVELS[0], others=others
    )
    return plan


def _resolve_settings(
    scenario: Scenario, settings: Settings, event_times: Sequence[float], machine: Machine
) -> ResolvedSettings:
    """Fill in the default duration, headroom, resolution and control delay."""
    profile = profile_of(machine)
    changes = settings.live or len(event_times) > 1
    duration = max(1.0, default_duration(scenario))
    if len(scenario.flows) <= MANY_FLOWS:
        resolution = _FINE_RESOLUTION if changes else _COARSE_RESOLUTION
    elif changes:
        resolution = _COARSE_RESOLUTION
    else:
        resolution = profile.many_flows_resolution
        if all(flow.stop is None for flow in scenario.flows):
            duration *= profile.many_flows_duration_factor
    has_tcp = any(flow.protocol == "tcp" for flow in scenario.flows)
    defaults: dict[str, Any] = {
        "duration": duration,
        "headroom": _TCP_HEADROOM if has_tcp else DEFAULT_HEADROOM,
        "resolution": resolution,
    }
    stated = {name: value for name, value in asdict(settings).items() if value is not None}
    if machine.virtual:
        defaults["control_delay"] = DEFAULT_CONTROL_DELAY
    else:
        stated["control_delay"] = None  # the controller takes the time that it takes
    return ResolvedSettings(**defaults | stated)


def _with_steps_to_play(scenario: Scenario, settings: Settings) -> Scenario:
    """Cut a series off soon after the run's duration, keeping enough that the plan warns of what is left out."""
    series = scenario.series
    if series is None:
        return scenario
    if settings.duration is not None:
        return replace(scenario, series=series.until(settings.duration + 2 * series.step))
    if series.seconds > MAX_DURATION:
        raise InputError(
            f"the series takes {series.seconds:,.0f} s, and a run at most {MAX_DURATION:,.0f}; choose a shorter step, "
            "or a range with first= and last=, or compute it with --no-traffic"
        )
    return scenario


def _longest_phase(event_times: Sequence[float], duration: float) -> float:
    """Return the seconds of the longest phase. If each is under a second, the run is measured as a whole."""
    edges = [*(at for at in event_times if at < duration), duration]
    longest = max(end - start for start, end in pairwise(edges))
    return longest if longest >= 1 else duration


def _allocate(active: Scenario, settings: ResolvedSettings) -> Allocation:
    return replace(active, network=active.network.scaled(1 - settings.headroom)).allocate()


def _foresee_allocations(scenario: Scenario, settings: ResolvedSettings) -> list[Allocation]:
    """Compute the allocations that a run will go through: the first few, and each in which a flow first appears.

    So is each step of a series in which a flow wants more than ever before.
    """
    allocations: list[Allocation] = []
    seen: list[Scenario] = []
    started: frozenset[str] = frozenset()
    peaks = np.zeros(len(scenario.flows))
    for at, moment in moments(scenario):
        if at >= settings.duration or not scenario.flows:
            break
        demands = moment.step_demands()
        if len(seen) >= _MAX_FORESEEN and moment.running <= started and not (demands > peaks).any():
            continue
        peaks = np.fmax(peaks, demands)
        active = moment.active
        if active in seen[:_MAX_FORESEEN]:
            continue
        seen.append(active)
        started |= moment.running
        try:
            allocations.append(_allocate(active, settings))
        except AllocationError:
            if at == 0:  # a later failure leaves the last good allocation in force, and the run reports it
                raise
    return allocations


def _choose_scale(
    scenario: Scenario,
    settings: ResolvedSettings,
    allocations: Sequence[Allocation],
    phase_seconds: float,
    machine: Machine,
) -> tuple[float, list[FlowPlan]]:
    """Lower the scale from 1 until the run fits the machine or lower rates do not help. Return it, with its plans."""
    max_rate_utilization = profile_of(machine).max_rate_utilization
    scale = 1.0
    scaled_scenario, scaled_allocations = scenario, allocations
    while True:
        plans = _finest_plans(scaled_scenario, settings, scaled_allocations, phase_seconds, machine)
        due_to_rates = _utilization(plans, scaled_allocations, machine, full_frames=True)
        fits = due_to_rates <= max_rate_utilization and _utilization(plans, scaled_allocations, machine) <= 1
        if fits or due_to_rates < _MIN_UTILIZATION_TO_SCALE:
            return scale, plans
        excess = max(_UDP_SCALE_MARGIN * due_to_rates, due_to_rates / max_rate_utilization)
        scale = _round_down(scale / max(_MIN_SCALE_STEP, excess))
        scaled_scenario = scenario.scaled(scale)
        scaled_allocations = [_scale_allocation(allocation, scale) for allocation in allocations]


def _round_down(factor: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten that is at most `factor`, allowing for rounding."""
    exponent = math.floor(math.log10(factor))
    candidates = [float(f"{digit}e{exponent}") for digit in (1, 2, 5)]
    return max(candidate for candidate in candidates if candidate <= factor * 1.001)


def _scale_allocation(allocation: Allocation, factor: float) -> Allocation:
    """Return what the policy would answer at another scale, near enough to plan traffic by."""
    scenario = Scenario(allocation.problem.network, allocation.problem.flows).scaled(factor)
    problem = replace(allocation.problem, network=scenario.network, flows=scenario.flows)
    routing = replace(allocation.routing, problem=problem)
    return Allocation(routing, allocation.path_rates * factor, metered=allocation.metered)


def _finest_plans(
    scenario: Scenario,
    settings: ResolvedSettings,
    allocations: Sequence[Allocation],
    phase_seconds: float,
    machine: Machine,
) -> list[FlowPlan]:
    """Plan the flows with the smallest datagrams that the machine carries easily, or that cost little extra."""
    profile = profile_of(machine)
    for level in SAMPLING_LEVELS:
        plans = plan_flows(scenario, settings, allocations, phase_seconds=phase_seconds, level=level)
        with_full_frames = _utilization(plans, allocations, machine, full_frames=True)
        acceptable = max(profile.target_utilization, _CHEAP_PRECISION * with_full_frames)
        if _utilization(plans, allocations, machine) <= acceptable:
            break
    if len(plans) > MANY_FLOWS and settings.enforce == "queue":
        for number, plan in enumerate(plans):
            if not plan.flow.size and plan.burst < profile.many_flows_min_burst:
                plans[number] = replace(plan, burst=profile.many_flows_min_burst)
    return plans


def _utilization(
    plans: Sequence[FlowPlan], allocations: Sequence[Allocation], machine: Machine, *, full_frames: bool = False
) -> float:
    """Return `_peak_load` as a share of the machine's limit."""
    return _peak_load(plans, allocations, machine, full_frames=full_frames) / machine.packet_limit


def _peak_load(
    plans: Sequence[FlowPlan], allocations: Sequence[Allocation], machine: Machine, *, full_frames: bool = False
) -> float:
    """Return the packet load of a run's busiest allocation.

    With `full_frames` it is the load that the rates alone make, as if no flow had smaller datagrams.
    """
    plan_of = {plan.flow.name: plan for plan in plans}
    highest = 0.0
    for allocation in allocations:
        active = [plan_of[flow.name] for flow in allocation.problem.flows]
        switched = _switched_rates(allocation, active)
        loads = (
            FlowLoad(
                switched_mbps=switched_mbps,
                frame_bytes=MAX_UDP_FRAME if full_frames else plan.frame,
                protocol=plan.flow.protocol,
                allocated_mbps=rate if allocation.metered else None,
            )
            for plan, switched_mbps, rate in zip(active, switched, allocation.rates.tolist(), strict=True)
        )
        highest = max(highest, packet_load(loads, machine))
    return highest


def _traffic_seconds(scenario: Scenario, settings: ResolvedSettings, transfers: Forecast) -> float:
    """Return how long the traffic is expected to last. A run with transfers ends with its last flow."""
    if not transfers.completions:
        return settings.duration
    ends = [transfers.ends.get(flow.name, flow.stop or math.inf) for flow in scenario.flows]
    return min(settings.duration, max(ends))


def _transfer_packets(plans: Sequence[FlowPlan], transfers: Forecast, machine: Machine, seconds: float) -> float:
    """Return the packets that the transfers cost the switches: all their bytes, or as many as pass in some seconds."""
    mbits = transfers.switched_bytes / BYTES_PER_MBIT
    whole = packet_load([FlowLoad(mbits, MAX_UDP_FRAME, "tcp", allocated_mbps=None)], machine)
    return min(whole, _peak_load(plans, transfers.allocations, machine) * seconds)


def _switched_rates(allocation: Allocation, plans: Sequence[FlowPlan]) -> list[float]:
    """Estimate each flow's Mbit/s summed over its switches: what it sends to the first, and what each passes on."""
    routing = allocation.routing
    owners = routing.owners  # the flow of each path
    is_tcp = np.array([plan.flow.protocol == "tcp" for plan in plans], dtype=bool)
    offers = np.array([plan.peak for plan in plans])
    if allocation.metered:  # an overdriven transfer follows its allocation of the moment
        factors = np.array([plan.overdrive or 0.0 for plan in plans])
        is_transfer = np.array([bool(plan.flow.size) for plan in plans], dtype=bool)
        offers = np.where(is_transfer & (factors > 0), factors * allocation.rates, offers)
    offers = _within_uplinks(offers, allocation.problem)
    path_offers = offers[owners]

    carried = allocation.path_rates
    if not allocation.metered or any(plan.borrows for plan in plans):
        # Each link's queue passes about its capacity's share of what is offered to it.
        arc_offers = routing.incidence.T @ path_offers
        arc_shares = np.minimum(allocation.problem.network.capacities / np.maximum(arc_offers, 1e-9), 1)
        upstream_factors = np.where(is_tcp, 1, _UDP_UPSTREAM_FACTOR)[owners]
        carried = path_offers * np.minimum(1, upstream_factors * routing.least(arc_shares))

    arcs_per_path = np.diff(routing.offsets)
    forwarded = np.bincount(owners, np.minimum(carried, path_offers) * arcs_per_path, len(plans))
    sent = np.where(is_tcp, np.bincount(owners, carried, len(plans)), offers)  # TCP sends only what gets through
    return list((sent + forwarded).tolist())


def _within_uplinks(offers: Floats, problem: Problem) -> Floats:
    """Lower the flows' offers in proportion, wherever those of one host add up to more than its link carries."""
    uplinks = problem.access_arcs[0] + 1  # 0 stands for a flow that starts at a switch
    capacities = np.append(np.inf, problem.network.capacities)[uplinks]
    totals = np.bincount(uplinks, offers)[uplinks]
    shares: Floats = np.divide(capacities, totals, out=np.ones(len(offers)), where=totals > capacities)
    return offers * shares


def _too_fast_for_a_port(plans: Sequence[FlowPlan], allocations: Sequence[Allocation], scale: float) -> str:
    """Return what to say if a link or a host would have to pass more than a port can, or else an empty string."""
    peaks = {plan.flow.name: plan.peak for plan in plans}
    if sum(peaks.values()) <= MAX_SHAPED_MBPS:
        return ""
    highest = max((_busiest_port_rate(allocation, peaks) for allocation in allocations), default=0.0)
    if highest <= MAX_SHAPED_MBPS:
        return ""
    return (
        f"a link or a host would carry {highest:,.0f} Mbit/s, and a port here passes {MAX_SHAPED_MBPS:,.0f} at most. "
        f"Use --scale {_round_down(scale * MAX_SHAPED_MBPS / highest):g} or less to run a smaller network"
    )


def _busiest_port_rate(allocation: Allocation, peaks: Mapping[str, float]) -> float:
    """Return the most Mbit/s that one link or host carries. Unmetered flows are taken to send at their `peaks`."""
    flows, routing = allocation.problem.flows, allocation.routing
    if not allocation.metered:  # how they share a link is not known, so neither is what reaches a host
        offers = np.array([peaks[flow.name] for flow in flows])[routing.owners]
        return float(np.minimum(routing.incidence.T @ offers, allocation.problem.network.capacities).max(initial=0))
    at_hosts: dict[tuple[str, str], float] = defaultdict(float)
    for flow, rate in zip(flows, allocation.rates.tolist(), strict=True):
        at_hosts["from", flow.src] += rate
        at_hosts["to", flow.dst] += rate
    return max([float(allocation.loads.max(initial=0)), *at_hosts.values()])


def _late_event_warnings(scenario: Scenario, duration: float) -> Iterator[str]:
    """Warn of the events that a run will not get to. A flow that stops as the run ends misses nothing."""
    for at, events in timeline(scenario):
        if at > duration or (at == duration and not all(event.stop for event in events)):
            yield f"the run ends at {duration:g} s, before what is due from {at:g} s on"
            return


def _demand_warnings(
    plans: Sequence[FlowPlan], allocations: Sequence[Allocation], settings: ResolvedSettings
) -> Iterator[str]:
    """Warn of the UDP senders that should offer their demand, and will not because their first link is too slow."""
    offering = {
        plan.flow.name: plan.limits for plan in plans if plan.flow.protocol == "udp" and plan.flow.offer is None
    }
    capped = {
        flow.name: None
        for allocation in allocations
        if not (settings.overdrive and allocation.metered)
        for flow in allocation.problem.flows
        if flow.name in offering and flow.demand and flow.demand > offering[flow.name].first_link
    }
    if capped:
        yield (
            f"{name_some(list(capped))}: the demand is more than the first link can carry, so the sender offers only "
            "that much; set `offer` to send more"
        )


def _overload(
    scenario: Scenario,
    settings: ResolvedSettings,
    plans: Sequence[FlowPlan],
    allocations: Sequence[Allocation],
    transfers: Forecast,
    machine: Machine,
) -> Overload | None:
    """Return what is likely to be more than the source, the switches or the controller can carry in real time."""
    if overload := SOURCES[settings.source].overload(plans, machine):
        return overload
    if _utilization(plans, allocations, machine, full_frames=True) > 1:
        return Overload("these rates", "try a lower --scale")
    if _utilization(plans, allocations, machine) > 1:
        return Overload("so many flows", "try fewer")
    if arrivals := excessive_arrivals(scenario, settings, transfers, machine):
        return Overload(arrivals, "try fewer and larger transfers")
    return None
