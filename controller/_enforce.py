"""Puts an allocation on the switches, or as much of it as they will take."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from fairmeter._problems import Allocation
from fairmeter.controller._intent import Intent
from fairmeter.controller._queues import QdiscManager
from fairmeter.controller._rules import (
    Compiled,
    Patch,
    Port,
    Subflow,
    Tables,
    compile_tables,
    entries_of,
    flow_id,
    hold,
    recompile,
)
from fairmeter.controller._switches import Installer, Refusal


class InstallReport(NamedTuple):
    """Each flow's subflows; the flows that still stand as they did; the switches' errors; and the absent switches.

    If all is as it should be, `compiled` is what the next update can start from.
    """

    subflows: dict[str, tuple[Subflow, ...]]
    pending: tuple[str, ...]
    errors: tuple[str, ...]
    away: frozenset[int]
    compiled: Compiled | None = None


def enforce(
    installer: Installer,
    qdiscs: QdiscManager,
    allocation: Allocation,
    intent: Intent,
    away: Set[int],
    before: Compiled | None = None,
) -> InstallReport:
    """Install an allocation. What a switch refuses is left as it was, and so is what depends on it."""
    # Meters that lend add up to more than a link; it is the queues that keep the floors then.
    limits = {} if intent.enforce == "lend" else intent.fabric.limits(intent.scenario.network)
    if before and not away and (patch := _amend(installer, allocation, intent, before, limits)):
        return InstallReport(patch.subflows, (), (), frozenset(), _compiled(installer, allocation, intent, patch.subflows))
    absent, untouchable = set(away), set(away)
    refused: set[int] = set()
    errors: list[str] = []
    while True:
        installed = installer.installed
        wanted, subflows = compile_tables(allocation, intent.fabric, intent.selectors, installed, intent.enforce)
        held: Set[int] = set()
        if refused or untouchable:
            wanted, held = hold(installed, wanted, refused, untouchable, limits)
        pending = tuple(name for name in subflows if flow_id(name) in held) if held else ()
        queues = qdiscs.update(intent, allocation, subflows, set(pending), wanted)
        qdiscs.installer.apply(queues.before)
        refusals = installer.install(installed, wanted, limits, qdiscs.queued)
        if not refusals:
            qdiscs.installer.apply(queues.after)
            qdiscs.installer.postpone(queues.garbage)
            outcome = InstallReport(subflows, pending, tuple(dict.fromkeys([*errors, *qdiscs.errors])), frozenset(absent))
            if outcome.errors or untouchable or not _has_meters_alone(intent):
                return outcome
            return outcome._replace(compiled=_compiled(installer, allocation, intent, subflows))
        qdiscs.installer.postpone([])
        users, known = _users(wanted, list(subflows)), frozenset(refused)
        for refusal in refusals:
            names = users.get(refusal.change.entry.key, [])
            flows = set(map(flow_id, names))
            if refusal.reason:
                errors.append(_blame(refusal, names, intent))
                refused |= flows
            if not refusal.reason or flows <= known:  # holding flows does not avoid it
                untouchable.add(refusal.change.dpid)
        absent |= installer.read_switches({refusal.change.dpid for refusal in refusals})
        untouchable |= absent


def _has_meters_alone(intent: Intent) -> bool:
    """Queues, and a lab's senders, need the subflows' rates more exactly than meters do."""
    return intent.enforce == "meter" and not intent.shaped


def _amend(
    installer: Installer, allocation: Allocation, intent: Intent, before: Compiled, limits: Mapping[Port, float]
) -> Patch | None:
    """Install only the flows that have changed. None if it takes more than that."""
    installed = installer.installed
    if not (_has_meters_alone(intent) and before.is_like(allocation, intent.fabric) and before.stands_in(installed)):
        return None
    patch = recompile(replace(before, tables=installed), allocation, intent.selectors)
    room = patch.room(installed, limits) if patch.moves_traffic else {}
    return None if installer.install(patch.old, patch.new, room) else patch


def _compiled(
    installer: Installer, allocation: Allocation, intent: Intent, subflows: Mapping[str, tuple[Subflow, ...]]
) -> Compiled:
    return Compiled(allocation, intent.fabric, intent.selectors, installer.installed, subflows)


def _users(tables: Tables, names: list[str]) -> dict[object, list[str]]:
    """The flows that need each rule and meter, by its key."""
    users: dict[object, list[str]] = {}
    for name in names:
        for key in {entry.key for entry in entries_of(tables, flow_id(name))}:
            users.setdefault(key, []).append(name)
    return users


def _blame(refusal: Refusal, names: list[str], intent: Intent) -> str:
    change = refusal.change
    switch = intent.fabric.names.get(change.dpid, f"{change.dpid:#x}")
    what = f"{change.action} a {type(change.entry).__name__.lower()}"
    return f"{'flow ' + ', '.join(names) + ': ' if names else ''}switch {switch} did not {what}: {refusal.reason}"
