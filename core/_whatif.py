"""What each link's failure costs, and what more capacity on each link gives. All is computed, and nothing is run.

Every figure comes from the policy's own allocation on the changed network, with one exception: a link that the
policy's evidence shows to bind no flow gains nothing from more capacity, and is not allocated again.
"""

from __future__ import annotations

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation
from fairmeter._errors import FairmeterError, InputError, Subject
from fairmeter._model import Link, Network
from fairmeter._policy import make_allocator
from fairmeter._scenario import Scenario, changes_over_time
from fairmeter._series import FIRST_STEP_ONLY
from fairmeter._solve import solve

_DEFAULT_INCREASE = 0.1  # of the narrowest link
_ROUNDING = 1e-9  # of the total, to which one link may add very little
_PROGRESS_INTERVAL = 5.0  # seconds
_PROGRESS_LOG = logging.getLogger("fairmeter.progress")


class Wire(NamedTuple):
    """A link between switches, or a host's link. Its arcs are `2 * number` and the next.

    Two directed links that lead opposite ways are one wire, and `opposite` is the number of the second.
    """

    number: int
    name: str  # `a - b`, or `a - b #2` for a second, parallel link
    src: str
    dst: str
    capacity: float  # Mbit/s
    reverse_capacity: float  # from `dst` to `src`
    opposite: int | None = None


class Added(NamedTuple):
    """The Mbit/s that an upgrade adds to a wire from `src` to `dst`, and back."""

    forward: float
    reverse: float


class Figures(NamedTuple):
    """An allocation in a few numbers, beside the one before the change. Rates are Mbit/s.

    The worst-off flow has the lowest rate, and `least_satisfied` is the lowest share of its demand that any flow gets.
    Both count only the flows that had a route before the change and want something. `lost_mbps` sums what the
    `lowered` flows lose, whatever others gain. Flows that are `cut_off` have lost their route.
    """

    total_mbps: float
    worst_flow: str | None
    worst_mbps: float
    least_satisfied: float | None
    cut_off: int
    unmet_minimums: int
    lowered: int
    lost_mbps: float


class Change(NamedTuple):
    """One link's failure or upgrade, and what follows. `basis` says whether the policy was asked, or its evidence."""

    wire: Wire
    added: Added | None  # None for a failure
    figures: Figures
    basis: Literal["allocation", "evidence"] = "allocation"


@dataclass(frozen=True)
class WhatIf:
    """The changes of one `kind`, with the most harmful failure or the most useful upgrade first."""

    scenario: Scenario
    kind: Literal["fail", "upgrade"]
    before: Figures
    changes: Sequence[Change]
    warnings: Sequence[str]

    def total_gain(self, change: Change) -> float:
        """Return the Mbit/s by which a change raises the total."""
        return _difference(change.figures.total_mbps, self.before.total_mbps, _ROUNDING)

    def worst_gain(self, change: Change) -> float:
        """Return the Mbit/s by which a change raises the lowest rate."""
        return _difference(change.figures.worst_mbps, self.before.worst_mbps, TOLERANCE)

    def scenario_after(self, change: Change) -> Scenario:
        """Return the scenario in which a change holds from the start."""
        return replace(self.scenario, network=_changed(self.scenario.network, change.wire, change.added))


def fail_each_link(scenario: Scenario) -> WhatIf:
    """Take each working link between switches down in turn. Rank by flows cut off, minimums unmet, and Mbit/s lost."""
    study = _Study(scenario)
    wires = [wire for wire in _working_wires(scenario.network) if wire.number < len(scenario.network.links)]
    if not wires:
        raise InputError("there is no working link between switches that could fail", file=scenario.name)
    changes = [study.allocate(wire, None) for wire in _with_progress(wires)]

    def harm(change: Change) -> tuple[float, ...]:
        figures = change.figures
        return figures.cut_off, figures.unmet_minimums, _rounded(figures.lost_mbps)

    return WhatIf(scenario, "fail", study.before, sorted(changes, key=harm, reverse=True), study.warnings())


def upgrade_each_link(scenario: Scenario, *, mbps: float | None = None, share: float | None = None) -> WhatIf:
    """Widen each working link in turn, hosts' links too. Rank by the gain of the total, and then of the lowest rate.

    A link gets `mbps` more each way, or a `share` of each direction's capacity. By default, each gets a tenth of the
    narrowest.
    """
    study = _Study(scenario)
    wires = _working_wires(scenario.network)
    if not wires:
        raise InputError("there is no working link with a capacity to raise", file=scenario.name)
    if mbps is None:
        mbps = _DEFAULT_INCREASE * min(min(wire.capacity, wire.reverse_capacity) for wire in wires)
    may_gain = _wires_that_may_gain(study.allocation, wires)
    changes = []
    for wire in _with_progress(wires):
        added = Added(mbps, mbps) if share is None else Added(share * wire.capacity, share * wire.reverse_capacity)
        if wire.number in may_gain or wire.opposite in may_gain:
            changes.append(study.allocate(wire, added))
        else:
            changes.append(Change(wire, added, study.before, basis="evidence"))
    result = WhatIf(scenario, "upgrade", study.before, changes, study.warnings())

    def use(change: Change) -> tuple[float, float]:
        return _rounded(result.total_gain(change)), _rounded(result.worst_gain(change))

    return replace(result, changes=sorted(changes, key=use, reverse=True))


class _Study:
    """Allocates a scenario as it is, and then with one link changed at a time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._allocator = make_allocator(scenario.policy, scenario.options.get(scenario.policy))
        self._problem = scenario.problem()
        self.allocation = solve(scenario.policy, self._allocator, self._problem, cut=scenario.degraded)
        if not self.allocation.metered:
            raise InputError(f"policy {scenario.policy} gives no rates to compare; choose another, such as maxmin")
        self._counted = np.flatnonzero((self.allocation.routing.counts > 0) & (self._problem.demands > 0))
        self._with_demand = self._counted[np.isfinite(self._problem.demands[self._counted])]
        self._warned: list[tuple[Wire, str]] = []
        self.before = self._figures(self.allocation)

    def allocate(self, wire: Wire, added: Added | None) -> Change:
        """Allocate with a link widened by `added`, or down if that is None."""
        scenario = self._scenario
        problem = self._problem.with_link_states(_changed(scenario.network, wire, added))
        try:
            allocation = solve(scenario.policy, self._allocator, problem, cut=True)
        except FairmeterError as error:
            state = "down" if added is None else "widened"
            raise type(error)(error, subject=Subject("with link", f"{wire.name} {state}")) from error
        if new_warnings := [text for text in allocation.warnings if text not in self.allocation.warnings]:
            self._warned.append((wire, new_warnings[0]))
        return Change(wire, added, self._figures(allocation))

    def warnings(self) -> list[str]:
        """List the warnings of the first allocation, and sum up those that the changes brought."""
        scenario = self._scenario
        warnings = list(self.allocation.warnings)
        if changes_over_time(scenario) or any(flow.size for flow in scenario.flows):
            warnings.append("events, starts, stops and sizes play no part: all flows send at once, before any event")
        if scenario.series:
            warnings.append(FIRST_STEP_ONLY)
        if self._warned:
            wire, text = self._warned[0]
            warnings.append(f"the policy warns of {len(self._warned)} of the changes, such as {wire.name}: {text}")
        return warnings

    def _figures(self, allocation: Allocation) -> Figures:
        rates, old_rates = allocation.rates, self.allocation.rates
        counted = self._counted
        is_lowered = rates < old_rates * (1 - TOLERANCE)
        worst = int(counted[rates[counted].argmin()]) if len(counted) else None
        satisfied = rates[self._with_demand] / self._problem.demands[self._with_demand]
        return Figures(
            total_mbps=float(rates.sum()),
            worst_flow=None if worst is None else self._problem.flows[worst].name,
            worst_mbps=0.0 if worst is None else float(rates[worst]),
            least_satisfied=float(satisfied.min()) if len(satisfied) else None,
            cut_off=int(np.count_nonzero(allocation.routing.counts[counted] == 0)),
            unmet_minimums=len(allocation.unmet),
            lowered=int(np.count_nonzero(is_lowered)),
            lost_mbps=float((old_rates - rates)[is_lowered].sum()),
        )


def _working_wires(network: Network) -> list[Wire]:
    """List the links that are up, and the hosts' links that have a capacity."""
    wires: list[Wire] = []
    seen: Counter[frozenset[str]] = Counter()
    unpaired: defaultdict[tuple[str, str], list[int]] = defaultdict(list)  # directed links, as positions in `wires`
    for number, link in enumerate(network.links):
        if link.up and link.directed and unpaired[link.dst, link.src]:
            position = unpaired[link.dst, link.src].pop(0)
            wires[position] = wires[position]._replace(reverse_capacity=link.capacity, opposite=number)
            continue
        ends = frozenset((link.src, link.dst))
        seen[ends] += 1
        if not link.up:
            continue
        if link.directed:
            unpaired[link.src, link.dst].append(len(wires))
        suffix = f" #{seen[ends]}" if seen[ends] > 1 else ""
        wires.append(Wire(number, f"{link.src} - {link.dst}{suffix}", link.src, link.dst, *link.line_rates))
    for number, host in enumerate(network.hosts, len(network.links)):
        if host.capacity is not None:
            name = f"{host.name} - {host.switch}"
            wires.append(Wire(number, name, host.name, host.switch, host.capacity, host.capacity))
    return wires


def _wires_that_may_gain(allocation: Allocation, wires: Sequence[Wire]) -> set[int]:
    """Return the numbers of the wires for which the evidence cannot rule out a gain."""
    binding = allocation.evidence.binding_arcs(allocation)
    if binding is None or allocation.problem.cuts:  # the cuts of minimums are made before the policy is asked
        return {wire.number for wire in wires}
    pairs = Counter(frozenset((wire.src, wire.dst)) for wire in wires)
    parallel = {wire.number for wire in wires if pairs[frozenset((wire.src, wire.dst))] > 1}  # paths take the widest
    return parallel | set((binding // 2).tolist())


def _changed(network: Network, wire: Wire, added: Added | None) -> Network:
    links = list(network.links)
    hosts = list(network.hosts)
    if added is not None and wire.number >= len(links):
        host = wire.number - len(links)
        hosts[host] = replace(hosts[host], capacity=wire.capacity + added.forward)
    elif wire.opposite is None:
        links[wire.number] = _changed_link(links[wire.number], added)
    else:
        links[wire.number] = _changed_link(links[wire.number], added and Added(added.forward, added.forward))
        links[wire.opposite] = _changed_link(links[wire.opposite], added and Added(added.reverse, added.reverse))
    return replace(network, links=tuple(links), hosts=tuple(hosts))


def _changed_link(link: Link, added: Added | None) -> Link:
    if added is None:
        return replace(link, up=False)
    forward, reverse = link.line_rates
    return link.with_line_rates(forward + added.forward, reverse + added.reverse)


def _with_progress(wires: Sequence[Wire]) -> Iterator[Wire]:
    due = time.monotonic() + _PROGRESS_INTERVAL
    for done, wire in enumerate(wires):
        if time.monotonic() > due:
            _PROGRESS_LOG.info("whatif: %d of %d links", done, len(wires))
            due = time.monotonic() + _PROGRESS_INTERVAL
        yield wire


def _difference(after: float, before: float, tolerance: float) -> float:
    """Subtract, and count a relative difference within `tolerance` as none."""
    return 0.0 if math.isclose(after, before, rel_tol=tolerance) else after - before


def _rounded(value: float) -> float:
    """Round to six digits, so that links that tie keep their order."""
    return float(f"{value:.6g}")
