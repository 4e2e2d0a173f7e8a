"""Plans the update from one set of tables to another, in an order that is safe all the way.

`diff` puts the changes in stages. Those of one stage may take effect in any order between switches, and a barrier
follows each stage. No state on the way has a loop, a black hole or an overloaded link:

1. new labels and meters are added, meters that fall are lowered, flows that left are removed, and counters change;
2. flows are pointed at their new paths, in waves, each as soon as its new links have room;
3. meters that rise are raised, and those no longer used are deleted.

Best-effort rules change beside these, a stage for each hop, nearest to their host first. Links leave the spanning
tree before others join it. Labels that are no longer written are returned apart, to be deleted once their packets have
arrived.

If a switch is disconnected or has refused something, `hold` first cuts the wanted tables down to what can be had.
A flow that cannot be changed safely is *held*: it keeps exactly the rules and meters that it has.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from itertools import zip_longest
from typing import Literal, NamedTuple

from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import (
    BEST_EFFORT,
    COUNTER,
    LABEL,
    Match,
    Meter,
    MeterKey,
    Rule,
    RuleKey,
    Tables,
)

_Usage = Mapping[MeterKey, Set[Port]]  # the ports that each meter's traffic leaves by
_FlowLoads = Mapping[int, Mapping[Port, int]]  # kbit/s, by `flow_id` and port


class Change(NamedTuple):
    """One message to one switch. Adding a rule replaces one with the same key."""

    action: Literal["add", "modify", "delete"]
    entry: Rule | Meter

    @property
    def dpid(self) -> int:
        """The switch that it goes to."""
        return self.entry.key[0]


class Update(NamedTuple):
    """The `stages` of an update, and its `garbage`: the deletions of labels, which must wait."""

    stages: list[list[Change]]
    garbage: list[Change]


class _Wave(NamedTuple):
    """Flows that move to their new paths together, after some meters have been halved."""

    flows: Sequence[int]
    halved: Sequence[MeterKey] = ()


def diff(installed: Tables, wanted: Tables, limits: Mapping[Port, float]) -> Update:
    """Plan the update from `installed` to `wanted`. `limits` is what each port can send, in kbit/s."""
    additions = [Change("add", rule) for key, rule in wanted.rules.items() if installed.rules.get(key) != rule]
    deletions = [Change("delete", rule) for key, rule in installed.rules.items() if key not in wanted.rules]
    new_labels = []
    garbage = []
    departures = []
    counting = []
    moves: dict[int, list[Change]] = defaultdict(list)  # by `flow_id`
    best_effort: dict[float, list[Change]] = defaultdict(list)  # by stage
    for change in additions + deletions:
        rule = change.entry
        assert isinstance(rule, Rule)
        if rule.kind == BEST_EFFORT:
            best_effort[_best_effort_stage(rule, installed, wanted)].append(change)
        elif rule.kind == COUNTER:
            counting.append(change)
        elif rule.kind == LABEL and change.action == "add":
            new_labels.append(change)
        elif rule.kind == LABEL:
            garbage.append(change)
        elif rule.flow in wanted.by_flow:
            moves[rule.flow].append(change)
        else:
            departures.append(change)

    meters = dict(installed.meters)  # as they are after the stages so far

    def set_meter(meter: Meter) -> Change:
        action: Literal["add", "modify"] = "modify" if meter.key in meters else "add"
        meters[meter.key] = meter
        return Change(action, meter)

    new_or_lower = [meter for key, meter in wanted.meters.items() if key not in meters or meter.rate < meters[key].rate]
    flow_stages = [[*new_labels, *map(set_meter, new_or_lower), *departures, *counting]]
    for wave in _waves(installed, wanted, meters, list(moves), limits):
        flow_stages.append([set_meter(_halve(meters[key])) for key in wave.halved])
        flow_stages.append([change for flow in wave.flows for change in moves[flow]])
    raised = [set_meter(meter) for key, meter in wanted.meters.items() if meters[key] != meter]
    unused = [Change("delete", meter) for key, meter in installed.meters.items() if key not in wanted.meters]
    flow_stages.append(raised + unused)

    best_effort_stages = [[], *(best_effort[stage] for stage in sorted(best_effort))]
    return Update(_side_by_side([stage for stage in flow_stages if stage], best_effort_stages), garbage)


def _best_effort_stage(rule: Rule, installed: Tables, wanted: Tables) -> float:
    """Return the stage at which a best-effort rule is added, or deleted if it is not wanted."""
    if not installed.rules:
        return 0  # there is no old tree to form a loop with
    if rule.key in wanted.stages:
        return wanted.stages[rule.key]
    if rule.key.matches_whole_port:
        return 0  # a port is blocked before any other opens
    return math.inf  # when other rules have taken over


def _halve(meter: Meter) -> Meter:
    return meter._replace(rate=max(1, meter.rate // 2))


def _side_by_side(one: Sequence[list[Change]], other: Sequence[list[Change]]) -> list[list[Change]]:
    """Merge two independent sequences of stages, and drop the empty stages."""
    nothing: list[Change] = []
    merged = [left + right for left, right in zip_longest(one, other, fillvalue=nothing)]
    return [stage for stage in merged if stage]


def _port_loads(usage: _Usage, meters: Mapping[MeterKey, Meter]) -> dict[Port, int]:
    """Return what each port sends, in kbit/s, if every meter passes all that it may."""
    loads: dict[Port, int] = defaultdict(int)
    for key, ports in usage.items():
        rate = meters[key].rate if key in meters else 0
        for port in ports:
            loads[port] += rate
    return loads


def _waves(
    installed: Tables,
    wanted: Tables,
    meters: Mapping[MeterKey, Meter],
    flows: list[int],
    limits: Mapping[Port, float],
) -> Iterator[_Wave]:
    """Order the moves of some `flows`, so that each goes as soon as its new ports have room at these `meters`.

    Flows that each wait for room that another holds, as in a swap between two full links, all move at half their
    rate: half of the old load and half of the new always fit together.
    """
    if not flows or not installed.meters:
        yield _Wave(flows)
        return
    staying = [rule for flow, rules in installed.by_flow.items() if flow in wanted.by_flow for rule in rules]
    loads = Counter(_port_loads(installed.ports_used(staying), meters))
    old = {flow: installed.ports_used(installed.by_flow.get(flow, ())) for flow in flows}
    new = {flow: wanted.ports_used(wanted.by_flow[flow]) for flow in flows}

    def loads_beyond(usage: _Usage, other: _Usage) -> dict[Port, int]:
        return _port_loads({key: ports - other.get(key, set()) for key, ports in usage.items()}, meters)

    while flows:
        moving = []
        waiting = []
        for flow in flows:
            extra = loads_beyond(new[flow], old[flow])
            if all(loads[port] + rate <= limits.get(port, math.inf) for port, rate in extra.items()):
                loads.update(extra)
                moving.append(flow)
            else:
                waiting.append(flow)
        if not moving:
            deadlocked = {key for flow in waiting for key in (*old[flow], *new[flow])}
            yield _Wave(waiting, halved=sorted(deadlocked & meters.keys()))
            return
        yield _Wave(moving)
        for flow in moving:
            loads.subtract(loads_beyond(old[flow], new[flow]))
        flows = waiting


def entries_of(tables: Tables, flow: int) -> Iterator[Rule | Meter]:
    """Yield the rules of the flow with this `flow_id`, and the meters and label rules that they use."""
    for rule in tables.by_flow.get(flow, ()):
        yield rule
        yield from tables.label_rules(rule.label)
        if rule.meter_key and rule.meter_key in tables.meters:
            yield tables.meters[rule.meter_key]


def hold(
    installed: Tables, wanted: Tables, refused: Set[int], frozen: Set[int], limits: Mapping[Port, float]
) -> tuple[Tables, set[int]]:
    """Cut `wanted` down to what can be had. Returns those tables, and the `flow_id` of each flow that is held.

    Flows that wait for room that a held flow has not given up are held too.

    Args:
        refused: the flows that a switch has refused to change.
        frozen: the datapath ids of the switches that cannot be changed.
        limits: what each port can send, in kbit/s.
    """
    held = set(refused)
    for flow in wanted.by_flow.keys() | installed.by_flow.keys():
        if _switches_to_change(installed, wanted, flow) & frozen:
            held.add(flow)
    old_loads = _flow_loads(installed)
    new_loads = _flow_loads(wanted)
    while True:
        blocked = _blocked_flows(held, old_loads, new_loads, limits)
        if blocked <= held:
            return _merge(installed, wanted, held, frozen), held
        held |= blocked


def _switches_to_change(installed: Tables, wanted: Tables, flow: int) -> set[int]:
    """Return the datapath ids of the switches that a flow's update cannot do without."""
    old = set(entries_of(installed, flow))
    new = set(entries_of(wanted, flow))
    dpids = set()
    for entry in new - old:
        is_shared_label = isinstance(entry, Rule) and installed.rules.get(entry.key) == entry
        if not is_shared_label:
            dpids.add(entry.key[0])
    for entry in old - new:
        if isinstance(entry, Meter) or entry.kind != LABEL:  # an unused label does no harm
            dpids.add(entry.key[0])
    return dpids


def _flow_loads(tables: Tables) -> _FlowLoads:
    return {flow: _port_loads(tables.ports_used(rules), tables.meters) for flow, rules in tables.by_flow.items()}


def _blocked_flows(held: Set[int], old: _FlowLoads, new: _FlowLoads, limits: Mapping[Port, float]) -> set[int]:
    """Return the flows that would grow on a port which is overloaded because `held` flows keep their old loads."""
    totals: Counter[Port] = Counter()
    for flow in held | new.keys():
        totals.update(old.get(flow, {}) if flow in held else new[flow])
    # Meters round to whole kbit/s, so what is wanted may itself be a little above a limit. That is not counted.
    overloaded = set()
    for flow in held:
        for port, rate in old.get(flow, {}).items():
            keeps_too_much = rate > new.get(flow, {}).get(port, 0)
            if keeps_too_much and totals[port] > limits.get(port, math.inf):
                overloaded.add(port)
    return {
        flow
        for flow, loads in new.items()
        if any(loads[port] > old.get(flow, {}).get(port, 0) for port in overloaded & loads.keys())
    }


def _merge(installed: Tables, wanted: Tables, held: Set[int], frozen: Set[int]) -> Tables:
    """Take the held flows and the frozen switches from `installed`, and all else from `wanted`."""
    entries = [
        *(entry for flow in wanted.by_flow.keys() - held for entry in entries_of(wanted, flow)),
        *(entry for flow in held for entry in entries_of(installed, flow)),
        *_safe_trees(installed, wanted, frozen),
    ]
    entries = [entry for entry in entries if entry.key[0] not in frozen]
    entries += [rule for rule in installed.rules.values() if rule.key.dpid in frozen]
    entries += [meter for meter in installed.meters.values() if meter.key[0] in frozen]
    if frozen:  # a disconnected switch may be writing any of the labels
        entries += [rule for rules in installed.by_label.values() for rule in rules]
    rules = {entry.key: entry for entry in entries if isinstance(entry, Rule)}
    meters = {entry.key: entry for entry in entries if isinstance(entry, Meter)}
    return Tables(rules, meters, wanted.stages, wanted.uses)


def _safe_trees(installed: Tables, wanted: Tables, frozen: Set[int]) -> Iterator[Rule]:
    """Yield the best-effort rules. A tree that could only be rerouted in part stays as it is, or it might loop."""
    old_trees = _trees(installed)
    new_trees = _trees(wanted)
    for match in old_trees.keys() | new_trees.keys():
        old = old_trees.get(match, {})
        new = new_trees.get(match, {})
        needs_frozen_switch = any(key.dpid in frozen and old.get(key) != rule for key, rule in new.items())
        is_rerouted = any(old[key] != new[key] for key in old.keys() & new.keys())
        yield from (old if needs_frozen_switch and is_rerouted else new).values()


def _trees(tables: Tables) -> dict[Match, dict[RuleKey, Rule]]:
    """Group the best-effort rules by their match. Those of the spanning tree all go under the empty one."""
    trees: dict[Match, dict[RuleKey, Rule]] = defaultdict(dict)
    for key, rule in tables.rules.items():
        if rule.kind == BEST_EFFORT:
            trees[() if key.matches_whole_port else key.match][key] = rule
    return trees
