"""Turns an allocation into the rules and meters that enforce it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

from fairmeter._enforcement import Enforce
from fairmeter._errors import AllocationError, Subject
from fairmeter._model import Flow
from fairmeter._problems import Allocation, PathRate
from fairmeter.controller._rules._best_effort import best_effort_rules
from fairmeter.controller._rules._ceilings import Loan, loans
from fairmeter.controller._rules._fabric import FULL_FRAME, Fabric, Port, Selector, kbps, may_label
from fairmeter.controller._rules._matches import Fragments, flow_matches, fragment_owners
from fairmeter.controller._rules._tables import (
    CACHE_SIZE,
    HAND_BACK,
    LABEL,
    LABEL_PREFIX,
    LABEL_PRIORITY,
    MAX_SUBFLOWS,
    METER_IDS,
    NORMAL,
    Meter,
    MeterKey,
    MeterUse,
    Rule,
    RuleKey,
    Tables,
    digest,
    flow_id,
    mac_text,
    overlaid,
)

# kbit. A slow TCP flow's first windows must reach its queue: dropped by the meter, they can stall it.
_TCP_WINDOWS = 32 * FULL_FRAME * 8 // 1000
_NO_FRAGMENTS = Fragments()


@dataclass(frozen=True)
class Subflow:
    """One path of a flow as it is enforced. A subflow keeps its `number` for as long as it keeps its path.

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
    fragments: Mapping[str, Fragments] | None = None,
) -> tuple[Tables, dict[str, tuple[Subflow, ...]]]:
    """The tables for an allocation, and each flow's subflows. Labels, subflows and meter ids that are already
    `installed` keep their meaning, so that the difference is small. For a part of an allocation, give the
    owners of `fragments` in the whole.
    """
    fragments = fragment_owners(allocation, selectors) if fragments is None else fragments
    compiler = _Compiler(fabric, installed, allocation.metered, enforce, fragments)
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
    subflows = {
        flow.name: compiler.add_flow(flow, paths[flow.name], selectors.get(flow.name, everything))
        for flow in allocation.problem.flows
    }
    best_effort = best_effort_rules(allocation.problem.network, fabric)
    rules = {rule.key: rule for rule in (*best_effort, *compiler.rules)}
    depths = {rule.key: depth for rule, depth in best_effort.items()}
    return Tables(rules, compiler.meters, depths, compiler.uses), subflows


class _Compiler:
    def __init__(
        self, fabric: Fabric, installed: Tables, metered: bool, enforce: Enforce, fragments: Mapping[str, Fragments]
    ) -> None:
        self.rules: list[Rule] = []
        self.meters: dict[MeterKey, Meter] = {}
        self.uses: dict[MeterKey, MeterUse] = {}
        self._fabric, self._installed, self._metered = fabric, installed, metered
        self._enforce, self._fragments = enforce, fragments
        self._routes: dict[tuple[tuple[int, ...], str], tuple[int, str]] = {}
        self._label_cookies = {label: rules[0].cookie for label, rules in installed.by_label.items()}
        self._meter_ids: dict[int, Iterator[int]] = defaultdict(lambda: iter(METER_IDS))

    def add_flow(self, flow: Flow, paths: list[Loan], selector: Selector) -> tuple[Subflow, ...]:
        first_cookie, dpid = flow_id(flow.name), self._fabric.port_of(flow.src)[0]
        if len(paths) > MAX_SUBFLOWS:
            raise AllocationError(f"flow {flow.name} has {len(paths)} paths; at most {MAX_SUBFLOWS} can be enforced")
        routes = [self._route(each.path, flow) for each in paths]
        before = {
            rule.cookie - first_cookie: rule
            for rule in self._installed.by_flow.get(first_cookie, ())
            if rule.key.dpid == dpid and rule.output is not None
        }
        kept = {(rule.output, rule.label): number for number, rule in before.items()}
        numbers = [kept.pop(route, None) for route in routes]
        free = (number for number in count() if number not in numbers)
        subflows, actions = [], {}
        for (path, ceiling, group_ceiling), route, number in zip(paths, routes, numbers, strict=True):
            number = next(free) if number is None else number
            meter = self._meter(flow, dpid, before.get(number), ceiling, selector) if self._metered else None
            subflows.append(Subflow(number, path, meter, ceiling, group_ceiling))
            actions[number] = (first_cookie + number, *route, meter and meter[1])
        source, target = self._fabric.attachments[flow.src], self._fabric.attachments[flow.dst]
        nested, fragments = self._fabric.nested(flow.src, flow.dst), self._fragments.get(flow.name, _NO_FRAGMENTS)
        matches = flow_matches(source, target, nested, selector, fragments, tuple(sorted(actions)) or (0,))
        if not matches:
            raise AllocationError(
                f"{flow.src} and {flow.dst} have no addresses that it could match", subject=Subject("flow", flow.name)
            )
        for priority, match, subflow in matches:
            key = RuleKey(dpid, priority, match)
            rule = Rule(key, *actions[subflow]) if actions else Rule(key, first_cookie)
            self.rules.append(overlaid(rule) if self._fabric.forwarding == "existing" else rule)
        return tuple(sorted(subflows, key=lambda subflow: subflow.number))

    def _route(self, path: PathRate, flow: Flow) -> tuple[int, str | None]:
        """The first port and the label of a path. All flows on it share the label and its rules."""
        if self._fabric.forwarding == "existing":
            return HAND_BACK, None
        if not may_label(self._fabric, (flow.src, flow.dst), path.arcs):
            return NORMAL, None
        dst = flow.dst
        if (path.arcs, dst) not in self._routes:
            ports = self._fabric.ports
            exits = self._fabric.exits(path.arcs, dst)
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
            raise AllocationError(
                f"its switch would need more than {len(METER_IDS)} meters", subject=Subject("flow", flow.name)
            )
        # A queue is finer than a meter's whole kbit/s, so before one the meter errs on the high side.
        rate = kbps(mbps) if self._enforce == "meter" else math.ceil(mbps * 1000 - 1e-6)
        least = math.ceil(3 * selector.frame * 8 / 1000)
        if rate * max(1, selector.burst) >= 2**32:
            raise AllocationError(f"{mbps:g} Mbit/s is more than a meter can hold", subject=Subject("flow", flow.name))
        burst = max(math.ceil(rate * selector.burst), least)
        if self._enforce != "meter" and selector.protocol in (None, "tcp"):
            burst = max(burst, _TCP_WINDOWS)
        self.meters[key] = Meter(key, rate, burst)
        self.uses[key] = MeterUse(flow.name, least)
        return key


@lru_cache(maxsize=CACHE_SIZE)
def _labelled(entries: tuple[int, ...], exits: tuple[Port, ...], attempt: int) -> tuple[str, int, list[Rule]]:
    """A label for a path, its cookie and its rules. A path enters each switch but the first, and leaves each."""
    identity = digest(list(exits), 46)
    label, cookie = mac_text(LABEL_PREFIX << 32 | (identity + attempt) % 2**32), LABEL | identity
    rules = [
        Rule(RuleKey(dpid, LABEL_PRIORITY, (("eth_src", label), ("in_port", entry))), cookie, output)
        for entry, (dpid, output) in zip(entries, exits[1:], strict=True)
    ]
    return label, cookie, rules
