"""Counts what some flows bring to their last switch, for when no other counter tells whose packets were lost.

That switch gets a copy of each of the flow's ingress rules, with a *counter*: a meter too fast to drop anything. A
meter is read exactly, where Open vSwitch updates a rule's own counters only twice a second. The copies forward as the
rules below them would, so they may come and go at any time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace

from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Fabric
from fairmeter.controller._rules._tables import (
    COUNTER,
    COUNTER_PRIORITY,
    HAND_BACK,
    METER_IDS,
    SUBFLOW,
    SUBFLOW_PRIORITY,
    Meter,
    MeterKey,
    Rule,
    RuleKey,
    Tables,
    flow_id,
)

_RATE = 400_000_000  # kbit/s
_BURST = 4_000_000  # kbit; in bits, older switches hold it in 32


def add_counters(
    wanted: Tables, installed: Tables, flows: Sequence[Flow], counted: Set[str], fabric: Fabric, frozen: Set[int]
) -> tuple[Tables, dict[int, MeterKey]]:
    """Add counters for the `counted` flows, except on the `frozen` switches and on those with no meter id left.

    All flows between the same hosts are counted with them, or a wider flow's copy would take a narrower one's packets.
    Returns the tables, and each counter by the cookie of its subflow.
    """
    ends = {(flow.src, flow.dst) for flow in flows if flow.name in counted}
    old_keys = {rule.cookie: rule.meter_key for rule in installed.rules.values() if rule.kind == COUNTER}
    rules = dict(wanted.rules)
    meters = dict(wanted.meters)
    counters: dict[int, MeterKey] = {}
    untried: dict[int, Iterator[int]] = defaultdict(lambda: iter(METER_IDS))

    def choose_key(dpid: int, cookie: int) -> MeterKey | None:
        old_key = old_keys.get(cookie)
        if old_key and old_key[0] == dpid and old_key in installed.meters and old_key not in meters:
            return old_key
        keys = ((dpid, meter_id) for meter_id in untried[dpid])
        return next((key for key in keys if key not in meters and key not in installed.meters), None)

    for flow in flows:
        dpid, _ = fabric.port_of(flow.dst)
        if (flow.src, flow.dst) not in ends or dpid in frozen:
            continue
        for rule in wanted.by_flow.get(flow_id(flow.name), ()):
            copies = list(_copies(rule, dpid, wanted, fabric))
            cookie = rule.cookie - SUBFLOW + COUNTER
            key = (counters.get(rule.cookie) or choose_key(dpid, cookie)) if copies else None
            if key is None:
                continue
            counters[rule.cookie] = key
            meters[key] = Meter(key, _RATE, _BURST)
            rules.update({copy: Rule(copy, cookie, output, meter=key[1]) for copy, output in copies})
    return replace(wanted, rules=rules, meters=meters), counters


def _copies(rule: Rule, dpid: int, tables: Tables, fabric: Fabric) -> Iterator[tuple[RuleKey, int | None]]:
    """Yield the key and the output of each rule that takes an ingress rule's packets at their last switch, `dpid`."""
    if rule.key.dpid == dpid:  # its own meter has counted them
        return
    fields = dict(rule.key.match)
    if rule.output == HAND_BACK:  # someone else's rules may bring them by any link
        for in_port in [number for switch, number in fabric.ports if switch == dpid]:
            match = tuple(sorted({**fields, "in_port": in_port}.items()))
            yield RuleKey(dpid, rule.key.priority, match), HAND_BACK
    for last in tables.label_rules(rule.label):
        if last.key.dpid == dpid:
            match = tuple(sorted({**fields, **dict(last.key.match), "eth_src": rule.label}.items()))
            yield RuleKey(dpid, rule.key.priority - SUBFLOW_PRIORITY + COUNTER_PRIORITY, match), last.output
