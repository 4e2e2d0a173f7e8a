"""Installs an allocation on the switches, or as much of it as they accept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import NamedTuple

from fairmeter._allocation import Allocation
from fairmeter.controller._intent import Intent
from fairmeter.controller._openflow._installer import Installer, Refusal
from fairmeter.controller._qdiscs._manager import QdiscManager
from fairmeter.controller._rules._compile import Subflow, compile_tables
from fairmeter.controller._rules._counting import add_counters
from fairmeter.controller._rules._diff import entries_of, hold
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import MeterKey, Tables, flow_id


class InstallReport(NamedTuple):
    """What `install_allocation` achieved."""

    subflows: dict[str, tuple[Subflow, ...]]  # as compiled, by flow name
    pending: tuple[str, ...]  # the flows that keep their old rules and meters
    errors: tuple[str, ...]
    disconnected: frozenset[int]  # datapath ids
    counters: Mapping[int, MeterKey]  # by the cookie of a subflow


def install_allocation(
    installer: Installer,
    qdiscs: QdiscManager,
    allocation: Allocation,
    intent: Intent,
    disconnected: Set[int],
    counted: Set[str] = frozenset(),
) -> InstallReport:
    """Compile an allocation, and bring the rules, meters and queues into line with it.

    If a switch refuses a change, the flows that need it are held as they are, and the rest is tried again.
    `disconnected` holds the datapath ids of the switches that cannot be reached, and `counted` names the flows to count
    at their last switch.
    """
    limits = _port_limits(intent)
    unreachable = set(disconnected)
    frozen = set(disconnected)  # the switches that are sent nothing more
    refused: set[int] = set()  # by `flow_id`
    errors: list[str] = []
    while True:
        installed = installer.installed
        wanted, subflows = compile_tables(allocation, intent.fabric, intent.selectors, installed, intent.enforce)
        pending: tuple[str, ...] = ()
        if refused or frozen:
            wanted, held = hold(installed, wanted, refused, frozen, limits)
            pending = tuple(name for name in subflows if flow_id(name) in held)
        counters: Mapping[int, MeterKey] = {}
        if counted:
            wanted, counters = add_counters(wanted, installed, intent.scenario.flows, counted, intent.fabric, frozen)

        queue_update = qdiscs.compile_update(intent, allocation, subflows, set(pending), wanted)
        qdiscs.installer.apply(queue_update.before)
        refusals = installer.install(installed, wanted, limits, qdiscs.queued)
        if not refusals:
            qdiscs.installer.apply(queue_update.after)
            qdiscs.installer.postpone(queue_update.garbage)
            distinct_errors = tuple(dict.fromkeys([*errors, *qdiscs.errors]))
            return InstallReport(subflows, pending, distinct_errors, frozenset(unreachable), counters)

        qdiscs.installer.postpone([])
        if counters:  # they may have taken the room that a flow needs, so try without them before holding any
            counted = frozenset()
            unreachable |= installer.read_switches({refusal.change.dpid for refusal in refusals})
            frozen |= unreachable
            continue
        users = _flows_by_entry(wanted, subflows)
        already_held = frozenset(refused)
        for refusal in refusals:
            names = users.get(refusal.change.entry.key, [])
            flows = {flow_id(name) for name in names}
            if refusal.reason:
                errors.append(_describe_refusal(refusal, names, intent))
                refused |= flows
            if not refusal.reason or flows <= already_held:  # holding more flows would not avoid it
                frozen.add(refusal.change.dpid)
        unreachable |= installer.read_switches({refusal.change.dpid for refusal in refusals})
        frozen |= unreachable


def _port_limits(intent: Intent) -> Mapping[Port, float]:
    """Return what the meters on each port may add up to during an update, in kbit/s."""
    if intent.enforce == "lend":
        return {}  # such meters add up to more than a link, and the queues keep the floors
    return intent.fabric.limits(intent.scenario.network)


def _flows_by_entry(tables: Tables, names: Iterable[str]) -> dict[object, list[str]]:
    """Map the key of each rule and meter to the names of the flows that need it."""
    users: dict[object, list[str]] = defaultdict(list)
    for name in names:
        for key in {entry.key for entry in entries_of(tables, flow_id(name))}:
            users[key].append(name)
    return users


def _describe_refusal(refusal: Refusal, flow_names: Sequence[str], intent: Intent) -> str:
    change = refusal.change
    switch = intent.fabric.names.get(change.dpid, hex(change.dpid))
    noun = type(change.entry).__name__.lower()
    message = f"switch {switch} did not {change.action} a {noun}: {refusal.reason}"
    if flow_names:
        return f"flow {', '.join(flow_names)}: {message}"
    return message
