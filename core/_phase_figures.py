"""Works out the figures of a timeline, phase by phase, in the same way from allocated rates and from measured ones."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmeter._arrays import Floats, Ints
from fairmeter._model import Network, links_down
from fairmeter._problem import Routing
from fairmeter._result import LinkResult, PhaseFigures

_KEY_SEED = 0


class _Paths(NamedTuple):
    """The paths of one phase that carry something."""

    keys: NDArray[np.uint64]
    flows: Ints  # each one's flow, by its number among all the scenario's
    fractions: Floats  # of that flow's rate
    flow_rates: Floats  # for all the scenario's flows


class PhaseLog:
    """Collects the figures of consecutive phases, of a scenario with so many `flows` and `arcs`."""

    def __init__(self, flows: int, arcs: int) -> None:
        self.sending_seconds: Floats = np.zeros(flows)
        self._columns: defaultdict[str, list[Any]] = defaultdict(list)
        self._previous: _Paths | None = None
        keys = np.random.default_rng(_KEY_SEED).integers(2**64, size=flows + arcs, dtype=np.uint64)
        self._flow_keys, self._arc_keys = keys[:flows], keys[flows:]

    def path_keys(self, numbers: Ints, routing: Routing) -> NDArray[np.uint64]:
        """Hash each path with its flow, so that it is known again in another phase."""
        sums = np.zeros(len(routing.arcs) + 1, dtype=np.uint64)
        np.cumsum(self._arc_keys[routing.arcs], out=sums[1:])
        return np.diff(sums[routing.offsets]) + self._flow_keys[numbers[routing.owners]]

    def add(
        self,
        period: tuple[float, float],
        numbers: Ints,
        routing: Routing,
        path_rates: Floats | None,
        rates: Floats | None,
    ) -> None:
        """Add the next phase.

        Args:
            period: its start and end, in seconds.
            numbers: the position of each flow of the routing's problem among all the scenario's.
            path_rates: what each path carried, in Mbit/s, or None if that is unknown.
            rates: what each flow got, likewise.
        """
        start, end = period
        self.sending_seconds[numbers] += end - start
        demands = routing.problem.demands
        has_demand = np.isfinite(demands)
        rerouted, continued = self._compare_paths(numbers, routing, path_rates)
        figures = {
            "start": start,
            "end": end,
            "total_mbps": None if rates is None else float(rates.sum()),
            "demanded_mbps": float(demands[has_demand].sum()),
            "satisfied_mbps": None if rates is None else float(np.minimum(rates, demands)[has_demand].sum()),
            "demand_utilization": _demand_utilization(routing, path_rates),
            "continued_mbps": continued,
            "rerouted_mbps": rerouted,
        }
        for name, value in figures.items():
            self._columns[name].append(value)

    def figures(self) -> PhaseFigures:
        """Return the figures of all the phases so far."""
        return PhaseFigures.model_validate(self._columns)

    def _compare_paths(
        self, numbers: Ints, routing: Routing, path_rates: Floats | None
    ) -> tuple[float, float] | tuple[None, None]:
        """Return the Mbit/s that changed paths since the last phase, and the Mbit/s that were in both phases."""
        before, self._previous = self._previous, None
        if path_rates is None:
            return None, None
        used = path_rates > 0
        flows = numbers[routing.owners[used]]
        flow_rates = np.bincount(flows, path_rates[used], len(self._flow_keys)).astype(np.float64)
        now = _Paths(self.path_keys(numbers, routing)[used], flows, path_rates[used] / flow_rates[flows], flow_rates)
        self._previous = now
        if before is None:
            return None, None
        continued = np.minimum(before.flow_rates, now.flow_rates)
        _, old, new = np.intersect1d(before.keys, now.keys, return_indices=True)
        earlier_fractions = np.zeros(len(flows))
        earlier_fractions[new] = before.fractions[old]
        gained_fractions = np.maximum(now.fractions - earlier_fractions, 0.0)
        return float(gained_fractions @ continued[flows]), float(continued.sum())


class CapacityLog:
    """Collects the capacities of a `network`'s arcs over consecutive phases, and when its links were down."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._capacities = network.capacities
        self._mbit = np.zeros(len(network.capacities))
        self._up_seconds = np.zeros(len(network.capacities))
        self._has_changed = np.zeros(len(network.capacities), dtype=bool)
        self._down: defaultdict[int, list[tuple[float, float]]] = defaultdict(list)  # by link

    def add(self, period: tuple[float, float], network: Network) -> None:
        """Add the next phase, given its start and end in seconds, and the network as it is then."""
        start, end = period
        is_up = network.capacities > 0
        self._has_changed |= is_up & (network.capacities != self._capacities)
        self._mbit += (end - start) * network.capacities
        self._up_seconds[is_up] += end - start
        for number in () if is_up.all() else links_down(network):
            outages = self._down[number]
            if outages and outages[-1][1] == start:
                outages[-1] = outages[-1][0], end
            else:
                outages.append(period)

    def links(self, loads: Floats | None) -> dict[int, LinkResult]:
        """Return the links between switches by arc, with the `loads` that were allocated on the arcs."""
        network = self._network
        arcs = [arc for arc in range(network.switch_arcs) if arc % 2 == 0 or not network.links[arc // 2].directed]
        return {arc: self._link(arc, loads) for arc in arcs}

    def host_links(self, loads: Floats | None) -> list[LinkResult]:
        """Return both directions of the hosts' links that had a capacity throughout."""
        arcs = range(self._network.switch_arcs, len(self._mbit))
        return [self._link(arc, loads) for arc in arcs if np.isfinite(self._mbit[arc])]

    def _link(self, arc: int, loads: Floats | None) -> LinkResult:
        capacity = self._capacities.item(arc) if self._up_seconds[arc] else 0.0
        if self._has_changed[arc]:
            capacity = self._mbit.item(arc) / self._up_seconds.item(arc)
        src, dst = self._network.ends(arc)
        return LinkResult(
            src=src,
            dst=dst,
            capacity_mbps=capacity,
            allocated_mbps=None if loads is None else loads.item(arc),
            measured_mbps=None,
            dropped_packets=None,
            down=tuple(self._down.get(arc // 2, ())),
        )


def _loads(routing: Routing, path_rates: Floats) -> Floats:
    """Return each arc's load. SciPy's product would first build the transpose, which takes longer than this."""
    incidence = routing.incidence
    crossings = path_rates.repeat(np.diff(incidence.indptr)) * incidence.data
    return np.bincount(incidence.indices, crossings, incidence.shape[1]).astype(np.float64)


def _demand_utilization(routing: Routing, path_rates: Floats | None) -> float | None:
    """Return the highest load of any arc over its capacity, if every flow sent its demand, split as its rate is.

    A flow that gets nothing is taken along its default route, and one that has no demand sends what it gets.
    """
    problem = routing.problem
    has_demand = np.isfinite(problem.demands)
    if not has_demand.any() or (path_rates is None and not has_demand.all()):
        return None
    if path_rates is None:
        path_rates = np.zeros(len(routing))
    rates = np.bincount(routing.owners, path_rates, len(has_demand))
    wanted = np.where(has_demand, problem.demands, rates)
    is_starved = rates == 0
    factors = wanted / np.where(is_starved, 1.0, rates)
    loads = _loads(routing, path_rates * factors[routing.owners])
    if is_starved.any():
        default = problem.routing
        loads += _loads(default, np.where(is_starved, wanted, 0.0)[default.owners])
    capacities = problem.network.capacities
    usable = capacities > 0
    return float(np.max(loads[usable] / capacities[usable], initial=0.0))
