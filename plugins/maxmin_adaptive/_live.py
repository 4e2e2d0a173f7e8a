"""One round against a live network: from noisy meter counters to the next meter rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fairmeter import Allocation, Floats, Flow, Observation, Problem
from fairmeter.plugins.maxmin._check import UNSETTLED
from fairmeter.plugins.maxmin_adaptive._evidence import Convergence
from fairmeter.plugins.maxmin_adaptive._senders import Estimate, Sample, SenderHistory
from fairmeter.plugins.maxmin_adaptive._solver import Crossings

_CURVE_LABEL = "largest change of a rate in the round (Mbit/s)"
_MAX_CURVE_POINTS = 500  # a controller may run for days


class _LastRound:
    """What the previous allocation left: each flow's meter rate and history by name, and the convergence so far."""

    def __init__(self, previous: Allocation | None) -> None:
        self.limits: Mapping[str, float] = {}
        self.histories: Mapping[str, SenderHistory] = {}
        self.number = 0
        self.points: tuple[tuple[int, float], ...] = ()
        if previous is None or not previous.metered:
            return
        self.limits = dict(zip(previous.problem.index, previous.rates.tolist(), strict=True))
        if isinstance(previous.evidence, Convergence) and previous.state is not None:
            self.histories = previous.state
            self.number = previous.evidence.rounds
            self.points = previous.evidence.points

    def updated_histories(self, flows: Sequence[Flow], observed: Observation | None) -> dict[str, SenderHistory]:
        """Return these flows' histories, with what they have offered since."""
        histories = {}
        for flow in flows:
            history = self.histories.get(flow.name, SenderHistory())
            limit = self.limits.get(flow.name)
            # A flow that got nothing may have had no meter to count it.
            if observed and limit and (sample := Sample.of(flow.name, observed, limit)):
                history = history.with_sample(sample, flow.protocol)
            histories[flow.name] = history
        return histories


def play_round(
    problem: Problem,
    previous: Allocation | None,
    observed: Observation | None,
    *,
    alpha: float,
    beta: float,
    ends_only: bool,
) -> Allocation:
    """Apply the local rule to what the flows sent, then fit the answers into the capacities.

    In the paper, a link promises slow flows room to grow and gives the same capacity to fast ones. Meters must
    not, so room is paid for by the fastest flows, and a flow gets no more of it than it can use. The paper's senders
    also take any rate at once. TCP does not, so it may outrun the paper's step, and gets the capacity that is left.
    """
    routing = problem.routing
    flows = [problem.flows[number] for number in routing.owners]
    last = _LastRound(previous)
    histories = last.updated_histories(flows, observed)
    limits = np.array([last.limits.get(flow.name, 0.0) for flow in flows])
    estimates = [history.estimate() for history in histories.values()]
    sending, requests, useful = np.array(estimates).reshape(-1, len(Estimate._fields)).T
    demands = problem.demands[routing.owners]  # infinite if they are hidden; a known one must not be exceeded

    crossings = Crossings.of(routing)
    deciders = Crossings.of(routing, ends_only=True) if ends_only else crossings
    arc_shares = crossings.capacities * crossings.weights / crossings.sum_per_arc(crossings.weights)
    equal_shares = crossings.min_per_path(arc_shares, np.full(len(flows), np.inf))
    idle_rates = alpha * beta * equal_shares  # so that an idle flow is noticed when it resumes
    ceilings = np.minimum(np.maximum(useful, idle_rates), demands)
    sent = np.minimum(np.minimum(limits, sending), demands)[deciders.paths]
    steps = deciders.min_per_path(deciders.expected(sent, alpha, beta), ceilings)
    targets = deciders.min_per_path(deciders.expected(sent, alpha=1, beta=0), ceilings)
    rates = np.maximum(steps, np.minimum(requests, targets))
    rates = crossings.min_per_path(crossings.capacities / crossings.fractions, rates)  # makes every rate finite
    rates = crossings.fit(rates)
    is_elastic = np.array([history.is_elastic for history in histories.values()], dtype=bool)
    rates = np.minimum(_with_spare_capacity(crossings, rates, is_elastic), demands)

    estimated_demands = np.where(sending < np.minimum(limits, rates), rates, np.maximum(ceilings, rates))
    bottlenecks = crossings.bottlenecks(rates, estimated_demands)
    change = float(np.max(np.abs(rates - limits), initial=0.0))
    evidence = Convergence(
        arcs=bottlenecks,
        rounds=last.number + 1,
        converged=UNSETTLED not in bottlenecks,
        label=_CURVE_LABEL,
        points=(*last.points, (last.number + 1, change))[-_MAX_CURVE_POINTS:],
        estimated_demands=estimated_demands,
    )
    return Allocation(routing, rates, evidence, state=histories)


def _with_spare_capacity(crossings: Crossings, rates: Floats, is_elastic: NDArray[np.bool_]) -> Floats:
    """Raise the elastic paths' rates by the largest factor that each of their arcs has room for."""
    spare = np.maximum(crossings.capacities - crossings.sum_per_arc(rates[crossings.paths]), 0.0)
    elastic_rates = np.where(is_elastic, rates, 0.0)
    elastic_loads = crossings.sum_per_arc(elastic_rates[crossings.paths])
    gains = np.divide(spare, elastic_loads, out=np.zeros_like(spare), where=elastic_loads > 0)
    path_gains = crossings.min_per_path(gains, np.full(len(rates), np.inf))
    raised: Floats = rates + elastic_rates * np.where(np.isfinite(path_gains), path_gains, 0.0)
    return raised
