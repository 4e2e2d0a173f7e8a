"""Routes very many flows, by column generation over a program that has a row for each link and not for each flow."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fairmeter import Floats
from fairmeter.plugins._highs import TOLERANCE
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._candidates import Candidates
from fairmeter.plugins.maxmin_multipath._choices import Choices, Split
from fairmeter.plugins.maxmin_multipath._cuts import Cuts
from fairmeter.plugins.maxmin_multipath._detours import Detours
from fairmeter.plugins.maxmin_multipath._mesh import Mesh
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

_MANY = 1000  # flows; with no more, a row for each is quick enough, and allows a search for plainer paths
_PAIRS = 1000  # of switches, for each flow; with more, the search for cuts would take the time and the memory
_JITTER = 0.005  # of a hop's cost, since the simplex method stalls among equally short paths
_GAP = 0.004  # by which the routing may cost more than the least; with the jitter, under 1%
_SLACK = 1e-10, 1e-9, 1e-8, 1e-7  # of a capacity; fair rates fill links exactly, and rounding must not make them fail
_RANGE = 1e4  # the widest link in the program's unit, at most
_PENALTY, _DEAREST = 30.0, 1e6  # hops that overflow costs: at first, and at most. Lower prices find paths sooner
_SLOW, _RAISE = 0.9, 4.0  # if a round leaves this share of the overflow, the penalty grows by this factor
_STARTS = 4  # of the solver on one program; rounding can leave it stuck, and with other jitter it takes another way
_ROUNDS = 300


class BulkProgram:
    """Each round solves for the paths in hand, and then offers flows the paths that are cheapest at the new prices."""

    looks_ahead = True
    _program: Detours

    @classmethod
    def if_quicker(cls, choices: Choices, pulse: Pulse) -> BulkProgram | None:
        """This program, unless one with a row for each flow would be quicker."""
        if len(choices.claimants) <= _MANY or not len(choices.usable):
            return None
        mesh = Mesh(choices)
        return cls(choices, mesh, pulse) if len(mesh.switches) ** 2 <= _PAIRS * len(choices.claimants) else None

    def __init__(self, choices: Choices, mesh: Mesh, pulse: Pulse) -> None:
        network = choices.problem.network
        self._choices, self._pulse, self._cuts = choices, pulse, Cuts(choices, mesh)
        widths = network.capacities[choices.usable]
        self._unit = max(widths.min(), widths.max() / _RANGE)
        self._capacities = network.capacities[: network.switch_arcs] / self._unit
        self._chance, self._slacks, self._penalty = np.random.default_rng(0), list(_SLACK), _PENALTY
        self._rates, self._lately = np.zeros(len(choices.claimants)), np.zeros(network.switch_arcs)
        self._least = 0.0  # that any routing of these rates costs, as far as is known
        self._start(Candidates.first(choices))

    def obstacles(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """The cheap ones first: cuts, and then the program's own proof."""
        self._rates, self._least = rates[self._choices.claimants] / self._unit, 0.0
        yield from self._cuts.overloaded(rates)
        while self._slacks:
            if (proof := self._proof()) is None:
                return
            yield [proof]
            del self._slacks[0]  # the caller goes on, so only rounding is in the way
        raise NoOptimum("the rates that the bottlenecks allow could not be routed")

    def splits(self) -> dict[int, Split]:
        """The paths of the flows that get anything, for the last rates, with nearly the least total load."""
        self._pulse.beat("all rates are known; shortening the paths")
        for _ in range(_ROUNDS):
            candidates = self._program.solution()
            better = self._better(candidates)
            if not better or (self._program.cost <= self._least * (1 + _GAP) and not candidates.loop(self._rates)):
                self._program.narrow(self._capacities)  # the slack would show as hair-thin paths
                return self._program.solution().splits(self._rates, np.flatnonzero(self._rates))
            self._program = Detours(better, self._costs, self._program)
            if self._proof() is not None:
                break
        raise NoOptimum("the paths did not become short")

    @property
    def _room(self) -> Floats:
        return np.asarray(self._capacities * (1 + self._slacks[0]))

    def _proof(self) -> Floats | None:
        """Route the rates, or find link prices under which they cost more than the capacity (Farkas's lemma)."""
        choices, last = self._choices, math.inf
        for _ in range(_ROUNDS):
            if not (overflow := self._solve()):
                return None
            prices = np.zeros(len(choices.problem.network.capacities))
            prices[: len(self._room)] = own = self._program.overflow_prices()
            if choices.lengths(prices)[choices.claimants] @ self._rates - own @ self._room >= overflow / 2:
                return np.asarray(prices / prices.max())
            if better := self._better(self._program.solution()):
                self._program = Detours(better, self._costs, self._program)
            elif self._penalty == _DEAREST:
                return prices
            if not better or overflow > _SLOW * last:
                self._penalty = min(_RAISE * self._penalty, _DEAREST)
            last = overflow
        raise NoOptimum("the choice of paths did not settle")

    def _solve(self) -> float:
        """The overflow that the paths in hand leave."""
        for _ in range(_STARTS):
            self._pulse.beat()
            if not (fault := self._program.solve(self._rates, self._room, self._penalty, self._pulse)):
                return self._program.overflow
            self._start(self._program.candidates)
        raise NoOptimum(fault)

    def _start(self, candidates: Candidates) -> None:
        self._costs, self._least = 1 + _JITTER * self._chance.random(len(self._capacities)), 0.0
        self._program = Detours(candidates, self._costs)

    def _better(self, candidates: Candidates) -> Candidates | None:
        """With new paths that would lower the cost, if there are any.

        Prices swing from round to round, so paths that are cheap at their running mean are tried first.
        """
        latest = self._program.prices
        self._lately, costs = (self._lately + latest) / 2, self._costs + latest
        to_beat = candidates.mains.sums(costs) - 2 * TOLERANCE * self._penalty
        for prices in (self._lately, latest):
            least, flows, paths = candidates.cheapest(self._costs + prices)
            self._least = max(self._least, float(least @ self._rates - prices @ self._room))
            if len(gaining := np.flatnonzero((paths.sums(costs) < to_beat[flows]) & (self._rates[flows] > 0))):
                return candidates.offered(flows[gaining], paths[gaining])
        return None
