"""Turns an allocation into the rules and meters that enforce it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, product
from typing import Literal

from fairmeter._allocation import Allocation, PathRate
from fairmeter._errors import AllocationError
from fairmeter._flow import Flow
from fairmeter.controller._rules._best_effort import IPV4, address_field, best_effort_rules
from fairmeter.controller._rules._ceilings import Loan, loans
from fairmeter.controller._rules._fabric import (
    FULL_FRAME,
    Attachment,
    Fabric,
    Port,
    Selector,
    kbps,
    lane_port,
    port_block,
)
from fairmeter.controller._rules._tables import (
    BEST_EFFORT,
    LABEL,
    LABEL_PREFIX,
    LANE_PRIORITY,
    MAX_LANES,
    METER_IDS,
    REMEMBERED,
    Match,
    Meter,
    MeterKey,
    MeterUse,
    Rule,
    RuleKey,
    Tables,
    digest,
    flow_id,
)

_LABEL_PRIORITY = 2000
# kbit. A slow TCP flow's first windows must reach its queue: dropped by the meter, they can stall it.
_TCP_WINDOWS = 32 * FULL_FRAME * 8 // 1000
Enforce = Literal["queue", "meter", "lend"]
IP_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}


@dataclass(frozen=True)
class Lane:
    """One path of a flow as it is enforced. A lane keeps its `number` for as long as it keeps its path.

    It is held to its `ceiling`: the path's rate, or more if it may borrow. See `Loan` for `group_ceiling`.
    """

    number: int
    path: PathRate
    meter: MeterKey | None
    ceiling: float = math.inf
    group_ceiling: float = math.inf


def compile_tables(
    allocation: Allocation,
    fabric: Fabric,
    selectors: Mapping[str, Selector],
    installed: Tables,
    enforce: Enforce = "meter",
) -> tuple[Tables, dict[str, tuple[Lane, ...]]]:
    """The tables for an allocation, and each flow's lanes. Labels, lanes and meter ids that are already
    `installed` keep their meaning, so that the difference is small.
    """
    compiler = _Compiler(fabric, installed, allocation.metered, enforce)
    everything = Selector()
    if enforce == "lend" and allocation.metered:
        paths = loans(allocation, fabric)
    else:
        paths = {
            share.flow.name: [
                Loan(path, path.rate) for path in share.paths if kbps(path.rate) or not allocation.metered
            ]
            for share in allocation.flows
        }
    lanes = {
        flow.name: compiler.add_flow(flow, paths[flow.name], selectors.get(flow.name, everything))
        for flow in allocation.problem.flows
    }
    best_effort = best_effort_rules(allocation.problem.network, fabric)
    # A label that is off its path was not written by us, and must not buy a flow's treatment.
    labelled = (("eth_src", (_mac(LABEL_PREFIX << 32), _mac(0xFFFF << 32))),)
    guards = [Rule(RuleKey(dpid, _LABEL_PRIORITY - 1, labelled), BEST_EFFORT) for dpid in fabric.names]
    rules = {rule.key: rule for rule in (*guards, *best_effort, *compiler.rules)}
    depths = {rule.key: depth for rule, depth in best_effort.items()}
    return Tables(rules, compiler.meters, depths, compiler.uses), lanes


def _mac(value: int) -> str:
    return value.to_bytes(6, "big").hex(":")


class _Compiler:
    def __init__(self, fabric: Fabric, installed: Tables, metered: bool, enforce: Enforce) -> None:
        self.rules: list[Rule] = []
        self.meters: dict[MeterKey, Meter] = {}
        self.uses: dict[MeterKey, MeterUse] = {}
        self._fabric, self._installed, self._metered = fabric, installed, metered
        self._enforce = enforce
        self._routes: dict[tuple[tuple[int, ...], str], tuple[int, str]] = {}
        self._label_cookies = {label: rules[0].cookie for label, rules in installed.by_label.items()}
        self._meter_ids: dict[int, Iterator[int]] = defaultdict(lambda: iter(METER_IDS))

    def add_flow(self, flow: Flow, paths: list[Loan], selector: Selector) -> tuple[Lane, ...]:
        first_cookie, dpid = flow_id(flow.name), self._fabric.port_of(flow.src)[0]
        if len(paths) > MAX_LANES:
            raise AllocationError(f"flow {flow.name} has {len(paths)} paths; at most {MAX_LANES} can be enforced")
        routes = [self._route(each.path, flow.dst) for each in paths]
        before = {
            rule.cookie - first_cookie: rule
            for rule in self._installed.by_flow.get(first_cookie, ())
            if rule.key.dpid == dpid and rule.output is not None
        }
        kept = {(rule.output, rule.label): number for number, rule in before.items()}
        numbers = [kept.pop(route, None) for route in routes]
        free = (number for number in count() if number not in numbers)
        lanes, actions = [], {}
        for (path, ceiling, group_ceiling), route, number in zip(paths, routes, numbers, strict=True):
            number = next(free) if number is None else number
            meter = self._meter(flow, dpid, before.get(number), ceiling, selector) if self._metered else None
            lanes.append(Lane(number, path, meter, ceiling, group_ceiling))
            actions[number] = (first_cookie + number, *route, meter and meter[1])
        source, target = self._fabric.attachments[flow.src], self._fabric.attachments[flow.dst]
        for priority, match, lane in _matches(source, target, selector, tuple(sorted(actions)) or (0,)):
            key = RuleKey(dpid, priority, match)
            self.rules.append(Rule(key, *actions[lane]) if actions else Rule(key, first_cookie))
        return tuple(sorted(lanes, key=lambda lane: lane.number))

    def _route(self, path: PathRate, dst: str) -> tuple[int, str]:
        """The first port and the label of a path. All flows on it share the label and its rules."""
        if (path.arcs, dst) not in self._routes:
            ports = self._fabric.ports
            exits = (*[ports[arc] for arc in path.arcs], self._fabric.port_of(dst))
            entries = tuple([ports[arc ^ 1][1] for arc in path.arcs])
            for attempt in count():
                label, cookie, rules = _labelled(entries, exits, attempt)
                if self._label_cookies.setdefault(label, cookie) == cookie:
                    break
            self.rules += rules
            self._routes[path.arcs, dst] = exits[0][1], label
        return self._routes[path.arcs, dst]

    def _meter(self, flow: Flow, dpid: int, before: Rule | None, mbps: float, selector: Selector) -> MeterKey:
        key = before.meter_key if before and before.meter_key in self._installed.meters else None
        if key is None:
            keys = ((dpid, number) for number in self._meter_ids[dpid])
            key = next((key for key in keys if key not in self._installed.meters), None)
        if key is None:
            raise AllocationError(f"flow {flow.name}: its switch would need more than {len(METER_IDS)} meters")
        # A queue is finer than a meter's whole kbit/s, so before one the meter errs on the high side.
        rate = kbps(mbps) if self._enforce == "meter" else math.ceil(mbps * 1000 - 1e-6)
        least = math.ceil(3 * selector.frame * 8 / 1000)
        if rate * max(1, selector.burst) >= 2**32:
            raise AllocationError(f"flow {flow.name}: {mbps:g} Mbit/s is more than a meter can hold")
        burst = max(math.ceil(rate * selector.burst), least)
        if self._enforce != "meter" and selector.protocol in (None, "tcp"):
            burst = max(burst, _TCP_WINDOWS)
        self.meters[key] = Meter(key, rate, burst)
        self.uses[key] = MeterUse(flow.name, least)
        return key


@lru_cache(maxsize=REMEMBERED)
def _labelled(entries: tuple[int, ...], exits: tuple[Port, ...], attempt: int) -> tuple[str, int, list[Rule]]:
    """A label for a path, its cookie and its rules. A path enters each switch but the first, and leaves each."""
    identity = digest(list(exits), 46)
    label, cookie = _mac(LABEL_PREFIX << 32 | (identity + attempt) % 2**32), LABEL | identity
    rules = [
        Rule(RuleKey(dpid, _LABEL_PRIORITY, (("eth_src", label), ("in_port", entry))), cookie, output)
        for entry, (dpid, output) in zip(entries, exits[1:], strict=True)
    ]
    return label, cookie, rules


@lru_cache(maxsize=REMEMBERED)
def _matches(
    source: Attachment, target: Attachment, selector: Selector, lanes: tuple[int, ...]
) -> list[tuple[int, Match, int]]:
    """A flow's matches, each with its priority and lane. Source-port bits spread connections over lanes."""
    value, mask = selector.src_port or (0, 0)
    fixed_bits = mask.bit_count() + (selector.dst_port or (0, 0))[1].bit_count() + bool(selector.protocol)
    buckets = port_block(lanes[-1] + 1) // 2
    spread = lane_port(buckets - 1)
    matches = []
    for src, dst in product(
        [selector.src] if selector.src else source.addresses,
        [selector.dst] if selector.dst else target.addresses,
    ):
        priority = LANE_PRIORITY + 2 * (fixed_bits + src.prefixlen + dst.prefixlen)
        common = (
            ("eth_type", IPV4),
            ("in_port", source.port),
            *address_field("ipv4_src", src),
            *address_field("ipv4_dst", dst),
        )
        matches.append((priority, _narrow(common, selector.protocol, selector.src_port, selector.dst_port), lanes[0]))
        for bucket in range(buckets):
            lane = bucket if bucket in lanes else lanes[bucket % len(lanes)]
            if lane == lanes[0] or (lane_port(bucket) ^ value) & mask & spread:
                continue
            for protocol in ("tcp", "udp"):
                if selector.protocol in (None, protocol):
                    ports = value | lane_port(bucket), mask | spread
                    matches.append((priority + 1, _narrow(common, protocol, ports, selector.dst_port), lane))
    return matches


def _narrow(match: Match, protocol: str | None, src: tuple[int, int] | None, dst: tuple[int, int] | None) -> Match:
    fields = list(match)
    if protocol:
        fields.append(("ip_proto", IP_PROTOCOLS[protocol]))
    for end, port in (("src", src), ("dst", dst)):
        if port:
            fields.append((f"{protocol}_{end}", port[0] if port[1] == 0xFFFF else port))
    return tuple(sorted(fields))
