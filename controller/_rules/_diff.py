"""The changes that turn one set of tables into another, in an order that is safe all the way.

Changes come in stages. Those of one stage may take effect in any order between switches, and a barrier
follows each stage. No state on the way has a loop, a black hole or an overloaded link:

1. new labels and meters are added, meters that fall are lowered, and flows that left are removed;
2. flows are pointed at their new paths, in waves, each as soon as its new links have room;
3. meters that rise are raised, and those no longer used are deleted.

Best-effort rules change beside these, a stage for each hop, nearest to their host first. Links leave the spanning
tree before others join it.
Labels that are no longer written are returned apart, to be deleted once their packets have arrived.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from itertools import zip_longest
from typing import Literal, NamedTuple

from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import BEST_EFFORT, LABEL, Match, Meter, MeterKey, Rule, RuleKey, Tables

Usage = dict[MeterKey, set[Port]]


class Change(NamedTuple):
    """One message to one switch. Adding a rule replaces one with the same key."""

    action: Literal["add", "modify", "delete"]
    entry: Rule | Meter

    @property
    def dpid(self) -> int:
        """The switch that it goes to."""
        return self.entry.key[0]


class Update(NamedTuple):
    """The stages of an update, and the deletions of labels that must wait."""

    stages: list[list[Change]]
    garbage: list[Change]


def diff(installed: Tables, wanted: Tables, limits: Mapping[Port, float]) -> Update:
    """The update from `installed` to `wanted`. `limits` is what each port can send, in kbit/s."""
    fresh = [rule for key, rule in wanted.rules.items() if installed.rules.get(key) != rule]
    stale = [rule for key, rule in installed.rules.items() if key not in wanted.rules]
    meters = dict(installed.meters)  # as they stand after the stages so far

    def set_meter(meter: Meter) -> Change:
        action: Literal["add", "modify"] = "modify" if meter.key in meters else "add"
        meters[meter.key] = meter
        return Change(action, meter)

    first = [Change("add", rule) for rule in fresh if rule.kind == LABEL]
    first += [
        set_meter(meter) for key, meter in wanted.meters.items() if key not in meters or meter.rate < meters[key].rate
    ]
    moves: dict[int, list[Change]] = defaultdict(list)
    best_effort: dict[float, list[Change]] = defaultdict(list)
    garbage = []
    for rule in fresh + stale:
        change = Change("add" if rule.key in wanted.rules else "delete", rule)
        if rule.kind == BEST_EFFORT:
            # With nothing installed there is no old tree to form a loop with.
            best_effort[wanted.depths.get(rule.key, _removal_stage(rule)) if installed.rules else 0].append(change)
        elif rule.kind != LABEL:
            (moves[rule.flow] if rule.flow in wanted.by_flow else first).append(change)
        elif change.action == "delete":
            garbage.append(change)

    stages = [first]
    for throttled, flows in _waves(installed, wanted, meters, list(moves), limits):
        stages.append([set_meter(meters[key]._replace(rate=max(1, meters[key].rate // 2))) for key in throttled])
        stages.append([change for flow in flows for change in moves[flow]])
    stages.append(
        [set_meter(meter) for key, meter in wanted.meters.items() if meters[key] != meter]
        + [Change("delete", meter) for key, meter in installed.meters.items() if key not in wanted.meters]
    )
    trees = [[], *(best_effort[depth] for depth in sorted(best_effort))]
    nothing: list[Change] = []
    together = (own + tree for own, tree in zip_longest(filter(None, stages), trees, fillvalue=nothing))
    return Update([stage for stage in together if stage], garbage)


def _removal_stage(rule: Rule) -> float:
    """A port is closed before any other opens. Other best-effort rules go last, when others have taken over."""
    return 0 if rule.key.is_of_a_port else math.inf


def port_loads(usage: Usage, meters: Mapping[MeterKey, Meter]) -> Counter[Port]:
    """What each port sends, in kbit/s, if every meter passes all that it may."""
    loads: Counter[Port] = Counter()
    for key, ports in usage.items():
        for port in ports:
            loads[port] += meters[key].rate if key in meters else 0
    return loads


def _waves(
    installed: Tables,
    wanted: Tables,
    meters: Mapping[MeterKey, Meter],
    flows: list[int],
    limits: Mapping[Port, float],
) -> Iterator[tuple[list[MeterKey], list[int]]]:
    """Groups of flows that can move together, each after halving the meters that come with it.

    Flows that each wait for room that another holds, as in a swap between two full links, all move at half
    their rate: half of the old load and half of the new always fit together.
    """
    if not flows or not installed.meters:
        yield [], flows
        return
    old = {flow: installed.ports_used(rules) for flow, rules in installed.by_flow.items() if flow in wanted.by_flow}
    new = {flow: wanted.ports_used(wanted.by_flow[flow]) for flow in flows}
    loads = port_loads({key: ports for usage in old.values() for key, ports in usage.items()}, meters)

    def beyond(usage: Usage, other: Usage) -> Counter[Port]:
        return port_loads({key: ports - other.get(key, set()) for key, ports in usage.items()}, meters)

    while flows:
        going, waiting = [], []
        for flow in flows:
            extra = beyond(new[flow], old.get(flow, {}))
            if all(port not in limits or loads[port] + rate <= limits[port] for port, rate in extra.items()):
                loads.update(extra)
                going.append(flow)
            else:
                waiting.append(flow)
        if not going:
            stuck = {key for flow in flows for key in (*old.get(flow, ()), *new[flow])}
            yield sorted(stuck & meters.keys()), flows
            return
        yield [], going
        for flow in going:
            loads.subtract(beyond(old.get(flow, {}), new[flow]))
        flows = waiting


def entries_of(tables: Tables, flow: int) -> Iterator[Rule | Meter]:
    """A flow's rules, and the meters and labels that they use."""
    for rule in tables.by_flow.get(flow, ()):
        yield rule
        yield from tables.by_label.get(rule.label, ())
        if rule.meter_key and rule.meter_key in tables.meters:
            yield tables.meters[rule.meter_key]


def hold(
    installed: Tables, wanted: Tables, refused: Set[int], away: Set[int], limits: Mapping[Port, float]
) -> tuple[Tables, set[int]]:
    """As much of `wanted` as can be had without the `away` switches and the `refused` flows, and the flows held.

    Flows that wait for room that a held flow has not given up are held too.
    """
    held = set(refused)
    for flow in wanted.by_flow.keys() | installed.by_flow.keys():
        old, new = set(entries_of(installed, flow)), set(entries_of(wanted, flow))
        needed = (new - old) | {entry for entry in old - new if isinstance(entry, Meter) or entry.kind != LABEL}
        if any(entry.key[0] in away and not _is_in(installed, entry, new) for entry in needed):
            held.add(flow)
    old_loads, new_loads = _loads(installed), _loads(wanted)
    while True:
        loads: dict[Port, float] = defaultdict(float)
        for flow in held | new_loads.keys():
            for port, rate in (old_loads if flow in held else new_loads).get(flow, {}).items():
                loads[port] += rate
        # Meters round to whole kbit/s, so what is wanted may itself be a little above a limit.
        crowded = {
            port
            for flow in held
            for port, rate in old_loads.get(flow, {}).items()
            if loads[port] > limits.get(port, loads[port]) and rate > new_loads.get(flow, {}).get(port, 0)
        }
        growing = {
            flow
            for flow, own in new_loads.items()
            if any(own[port] > old_loads.get(flow, {}).get(port, 0) for port in crowded & own.keys())
        }
        if growing <= held:
            return _merge(installed, wanted, held, away), held
        held |= growing


def _loads(tables: Tables) -> dict[int, dict[Port, int]]:
    return {flow: port_loads(tables.ports_used(rules), tables.meters) for flow, rules in tables.by_flow.items()}


def _is_in(installed: Tables, entry: Rule | Meter, new: Set[Rule | Meter]) -> bool:
    """Whether an entry is a label that is wanted and already there, for another flow."""
    return isinstance(entry, Rule) and entry in new and installed.rules.get(entry.key) == entry


def _merge(installed: Tables, wanted: Tables, held: Set[int], away: Set[int]) -> Tables:
    entries = [
        *(entry for flow in wanted.by_flow.keys() - held for entry in entries_of(wanted, flow)),
        *(entry for flow in held for entry in entries_of(installed, flow)),
        *_trees(installed, wanted, away),
    ]
    entries = [entry for entry in entries if entry.key[0] not in away]
    entries += [rule for rule in installed.rules.values() if rule.key.dpid in away]
    entries += [meter for meter in installed.meters.values() if meter.key[0] in away]
    if away:  # an absent switch may be writing any of the labels
        entries += [rule for rules in installed.by_label.values() for rule in rules]
    rules = {entry.key: entry for entry in entries if isinstance(entry, Rule)}
    meters = {entry.key: entry for entry in entries if isinstance(entry, Meter)}
    return Tables(rules, meters, wanted.depths, wanted.uses)


def _trees(installed: Tables, wanted: Tables, away: Set[int]) -> Iterator[Rule]:
    """The best-effort rules. A tree that could only be changed in part stays as it is, lest it loop."""
    old: dict[Match, dict[RuleKey, Rule]] = defaultdict(dict)
    new: dict[Match, dict[RuleKey, Rule]] = defaultdict(dict)
    for trees, tables in ((old, installed), (new, wanted)):
        for key, rule in tables.rules.items():
            if rule.kind == BEST_EFFORT:
                trees[() if key.is_of_a_port else key.match][key] = rule
    for match in old.keys() | new.keys():
        stuck = any(key.dpid in away and old[match].get(key) != rule for key, rule in new[match].items())
        turns = any(new[match].get(key, rule) != rule for key, rule in old[match].items())
        yield from (old if stuck and turns else new)[match].values()
