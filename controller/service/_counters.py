"""Polls the switches' counters, turns them into rates, and presents those for `/counters` and `/metrics`.

What was not measured is null, or has no Prometheus sample. It is never zero.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel, Field

from fairmeter._errors import FairmeterError
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._status import CounterSnapshot, MeterCount
from fairmeter.controller.service._desired import DesiredState
from fairmeter.controller.service._service import Service
from fairmeter.controller.service._views import group_views, health

PROMETHEUS_MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BITS_PER_MBIT = 1e6
_LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)  # seconds
_FLOW_RATE_HELP = {
    "allocated": "The rate that the switches confirmed for the flow.",
    "offered": "What reached the flow's meters over the last interval.",
    "dropped": "What the flow's meters dropped over the last interval.",
}
_LINK_RATE_HELP = {"capacity": "The link's capacity.", "load": "What the link carried over the last interval."}


class PolicedRates(NamedTuple):
    """What reached a flow's meters, and how much of it they dropped, in Mbit/s."""

    offered: float
    dropped: float


@dataclass(frozen=True)
class RateSample:
    """The rates over the last `seconds`, in Mbit/s, of the flows and ports that were read at both ends of that time.

    `totals` add up all such intervals, so they never fall, even when a switch or the OpenFlow process restarts.
    """

    seconds: float | None = None
    flows: Mapping[str, PolicedRates] = field(default_factory=dict)
    loads: Mapping[Port, float] = field(default_factory=dict)
    totals: Mapping[str, MeterCount] = field(default_factory=dict)


def _next_sample(
    last: RateSample, before: CounterSnapshot | None, after: CounterSnapshot | None, desired: DesiredState
) -> RateSample:
    """Compute the rates between two readings, either of which is None if it failed. A counter that fell is skipped."""
    totals = {name: count for name, count in last.totals.items() if name in desired.flows}
    if before is None or after is None:
        return RateSample(totals=totals)

    loads = {}
    for port in before.ports.keys() & after.ports.keys():
        old = before.ports[port]
        new = after.ports[port]
        if new.sent >= old.sent:
            loads[port] = _mbps(new.sent - old.sent, new.time - old.time)

    seconds = after.time - before.time
    flows = {}
    for name in before.meters.keys() & after.meters.keys() & desired.flows.keys():
        count = after.meters[name].minus(before.meters[name])
        ingress_was_read = desired.config.fabric.port_of(desired.flows[name].src) in loads
        if min(count) >= 0 and ingress_was_read:
            flows[name] = PolicedRates(_mbps(count.offered_bytes, seconds), _mbps(count.dropped_bytes, seconds))
            totals[name] = totals.get(name, MeterCount()).plus(count)
    return RateSample(seconds, flows, loads, totals)


def _mbps(byte_count: int, seconds: float) -> float:
    return byte_count / BYTES_PER_MBIT / seconds


class RatePoller:
    """Renews `sample` from a thread, once every `interval`, so that clients add no work for the switches."""

    def __init__(self, service: Service) -> None:
        self.sample = RateSample()
        self._service = service
        self._closed = threading.Event()
        threading.Thread(target=self._poll, name="fairmeter-counters", daemon=True).start()

    def close(self) -> None:
        """Stop polling."""
        self._closed.set()

    def _poll(self) -> None:
        supervisor = self._service.supervisor
        previous = None
        previous_restarts = None
        while not self._closed.wait(self._service.desired.config.file.interval):
            restarts = supervisor.restarts
            reading = self._read()
            if supervisor.restarts != previous_restarts:  # two processes' counts cannot be compared
                previous = None
            self.sample = _next_sample(self.sample, previous, reading, self._service.desired)
            previous = reading
            previous_restarts = restarts

    def _read(self) -> CounterSnapshot | None:
        """Read the counters, or return None if the OpenFlow process cannot.

        Switches whose tables have not been read yet are left out, since their meters' past would count as new.
        """
        status = self._service.supervisor.status
        if status is None:
            return None
        dpids = self._service.desired.config.fabric.dpids
        connected = {dpid for name, dpid in dpids.items() if name not in status.disconnected}
        try:
            reading = self._service.supervisor.engine.read_meters_and_ports()
        except FairmeterError:
            return None
        return reading._replace(ports={port: count for port, count in reading.ports.items() if port[0] in connected})


class FlowCounters(BaseModel):
    """A flow's rates over the last interval, and its totals. What was not measured is null."""

    name: str
    allocated_mbps: float | None
    offered_mbps: float | None
    passed_mbps: float | None
    dropped_mbps: float | None
    offered_bytes: int | None
    dropped_bytes: int | None
    dropped_packets: int | None


class LinkCounters(BaseModel):
    """What one direction of a link carried over the last interval, best effort included."""

    src: str = Field(serialization_alias="from")
    dst: str = Field(serialization_alias="to")
    port: int = Field(description="The port of `from` by which it leaves.")
    capacity_mbps: float
    load_mbps: float | None


class CountersView(BaseModel):
    """What the switches counted."""

    interval_seconds: float | None
    flows: list[FlowCounters]
    links: list[LinkCounters]


def counters_view(service: Service, sample: RateSample) -> CountersView:
    """Describe the counters of every flow and arc."""
    desired = service.desired
    status = service.supervisor.status
    allocated = status.rates if status else {}
    if not service.supervisor.answering:  # the last rates are no longer those of the last interval
        sample = RateSample(totals=sample.totals)
    flows = [_flow_counters(name, allocated.get(name), sample) for name in desired.flows]

    network = desired.config.network
    links = []
    for arc, port in enumerate(desired.config.fabric.ports):
        src, dst = network.ends(arc)
        capacity = network.links[arc // 2].capacity
        load = sample.loads.get(port)
        links.append(LinkCounters(src=src, dst=dst, port=port[1], capacity_mbps=capacity, load_mbps=load))
    return CountersView(interval_seconds=sample.seconds, flows=flows, links=links)


def _flow_counters(name: str, allocated_mbps: float | None, sample: RateSample) -> FlowCounters:
    rates = sample.flows.get(name)
    total = sample.totals.get(name)
    return FlowCounters(
        name=name,
        allocated_mbps=allocated_mbps,
        offered_mbps=rates.offered if rates else None,
        passed_mbps=rates.offered - rates.dropped if rates else None,
        dropped_mbps=rates.dropped if rates else None,
        offered_bytes=total.offered_bytes if total else None,
        dropped_bytes=total.dropped_bytes if total else None,
        dropped_packets=total.dropped_packets if total else None,
    )


class PrometheusExporter(Collector):
    """Presents one service's counters and health as Prometheus metrics."""

    def __init__(self, service: Service, poller: RatePoller) -> None:
        self._service = service
        self._poller = poller
        self._registry = CollectorRegistry()
        self._registry.register(self)
        latency = Histogram(
            "fairmeter_update_seconds",
            "From a change reaching the OpenFlow process until the switches have confirmed the update.",
            buckets=_LATENCY_BUCKETS,
            registry=self._registry,
        )
        service.on_reconcile = lambda status: latency.observe(status.time - status.triggered_at)

    def render(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Yield every metric but the histogram. The registry calls this at each scrape."""
        counters = counters_view(self._service, self._poller.sample)
        yield from _flow_metrics(counters.flows)
        yield from _link_metrics(counters.links)
        yield from _promise_metrics(self._service)
        yield from _health_metrics(self._service)


def _flow_metrics(flows: list[FlowCounters]) -> Iterator[Metric]:
    for kind, help_text in _FLOW_RATE_HELP.items():
        gauge = GaugeMetricFamily(f"fairmeter_flow_{kind}_bits_per_second", help_text, labels=["flow"])
        for flow in flows:
            mbps = getattr(flow, f"{kind}_mbps")
            if mbps is not None:
                gauge.add_metric([flow.name], mbps * _BITS_PER_MBIT)
        yield gauge
    for kind in ("offered_bytes", "dropped_bytes", "dropped_packets"):
        help_text = f"The {kind.replace('_', ' ')} that the flow's meters counted."
        counter = CounterMetricFamily(f"fairmeter_flow_{kind}", help_text, labels=["flow"])
        for flow in flows:
            total = getattr(flow, kind)
            if total is not None:
                counter.add_metric([flow.name], total)
        yield counter


def _link_metrics(links: list[LinkCounters]) -> Iterator[Metric]:
    for kind, help_text in _LINK_RATE_HELP.items():
        gauge = GaugeMetricFamily(f"fairmeter_link_{kind}_bits_per_second", help_text, labels=["from", "to", "port"])
        for link in links:
            mbps = getattr(link, f"{kind}_mbps")
            if mbps is not None:
                gauge.add_metric([link.src, link.dst, str(link.port)], mbps * _BITS_PER_MBIT)
        yield gauge


def _promise_metrics(service: Service) -> Iterator[Metric]:
    """Yield the metrics of minimums and groups. During an outage, only what was asked for is known."""
    desired = service.desired
    status = service.supervisor.status
    is_current = status is not None and not service.outage
    unmet = set(status.unmet) if status else set()

    minimum = GaugeMetricFamily("fairmeter_flow_minimum_bits_per_second", "The flow's minimum.", labels=["flow"])
    met = GaugeMetricFamily("fairmeter_flow_minimum_met", "Whether it is allocated its minimum.", labels=["flow"])
    for flow in desired.flows.values():
        if flow.minimum:
            minimum.add_metric([flow.name], flow.minimum * _BITS_PER_MBIT)
            if is_current:
                met.add_metric([flow.name], flow.name not in unmet)
    yield minimum
    yield met

    limit = GaugeMetricFamily("fairmeter_group_limit_bits_per_second", "The group's limit.", labels=["group"])
    total = GaugeMetricFamily("fairmeter_group_allocated_bits_per_second", "Its flows' rates.", labels=["group"])
    for name, group in group_views(desired, status).items():
        if group.limit is not None:
            limit.add_metric([name], group.limit * _BITS_PER_MBIT)
        if is_current:
            total.add_metric([name], group.rate_mbps * _BITS_PER_MBIT)
    yield limit
    yield total
    if is_current:
        yield GaugeMetricFamily("fairmeter_unmet_minimums", "How many flows are below their minimum.", len(unmet))


def _health_metrics(service: Service) -> Iterator[Metric]:
    state = health(service)
    connected = GaugeMetricFamily("fairmeter_switch_connected", "Whether the switch is connected.", labels=["switch"])
    for name in service.desired.config.fabric.dpids:
        connected.add_metric([name], name not in state.away)
    yield connected
    yield GaugeMetricFamily("fairmeter_confirmed", "Whether the switches hold what is stored.", state.confirmed)
    yield GaugeMetricFamily("fairmeter_reload_ok", "Whether the last reload worked.", not state.reload_error)
    yield GaugeMetricFamily("fairmeter_store_ok", "Whether the store can be written.", not state.store_error)
    yield CounterMetricFamily("fairmeter_restarts", "Restarts of the OpenFlow process.", state.restarts)
    yield CounterMetricFamily(
        "fairmeter_drifts", "Times that others were found to have changed its rules, meters or queues.", state.drifts
    )
    yield GaugeMetricFamily(
        "fairmeter_foreign_rules", "Rules of others that take packets of flows.", len(state.foreign_rules)
    )
