"""Measures each flow and link over all of a run, outages and settling included.

Every phase weighs as long as it lasted. The run's warm-up is not measured: the rest of the first phase stands for it.
So a mean does not depend on the length of the warm-up, and can be set beside one that was computed without traffic.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from fairmeter._arrays import Floats
from fairmeter._phase_figures import CapacityLog
from fairmeter._result import FlowResult, LinkResult, LossCauses
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._measurement._delay_and_loss import packet_figures, tcp_figures
from fairmeter.lab._measurement._figures import RunRecord
from fairmeter.lab._measurement._held_back import with_held_back
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Curve, Window, length, overlap
from fairmeter.lab._traffic._flow_plans import warm_up


class MeasuredPeriod(NamedTuple):
    """A phase, when it ended, and its steady window if it had one."""

    phase: Phase
    end: float
    steady: Window | None


class _Part(NamedTuple):
    """A part of the run that is measured in one piece. What was counted in it is multiplied by `weight`."""

    window: Window
    weight: float


class WholeRun:
    """The figures of a run that consists of some `periods`.

    Attributes:
        window: all of it after the warm-up. A run that starts with a transfer has no warm-up.
    """

    def __init__(self, record: RunRecord, periods: Sequence[MeasuredPeriod]) -> None:
        self._record = record
        self.periods = [period for period in periods if period.end > period.phase.start]
        first, *later = self.periods
        self._network = network = first.phase.scenario.network
        self._uplink_arcs = {host.name: network.switch_arcs + 2 * number for number, host in enumerate(network.hosts)}
        self._first_flows = {flow.name for flow in first.phase.scenario.flows}
        # Under `live` the steady window starts later than this. The rounds before it are part of the run.
        installed = first.phase.installed if first.steady and first.phase.installed is not None else 0.0
        start = installed + warm_up(first.phase.scenario.flows, first.end - installed)
        if any(flow.size for flow in first.phase.scenario.flows):
            start = 0.0
        self.window: Window = start, record.end

        self._parts = [_Part((start, first.end), first.end / (first.end - start))]
        for _, alike in groupby(later, key=lambda period: period.phase.links_down):
            group = list(alike)
            self._parts.append(_Part((group[0].phase.start, group[-1].end), 1.0))
        self._sending_seconds: defaultdict[str, float] = defaultdict(float)
        for phase, end, _ in self.periods:
            for flow in phase.scenario.flows:
                self._sending_seconds[flow.name] += end - phase.start

    # Flows.

    def with_means(self, flow: FlowResult) -> FlowResult:
        """Add a flow's mean rates, and make its delay and loss cover all the time for which it sent."""
        if flow.window is None:
            return flow.model_copy(update={"sending_s": 0.0})
        record, name = self._record, flow.name
        seconds = length(flow.window) if flow.size_bytes else self._sending_seconds[name]
        if not seconds:
            return flow.model_copy(update={"sending_s": 0.0})
        fields: dict[str, Any] = {"sending_s": seconds}
        receptions = record.receptions[name]
        if all(reception.until >= record.end for reception in receptions):
            arrived = sum(self._flow_total(name, reception.wire_bytes.growth) for reception in receptions)
            fields["mean_mbps"] = arrived / BYTES_PER_MBIT / seconds
        if flow.size_bytes:
            fields["mean_allocated_mbps"] = flow.allocated_mbps
        elif record.history.mean_allocation(name, self.window) is not None:
            fields["mean_allocated_mbps"] = self._flow_total(name, partial(self._allocated_mbit, name)) / seconds
        if not flow.size_bytes and flow.window != self.window:
            fields |= tcp_figures([reception.tcp for reception in receptions], self.window)._asdict()
            fields |= self._packet_figures(name)
        if flow.protocol == "tcp" and not flow.size_bytes and self._was_pathless(name):
            fields |= {"loss": None, "loss_by": None}  # it sent next to nothing then, so few of its packets were lost
        return flow.model_copy(update=fields)

    def _was_pathless(self, name: str) -> bool:
        return any(overlap(rule.window, self.window) for rule in self._record.history.drop_rules(name))

    def _flow_total(self, name: str, amount_in: Callable[[Window], float]) -> float:
        """Add up an amount of one flow. What arrives after it has stopped counts too."""
        return self._total(amount_in) if name in self._first_flows else amount_in((0.0, self._record.end))

    def _total(self, amount_in: Callable[[Window], float]) -> float:
        return sum(part.weight * amount_in(part.window) for part in self._parts)

    def _allocated_mbit(self, name: str, window: Window) -> float:
        return (self._record.history.mean_allocation(name, window) or 0.0) * length(window)

    def _packet_figures(self, name: str) -> dict[str, Any]:
        """Return a flow's fields of delay, jitter and loss. Causes are found apart for each set of failed links."""
        record = self._record
        if name not in record.packets:
            return {}
        flow, packets, drop_rules = record.plans[name].flow, record.packets[name], record.history.drop_rules(name)
        sent = 0.0
        lost: defaultdict[str, float] = defaultdict(float)  # packets, by cause
        for window, weight in self._parts:
            subflows = record.history.mean_status([name], window).subflows[name]
            figures = packet_figures(flow, subflows, drop_rules, packets, record.recording, window, span="changing")
            if not figures:
                continue
            count = weight * packets.during(window).entered
            sent += count
            for cause, share in figures["loss_by"]:
                lost[cause] += share * count
        if not sent:
            return {}
        measured = packets.during(self.window)
        figures = {
            "delay_ms": measured.delay_ms,
            "jitter_ms": measured.jitter_ms,
            "loss": min(1.0, sum(lost.values()) / sent),
            "loss_by": LossCauses(**{cause: count / sent for cause, count in lost.items()}),
        }
        held = self._flow_total(name, partial(record.held_back.held_mbit, name))
        share = held / self._flow_total(name, partial(record.held_back.offered_mbit, name)) if held else 0.0
        return with_held_back(figures, share)

    # Links.

    def links(self) -> tuple[list[LinkResult], list[LinkResult]]:
        """Return each direction of the links between switches, and of the hosts' links that have a capacity."""
        recording = self._record.recording
        capacities = CapacityLog(self._network)
        for phase, end, _ in self.periods:
            capacities.add((phase.start, end), phase.scenario.network)
        loads, acks = self._mean_allocations()

        links = []
        for arc, link in capacities.links(loads).items():
            port = recording.arc_ports[arc]
            is_lossy = bool(port.random_loss.sent_packets.times)
            fields = {
                "measured_mbps": self._mean_mbps(port.carried_bytes),
                "flows_mbps": self._mean_mbps(port.flows.sent_bytes),
                "dropped_packets": round(_without_resets(port.shared_queue.dropped_packets).growth(self.window)),
                "ack_mbps": acks.item(arc),
                "loss": port.random_loss.dropped_share(self.window) if is_lossy else None,
            }
            links.append(link.model_copy(update=fields))
        return links, list(self._measure_host_links(capacities.host_links(loads)))

    def _measure_host_links(self, links: Sequence[LinkResult]) -> Iterator[LinkResult]:
        """Yield those of the hosts' links that have a counter. A host that sends no flow has none for its own end."""
        recording = self._record.recording
        for link in links:
            if link.dst in self._uplink_arcs and link.dst in recording.host_ports:
                port = recording.host_ports[link.dst]
                carried, flows = self._mean_mbps(port.carried_bytes), self._mean_mbps(port.flows.sent_bytes)
                yield link.model_copy(update={"measured_mbps": carried, "flows_mbps": flows})
            elif link.src in self._uplink_arcs and link.src in recording.uplink_bytes:
                yield link.model_copy(update={"measured_mbps": self._mean_mbps(recording.uplink_bytes[link.src])})

    def _mean_mbps(self, sent_bytes: Curve) -> float:
        return self._total(_without_resets(sent_bytes).growth) / BYTES_PER_MBIT / self._record.end

    def _mean_allocations(self) -> tuple[Floats | None, Floats]:
        """Return each arc's mean allocated load, or None if some flow had no meter, and its mean room for ACKs."""
        arcs = len(self._network.capacities)
        loads, acks = np.zeros(arcs), np.zeros(arcs)
        all_metered = True
        earlier: list[str] = []  # a flow keeps its allocation for a moment after it has stopped
        for phase, end, _ in self.periods:
            names = [flow.name for flow in phase.scenario.flows]
            window = max(phase.start, self.window[0]), end
            status = self._record.history.mean_status(dict.fromkeys([*names, *earlier]), window)
            earlier = names
            share = (end - phase.start) / self._record.end
            all_metered &= None not in status.rates.values()
            for name, subflows in status.subflows.items():
                for subflow in subflows:
                    loads[[*subflow.path.arcs, *self._access_arcs(name)]] += share * subflow.path.rate
            for arc, rate in status.acks.items():
                acks[arc] += share * rate
        return loads if all_metered else None, acks

    def _access_arcs(self, name: str) -> Iterator[int]:
        """Yield the arcs of the hosts' own links that a flow crosses."""
        flow = self._record.plans[name].flow
        if flow.src in self._uplink_arcs:
            yield self._uplink_arcs[flow.src]
        if flow.dst in self._uplink_arcs:
            yield self._uplink_arcs[flow.dst] + 1


def _without_resets(counter: Curve) -> Curve:
    """Return a counter as it would read had its qdisc never been made anew."""
    steady = Curve()
    carried = 0.0
    for when, (earlier, value) in zip(counter.times, pairwise([-math.inf, *counter.values]), strict=True):
        if value < earlier:
            carried += earlier
        steady.add(when, value + carried)
    return steady
