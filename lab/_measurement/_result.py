"""Divides a run into steady phases, and works out its result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fairmeter._errors import name_some
from fairmeter._results import EventResult, PhaseResult, Result
from fairmeter._scenarios import Scenario
from fairmeter.lab._machine import Machine
from fairmeter.lab._measurement._delay_and_loss import METER_DROPPED_BYTES
from fairmeter.lab._measurement._figures import (
    Observations,
    Reception,
    measure_links,
    unstarted,
    with_guarantee,
)
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Window
from fairmeter.lab._measurement._transfers import measure_transfers, transfer_notes, transfer_problems, were_slow
from fairmeter.lab._measurement._verdict import WindowCheck
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic import warm_up

_BAND = 0.05  # of a flow's steady rate
_SMOOTHING = 0.5  # seconds
_STEP = 0.05
_STAY = 20  # steps


def settling_time(at: float, phase: WindowCheck, received: Mapping[str, Sequence[Reception]]) -> float | None:
    """Seconds from `at` until each flow's rate over half a second is near its rate in the steady window, and
    stays so for a second more. None if that does not happen.
    """
    starts = np.arange(at, phase.window[1] - _SMOOTHING + 1e-9, _STEP)
    astray = np.zeros(len(starts), dtype=bool)
    for flow in phase.flows:
        if flow.measured_mbps is None:
            return None
        curves = [each.curve for each in received[flow.name]]
        arrived = sum(np.subtract(curve.at(starts + _SMOOTHING), curve.at(starts)) for curve in curves)
        steady = flow.measured_mbps * 125_000 * _SMOOTHING
        astray |= np.abs(arrived - steady) > _BAND * steady + len(curves) * (flow.frame_bytes or 0)
    calm = (number for number in range(len(starts) - _STAY) if not astray[number : number + _STAY + 1].any())
    return next((round(number * _STEP, 3) for number in calm), None)


def outage(before: WindowCheck, after: WindowCheck, received: Mapping[str, Sequence[Reception]]) -> float | None:
    """The most that a link's failure cost a UDP flow that was moved off it, in seconds of that flow's rate.

    The cost is what its meters and queues let through, between the two steady windows, and never arrived.
    """
    gap = before.window[1], after.window[0]
    outages = []
    for flow in before.flows:
        arcs = [arc for subflow in before.status.subflows[flow.name] for arc in subflow.path.arcs]
        moved = after.status.rates.get(flow.name) and not after.network.capacities[arcs].all()
        if moved and flow.protocol == "udp" and flow.measured_mbps and flow.meter:
            meter = before.recording("meter", flow.name)
            passed = meter.growth(gap) - meter.growth(gap, METER_DROPPED_BYTES)
            passed -= before.recording("own queues", flow.name).growth(gap) * (flow.frame_bytes or 0)
            lost = passed - sum(each.curve.growth(gap) for each in received[flow.name])
            outages.append(max(0.0, lost) / 125_000 / flow.measured_mbps)
    return max(outages, default=None)


_SHORTEST_WINDOW = 0.5  # seconds


@dataclass(frozen=True)
class ResultBuilder:
    """All that is known of a run. It is `over` if all its flows had ended by themselves."""

    scenario: Scenario
    settings: ResolvedSettings
    observed: Observations
    over: bool
    machine: Machine

    def result(self, environment: Mapping[str, Any], notes: Sequence[str]) -> Result:
        """The result. Each flow's figures are those of its last steady phase, or else its means over the run.

        A transfer's are those of its whole life, and with transfers the links' are those of the whole run.
        """
        observed, history, plans = self.observed, self.observed.history, self.observed.plans
        turns = [turn for turn in history.turns if turn.at < self.end]
        ends = [*(turn.at for turn in turns[1:]), self.end]
        windows = [self._window(turn, end) for turn, end in zip(turns, ends, strict=True)]
        steady = [window and self._audit(turn, window) for turn, window in zip(turns, windows, strict=True)]
        audits = [audit for audit in steady if audit]
        started = {flow.name for turn in turns for flow in turn.standing.flows}
        lasting = sorted(name for name in started if not plans[name].flow.size)
        restless = set(lasting) - {flow.name for audit in audits for flow in audit.flows}
        if restless or not (audits or any(plan.flow.size for plan in plans.values())):
            failures = any(turn.down for turn in turns)
            audits.insert(0, self._audit(turns[-1], (min(1.0, self.end / 3), self.end), lasting, lossy=failures))
        latest = {flow.name: flow for audit in audits for flow in audit.flows}
        transfers = measure_transfers(self.scenario, observed, latest)
        latest |= {flow.name: flow for flow in transfers}
        step = self.settings.resolution
        flows = [observed.with_series(latest.get(name) or unstarted(plan), step) for name, plan in plans.items()]
        missed = {flow.name for audit in steady if audit for flow in audit.flows if flow.guarantee_met is False}
        flows = [flow.model_copy(update={"guarantee_met": False}) if flow.name in missed else flow for flow in flows]

        problems = [
            f"flow {flow.name}: {flow.problem}"
            for flow in flows
            if flow.problem and flow.name in started and flow.window
        ]
        problems += [f"at {when:.1f} s: {text}" for text, when in self.observed.history.errors.items()]
        for audit in audits:
            period = f"from {audit.window[0]:.1f} to {audit.window[1]:.1f} s: " if len(audits) > 1 else ""
            problems += [period + text for text in audit.problems()]
        last = self._overall(turns[-1]) if transfers else audits[-1]
        if transfers:
            troubles = list(transfer_problems(transfers, observed))
            problems += [*troubles, *last.saturation(bool(troubles) or were_slow(transfers, self.end))]
        remarks = [*self.scenario.warnings, *history.warnings, *notes, *(audits or [last])[-1].notes()]
        remarks += [*transfer_notes(transfers), *observed.gaps(flows)]
        if restless and len(turns) > 1:
            remarks.append(f"{name_some(sorted(restless))}: never steady, so the figures are means over the run")
        return Result(
            name=self.scenario.name,
            policy=self.scenario.policy,
            valid=not problems,
            problems=tuple(problems),
            notes=tuple(remarks),
            headroom=self.settings.headroom,
            window=last.window,
            settings=asdict(self.settings),
            environment={**environment, "cpu_busy": round(max(audit.cpu_busy for audit in (*audits, last)), 3)},
            scenario=self.scenario.to_dict(),
            details=next((turn.described["details"] for turn in reversed(turns) if turn.described), {}),
            flows=tuple(flows),
            links=tuple(measure_links(last.network, self.observed.recording, last.status, last.window)),
            phases=tuple(
                PhaseResult(
                    start=turn.at, end=end, window=audit.window, policy=turn.standing.policy, flows=tuple(audit.flows)
                )
                for turn, end, audit in zip(turns, ends, steady, strict=True)
                if audit and len(turns) > 1
            ),
            events=tuple(self._events(turns, steady)),
            scale=self.settings.scale,
            partial=self.end < self.settings.duration and not self.over,
        )

    @property
    def end(self) -> float:
        """When the traffic ended."""
        return self.observed.end

    def _overall(self, last: Phase) -> WindowCheck:
        """The whole run, with no flow's figures to check."""
        window = 0.0, self.end
        status = self.observed.history.status(list(self.observed.plans), window)
        return WindowCheck(
            [], last.standing.network, status, {}, self.observed.recording, window, self.settings, self.machine
        )

    def _window(self, turn: Phase, end: float) -> Window | None:
        """A turn's steady window. It ends before the last readings that the next event may have touched."""
        if turn.installed is None:
            return None
        span = end - turn.installed
        start = turn.installed + (span / 2 if self.settings.live else warm_up(turn.standing.flows, span))
        stop = end if end == self.end else end - self.settings.beat
        return (start, stop) if stop - start >= _SHORTEST_WINDOW else None

    def _audit(self, turn: Phase, window: Window, names: list[str] | None = None, lossy: bool = False) -> WindowCheck:
        names = [flow.name for flow in turn.standing.flows] if names is None else names
        status = self.observed.history.status(names, window)
        reasons = {flow["name"]: flow["reason"] for flow in turn.described["flows"]} if turn.described else {}
        flows = [self.observed.measure(name, status, window, reasons.get(name, "")) for name in names]
        paces, stated = self.observed.history.paces(window), {flow.name: flow for flow in turn.standing.flows}
        flows = [with_guarantee(flow, stated.get(flow.name, self.observed.plans[flow.name].flow)) for flow in flows]
        network, recording = turn.standing.network, self.observed.recording
        return WindowCheck(flows, network, status, paces, recording, window, self.settings, self.machine, lossy)

    def _events(self, turns: Sequence[Phase], steady: Sequence[WindowCheck | None]) -> Iterator[EventResult]:
        for turn, before, after in zip(turns[1:], steady, steady[1:], strict=False):
            installed = None if turn.installed is None else turn.installed - turn.at
            settled = settling_time(turn.at, after, self.observed.received) if after else None
            for kind, text in turn.happened:
                yield EventResult(
                    at=turn.at,
                    kind=kind,
                    text=text,
                    installed_after=installed,
                    settled_after=None if settled is None else max(settled, installed or 0.0),
                    outage=outage(before, after, self.observed.received)
                    if kind == "link_down" and before and after
                    else None,
                )
