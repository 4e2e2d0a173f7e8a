"""Presents the rates that the monitor measures, for `/counters` and `/metrics`.

What was not measured is null, or has no Prometheus sample. It is never zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel, Field

from fairmeter.controller._monitor._history import members_of, sum_known
from fairmeter.controller._monitor._monitor import Monitor
from fairmeter.controller._monitor._sample import UNMEASURED, RateSample
from fairmeter.controller._status import Status
from fairmeter.controller.service._service import Service
from fairmeter.controller.service._views import group_views, health

PROMETHEUS_MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BITS_PER_MBIT = 1e6
_LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)  # seconds
_TRAFFIC_HELP = {
    "offered": "What reached its meters over the last interval.",
    "delivered": "What left its last switch for the host over the last interval.",
    "dropped": "What meters and queues dropped of it over the last interval.",
}
_FLOW_RATE_HELP = {"allocated": "The rate that the switches confirmed for the flow.", **_TRAFFIC_HELP}
_LINK_RATE_HELP = {
    "capacity": "The link's capacity.",
    "load": "What the link carried over the last interval.",
    "best_effort": "The part of its load that belongs to no flow.",
}


class RatePoller(Monitor):
    """The monitor of a service's switches. It reads them once in the configuration's `interval`."""

    def __init__(self, service: Service) -> None:
        super().__init__(
            service.supervisor, lambda: service.desired.intent, lambda: service.desired.config.file.interval
        )


class FlowCounters(BaseModel):
    """A flow's rates over the last interval, and its totals. What was not measured is null."""

    name: str
    allocated_mbps: float | None
    offered_mbps: float | None = Field(description="What reached its meters.")
    passed_mbps: float | None = Field(description="What its meters let through. Queues may drop some of that.")
    delivered_mbps: float | None = Field(description="What left its last switch for the host.")
    dropped_mbps: float | None = Field(description="What meters and queues dropped.")
    minimum_met: bool | None = Field(description="Whether it got its minimum, or all that it offered if that is less.")
    offered_bytes: int | None
    delivered_bytes: int | None
    dropped_bytes: int | None
    dropped_packets: int | None


class GroupCounters(BaseModel):
    """The sums of a group's flows' rates. A measured one is null if that of any flow is."""

    name: str
    allocated_mbps: float | None
    offered_mbps: float | None
    delivered_mbps: float | None
    dropped_mbps: float | None


class LinkCounters(BaseModel):
    """What one direction of a link carried over the last interval, best effort included."""

    src: str = Field(serialization_alias="from")
    dst: str = Field(serialization_alias="to")
    port: int = Field(description="The port of `from` by which it leaves.")
    capacity_mbps: float
    load_mbps: float | None
    best_effort_mbps: float | None = Field(description="The part of the load that belongs to no flow.")


class CountersView(BaseModel):
    """What the switches counted."""

    interval_seconds: float | None
    flows: list[FlowCounters]
    groups: list[GroupCounters]
    links: list[LinkCounters]


def counters_view(service: Service, sample: RateSample) -> CountersView:
    """Describe the counters of every flow, group and arc."""
    desired = service.desired
    status = service.supervisor.status
    allocated = status.rates if status else {}
    current_status = None if service.outage else status
    flows = [_flow_counters(name, allocated.get(name), sample, current_status) for name in desired.flows]

    groups = []
    for name, members in members_of(desired.intent).items():
        rates = sample.sum_of(members)
        groups.append(
            GroupCounters(
                name=name,
                allocated_mbps=sum_known([allocated.get(member) for member in members]),
                offered_mbps=rates.offered,
                delivered_mbps=rates.delivered,
                dropped_mbps=rates.dropped,
            )
        )

    network = desired.config.network
    links = []
    for arc, port in enumerate(desired.config.fabric.ports):
        src, dst = network.ends(arc)
        links.append(
            LinkCounters(
                src=src,
                dst=dst,
                port=port[1],
                capacity_mbps=network.line_rate(arc),
                load_mbps=sample.ports[port].sent if port in sample.ports else None,
                best_effort_mbps=sample.other.get(port),
            )
        )
    return CountersView(interval_seconds=sample.seconds, flows=flows, groups=groups, links=links)


def _flow_counters(name: str, allocated_mbps: float | None, sample: RateSample, status: Status | None) -> FlowCounters:
    rates = sample.flows.get(name, UNMEASURED)
    total = sample.totals.get(name)
    return FlowCounters(
        name=name,
        allocated_mbps=allocated_mbps,
        offered_mbps=rates.offered,
        passed_mbps=rates.passed,
        delivered_mbps=rates.delivered,
        dropped_mbps=rates.dropped,
        minimum_met=sample.minimum_met(name, status),
        offered_bytes=total.offered_bytes if total else None,
        delivered_bytes=total.delivered_bytes if total else None,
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
        yield from _rate_metrics("group", counters.groups, _TRAFFIC_HELP)
        yield from _link_metrics(counters.links)
        yield from _promise_metrics(self._service, counters.flows)
        yield from _health_metrics(self._service)


def _rate_metrics(noun: str, rows: Sequence[FlowCounters | GroupCounters], helps: dict[str, str]) -> Iterator[Metric]:
    """Yield a gauge for each kind of rate in `helps`. `noun` is `flow` or `group`."""
    for kind, help_text in helps.items():
        gauge = GaugeMetricFamily(f"fairmeter_{noun}_{kind}_bits_per_second", help_text, labels=[noun])
        for row in rows:
            mbps = getattr(row, f"{kind}_mbps")
            if mbps is not None:
                gauge.add_metric([row.name], mbps * _BITS_PER_MBIT)
        yield gauge


def _flow_metrics(flows: list[FlowCounters]) -> Iterator[Metric]:
    yield from _rate_metrics("flow", flows, _FLOW_RATE_HELP)
    for kind in ("offered_bytes", "delivered_bytes", "dropped_bytes", "dropped_packets"):
        help_text = f"The {kind.replace('_', ' ')} of the flow, in the intervals that were measured."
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


def _promise_metrics(service: Service, counters: Sequence[FlowCounters]) -> Iterator[Metric]:
    """Yield the metrics of minimums and groups. During an outage, only what was asked for is known."""
    desired = service.desired
    status = service.supervisor.status
    is_current = status is not None and not service.outage
    unmet = set(status.unmet) if status else set()

    minimum = GaugeMetricFamily("fairmeter_flow_minimum_bits_per_second", "The flow's minimum.", labels=["flow"])
    met = GaugeMetricFamily("fairmeter_flow_minimum_met", "Whether it was delivered its minimum.", labels=["flow"])
    for flow in desired.flows.values():
        if flow.minimum:
            minimum.add_metric([flow.name], flow.minimum * _BITS_PER_MBIT)
    for counted in counters:
        if counted.minimum_met is not None:
            met.add_metric([counted.name], counted.minimum_met)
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
