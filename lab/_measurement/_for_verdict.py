"""Gathers what the verdict goes by from what was observed in a run."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise

from fairmeter._result import FlowResult
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._measurement._applicability import _is_flood
from fairmeter.lab._measurement._figures import RunRecord
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Curve, Window, length, sum_of
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._flow_plans import warm_up
from fairmeter.lab._verdict._recorded_run import (
    LinkOutage,
    PacketTotals,
    RecordedFlow,
    RecordedPeriod,
    RecordedRun,
    Share,
)

_MIN_PERIOD = 0.01  # seconds


def recorded_run(
    observations: RunRecord,
    steady_windows: Sequence[Window],
    flows: Sequence[FlowResult],
    settings: ResolvedSettings,
    machine: Machine,
) -> RecordedRun:
    """Return the verdict's input. `flows` are the figures of the result."""
    history, end = observations.history, observations.end
    phases = [phase for phase in history.phases if phase.start < end]
    transfers = tuple(_without_series(flow) for flow in flows if flow.size_bytes)
    has_labels = settings.forwarding != "existing" and not history.has_bridged_flows
    floods = {flow.name for phase in phases for flow in phase.scenario.flows if _is_flood(flow, settings.overdrive)}
    return RecordedRun(
        machine=machine,
        settings=settings,
        end=end,
        counters=observations.recording,
        flows={name: _recorded_flow(name, observations, flood=name in floods) for name in observations.plans},
        periods=tuple(_periods(observations, phases, steady_windows)),
        transfers=transfers,
        timed_packets=_timed_packets(observations, transfers) if transfers and observations.packets else None,
        has_labels=has_labels,
        best_effort_packets=_best_effort_packets(observations) if has_labels and observations.packets else None,
        link_outages=tuple(_link_outages(phases, end)),
        controller_outages=tuple((start, min(until, end)) for start, until in history.controller_outages),
        stream_failures={flow.name: flow.problem for flow in flows if flow.problem and flow.window},
        controller_errors=history.errors,
        interference=history.interference,
    )


def _without_series(flow: FlowResult) -> FlowResult:
    return flow.model_copy(update={name: () for name in FlowResult.model_fields if name.endswith("series")})


def _recorded_flow(name: str, observations: RunRecord, *, flood: bool) -> RecordedFlow:
    plan, receptions, history = observations.plans[name], observations.receptions[name], observations.history
    links = history.phases[0].scenario.network.links
    paths = history.paths_of(name)
    between_switches = max((sum(links[arc // 2].delay for arc in arcs) for arcs in paths), default=0.0)
    host_delays = observations.recording.host_delays
    return RecordedFlow(
        name=name,
        src=plan.flow.src,
        dst=plan.flow.dst,
        protocol=plan.flow.protocol,
        frame=plan.frame,
        has_minimum=bool(plan.flow.minimum),
        borrows=plan.borrows,
        flood=flood,
        arcs=tuple(sorted({arc for arcs in paths for arc in arcs})),
        delay=between_switches + host_delays.get(plan.flow.src, 0.0) + host_delays.get(plan.flow.dst, 0.0),
        due_bytes=_due_bytes(history.expected_changes(name), observations.end),
        arrived_bytes=sum_of([reception.wire_bytes for reception in receptions]),
        known_until=min((reception.until for reception in receptions), default=math.inf),
    )


def _due_bytes(changes: Sequence[tuple[float, float | None]], end: float) -> Curve:
    """Add up a rate in Mbit/s, which is given as the times at which it changed."""
    due = Curve()
    for (start, rate), (until, _) in pairwise([*(change for change in changes if change[0] < end), (end, None)]):
        if not due.times:
            due.add(start, 0.0)
        if until > start:
            due.add(until, due.values[-1] + (rate or 0.0) * BYTES_PER_MBIT * (until - start))
    return due


def _periods(
    observations: RunRecord, phases: Sequence[Phase], steady_windows: Sequence[Window]
) -> Iterator[RecordedPeriod]:
    """Cut all of a run after its warm-up into its steady windows and the times between them."""
    end = observations.end
    covered = warm_up(phases[0].scenario.flows, end)
    starts = [phase.start for phase in phases]
    for steady in [*steady_windows, (end, end)]:
        for window, is_steady in (((covered, steady[0]), False), (steady, True)):
            if length(window) >= _MIN_PERIOD:
                overlapping = phases[bisect_right(starts, window[0]) - 1 : bisect_left(starts, window[1])]
                yield _period(observations, overlapping, window, is_steady=is_steady)
        covered = steady[1]


def _period(observations: RunRecord, phases: Sequence[Phase], window: Window, *, is_steady: bool) -> RecordedPeriod:
    """Return what was in force in a window, which overlaps some `phases`. Only a steady one lists its transfers."""
    history = observations.history
    names = dict.fromkeys(flow.name for phase in phases for flow in phase.scenario.flows if is_steady or not flow.size)
    status = history.mean_status(names, window)
    limits: dict[str, dict[int, float]] = {name: {} for name in names}
    peak_limits = dict.fromkeys(names, 0.0)
    for (name, number), rate in history.mean_send_rates(window).items():
        if name in names:
            limits[name][number] = rate.limit
            peak_limits[name] += history.peak_send_rate((name, number), window)
    host_capacities: dict[str, float] = {}
    for phase in phases:
        for host in phase.scenario.network.hosts:
            if host.capacity:
                host_capacities[host.name] = min(host.capacity, host_capacities.get(host.name, math.inf))
    return RecordedPeriod(
        window=window,
        is_steady=is_steady,
        shares={
            name: Share(
                allocated=status.rates[name],
                subflows=status.subflows[name],
                limits=limits[name],
                peak_limit=peak_limits[name],
                was_dropped_by_rule=not status.subflows[name] or history.was_dropped_by_rule(name, window),
            )
            for name in names
        },
        capacities=tuple(phases[-1].scenario.network.capacities.tolist()),
        host_capacities=host_capacities,
        acks=dict(status.acks),
        changes=len(phases) - 1,
    )


def _link_outages(phases: Sequence[Phase], end: float) -> Iterator[LinkOutage]:
    down_since: dict[int, float] = {}
    for phase in phases:
        down = phase.links_down
        for link in sorted(down_since.keys() - down):
            yield LinkOutage(link, (down_since.pop(link), phase.start))
        for link in down:
            down_since.setdefault(link, phase.start)
    for link, since in down_since.items():
        yield LinkOutage(link, (since, end))


def _best_effort_packets(observations: RunRecord) -> dict[str, tuple[float, ...]]:
    """Return when each flow's packets arrived without a label. Its last may, once it has ended and lost its rules."""
    phases = observations.history.phases
    starts = [phase.start for phase in phases]

    def was_active(name: str, when: float) -> bool:
        return any(flow.name == name for flow in phases[max(0, bisect_right(starts, when) - 1)].scenario.flows)

    arrivals = {
        name: tuple(when for when in packets.unlabelled if was_active(name, when))
        for name, packets in observations.packets.items()
    }
    return {name: times for name, times in arrivals.items() if times}


def _timed_packets(observations: RunRecord, transfers: Sequence[FlowResult]) -> PacketTotals:
    windows = dict.fromkeys(observations.plans, (0.0, observations.end))
    windows |= {flow.name: flow.window or (0.0, 0.0) for flow in transfers}
    packets = [
        observations.packets[name].during(window)
        for name, window in windows.items()
        if not observations.history.was_dropped_by_rule(name)  # a drop rule keeps no count
    ]
    return PacketTotals(sum(timed.entered for timed in packets), sum(timed.lost for timed in packets))
