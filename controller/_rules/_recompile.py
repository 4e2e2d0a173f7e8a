"""Compiles only the flows that have changed, for when they are few among many.

Flows share nothing in the tables but labels, the rules for fragments and the room on links. So those that changed
are cut out of the allocation and out of the tables, and go through the usual compiler and `diff` by themselves.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from fairmeter._model import Ints, offsets_of
from fairmeter._problems import Allocation, FlowRate, Problem, Routing
from fairmeter.controller._delta import common_ends, differing
from fairmeter.controller._rules._compile import Subflow, compile_tables
from fairmeter.controller._rules._fabric import Fabric, Port, Selector
from fairmeter.controller._rules._matches import fragment_owners
from fairmeter.controller._rules._tables import LABEL, LANE, MAX_SUBFLOWS, Rule, Tables, flow_id


@dataclass(frozen=True)
class Compiled:
    """The `tables` that enforce an allocation with meters alone, and each flow's `subflows`.

    A subflow's rate is only as exact as its meter's: a change too small to move that is not compiled.
    """

    allocation: Allocation
    fabric: Fabric
    selectors: Mapping[str, Selector]
    tables: Tables
    subflows: Mapping[str, tuple[Subflow, ...]]

    def is_like(self, allocation: Allocation, fabric: Fabric) -> bool:
        """Whether another allocation can be compiled from this one."""
        own = self.allocation
        return (self.fabric, own.metered, own.problem.network) == (
            fabric,
            allocation.metered,
            allocation.problem.network,
        )

    def stands_in(self, installed: Tables) -> bool:
        """Whether some tables are still these, but for labels that nothing writes."""
        rules = dict(self.tables.rules)
        if len(installed.rules) < len(rules):
            written = {rule.label for rule in rules.values()}
            for rule in [rule for rule in rules.values() if LABEL <= rule.cookie < LANE]:
                if _label_of(rule) not in written and rule.key not in installed.rules:
                    del rules[rule.key]
        return rules == installed.rules and self.tables.meters == installed.meters


@dataclass(frozen=True)
class Patch:
    """The part of the tables that the `changed` flows have, before and after, and all flows' `subflows`.

    Both parts hold every rule that is not a subflow's. `others` are the rules of the subflows that stay.
    """

    old: Tables
    new: Tables
    changed: tuple[FlowRate, ...]
    subflows: dict[str, tuple[Subflow, ...]]
    others: list[Rule]

    @property
    def moves_traffic(self) -> bool:
        """Whether the order of the changes may depend on the `room` on the links."""
        return bool(self.old.meters) and not self.new.rules.items() <= self.old.rules.items()

    def applied_to(self, tables: Tables) -> Tables:
        """The whole of the new tables, without the `uses` of the meters that stay."""
        rules, meters = dict(tables.rules), dict(tables.meters)
        for key in self.old.rules.keys() - self.new.rules.keys():
            del rules[key]
        for meter in self.old.meters.keys() - self.new.meters.keys():
            del meters[meter]
        rules.update(self.new.rules)
        meters.update(self.new.meters)
        return replace(self.new, rules=rules, meters=meters)

    def room(self, tables: Tables, limits: Mapping[Port, float]) -> dict[Port, float]:
        """What the flows that stay leave of each port's limit."""
        rates: dict[tuple[int, int | None, str | None], int] = defaultdict(int)
        for rule in {rule.cookie: rule for rule in self.others if rule.meter}.values():  # one for each subflow
            dpid = rule.key.dpid
            rates[dpid, rule.output, rule.label] += tables.meters[dpid, rule.meter or 0].rate
        loads: Counter[tuple[int, int | None]] = Counter()
        for (dpid, output, label), rate in rates.items():
            for port in [(dpid, output), *((hop.key.dpid, hop.output) for hop in self.old.by_label.get(label, ()))]:
                loads[port] += rate
        return {port: limit - loads[port] for port, limit in limits.items()}


def recompile(before: Compiled, allocation: Allocation, selectors: Mapping[str, Selector]) -> Patch:
    """What changes with an allocation that `before` `is_like`."""
    was = _old_positions(before, allocation, selectors)
    unclaimed = np.bincount(was + 1, minlength=len(before.subflows) + 1)[1:] == 0
    changed = _changed(before.allocation, allocation, was)
    # Fragments can change hands only among flows with the same ends as one that has changed.
    old_ends, ends = _ends(before.allocation), _ends(allocation)
    touched = np.concatenate([old_ends[unclaimed], ends[changed]])
    owned = fragment_owners(before.allocation, before.selectors, np.flatnonzero(np.isin(old_ends, touched)).tolist())
    near = np.flatnonzero(np.isin(ends, touched)).tolist()
    fragments, flows = fragment_owners(allocation, selectors, near), allocation.problem.flows
    heirs = [number for number in near if fragments.get(name := flows[number].name) != owned.get(name)]
    part = _part(allocation, np.union1d(changed, np.array(heirs, np.intp)))
    gone = [before.allocation.problem.flows[number].name for number in np.flatnonzero(unclaimed).tolist()]
    ids = {flow_id(name) // MAX_SUBFLOWS for name in (*part.problem.index, *gone)}
    ours: list[Rule] = []
    others: list[Rule] = []
    for rule in before.tables.rules.values():
        (ours if rule.cookie < LANE or rule.cookie // MAX_SUBFLOWS in ids else others).append(rule)
    meters = before.tables.meters
    old = Tables({rule.key: rule for rule in ours}, {key: meters[key] for rule in ours if (key := rule.meter_key)})
    # The compiler must see every meter, to keep clear of their ids.
    new, own_subflows = compile_tables(part, before.fabric, selectors, replace(old, meters=meters), fragments=fragments)
    shared = {rule.key: rule for label in {rule.label for rule in others} for rule in old.by_label.get(label, ())}
    subflows = {**before.subflows, **own_subflows}
    for name in set(gone) - own_subflows.keys():
        del subflows[name]
    return Patch(old, replace(new, rules={**shared, **new.rules}), part.flows, subflows, others)


def _ends(allocation: Allocation) -> Ints:
    """A number for each flow's first and last switch."""
    first, last = allocation.problem.terminals
    ends: Ints = first * len(allocation.problem.network.switches) + last
    return ends


def _label_of(rule: Rule) -> object:
    return dict(rule.key.match)["eth_src"]


def _old_positions(before: Compiled, allocation: Allocation, selectors: Mapping[str, Selector]) -> Ints:
    """Where each flow was among those before, or -1 if it is new or may be of other packets."""
    old, new = before.allocation.problem.flows, allocation.problem.flows
    head, tail = common_ends(old, new)
    between = {flow.name: number for number, flow in enumerate(old[head : len(old) - tail], head)}
    was = np.arange(len(new))
    was[len(new) - tail :] += len(old) - len(new)
    narrowed = set(chain(*differing(before.selectors, selectors)))
    for number, flow in enumerate(new[head : len(new) - tail], head):
        place = between.get(flow.name, -1)
        same = place >= 0 and (old[place].src, old[place].dst) == (flow.src, flow.dst)
        was[number] = place if same and flow.name not in narrowed else -1
    for name in narrowed.difference(between, (flow.name for flow in new[head : len(new) - tail])):
        if name in allocation.problem.index:
            was[allocation.problem.index[name]] = -1
    return was


def _changed(old: Allocation, new: Allocation, was: Ints) -> Ints:
    """The positions of the flows that are new, or have other paths or meters."""
    if not old.problem.flows:
        return np.arange(len(was))
    same = (was >= 0) & (np.rint(old.rates[was] * 1000) == np.rint(new.rates * 1000))

    # Each step keeps the flows that still agree, so that the next can set their paths, then their arcs, side by side.
    old_paths, new_paths = _path_offsets(old), _path_offsets(new)
    same &= np.diff(old_paths)[was] == np.diff(new_paths)
    theirs, ours = _spans(old_paths, was[same]), _spans(new_paths, np.flatnonzero(same))
    agree = np.rint(old.path_rates[theirs] * 1000) == np.rint(new.path_rates[ours] * 1000)
    agree &= np.diff(old.routing.offsets)[theirs] == np.diff(new.routing.offsets)[ours]
    same[new.routing.owners[ours[~agree]]] = False
    theirs, ours = theirs[agree], ours[agree]
    turns = old.routing.arcs[_spans(old.routing.offsets, theirs)] != new.routing.arcs[_spans(new.routing.offsets, ours)]
    same[new.routing.owners[ours.repeat(np.diff(new.routing.offsets)[ours])[turns]]] = False
    return np.flatnonzero(~same)


def _part(allocation: Allocation, flows: Ints) -> Allocation:
    """The allocation of some flows alone."""
    problem, routing, offsets = allocation.problem, allocation.routing, _path_offsets(allocation)
    paths = _spans(offsets, flows)
    part = Routing(
        Problem(problem.network, tuple(problem.flows[number] for number in flows.tolist())),
        np.arange(len(flows)).repeat(np.diff(offsets)[flows]),
        offsets_of(np.diff(routing.offsets)[paths]),
        routing.arcs[_spans(routing.offsets, paths)],
    )
    return Allocation(part, allocation.path_rates[paths], metered=allocation.metered)


def _path_offsets(allocation: Allocation) -> Ints:
    return offsets_of(np.bincount(allocation.routing.owners, minlength=len(allocation.problem.flows)))


def _spans(offsets: Ints, chosen: Ints) -> Ints:
    """The positions from `offsets[i]` up to `offsets[i + 1]`, for each `i` that is chosen."""
    lengths = np.diff(offsets)[chosen]
    shifts: Ints = offsets[chosen] - offsets_of(lengths)[:-1]
    return np.arange(lengths.sum(), dtype=np.intp) + shifts.repeat(lengths)
