"""Puts a run's result together: finds each phase's steady window, measures and checks it, and times the events."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fairmeter._errors import name_some
from fairmeter._result import EventResult, FlowResult, PhaseResult, Result
from fairmeter._scenario import Scenario
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._measurement._figures import Reception, RunRecord, unstarted_flow, with_guarantee
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Window, total_growth
from fairmeter.lab._measurement._timeline import MeasuredPeriod, measure_timeline
from fairmeter.lab._measurement._transfers import measure_transfers, transfer_notes, transfer_problems, were_slow
from fairmeter.lab._measurement._verdict import WindowCheck
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._flow_plans import warm_up

_VIRTUAL_TIME_ADVICE = "If the machine did not keep up, use `fairmeter run --clock virtual`, whose clock waits for it"
_MIN_WINDOW = 0.5  # seconds

# A flow has settled once its rate, averaged over `_SETTLING_AVERAGE` seconds, stays within `_SETTLING_BAND` of its
# steady rate for `_SETTLING_STEPS` steps of `_SETTLING_STEP` seconds.
_SETTLING_AVERAGE = 0.5
_SETTLING_BAND = 0.05
_SETTLING_STEP, _SETTLING_STEPS = 0.05, 20


class _MeasuredPhase(NamedTuple):
    phase: Phase
    end: float
    steady: WindowCheck | None  # None if it was too short, or never installed


@dataclass(frozen=True, kw_only=True)
class ResultBuilder:
    """Works out a `Result` from what was observed."""

    scenario: Scenario
    settings: ResolvedSettings
    machine: Machine
    observations: RunRecord
    all_flows_ended: bool  # by themselves, so that the run is complete even if it was shorter than its duration

    def build(self, environment: Mapping[str, Any], testbed_notes: Sequence[str]) -> Result:
        """Return the result. Each flow's figures are those of its last steady window, or else its means over the run.

        A transfer's are those of its whole life, and with transfers or a series the links' are the whole run's.
        """
        observations, history = self.observations, self.observations.history
        measured_phases = self._measure_phases()
        phases = [measured.phase for measured in measured_phases]
        steady_checks = [measured.steady for measured in measured_phases if measured.steady]
        started = {flow.name for phase in phases for flow in phase.scenario.flows}
        endless = {name for name in started if not observations.plans[name].flow.size}
        never_steady = endless - {flow.name for check in steady_checks for flow in check.flows}
        has_transfers = any(plan.flow.size for plan in observations.plans.values())
        checks = steady_checks
        if never_steady or not (steady_checks or has_transfers):
            checks = [self._check_means_over_run(phases, sorted(endless)), *steady_checks]

        latest = {flow.name: flow for check in checks for flow in check.flows}
        transfers = measure_transfers(self.scenario, observations, latest)
        flows = self._final_flows(latest | {flow.name: flow for flow in transfers}, steady_checks)
        summary = self._check_whole_run(phases[-1]) if transfers or self.scenario.series else checks[-1]
        timeline = None
        if not has_transfers:
            periods = [
                MeasuredPeriod(phase, end, steady.window if steady else None) for phase, end, steady in measured_phases
            ]
            timeline, flows = measure_timeline(observations, periods, flows)

        emulation_problems = list(_window_problems(checks))
        if transfers:
            found = list(transfer_problems(transfers, observations, self.settings.control_delay or 0.0))
            suspect = bool(found) or were_slow(transfers, observations.end)
            emulation_problems += [*found, *summary.check_saturation(suspect=suspect)]
        if emulation_problems and not self.machine.virtual:
            emulation_problems[0] += f". {_VIRTUAL_TIME_ADVICE}"
        problems = [*self._failures([flow for flow in flows if flow.name in started]), *emulation_problems]

        notes = [*self.scenario.warnings, *history.warnings, *testbed_notes]
        notes += checks[-1].notes() if checks else summary.notes()
        notes += transfer_notes(transfers)
        notes += observations.missing_figure_notes(flows)
        if never_steady and len(phases) > 1:
            notes.append(f"{name_some(sorted(never_steady))}: never steady, so the figures are means over the run")

        cpu_busy = None if self.machine.virtual else round(max(check.cpu_busy for check in (*checks, summary)), 3)
        return Result(
            name=self.scenario.name,
            policy=self.scenario.policy,
            valid=not problems,
            problems=tuple(problems),
            notes=tuple(notes),
            headroom=self.settings.headroom,
            window=summary.window,
            settings=asdict(self.settings),
            environment={**environment, "cpu_busy": cpu_busy},
            scenario=self.scenario.to_dict(),
            details=next((phase.description["details"] for phase in reversed(phases) if phase.description), {}),
            flows=tuple(flows),
            links=tuple(observations.measure_links(summary.network, summary.status, summary.window)),
            phases=tuple(_phase_results(measured_phases)) if len(phases) > 1 else (),
            events=tuple(_event_results(measured_phases, observations.receptions)),
            scale=self.settings.scale,
            partial=observations.end < self.settings.duration and not self.all_flows_ended,
            timeline=timeline,
        )

    def _measure_phases(self) -> list[_MeasuredPhase]:
        run_end = self.observations.end
        phases = [phase for phase in self.observations.history.phases if phase.start < run_end]
        ends = [*(phase.start for phase in phases[1:]), run_end]
        measured = []
        for phase, end in zip(phases, ends, strict=True):
            steady = None
            if window := self._steady_window(phase, end):
                steady = self._check(phase, window, [flow.name for flow in phase.scenario.flows])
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

    def _check(self, phase: Phase, window: Window, names: list[str], *, has_link_failure: bool = False) -> WindowCheck:
        """Measure some flows over a window, in which `phase` has the network and the flows' minimums."""
        observations = self.observations
        status = observations.history.mean_status(names, window)
        reasons = {flow["name"]: flow["reason"] for flow in phase.description["flows"]} if phase.description else {}
        active = {flow.name: flow for flow in phase.scenario.flows}
        flows = []
        for name in names:
            figures = observations.measure_flow(name, status, window)
            figures = figures.model_copy(update={"reason": reasons.get(name, "")})
            flows.append(with_guarantee(figures, active.get(name, observations.plans[name].flow)))
        return WindowCheck(
            window=window,
            flows=flows,
            network=phase.scenario.network,
            status=status,
            send_rates=observations.history.mean_send_rates(window),
            recording=observations.recording,
            settings=self.settings,
            machine=self.machine,
            has_link_failure=has_link_failure,
        )

    def _check_means_over_run(self, phases: Sequence[Phase], names: list[str]) -> WindowCheck:
        """Measure some flows over all of the run but its first moments, for want of a steady window."""
        end = self.observations.end
        window = warm_up((), end), end
        return self._check(phases[-1], window, names, has_link_failure=any(phase.links_down for phase in phases))

    def _check_whole_run(self, last: Phase) -> WindowCheck:
        """Return the whole run, for its links' figures and its CPU load. It has no flow's figures to check."""
        observations = self.observations
        window = 0.0, observations.end
        return WindowCheck(
            window=window,
            flows=[],
            network=last.scenario.network,
            status=observations.history.mean_status(observations.plans, window),
            send_rates={},
            recording=observations.recording,
            settings=self.settings,
            machine=self.machine,
        )

    def _final_flows(self, latest: Mapping[str, FlowResult], steady_checks: Sequence[WindowCheck]) -> list[FlowResult]:
        """Return every flow's `latest` figures with its series. A guarantee that failed in any phase has failed."""
        broken = {flow.name for check in steady_checks for flow in check.flows if flow.guarantee_met is False}
        flows = []
        for name, plan in self.observations.plans.items():
            flow = latest[name] if name in latest else unstarted_flow(plan)
            if name in broken:
                flow = flow.model_copy(update={"guarantee_met": False})
            flows.append(self.observations.with_series(flow, self.settings.resolution))
        return flows

    def _failures(self, started_flows: Sequence[FlowResult]) -> Iterator[str]:
        for flow in started_flows:
            if flow.problem and flow.window:
                yield f"flow {flow.name}: {flow.problem}"
        for text, when in self.observations.history.errors.items():
            yield f"at {when:.1f} s: {text}"


def _window_problems(checks: Sequence[WindowCheck]) -> Iterator[str]:
    for check in checks:
        start, end = check.window
        period = f"from {start:.1f} to {end:.1f} s: " if len(checks) > 1 else ""
        for text in check.problems():
            yield period + text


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


def _event_results(
    measured_phases: Sequence[_MeasuredPhase], receptions: Mapping[str, Sequence[Reception]]
) -> Iterator[EventResult]:
    for previous, current in pairwise(measured_phases):
        phase, before, after = current.phase, previous.steady, current.steady
        installed_after = None if phase.installed is None else phase.installed - phase.start
        settled_after = _settling_time(phase.start, after, receptions) if after else None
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
                outage=_outage(before, after, receptions) if has_outage and before and after else None,
            )


def _settling_time(start: float, steady: WindowCheck, receptions: Mapping[str, Sequence[Reception]]) -> float | None:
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


def _outage(before: WindowCheck, after: WindowCheck, receptions: Mapping[str, Sequence[Reception]]) -> float | None:
    """Return the most that a link's failure cost a UDP flow that was moved off it, in seconds of that flow's rate.

    The cost is what its meters and queues let through, between the two steady windows, and never arrived.
    """
    recording = before.recording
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
