"""Prometheus metrics. What was not measured has no sample, rather than a zero."""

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
from fairmeter.controller._rules import Port
from fairmeter.controller._status import MeterCount, Reading
from fairmeter.controller.service import _views as views
from fairmeter.controller.service._desired import Desired
from fairmeter.controller.service._service import Service

_BYTES = 125_000  # in a second at 1 Mbit/s


class FlowRates(NamedTuple):
    """What reached a flow's meters, and how much of it they dropped, in Mbit/s."""

    offered: float
    dropped: float


@dataclass(frozen=True)
class Sample:
    """The rates over the last `seconds`, in Mbit/s, of the flows and ports that were read at both ends of them.

    `totals` add up all such intervals, so they never fall, whatever restarts.
    """

    seconds: float | None = None
    flows: Mapping[str, FlowRates] = field(default_factory=dict)
    loads: Mapping[Port, float] = field(default_factory=dict)
    totals: Mapping[str, MeterCount] = field(default_factory=dict)


def next_sample(last: Sample, before: Reading | None, after: Reading | None, desired: Desired) -> Sample:
    """The sample between two readings, of which either may have failed."""
    totals = {name: count for name, count in last.totals.items() if name in desired.flows}
    if before is None or after is None:
        return Sample(totals=totals)
    seconds, flows, loads = after.time - before.time, {}, {}
    for port in before.ports.keys() & after.ports.keys():
        old, new = before.ports[port], after.ports[port]
        if new.sent >= old.sent:
            loads[port] = (new.sent - old.sent) / _BYTES / (new.time - old.time)
    for name in before.meters.keys() & after.meters.keys() & desired.flows.keys():
        count = after.meters[name].minus(before.meters[name])
        if min(count) >= 0 and desired.config.fabric.port_of(desired.flows[name].src) in loads:
            flows[name] = FlowRates(count.offered_bytes / _BYTES / seconds, count.dropped_bytes / _BYTES / seconds)
            totals[name] = totals.get(name, MeterCount()).plus(count)
    return Sample(seconds, flows, loads, totals)


class Sampler:
    """Keeps `sample` fresh from a thread of its own, so that no number of clients adds work for the switches."""

    def __init__(self, service: Service) -> None:
        self.sample = Sample()
        self._service = service
        self._closed = threading.Event()
        threading.Thread(target=self._loop, name="fairmeter-sampler", daemon=True).start()

    def close(self) -> None:
        """Stop reading."""
        self._closed.set()

    def _loop(self) -> None:
        supervisor, before, generation = self._service.supervisor, None, -1
        while not self._closed.wait(self._service.desired.config.entry.interval):
            restarts, after = supervisor.restarts, self._read()
            comparable = generation == supervisor.restarts
            self.sample = next_sample(self.sample, before if comparable else None, after, self._service.desired)
            before, generation = after, restarts

    def _read(self) -> Reading | None:
        """Switches whose tables have not been read yet are left out: their meters' past would count as new."""
        status, dpids = self._service.supervisor.status, self._service.desired.config.fabric.dpids
        if status is None:
            return None
        try:
            reading = self._service.supervisor.engine.reading()
        except FairmeterError:
            return None
        known = {dpid for name, dpid in dpids.items() if name not in status.disconnected}
        return reading._replace(ports={port: count for port, count in reading.ports.items() if port[0] in known})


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


class Counters(BaseModel):
    """What the switches counted."""

    interval_seconds: float | None
    flows: list[FlowCounters]
    links: list[LinkCounters]


def counters(service: Service, sample: Sample) -> Counters:
    """Every flow's and link's counters."""
    desired, status = service.desired, service.supervisor.status
    if not service.supervisor.answering:  # the last rates are no longer those of the last interval
        sample = Sample(totals=sample.totals)
    flows = []
    for name in desired.flows:
        rates, total = sample.flows.get(name), sample.totals.get(name)
        flows.append(
            FlowCounters(
                name=name,
                allocated_mbps=status.rates.get(name) if status else None,
                offered_mbps=rates.offered if rates else None,
                passed_mbps=rates.offered - rates.dropped if rates else None,
                dropped_mbps=rates.dropped if rates else None,
                offered_bytes=total.offered_bytes if total else None,
                dropped_bytes=total.dropped_bytes if total else None,
                dropped_packets=total.dropped_packets if total else None,
            )
        )
    network, links = desired.config.network, []
    for arc, port in enumerate(desired.config.fabric.ports):
        (src, dst), capacity, load = network.ends(arc), network.links[arc // 2].capacity, sample.loads.get(port)
        links.append(LinkCounters(src=src, dst=dst, port=port[1], capacity_mbps=capacity, load_mbps=load))
    return Counters(interval_seconds=sample.seconds, flows=flows, links=links)


MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_FLOW_RATES = {
    "allocated": "The rate that the switches confirmed for the flow.",
    "offered": "What reached the flow's meters over the last interval.",
    "dropped": "What the flow's meters dropped over the last interval.",
}
_LINK_RATES = {"capacity": "The link's capacity.", "load": "What the link carried over the last interval."}


class Metrics(Collector):
    """The metrics of one service."""

    def __init__(self, service: Service, sampler: Sampler) -> None:
        self._service, self._sampler = service, sampler
        self._registry = CollectorRegistry()
        self._registry.register(self)
        latency = Histogram(
            "fairmeter_update_seconds",
            "From a change reaching the OpenFlow process until the switches have confirmed the update.",
            buckets=_BUCKETS,
            registry=self._registry,
        )
        service.on_pass = lambda status: latency.observe(status.time - status.noticed)

    def text(self) -> bytes:
        """All of them, as Prometheus reads them."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        counted, health = counters(self._service, self._sampler.sample), views.health(self._service)
        for kind, text in _FLOW_RATES.items():
            gauge = GaugeMetricFamily(f"fairmeter_flow_{kind}_bits_per_second", text, labels=["flow"])
            for flow in counted.flows:
                if (rate := getattr(flow, f"{kind}_mbps")) is not None:
                    gauge.add_metric([flow.name], rate * 1e6)
            yield gauge
        for kind in ("offered_bytes", "dropped_bytes", "dropped_packets"):
            text = f"The {kind.replace('_', ' ')} that the flow's meters counted."
            counter = CounterMetricFamily(f"fairmeter_flow_{kind}", text, labels=["flow"])
            for flow in counted.flows:
                if (total := getattr(flow, kind)) is not None:
                    counter.add_metric([flow.name], total)
            yield counter
        for kind, text in _LINK_RATES.items():
            gauge = GaugeMetricFamily(f"fairmeter_link_{kind}_bits_per_second", text, labels=["from", "to", "port"])
            for link in counted.links:
                if (rate := getattr(link, f"{kind}_mbps")) is not None:
                    gauge.add_metric([link.src, link.dst, str(link.port)], rate * 1e6)
            yield gauge
        yield from self._promises()
        gauge = GaugeMetricFamily("fairmeter_switch_connected", "Whether the switch is connected.", labels=["switch"])
        for name in self._service.desired.config.fabric.dpids:
            gauge.add_metric([name], name not in health.away)
        yield gauge
        yield GaugeMetricFamily("fairmeter_confirmed", "Whether the switches hold what is stored.", health.confirmed)
        yield GaugeMetricFamily("fairmeter_reload_ok", "Whether the last reload worked.", not health.reload_error)
        yield GaugeMetricFamily("fairmeter_store_ok", "Whether the store can be written.", not health.store_error)
        yield CounterMetricFamily("fairmeter_restarts", "Restarts of the OpenFlow process.", health.restarts)
        text = "Times that someone else was found to have changed our rules, meters or queues."
        yield CounterMetricFamily("fairmeter_drifts", text, health.drifts)
        text = "Rules of others that take packets of flows."
        yield GaugeMetricFamily("fairmeter_foreign_rules", text, len(health.foreign_rules))

    def _promises(self) -> Iterator[Metric]:
        """Minimums and groups. How they stand is not known while the OpenFlow process is out."""
        desired, status = self._service.desired, self._service.supervisor.status
        minimum = GaugeMetricFamily("fairmeter_flow_minimum_bits_per_second", "The flow's minimum.", labels=["flow"])
        met = GaugeMetricFamily("fairmeter_flow_minimum_met", "Whether it is allocated its minimum.", labels=["flow"])
        limit = GaugeMetricFamily("fairmeter_group_limit_bits_per_second", "The group's limit.", labels=["group"])
        total = GaugeMetricFamily("fairmeter_group_allocated_bits_per_second", "Its flows' rates.", labels=["group"])
        is_known, unmet = status is not None and not self._service.outage, set(status.unmet if status else ())
        for flow in desired.flows.values():
            if flow.minimum:
                minimum.add_metric([flow.name], flow.minimum * 1e6)
                if is_known:
                    met.add_metric([flow.name], flow.name not in unmet)
        for name, group in views.group_views(desired, status).items():
            if group.limit is not None:
                limit.add_metric([name], group.limit * 1e6)
            if is_known:
                total.add_metric([name], group.rate_mbps * 1e6)
        yield from (minimum, met, limit, total)
        if is_known:
            yield GaugeMetricFamily("fairmeter_unmet_minimums", "How many flows are below their minimum.", len(unmet))
