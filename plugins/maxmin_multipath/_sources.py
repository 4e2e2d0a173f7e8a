"""The multicommodity flow program for very many flows: all traffic from one switch is one commodity."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import highspy
import numpy as np
from scipy.sparse import coo_array, csc_array, hstack
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Ints, Routing
from fairmeter.plugins._highs import STALLED, TOLERANCE, bound_rows, failure, simplex
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._choices import Choices, Path, Split
from fairmeter.plugins.maxmin_multipath._cuts import Cuts
from fairmeter.plugins.maxmin_multipath._exits import Exits
from fairmeter.plugins.maxmin_multipath._mesh import Mesh
from fairmeter.plugins.maxmin_multipath._parcels import traced
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

_MANY = 1000  # flows; with no more, a row for each is quick enough, and allows a search for plainer paths
_COLUMNS = 100  # for each flow; with more, most of this program would be idle
_BATCH = 30  # overloaded links at a time, the worst first; the rest may fit once those hold flows back
_JITTER = 0.01  # of a hop's cost, since the simplex method stalls among equally short paths
_SLACK = 1e-10, 1e-9, 1e-8, 1e-7  # of a capacity; fair rates fill links exactly, and rounding must not make them fail
_PATIENCE = 3.0  # seconds for a step, which usually takes a thousandth of one
_STARTS = 8  # of the solver; rounding can leave it stuck, and with other jitter it takes another way
_RANGE = 1e4  # the widest link in the program's unit, at most
_NOISE = 1e-9  # a price this far below the highest is none


class SourceProgram:
    """The least total load that carries given rates. Only the rows' bounds change, so each basis serves the next run.

    Columns: each source's traffic on each arc, then the paths of flows that are confined to several, then what
    each forked flow sends by its second way out of a chain rather than by its first.
    Rows: each arc's load, what each source leaves at each switch, then those confined flows' rates.
    Access links, the trees that hang from the mesh, and flows with one path leave no choice, and stay outside.
    """

    looks_ahead = True

    @classmethod
    def if_quicker(cls, choices: Choices, pulse: Pulse) -> SourceProgram | None:
        """This program, unless one with a row for each flow would be quicker."""
        flows = choices.claimants
        if len(flows) <= _MANY or not len(choices.usable):
            return None
        mesh = Mesh(choices)
        columns = len(np.unique(mesh.firsts[flows])) * len(mesh.arcs)
        return cls(choices, mesh, pulse) if columns <= _COLUMNS * len(flows) else None

    def __init__(self, choices: Choices, mesh: Mesh, pulse: Pulse) -> None:
        problem, network = choices.problem, choices.problem.network
        self._choices, self._mesh, self._pulse, self._cuts = choices, mesh, pulse, Cuts(mesh, network.capacities)
        firsts, lasts = mesh.firsts[choices.claimants], mesh.lasts[choices.claimants]
        is_free = (firsts != lasts) & ~np.isin(choices.claimants, list(choices.confined))
        self._free = choices.claimants[is_free]
        self._exits = exits = Exits(mesh, firsts[is_free], lasts[is_free])
        self._forked, goes_on = self._free[exits.forked], exits.hubs != lasts[is_free]
        self._sources = np.unique(exits.hubs[goes_on])
        self._source_of = np.where(goes_on, np.searchsorted(self._sources, exits.hubs), -1)  # -1: it has arrived
        self._several = [flow for flow in choices.claimants.tolist() if len(choices.confined.get(flow, ())) > 1]
        self._has_choice = np.isin(np.arange(len(problem.flows)), [*self._free.tolist(), *self._several])
        self._fringes = {flow: mesh.fringes(path) for flow, path in choices.default.items()}
        fixed = {flow: before + after for flow, (before, after) in self._fringes.items()}
        fixed.update({flow: paths[0] if len(paths) == 1 else () for flow, paths in choices.confined.items()})
        self._fixed = Routing.from_paths(problem, ([fixed.get(flow, ())] for flow in range(len(problem.flows))))

        self._arcs, self._switches = network.switch_arcs, len(mesh.switches)
        widths = network.capacities[choices.usable]
        self._unit = max(widths.min(), widths.max() / _RANGE)
        self._deliveries = np.where(goes_on, self._arcs + self._source_of * self._switches + lasts[is_free], -1)
        self._first_confined = self._arcs + len(self._sources) * self._switches
        self._rows = self._first_confined + len(self._several)
        self._roots = self._arcs + np.arange(len(self._sources)) * self._switches + self._sources
        self._paths = [(flow, path) for flow in self._several for path in choices.confined[flow]]
        self._first_fork = len(self._sources) * len(mesh.arcs) + len(self._paths)
        self._first_ways = exits.crossing(0, self._arcs)
        self._slacks, self._starts = list(_SLACK), 0
        self._rates = np.zeros(len(problem.flows))
        self._solver = self._fresh_solver()

    def obstacles(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """The cheap ones first: single links that fixed paths overload, cuts, and then the program's own proof."""
        self._rates, capacities = rates, self._choices.problem.network.capacities
        loads = self._fixed.incidence.T @ rates
        overloaded = np.flatnonzero(loads > capacities)
        overloaded = overloaded[np.argsort(capacities[overloaded] / loads[overloaded], kind="stable")]
        for start in range(0, len(overloaded), _BATCH):
            yield list((overloaded[start : start + _BATCH, None] == np.arange(len(capacities))).astype(np.float64))
        if cuts := self._cuts.overloaded(rates * self._has_choice, loads):
            yield cuts
        while self._slacks and self._starts <= _STARTS:
            self._state(self._slacks[0])
            if not self._solver.getNumCol() or not (fault := failure(self._solver, self._pulse, _PATIENCE)):
                return
            if fault != STALLED and self._has_proof():
                yield [self._proof()]
                del self._slacks[0]  # the caller goes on, so only rounding is in the way
            else:
                self._solver = self._fresh_solver()
        raise NoOptimum("the rates that the bottlenecks allow could not be routed")

    def splits(self) -> dict[int, Split]:
        """The paths of the flows that have a choice, for the last rates. A flow too small to trace is left out."""
        network, mesh, values = self._choices.problem.network, self._mesh, self._values()
        dust, splits = TOLERANCE * self._unit, dict[int, Split]()
        for (flow, path), rate in zip(self._paths, values[self._costs.size : self._first_fork].tolist(), strict=True):
            if rate > dust:
                splits.setdefault(flow, {})[path] = rate
        sent, leads = self._exits.divided(self._rates[self._free], values[self._first_fork :], dust)
        flows = self._free.tolist() * 2  # like the rest, by place: each flow's first way, then each one's second
        lasts = mesh.switches[mesh.lasts[flows]].tolist()

        def note(place: int, path: Path, rate: float) -> None:
            before, after = self._fringes[flows[place]]
            splits.setdefault(flows[place], {})[before + leads[place] + path + after] = rate

        source_of, is_sent = self._source_of.ravel(), sent > 0
        for place in np.flatnonzero(is_sent & (source_of < 0)).tolist():
            note(place, (), float(sent[place]))
        for number, loads in enumerate(values[: self._costs.size].reshape(self._costs.shape)):
            self._pulse.beat(f"all rates are known; the paths from {number} of {len(self._sources)} switches too")
            places = np.flatnonzero(is_sent & (source_of == number)).tolist()
            due = [(float(sent[place]), place, lasts[place]) for place in places]
            carried = dict(zip(mesh.arcs[loads > dust].tolist(), loads[loads > dust].tolist(), strict=True))
            for rate, place, path in traced(network, int(mesh.switches[self._sources[number]]), due, carried, dust):
                if leads[place] and network.heads[path[0]] == network.tails[leads[place][-1]]:
                    raise NoOptimum("a flow leaves a chain and turns back")
                note(place, path, rate)
        return splits

    def _values(self) -> Floats:
        """The last basis's solution without the slack, which would otherwise show as hair-thin paths."""
        loose = np.array(self._solver.getSolution().col_value)
        if not len(loose):
            return loose
        self._state(0.0)
        self._solver.setOptionValue("simplex_iteration_limit", 0)
        self._solver.setOptionValue("primal_feasibility_tolerance", 10 * TOLERANCE)
        exact = loose if failure(self._solver) else np.array(self._solver.getSolution().col_value)
        return np.asarray(exact * self._unit)

    def _state(self, slack: float) -> None:
        capacities = self._choices.problem.network.capacities[: self._arcs]
        room = np.maximum(capacities - (self._fixed.incidence.T @ self._rates)[: self._arcs], 0)
        upper = np.bincount(self._deliveries[0] + 1, self._rates[self._free], self._rows + 1)[1:].astype(np.float64)
        upper[self._first_confined :] = self._rates[self._several]
        lower = upper.copy()
        forked = self._rates[self._forked]
        lower[: self._arcs], upper[: self._arcs] = -np.inf, room + slack * capacities - self._first_ways @ forked
        lower[self._roots], upper[self._roots] = -np.inf, np.inf
        bound_rows(self._solver, np.arange(self._rows), lower / self._unit, upper / self._unit)
        columns = np.arange(len(forked), dtype=np.int32) + self._first_fork
        self._solver.changeColsBounds(len(columns), columns, np.zeros(len(columns)), forked / self._unit)

    def _has_proof(self) -> bool:
        """Asked for a proof that it lacks, HiGHS would solve the program afresh."""
        is_infeasible = self._solver.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        return is_infeasible and bool(self._solver.getDualRayExist()[1])  # type: ignore[attr-defined]

    def _proof(self) -> Floats:
        """Link prices under which the traffic costs more than the capacity (Farkas's lemma)."""
        prices = np.zeros(len(self._choices.problem.network.capacities))
        ray = self._solver.getDualRay()[2]  # type: ignore[attr-defined]
        prices[: self._arcs] = np.abs(ray[: self._arcs])
        return np.where(prices > _NOISE * prices.max(), prices / (prices.max() or 1.0), 0.0)

    def _fresh_solver(self) -> highspy.Highs:
        chance = np.random.default_rng(self._starts)
        self._costs = 1 + _JITTER * chance.random((len(self._sources), len(self._mesh.arcs)))
        self._starts += 1
        detours = self._exits.detours + _JITTER * (chance.random(len(self._forked)) - 0.5)
        matrix, program = csc_array(hstack([self._matrix(), self._forks()], format="csc")), highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = np.concatenate([self._costs.ravel(), [len(path) for _, path in self._paths], detours])
        program.col_lower_, program.col_upper_ = np.zeros(matrix.shape[1]), np.full(matrix.shape[1], np.inf)
        program.row_lower_, program.row_upper_ = np.zeros(self._rows), np.zeros(self._rows)
        stated = program.a_matrix_
        stated.start_, stated.index_, stated.value_ = matrix.indptr, matrix.indices, matrix.data
        solver = simplex()
        solver.setOptionValue("simplex_scale_strategy", 0)  # every entry is 1 or -1
        solver.setOptionValue("simplex_dual_edge_weight_strategy", 2)  # steepest edge shuns nearly singular bases
        solver.passModel(program)
        solver.setBasis(self._shortest_paths())
        return solver

    def _matrix(self) -> coo_array:
        mesh = self._mesh
        own = self._arcs + np.arange(len(self._sources))[:, None] * self._switches
        loaded = np.tile(mesh.arcs, len(self._sources))
        rows: list[Ints] = [loaded, (own + mesh.heads).ravel(), (own + mesh.tails).ravel()]
        columns = [np.arange(len(loaded))] * 3
        row_of = {flow: self._first_confined + number for number, flow in enumerate(self._several)}
        for column, (flow, path) in enumerate(self._paths, len(loaded)):
            rows.append(np.array([*path, row_of[flow]]))
            columns.append(np.full(len(path) + 1, column))
        entries = np.ones(sum(map(len, rows)))
        entries[2 * len(loaded) : 3 * len(loaded)] = -1
        shape = self._rows, len(loaded) + len(self._paths)
        return coo_array((entries, (np.concatenate(rows), np.concatenate(columns))), shape=shape)

    def _forks(self) -> csc_array:
        """The forked flows' columns: each moves load from one way to the other, and a delivery from hub to hub."""
        rows = self._deliveries[:, self._exits.forked]
        sides, columns = np.nonzero(rows >= 0)
        moved = csc_array((1.0 - 2 * sides, (rows[sides, columns], columns)), shape=(self._rows, len(self._forked)))
        return csc_array(moved + self._exits.crossing(1, self._rows) - self._exits.crossing(0, self._rows))

    def _shortest_paths(self) -> highspy.HighsBasis:
        """The optimum if no link were full: the dual simplex method then has only overloads to mend."""
        choices, mesh = self._choices, self._mesh
        columns, rows = np.zeros(self._costs.shape, dtype=bool), np.ones(self._rows, dtype=bool)
        for number, source in enumerate(mesh.switches[self._sources].tolist()):
            costs = self._costs[number]
            parents = dijkstra(mesh.graph(costs), indices=[source], return_predecessors=True)[1][0]
            onward = np.flatnonzero(parents[mesh.switches[mesh.heads]] == mesh.switches[mesh.tails])
            onward = onward[np.argsort(costs[onward], kind="stable")]  # of parallel arcs, the cheapest comes first
            reached, firsts = np.unique(mesh.heads[onward], return_index=True)
            columns[number, onward[firsts]] = True
            rows[self._arcs + number * self._switches + reached] = False
        rows[self._first_confined :] = False
        shortest = [path == min(choices.confined[flow], key=len) for flow, path in self._paths]
        basis, statuses = highspy.HighsBasis(), (highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic)
        forks = [False] * len(self._forked)  # HiGHS puts each at the bound that is cheaper
        basis.col_status = [statuses[is_basic] for is_basic in (*columns.ravel().tolist(), *shortest, *forks)]
        basis.row_status = [statuses[is_basic] for is_basic in rows.tolist()]
        basis.alien = False
        return basis
