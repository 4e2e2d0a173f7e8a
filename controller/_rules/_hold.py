"""What can be installed when a switch is away or has refused something.

A flow that cannot be changed safely is *held*: it keeps exactly the rules and meters that it has.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set

from fairmeter.controller._rules._diff import port_loads
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import (
    BEST_EFFORT,
    LABEL,
    Match,
    Meter,
    Rule,
    RuleKey,
    Tables,
)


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
