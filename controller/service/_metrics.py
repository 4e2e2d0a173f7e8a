"""Prometheus metrics. What was not measured has no sample, rather than a zero."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fairmeter.controller.service import _views as views
from fairmeter.controller.service._sampler import Sampler
from fairmeter.controller.service._service import Service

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
        counted, health = views.counters(self._service, self._sampler.sample), views.health(self._service)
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
