"""The reply to `GET /live`: all that the page and `fairmeter status` show, as JSON values. Rates are Mbit/s.

Flows are searched, sorted and cut short here, so that a reply stays small however many there are.
"""

from __future__ import annotations

import heapq
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from fairmeter._errors import FairmeterError, abbreviate
from fairmeter._model import Flow
from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._history import flow_series, group_series, members_of, sum_known, total_series
from fairmeter.controller._monitor._monitor import Monitor
from fairmeter.controller._monitor._sample import UNMEASURED, RateSample
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._status import Status

Order = Literal["given", "allocated", "offered", "delivered", "dropped"]
Json = dict[str, Any]

MAX_ROWS = 1000
_MAX_SERIES = 6  # in one chart
_MAX_MESSAGES = 20  # of each kind
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class LiveQuery:
    """What a client wants to see.

    Attributes:
        search: text that a flow's name, ends or group must contain, in any case.
        order: `given` puts the flows that miss their minimum first. The others put the highest rate first.
        rows: the most flows, and the most groups, to list.
        flow, group: the one to show in detail, and to chart.
        charts: whether to add the history.
    """

    search: str = ""
    order: Order = "given"
    rows: int = 50
    flow: str = ""
    group: str = ""
    charts: bool = False


class Faults(NamedTuple):
    """What keeps the controller from being healthy, and what else its operator should know."""

    errors: Sequence[str] = ()
    warnings: Sequence[str] = ()


def faults_of(status: Status | None) -> Faults:
    """Return the faults that an engine's status tells of."""
    if status is None:
        return Faults(["the OpenFlow process is not running, or does not answer"])
    errors = [*status.errors, *status.drift]
    if status.disconnected:
        errors.append(f"not connected: {abbreviate(status.disconnected, _NAMES_SHOWN)}")
    if status.pending:
        errors.append(f"not installed yet: {abbreviate(status.pending, _NAMES_SHOWN)}")
    return Faults(errors, status.warnings)


class LiveView:
    """Answers queries from what a monitor holds. Any thread may call it.

    Args:
        get_faults: returns the faults, if there is more to them than the engine's status.
    """

    def __init__(self, monitor: Monitor, get_faults: Callable[[], Faults] | None = None) -> None:
        self._monitor = monitor
        self._get_faults = get_faults or (lambda: faults_of(monitor.status))
        self._reason: tuple[Status | None, str, str | None] = None, "", None  # the last one, and what it was for

    def answer(self, query: LiveQuery) -> Json | None:
        """Return the view, or None if nothing is to be enforced yet."""
        intent = self._monitor.get_intent()
        if intent is None:
            return None
        state = _State(intent, self._monitor.status, self._monitor.sample)
        faults = self._get_faults()
        now = time.monotonic()
        matching = _matching(intent.scenario.flows, query.search)
        flows = [state.flow_row(flow) for flow in state.first(matching, query.order, query.rows)]
        members = members_of(intent)
        groups = [state.group_row(name, members[name]) for name in list(members)[: query.rows]]
        view = {
            "policy": state.status.policy or intent.scenario.policy,
            "enforce": intent.enforce,
            "scale": intent.scenario.network.scale,
            "healthy": not faults.errors,
            "errors": list(faults.errors[:_MAX_MESSAGES]),
            "warnings": list(faults.warnings[:_MAX_MESSAGES]),
            "totals": state.totals(),
            "matching_flows": len(matching),
            "flows": flows,
            "group_count": len(members),
            "groups": groups,
            "nodes": list(state.nodes()),
            "links": list(state.links()),
            "selected": self._describe_flow(state, query.flow) if query.flow else None,
            "events": [
                {"seconds_ago": max(0.0, now - event.time), "text": event.text, "is_fault": event.is_fault}
                for event in reversed(list(self._monitor.log.events))
            ],
        }
        if query.charts:
            view["history"] = self._history(query, [flow.name for flow in matching], list(members), now)
        return view

    def _describe_flow(self, state: _State, name: str) -> Json | None:
        flow = next((flow for flow in state.intent.scenario.flows if flow.name == name), None)
        if flow is None:
            return None
        is_metered = state.status.rates.get(name) is not None
        paths = [
            {"nodes": path.nodes, "arcs": path.arcs, "allocated_mbps": path.rate if is_metered else None}
            for path in (subflow.path for subflow in state.status.subflows.get(name, ()))
        ]
        return {**state.flow_row(flow), "paths": paths, "reason": self._explain(name)}

    def _explain(self, name: str) -> str | None:
        """Ask the engine for a flow's reason, once for each of its statuses."""
        status = self._monitor.status
        asked_at, asked_for, reason = self._reason
        if status is None:
            return None
        if asked_at is not status or asked_for != name:
            reason = None
            with suppress(FairmeterError):
                reason = self._monitor.supervisor.engine.explain(name)
            self._reason = status, name, reason
        return reason

    def _history(self, query: LiveQuery, flows: list[str], groups: list[str], now: float) -> Json:
        """Return the series of the chosen flow and group, or else of a few. Of many flows it is their sum, unnamed."""
        points = self._monitor.history.points
        flows = [query.flow] if query.flow else flows
        groups = [query.group] if query.group else groups[:_MAX_SERIES]
        if len(flows) > _MAX_SERIES:
            flow_lines = [{"name": None, **total_series(points)._asdict()}]
        else:
            flow_lines = [{"name": name, **flow_series(points, name)._asdict()} for name in flows]
        return {
            "seconds_ago": [round(now - point.time, 2) for point in points],
            "flows": flow_lines,
            "groups": [{"name": name, **group_series(points, name)._asdict()} for name in groups],
        }


def _matching(flows: Sequence[Flow], search: str) -> Sequence[Flow]:
    wanted = search.casefold()
    if not wanted:
        return flows
    return [flow for flow in flows if wanted in f"{flow.name}\n{flow.src}\n{flow.dst}\n{flow.group or ''}".casefold()]


class _State:
    """An intent, a status and a sample, taken once so that all parts of a reply agree."""

    def __init__(self, intent: Intent, status: Status | None, sample: RateSample) -> None:
        self.intent = intent
        self.status = status or Status(disconnected=tuple(intent.fabric.dpids))
        self._sample = sample
        self._minimums: Mapping[str, bool] = {}
        if status:
            self._minimums = {**sample.minimums, **dict.fromkeys(status.unmet, False)}

    def first(self, flows: Sequence[Flow], order: Order, count: int) -> list[Flow]:
        """Return the first `count` of some flows, in an order of `LiveQuery`."""

        def rank(flow: Flow) -> float:
            if order == "given":
                return self._minimums.get(flow.name) is False
            if order == "allocated":
                return self.status.rates.get(flow.name) or 0.0
            return getattr(self._sample.flows.get(flow.name, UNMEASURED), order) or 0.0

        return heapq.nlargest(count, flows, key=rank)

    def flow_row(self, flow: Flow) -> Json:
        rates = self._sample.flows.get(flow.name, UNMEASURED)
        return {
            "name": flow.name,
            "src": flow.src,
            "dst": flow.dst,
            "group": flow.group,
            "minimum_mbps": flow.minimum or None,
            "minimum_met": self._minimums.get(flow.name),
            "allocated_mbps": self.status.rates.get(flow.name),
            "offered_mbps": rates.offered,
            "delivered_mbps": rates.delivered,
            "dropped_mbps": rates.dropped,
        }

    def group_row(self, name: str, members: Sequence[str]) -> Json:
        rates = self._sample.sum_of(members)
        group = self.intent.scenario.groups.get(name)
        return {
            "name": name,
            "flows": len(members),
            "limit_mbps": group.limit if group else None,
            "allocated_mbps": sum_known([self.status.rates.get(member) for member in members]),
            "offered_mbps": rates.offered,
            "delivered_mbps": rates.delivered,
            "dropped_mbps": rates.dropped,
        }

    def totals(self) -> Json:
        """Return the sums over the flows that have each figure, and how many have no delivered rate."""
        flows = self.intent.scenario.flows
        rates = [self._sample.flows.get(flow.name, UNMEASURED) for flow in flows]
        delivered = [flow.delivered for flow in rates]
        minimums = [self._minimums.get(flow.name) for flow in flows if flow.minimum]
        return {
            "flows": len(flows),
            "unmeasured_flows": delivered.count(None),
            "allocated_mbps": sum_known(list(self.status.rates.values())),
            "offered_mbps": sum_known([flow.offered for flow in rates]),
            "delivered_mbps": sum_known(delivered),
            "dropped_mbps": sum_known([flow.dropped for flow in rates]),
            "minimums": len(minimums),
            "minimums_met": minimums.count(True),
            "minimums_missed": minimums.count(False),
        }

    def nodes(self) -> Iterator[Json]:
        """Yield the switches, then the hosts."""
        network = self.intent.scenario.network
        away = set(self.status.disconnected)
        for name in network.switches:
            yield {
                "name": name,
                "is_host": False,
                "connected": name not in away,
                "position": network.positions.get(name),
            }
        for host in network.hosts:
            if host.name in self.intent.fabric.attachments:
                yield {"name": host.name, "is_host": True, "connected": True, "position": None}

    def links(self) -> Iterator[Json]:
        """Yield each direction of each link: those between switches in the order of their arcs, then the hosts'."""
        network, fabric = self.intent.scenario.network, self.intent.fabric
        down = set(self.status.links_down)
        for arc, port in enumerate(fabric.ports):
            capacity = network.line_rate(arc)
            yield self._link_row(*network.ends(arc), capacity, port, is_up=arc // 2 not in down)
        for host in network.hosts:
            if host.name in fabric.attachments:
                port = fabric.port_of(host.name)
                is_up = host.name not in self.status.cut_off
                received = self._sample.ports[port].received if port in self._sample.ports else None
                uplink = self._link_row(host.name, host.switch, host.capacity, port, is_up=is_up)
                yield uplink | {"load_mbps": received, "best_effort_mbps": None}
                yield self._link_row(host.switch, host.name, host.capacity, port, is_up=is_up)

    def _link_row(self, src: str, dst: str, capacity: float | None, port: Port, *, is_up: bool) -> Json:
        rates = self._sample.ports.get(port)
        return {
            "from": src,
            "to": dst,
            "up": is_up,
            "capacity_mbps": capacity,
            "load_mbps": rates.sent if rates else None,
            "best_effort_mbps": self._sample.other.get(port),
        }
