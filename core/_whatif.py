"""What each link's failure costs, and what more capacity on each link gives. All is computed, and nothing is run.

Every figure comes from the policy's own allocation on the changed network, with one exception: a link that the
policy's evidence shows to bind no flow gains nothing from more capacity, and is not allocated again.
"""

from __future__ import annotations

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation
from fairmeter._errors import FairmeterError, InputError, Subject
from fairmeter._model import Network
from fairmeter._policy import make_allocator
from fairmeter._scenario import Scenario, changes_over_time
from fairmeter._series import FIRST_STEP_ONLY
from fairmeter._solve import solve

_DEFAULT_INCREASE = 0.1  # of the narrowest link
_PROGRESS_INTERVAL = 5.0  # seconds
_PROGRESS_LOG = logging.getLogger("fairmeter.progress")


class Wire(NamedTuple):
    """A link between switches, or a host's link. Its arcs are `2 * number` and the next."""

    number: int
    name: str  # `a - b`, or `a - b #2` for a second, parallel link
    src: str
    dst: str
    capacity: float  # Mbit/s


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
    added_mbps: float | None  # None for a failure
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
        return _difference(change.figures.total_mbps, self.before.total_mbps)

    def worst_gain(self, change: Change) -> float:
        """Return the Mbit/s by which a change raises the lowest rate."""
        return _difference(change.figures.worst_mbps, self.before.worst_mbps)

    def scenario_after(self, change: Change) -> Scenario:
        """Return the scenario in which a change holds from the start."""
        return replace(self.scenario, network=_changed(self.scenario.network, change.wire, change.added_mbps))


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

    A link gets `mbps` more each way, or a `share` of its own capacity. By default, each gets a tenth of the narrowest.
    """
    study = _Study(scenario)
    wires = _working_wires(scenario.network)
    if not wires:
        raise InputError("there is no working link with a capacity to raise", file=scenario.name)
    if mbps is None:
        mbps = _DEFAULT_INCREASE * min(wire.capacity for wire in wires)
    may_gain = _wires_that_may_gain(study.allocation, wires)
    changes = []
    for wire in _with_progress(wires):
        added = mbps if share is None else share * wire.capacity
        if wire.number in may_gain:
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

    def allocate(self, wire: Wire, added_mbps: float | None) -> Change:
        """Allocate with a link widened by `added_mbps`, or down if that is None."""
        scenario = self._scenario
        problem = self._problem.with_link_states(_changed(scenario.network, wire, added_mbps))
        try:
            allocation = solve(scenario.policy, self._allocator, problem, cut=True)
        except FairmeterError as error:
            state = "down" if added_mbps is None else "widened"
            raise type(error)(error, subject=Subject("with link", f"{wire.name} {state}")) from error
        if new_warnings := [text for text in allocation.warnings if text not in self.allocation.warnings]:
            self._warned.append((wire, new_warnings[0]))
        return Change(wire, added_mbps, self._figures(allocation))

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
    wires = []
    seen: Counter[frozenset[str]] = Counter()
    for number, link in enumerate(network.links):
        ends = frozenset((link.src, link.dst))
        seen[ends] += 1
        suffix = f" #{seen[ends]}" if seen[ends] > 1 else ""
        if link.up:
            wires.append(Wire(number, f"{link.src} - {link.dst}{suffix}", link.src, link.dst, link.capacity))
    for number, host in enumerate(network.hosts, len(network.links)):
        if host.capacity is not None:
            wires.append(Wire(number, f"{host.name} - {host.switch}", host.name, host.switch, host.capacity))
    return wires


def _wires_that_may_gain(allocation: Allocation, wires: Sequence[Wire]) -> set[int]:
    """Return the numbers of the wires for which the evidence cannot rule out a gain."""
    binding = allocation.evidence.binding_arcs(allocation)
    if binding is None or allocation.problem.cuts:  # the cuts of minimums are made before the policy is asked
        return {wire.number for wire in wires}
    pairs = Counter(frozenset((wire.src, wire.dst)) for wire in wires)
    parallel = {wire.number for wire in wires if pairs[frozenset((wire.src, wire.dst))] > 1}  # paths take the widest
    return parallel | set((binding // 2).tolist())


def _changed(network: Network, wire: Wire, added_mbps: float | None) -> Network:
    links = list(network.links)
    hosts = list(network.hosts)
    if added_mbps is None:
        links[wire.number] = replace(links[wire.number], up=False)
    elif wire.number < len(links):
        forward, reverse = links[wire.number].line_rates
        links[wire.number] = links[wire.number].with_line_rates(forward + added_mbps, reverse + added_mbps)
    else:
        host = wire.number - len(links)
        hosts[host] = replace(hosts[host], capacity=wire.capacity + added_mbps)
    return replace(network, links=tuple(links), hosts=tuple(hosts))


def _with_progress(wires: Sequence[Wire]) -> Iterator[Wire]:
    due = time.monotonic() + _PROGRESS_INTERVAL
    for done, wire in enumerate(wires):
        if time.monotonic() > due:
            _PROGRESS_LOG.info("whatif: %d of %d links", done, len(wires))
            due = time.monotonic() + _PROGRESS_INTERVAL
        yield wire


def _difference(after: float, before: float) -> float:
    """Subtract, and count what is only floating-point rounding as no difference."""
    return 0.0 if math.isclose(after, before) else after - before


def _rounded(value: float) -> float:
    """Round to six digits, so that links that tie keep their order."""
    return float(f"{value:.6g}")
