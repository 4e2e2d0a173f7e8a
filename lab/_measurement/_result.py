"""Puts a run's result together: finds each phase's steady window, measures it, and times the events."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fairmeter._errors import name_some
from fairmeter._model import Network
from fairmeter._result import EventResult, FlowResult, PhaseResult, Result
from fairmeter._scenario import Scenario
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._status import Status
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._measurement._applicability import scaling_problems
from fairmeter.lab._measurement._figures import Reception, RunRecord, unstarted_flow
from fairmeter.lab._measurement._for_verdict import recorded_run
from fairmeter.lab._measurement._guarantees import with_guarantee, with_run_guarantees
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Window, total_growth
from fairmeter.lab._measurement._timeline import measure_timeline
from fairmeter.lab._measurement._transfers import measure_transfers, transfer_notes
from fairmeter.lab._measurement._whole_run import MeasuredPeriod, WholeRun
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._flow_plans import warm_up
from fairmeter.lab._verdict._judge import judge
from fairmeter.lab._verdict._recorded_run import RecordedRun

_MIN_WINDOW = 0.5  # seconds

# A flow has settled once its rate, averaged over `_SETTLING_AVERAGE` seconds, stays within `_SETTLING_BAND` of its
# steady rate for `_SETTLING_STEPS` steps of `_SETTLING_STEP` seconds.
_SETTLING_AVERAGE = 0.5
_SETTLING_BAND = 0.05
_SETTLING_STEP, _SETTLING_STEPS = 0.05, 20


class _MeasuredWindow(NamedTuple):
    window: Window
    flows: Sequence[FlowResult]
    network: Network
    status: Status  # with the window's mean allocations


class _MeasuredPhase(NamedTuple):
    phase: Phase
    end: float
    steady: _MeasuredWindow | None  # None if it was too short, or never installed


@dataclass(frozen=True, kw_only=True)
class ResultBuilder:
    """Works out a `Result` from what was observed."""

    scenario: Scenario
    settings: ResolvedSettings
    machine: Machine
    observations: RunRecord
    all_flows_ended: bool  # by themselves, so that the run is complete even if it was shorter than its duration
    impaired_hosts: Container[str]  # whose own link has delay, jitter or loss

    def build(self, environment: Mapping[str, Any], testbed_notes: Sequence[str]) -> tuple[Result, RecordedRun]:
        """Return the result, and what its verdict went by.

        A flow's rates are those of its last steady window, and a transfer's those of its whole life. Their means,
        guarantees, delay and loss, and the links' figures, cover the whole run.
        """
        observations, history = self.observations, self.observations.history
        measured_phases = self._measure_phases()
        phases = [measured.phase for measured in measured_phases]
        steady_windows = [measured.steady for measured in measured_phases if measured.steady]
        started = {flow.name for phase in phases for flow in phase.scenario.flows}
        endless = {name for name in started if not observations.plans[name].flow.size}
        never_steady = endless - {flow.name for measured in steady_windows for flow in measured.flows}
        has_transfers = any(plan.flow.size for plan in observations.plans.values())
        windows = steady_windows
        if never_steady or not (steady_windows or has_transfers):
            windows = [self._measure_means_over_run(phases, sorted(endless)), *steady_windows]

        latest = {flow.name: flow for measured in windows for flow in measured.flows}
        transfers = measure_transfers(self.scenario, observations, latest)
        periods = [MeasuredPeriod(phase, end, steady and steady.window) for phase, end, steady in measured_phases]
        run = WholeRun(observations, periods)
        flows = self._final_flows(run, latest | {flow.name: flow for flow in transfers}, steady_windows)
        links, host_links = run.links()

        recorded = recorded_run(
            observations, [steady.window for steady in steady_windows], flows, self.settings, self.machine
        )
        if self.settings.scale != 1:
            transfer_names = {flow.name for flow in transfers}
            steady_flows = [
                flow for steady in steady_windows for flow in steady.flows if flow.name not in transfer_names
            ]
            unscalable = scaling_problems([*steady_flows, *flows], phases, self.impaired_hosts)
            recorded = replace(recorded, scaling_problems=tuple(unscalable))
        verdict = judge(recorded)

        notes = [*self.scenario.warnings, *history.warnings, *testbed_notes, *verdict.notes]
        notes += transfer_notes(transfers)
        notes += observations.missing_figure_notes(flows)
        if never_steady and len(phases) > 1:
            notes.append(f"{name_some(sorted(never_steady))}: never steady, so the figures are means over the run")

        cpu_loads = map(observations.recording.cpu_busy, [run.window, *(measured.window for measured in windows)])
        cpu_busy = None if self.machine.virtual else round(max(cpu_loads), 3)
        result = Result(
            name=self.scenario.name,
            policy=self.scenario.policy,
            valid=verdict.valid,
            problems=verdict.problems,
            checks=verdict.checks,
            notes=tuple(notes),
            headroom=self.settings.headroom,
            window=run.window,
            duration_s=observations.end,
            settings=asdict(self.settings),
            environment={**environment, "cpu_busy": cpu_busy},
            scenario=self.scenario.to_dict(),
            details=next((phase.description["details"] for phase in reversed(phases) if phase.description), {}),
            flows=tuple(flows),
            links=tuple(links),
            host_links=tuple(host_links),
            phases=tuple(_phase_results(measured_phases)) if len(phases) > 1 else (),
            events=tuple(_event_results(measured_phases, observations)),
            scale=self.settings.scale,
            partial=observations.end < self.settings.duration and not self.all_flows_ended,
            timeline=None if has_transfers else measure_timeline(observations, run),
        )
        return result, recorded

    def _measure_phases(self) -> list[_MeasuredPhase]:
        run_end = self.observations.end
        phases = [phase for phase in self.observations.history.phases if phase.start < run_end]
        ends = [*(phase.start for phase in phases[1:]), run_end]
        measured = []
        for phase, end in zip(phases, ends, strict=True):
            steady = None
            if window := self._steady_window(phase, end):
                steady = self._measure(phase, window, [flow.name for flow in phase.scenario.flows])
            measured.append(_MeasuredPhase(phase, end, steady))
        return measured

    def _steady_window(self, phase: Phase, end: float) -> Window | None:
        """Return the part of a phase after its warm-up, and before any reading that the next event may have touched."""
        if phase.installed is None:
            return None
        seconds = end - phase.installed
        if self.settings.live:  # the rounds need time to converge
            start = phase.installed + seconds / 2
        else:
            start = phase.installed + warm_up(phase.scenario.flows, seconds)
        if end != self.observations.end:
            end -= self.settings.poll_interval
        return (start, end) if end - start >= _MIN_WINDOW else None

    def _measure(self, phase: Phase, window: Window, names: list[str]) -> _MeasuredWindow:
        """Measure some flows over a window, in which `phase` has the network and the flows' minimums."""
        observations = self.observations
        status = observations.history.mean_status(names, window)
        reasons = {flow["name"]: flow["reason"] for flow in phase.description["flows"]} if phase.description else {}
        active = {flow.name: flow for flow in phase.scenario.flows}
        flows = []
        for name in names:
            figures = observations.measure_flow(name, status, window)
            figures = figures.model_copy(update={"reason": reasons.get(name, "")})
            flow = active.get(name, observations.plans[name].flow)
            flows.append(with_guarantee(figures, flow, virtual=self.machine.virtual))
        return _MeasuredWindow(window, flows, phase.scenario.network, status)

    def _measure_means_over_run(self, phases: Sequence[Phase], names: list[str]) -> _MeasuredWindow:
        """Measure some flows over all of the run but its first moments, for want of a steady window."""
        end = self.observations.end
        window = warm_up((), end), end
        return self._measure(phases[-1], window, names)

    def _final_flows(
        self, run: WholeRun, latest: Mapping[str, FlowResult], steady_windows: Sequence[_MeasuredWindow]
    ) -> list[FlowResult]:
        """Return every flow's `latest` rates, with its series and its figures over the whole `run`."""
        observations = self.observations
        flows = []
        for name, plan in observations.plans.items():
            flow = latest[name] if name in latest else unstarted_flow(plan)
            flows.append(observations.with_series(run.with_means(flow), self.settings.resolution))
        steady = [flow for measured in steady_windows for flow in measured.flows]
        return with_run_guarantees(observations, run, flows, steady)


def _phase_results(measured_phases: Sequence[_MeasuredPhase]) -> Iterator[PhaseResult]:
    for phase, end, steady in measured_phases:
        if steady:
            yield PhaseResult(
                start=phase.start,
                end=end,
                window=steady.window,
                policy=phase.scenario.policy,
                flows=tuple(steady.flows),
            )


def _event_results(measured_phases: Sequence[_MeasuredPhase], observations: RunRecord) -> Iterator[EventResult]:
    for previous, current in pairwise(measured_phases):
        phase, before, after = current.phase, previous.steady, current.steady
        installed_after = None if phase.installed is None else phase.installed - phase.start
        settled_after = _settling_time(phase.start, after, observations.receptions) if after else None
        if settled_after is not None and installed_after is not None:
            settled_after = max(settled_after, installed_after)
        for kind, text in phase.events:
            has_outage = kind == "link_down"
            yield EventResult(
                at=phase.start,
                kind=kind,
                text=text,
                installed_after=installed_after,
                settled_after=settled_after,
                outage=_outage(before, after, observations) if has_outage and before and after else None,
            )


def _settling_time(
    start: float, steady: _MeasuredWindow, receptions: Mapping[str, Sequence[Reception]]
) -> float | None:
    """Return the seconds from a phase's `start` until every flow has settled, or None if that does not happen."""
    times = np.arange(start, steady.window[1] - _SETTLING_AVERAGE + 1e-9, _SETTLING_STEP)
    unsettled = np.zeros(len(times), dtype=bool)
    for flow in steady.flows:
        if flow.measured_mbps is None or flow.frame_bytes is None:
            return None
        curves = [reception.wire_bytes for reception in receptions[flow.name]]
        arrived_bytes = sum(np.subtract(curve.at(times + _SETTLING_AVERAGE), curve.at(times)) for curve in curves)
        steady_bytes = flow.measured_mbps * BYTES_PER_MBIT * _SETTLING_AVERAGE
        allowance = _SETTLING_BAND * steady_bytes + len(curves) * flow.frame_bytes
        unsettled |= np.abs(arrived_bytes - steady_bytes) > allowance
    for step in range(len(times) - _SETTLING_STEPS):
        if not unsettled[step : step + _SETTLING_STEPS + 1].any():
            return round(step * _SETTLING_STEP, 3)
    return None


def _outage(before: _MeasuredWindow, after: _MeasuredWindow, observations: RunRecord) -> float | None:
    """Return the most that a link's failure cost a UDP flow that was moved off it, in seconds of that flow's rate.

    The cost is what its meters and queues let through, between the two steady windows, and never arrived.
    """
    recording, receptions = observations.recording, observations.receptions
    gap = before.window[1], after.window[0]
    outages = []
    for flow in before.flows:
        if flow.protocol != "udp" or not (flow.measured_mbps and flow.meter and flow.frame_bytes):
            continue
        old_arcs = [arc for subflow in before.status.subflows[flow.name] for arc in subflow.path.arcs]
        lost_a_link = not after.network.capacities[old_arcs].all()
        if not lost_a_link or not after.status.rates.get(flow.name):
            continue
        meter = recording.meters[flow.name]
        passed_bytes = meter.offered_bytes.growth(gap) - meter.dropped_bytes.growth(gap)
        passed_bytes -= recording.flow_queue_drops[flow.name].growth(gap) * flow.frame_bytes
        arrived_bytes = total_growth((reception.wire_bytes for reception in receptions[flow.name]), gap)
        outages.append(max(0.0, passed_bytes - arrived_bytes) / BYTES_PER_MBIT / flow.measured_mbps)
    return max(outages, default=None)
