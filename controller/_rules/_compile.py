"""Compiles an allocation into the rules and meters that enforce it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from fairmeter._allocation import Allocation, PathRate
from fairmeter._errors import AllocationError, Subject
from fairmeter._model import Flow
from fairmeter._result import Enforce
from fairmeter.controller._rules._best_effort import best_effort_rules, forgery_rules
from fairmeter.controller._rules._ceilings import PathCeiling, path_ceilings
from fairmeter.controller._rules._fabric import FULL_FRAME, KBIT_PER_MBIT, Fabric, Port, Selector, kbps
from fairmeter.controller._rules._labels import Labels, path_cookie
from fairmeter.controller._rules._matches import AddressMatch, Fragments, address_matches, flow_matches, fragment_owners
from fairmeter.controller._rules._spoofing import spoofing_rules
from fairmeter.controller._rules._tables import (
    CACHE_SIZE,
    HAND_BACK,
    LABEL_PRIORITY,
    MAX_SUBFLOWS,
    METER_IDS,
    NORMAL,
    Block,
    Meter,
    MeterKey,
    MeterUse,
    Rule,
    RuleKey,
    Tables,
    block_of,
    flow_id,
    overlaid,
)

BYTES_PER_KBIT = 125
# In kbit. A slow TCP flow's first windows must reach its queue: if the meter drops them, the flow can stall.
_MIN_TCP_BURST = 32 * FULL_FRAME // BYTES_PER_KBIT
_METER_FIELD_LIMIT = 2**32  # of a rate or a burst
_ROUNDING_ERROR = 1e-6  # kbit/s
_NO_FRAGMENTS = Fragments()
_EVERYTHING = Selector()


@dataclass(frozen=True)
class Subflow:
    """The part of a flow that is on one path, as it is enforced.

    Attributes:
        number: its index within the flow, which is stable while its path is unchanged.
        ceiling: the Mbit/s that it is held to: its path's rate, or more if it may borrow.
        group_ceiling: the same for all subflows of its group that leave their first switch by the same port.
    """

    number: int
    path: PathRate
    meter: MeterKey | None
    ceiling: float = math.inf
    group_ceiling: float = math.inf


class _Route(NamedTuple):
    """How a subflow's ingress rules send packets along its path."""

    output: int
    label: str | None = None


class _LabelledPath(NamedTuple):
    """A path's cookie, the ports by which it enters each switch after the first, and those by which it leaves each."""

    cookie: int
    entries: tuple[Port, ...]
    exits: tuple[Port, ...]


def compile_tables(
    allocation: Allocation,
    fabric: Fabric,
    selectors: Mapping[str, Selector],
    installed: Tables,
    enforce: Enforce = "meter",
) -> tuple[Tables, dict[str, tuple[Subflow, ...]]]:
    """Compile an allocation. Returns the tables, and each flow's subflows by its name.

    Labels, subflow numbers and meter ids that are already `installed` keep their meaning, so the difference is small.
    """
    compiler = _Compiler(fabric, installed, enforce, metered=allocation.metered)
    paths = _paths_with_ceilings(allocation, fabric, enforce)
    fragments = fragment_owners(allocation, selectors)
    subflows = {}
    for flow in allocation.problem.flows:
        name = flow.name
        selector = selectors.get(name, _EVERYTHING)
        subflows[name] = compiler.add_flow(flow, paths[name], selector, fragments.get(name, _NO_FRAGMENTS))
    best_effort = best_effort_rules(allocation.problem.network, fabric)
    if compiler.has_queues:
        best_effort |= dict.fromkeys([*forgery_rules(fabric), *spoofing_rules(fabric, compiler.protected)], 0)
    rules = {rule.key: rule for rule in (*best_effort, *compiler.rules)}
    stages = {rule.key: stage for rule, stage in best_effort.items()}
    return Tables(rules, compiler.meters, stages, compiler.uses), subflows


def _paths_with_ceilings(
    allocation: Allocation, fabric: Fabric, enforce: Enforce
) -> Mapping[str, Sequence[PathCeiling]]:
    """Return the paths on which each flow may send anything."""
    if enforce == "lend" and allocation.metered:
        return path_ceilings(allocation, fabric)
    return {
        share.flow.name: [
            PathCeiling(path, path.rate) for path in share.paths if kbps(path.rate) or not allocation.metered
        ]
        for share in allocation.flows
    }


class _Compiler:
    """Collects the `rules`, `meters` and meters' `uses` of one flow after another.

    `protected` gathers the source and the matches of each flow that has queues, and a subflow with no label.
    """

    def __init__(self, fabric: Fabric, installed: Tables, enforce: Enforce, *, metered: bool) -> None:
        self.rules: list[Rule] = []
        self.meters: dict[MeterKey, Meter] = {}
        self.uses: dict[MeterKey, MeterUse] = {}
        self.protected: set[tuple[str, AddressMatch]] = set()
        self.has_queues = metered and enforce != "meter"
        self._fabric = fabric
        self._installed = installed
        self._enforce = enforce
        self._metered = metered
        self._paths: dict[tuple[tuple[int, ...], str], _LabelledPath] = {}  # by arcs and destination
        self._ends: dict[object, tuple[AddressMatch, ...]] = {}  # by hosts, and the prefixes that narrow them
        self._forwarded: set[str | Block] = set()  # the labels and blocks that have their rules
        self._labels = Labels(installed)
        self._untried_meter_ids: dict[int, Iterator[int]] = defaultdict(lambda: iter(METER_IDS))

    def add_flow(
        self, flow: Flow, paths: Sequence[PathCeiling], selector: Selector, fragments: Fragments
    ) -> tuple[Subflow, ...]:
        """Add a flow's rules and meters, and return its subflows. The rules of a flow with no paths drop."""
        if len(paths) > MAX_SUBFLOWS:
            raise AllocationError(f"flow {flow.name} has {len(paths)} paths; at most {MAX_SUBFLOWS} can be enforced")
        cookie = flow_id(flow.name)
        dpid, in_port = self._fabric.port_of(flow.src)
        old_rules = {
            rule.cookie - cookie: rule
            for rule in self._installed.by_flow.get(cookie, ())
            if rule.key.dpid == dpid and rule.output is not None
        }
        old_labels = [rule.label for rule in old_rules.values() if rule.label]
        routes = [self._route(flow, allowed.path, old_labels) for allowed in paths]
        is_filtered = self.has_queues and not all(route.label for route in routes)
        ends = self._match_ends(flow, selector, is_filtered=is_filtered)

        subflows = {}
        subflow_routes = {}
        for number, route, allowed in zip(_number_subflows(routes, old_rules), routes, paths, strict=True):
            meter = None
            if self._metered:
                meter = self._choose_meter_key(flow, dpid, old_rules.get(number))
                self._add_meter(meter, flow, allowed.ceiling, selector)
            subflows[number] = Subflow(number, allowed.path, meter, allowed.ceiling, allowed.group_ceiling)
            subflow_routes[number] = route
        numbers = tuple(sorted(subflows))

        for priority, match, number in flow_matches(in_port, ends, selector, fragments, numbers or (0,)):
            key = RuleKey(dpid, priority, match)
            if subflows:
                output, label = subflow_routes[number]
                meter = subflows[number].meter
                rule = Rule(key, cookie + number, output, label, meter[1] if meter else None)
            else:
                rule = Rule(key, cookie)
            self.rules.append(overlaid(rule) if self._fabric.forwarding == "existing" else rule)
        return tuple([subflows[number] for number in numbers])

    def _match_ends(self, flow: Flow, selector: Selector, *, is_filtered: bool) -> tuple[AddressMatch, ...]:
        """Return a flow's `address_matches`, and protect them if ports' filters repeat them."""
        key = (flow.src, flow.dst, selector.src, selector.dst, is_filtered)
        if key not in self._ends:
            ends = address_matches(self._fabric, flow.src, flow.dst, selector, is_filtered=is_filtered)
            if not ends:
                cause = f"{flow.src} and {flow.dst} have no addresses that it could match"
                raise AllocationError(cause, subject=Subject("flow", flow.name))
            if is_filtered:
                self.protected.update((flow.src, match) for match in ends)
            self._ends[key] = ends
        return self._ends[key]

    def _route(self, flow: Flow, path: PathRate, old_labels: Sequence[str]) -> _Route:
        """Return the route for a path. Without queues, all flows on one path to one host share a label."""
        if self._fabric.forwarding == "existing":
            return _Route(HAND_BACK)
        if not self._fabric.may_label(flow.src, flow.dst, path.arcs):
            return _Route(NORMAL)
        key = (path.arcs, flow.dst)
        if key not in self._paths:
            self._paths[key] = _labelled_path(self._fabric, path.arcs, flow.dst)
        labelled = self._paths[key]
        matched: str | Block
        if self.has_queues:
            label = self._labels.own(labelled.cookie, old_labels)
            matched = block_of(label)
        else:
            label = matched = self._labels.shared(labelled.cookie)
        if matched not in self._forwarded:
            self._forwarded.add(matched)
            self.rules += _label_rules(matched, labelled)
        return _Route(labelled.exits[0][1], label)

    def _choose_meter_key(self, flow: Flow, dpid: int, old_rule: Rule | None) -> MeterKey:
        """Return the key of the meter that a subflow's installed rule has, or else a free one."""
        old_key = old_rule.meter_key if old_rule else None
        if old_key and old_key in self._installed.meters:
            return old_key
        for meter_id in self._untried_meter_ids[dpid]:
            if (dpid, meter_id) not in self._installed.meters:
                return dpid, meter_id
        cause = f"its switch would need more than {len(METER_IDS)} meters"
        raise AllocationError(cause, subject=Subject("flow", flow.name))

    def _add_meter(self, key: MeterKey, flow: Flow, mbps: float, selector: Selector) -> None:
        shaped = self._enforce != "meter"
        # A meter takes whole kbit/s. With a queue behind it, round up, so that the queue sets the exact rate.
        rate = math.ceil(mbps * KBIT_PER_MBIT - _ROUNDING_ERROR) if shaped else kbps(mbps)
        if rate * max(1, selector.burst) >= _METER_FIELD_LIMIT:
            raise AllocationError(f"{mbps:g} Mbit/s is more than a meter can hold", subject=Subject("flow", flow.name))
        min_burst = math.ceil(selector.min_burst_frames * selector.frame / BYTES_PER_KBIT)
        burst = max(math.ceil(rate * selector.burst), min_burst)
        if shaped and selector.protocol in (None, "tcp"):
            burst = max(burst, _MIN_TCP_BURST)
        self.meters[key] = Meter(key, rate, burst)
        self.uses[key] = MeterUse(flow.name, min_burst)


def _number_subflows(routes: Sequence[_Route], old_rules: Mapping[int, Rule]) -> list[int]:
    """Number a flow's routes. One that is installed keeps its number, and the others get the lowest free ones."""
    old_numbers = {(rule.output, rule.label): number for number, rule in old_rules.items()}
    kept = [old_numbers.pop(route, None) for route in routes]
    free = (number for number in count() if number not in kept)
    return [next(free) if number is None else number for number in kept]


def _labelled_path(fabric: Fabric, arcs: tuple[int, ...], dst: str) -> _LabelledPath:
    exits = fabric.exits(arcs, dst)
    entries = tuple([fabric.ports[arc ^ 1] for arc in arcs])  # the reverse arc leaves where this one arrives
    return _LabelledPath(path_cookie(exits), entries, exits)


@lru_cache(maxsize=CACHE_SIZE)
def _label_rules(matched: str | Block, path: _LabelledPath) -> tuple[Rule, ...]:
    """Return the rules that forward one label, or a block of them, at each switch of a path after the first."""
    return tuple(
        Rule(RuleKey(dpid, LABEL_PRIORITY, (("eth_src", matched), ("in_port", in_port))), path.cookie, output)
        for (dpid, in_port), (_, output) in zip(path.entries, path.exits[1:], strict=True)
    )
