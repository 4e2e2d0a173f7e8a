"""Divides a run into steady phases, and works out its result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

from fairmeter._errors import name_some
from fairmeter._result import EventResult, FlowResult, PhaseResult, Result
from fairmeter._scenario import Scenario
from fairmeter.controller._interface import Status
from fairmeter.lab._measurement import _transients as transients
from fairmeter.lab._measurement._delays import Transit, felt_figures, felt_series, socket_figures
from fairmeter.lab._measurement._figures import (
    Reception,
    lost_packets,
    measure_flow,
    measure_links,
    series,
    with_guarantee,
)
from fairmeter.lab._measurement._history import History, Turn
from fairmeter.lab._measurement._losses import dropped_share, link_loss
from fairmeter.lab._measurement._recording import Recording, Window
from fairmeter.lab._measurement._verdict import Audit
from fairmeter.lab._settings import Chosen
from fairmeter.lab._traffic import FlowPlan, warm_up

_SHORTEST_WINDOW = 0.5  # seconds


@dataclass(frozen=True)
class Assessment:
    """All that is known of a run whose traffic ended at `end`. `transits` is empty if packets could not be timed."""

    scenario: Scenario
    settings: Chosen
    plans: Mapping[str, FlowPlan]
    received: Mapping[str, Sequence[Reception]]
    recording: Recording
    history: History
    end: float
    transits: Mapping[str, Transit]

    def result(self, environment: Mapping[str, Any], notes: Sequence[str]) -> Result:
        """The result. Each flow's figures are those of its last steady phase, or else its means over the run."""
        turns = [turn for turn in self.history.turns if turn.at < self.end]
        ends = [*(turn.at for turn in turns[1:]), self.end]
        windows = [self._window(turn, end) for turn, end in zip(turns, ends, strict=True)]
        steady = [window and self._audit(turn, window) for turn, window in zip(turns, windows, strict=True)]
        audits = [audit for audit in steady if audit]
        started = {flow.name for turn in turns for flow in turn.standing.flows}
        restless = started - {flow.name for audit in audits for flow in audit.flows}
        if restless or not audits:
            failures = any(turn.down for turn in turns)
            whole = self._audit(turns[-1], (min(1.0, self.end / 3), self.end), sorted(started), lossy=failures)
            audits.insert(0, whole)
        latest = {flow.name: flow for audit in audits for flow in audit.flows}
        flows = [self._with_series(latest.get(name) or _unstarted(plan)) for name, plan in self.plans.items()]
        missed = {flow.name for audit in steady if audit for flow in audit.flows if flow.guarantee_met is False}
        flows = [flow.model_copy(update={"guarantee_met": False}) if flow.name in missed else flow for flow in flows]

        problems = [f"flow {flow.name}: {flow.problem}" for flow in flows if flow.problem and flow.name in started]
        problems += [f"at {when:.1f} s: {text}" for text, when in self.history.errors.items()]
        for audit in audits:
            period = f"from {audit.window[0]:.1f} to {audit.window[1]:.1f} s: " if len(audits) > 1 else ""
            problems += [period + text for text in audit.problems()]
        remarks = [
            *self.scenario.warnings,
            *self.history.warnings,
            *notes,
            *audits[-1].notes(),
            *self._unmeasured(flows),
        ]
        if restless and len(turns) > 1:
            remarks.append(f"{name_some(sorted(restless))}: never steady, so the figures are means over the run")
        last = audits[-1]
        return Result(
            name=self.scenario.name,
            policy=self.scenario.policy,
            valid=not problems,
            problems=tuple(problems),
            notes=tuple(remarks),
            headroom=self.settings.headroom,
            window=last.window,
            settings=asdict(self.settings),
            environment={**environment, "cpu_busy": round(max(audit.cpu_busy for audit in audits), 3)},
            scenario=self.scenario.to_dict(),
            details=next((turn.described["details"] for turn in reversed(turns) if turn.described), {}),
            flows=tuple(flows),
            links=tuple(measure_links(last.network, self.recording, last.status, last.window)),
            phases=tuple(
                PhaseResult(
                    start=turn.at, end=end, window=audit.window, policy=turn.standing.policy, flows=tuple(audit.flows)
                )
                for turn, end, audit in zip(turns, ends, steady, strict=True)
                if audit and len(turns) > 1
            ),
            events=tuple(self._events(turns, steady)),
            scale=self.settings.scale,
            partial=self.end < self.settings.duration,
        )

    def _window(self, turn: Turn, end: float) -> Window | None:
        """A turn's steady window. It ends before the last readings that the next event may have touched."""
        if turn.installed is None:
            return None
        span = end - turn.installed
        start = turn.installed + (span / 2 if self.settings.live else warm_up(turn.standing.flows, span))
        stop = end if end == self.end else end - self.settings.beat
        return (start, stop) if stop - start >= _SHORTEST_WINDOW else None

    def _audit(self, turn: Turn, window: Window, names: list[str] | None = None, lossy: bool = False) -> Audit:
        names = [flow.name for flow in turn.standing.flows] if names is None else names
        status = self.history.status(names, window)
        reasons = {flow["name"]: flow["reason"] for flow in turn.described["flows"]} if turn.described else {}
        flows = [self._measure(name, status, window, reasons.get(name, "")) for name in names]
        paces, stated = self.history.paces(window), {flow.name: flow for flow in turn.standing.flows}
        flows = [with_guarantee(flow, stated.get(flow.name, self.plans[flow.name].flow)) for flow in flows]
        return Audit(flows, turn.standing.network, status, paces, self.recording, window, self.settings, lossy)

    def _measure(self, name: str, status: Status, window: Window, reason: str) -> FlowResult:
        plan, received, recording, lanes = self.plans[name], self.received[name], self.recording, status.lanes[name]
        allocated = status.rates[name]
        expected = None if allocated is None else self.history.expected(name, window)
        if allocated and expected and plan.flow.protocol == "udp":  # TCP sends again what links lose
            offer = plan.flow.offer or math.inf
            expected = min(expected, offer * (1 - dropped_share(recording, "uplink loss", plan.flow.src, window)))
            expected *= 1 - link_loss(recording, lanes, plan.flow.dst, window)
        more = felt_figures(plan.flow, lanes, self.transits.get(name), recording, window)
        more |= socket_figures([each.socket for each in received], window)
        measured = measure_flow(plan, received, recording, status, window)
        return measured.model_copy(update={"reason": reason, "expected_mbps": expected, **more})

    def _unmeasured(self, flows: Sequence[FlowResult]) -> Iterator[str]:
        """Why figures are missing, and how to get them."""
        if not self.transits:
            yield "packets came too fast to be timed, so there is no delay, jitter or loss; try a lower --scale"
        if unread := [f.name for f in flows if f.protocol == "tcp" and f.measured_mbps and f.retransmits is None]:
            yield (
                f"{name_some(unread)}: this system does not let us read iperf3's socket, so there is no round trip "
                "or count of retransmissions; --source builtin gives them"
            )

    def _with_series(self, flow: FlowResult) -> FlowResult:
        step, received = self.settings.resolution, self.received[flow.name]
        ends = [round(number * step, 3) for number in range(1, int(self.end / step + 1e-9) + 1)]
        sockets = [each.socket for each in received]
        return flow.model_copy(
            update={
                "series": series(received, step, self.end),
                "allocated_series": tuple((end, self.history.rate(flow.name, (end - step, end))) for end in ends),
                "lost_packets": lost_packets(self.plans[flow.name], received, self.recording),
                **felt_series(self.transits.get(flow.name), sockets, list(pairwise([0.0, *ends]))),
            }
        )

    def _events(self, turns: Sequence[Turn], steady: Sequence[Audit | None]) -> Iterator[EventResult]:
        for turn, before, after in zip(turns[1:], steady, steady[1:], strict=False):
            installed = None if turn.installed is None else turn.installed - turn.at
            settled = transients.settling_time(turn.at, after, self.received) if after else None
            for kind, text in turn.happened:
                yield EventResult(
                    at=turn.at,
                    kind=kind,
                    text=text,
                    installed_after=installed,
                    settled_after=None if settled is None else max(settled, installed or 0.0),
                    outage=transients.outage(before, after, self.received)
                    if kind == "link_down" and before and after
                    else None,
                )


def _unstarted(plan: FlowPlan) -> FlowResult:
    flow = plan.flow
    return FlowResult(
        name=flow.name,
        src=flow.src,
        dst=flow.dst,
        protocol=flow.protocol,
        allocated_mbps=0.0,
        offered_mbps=None,
        measured_mbps=None,
        goodput_mbps=None,
        problem="the run ended before it started",
    )
