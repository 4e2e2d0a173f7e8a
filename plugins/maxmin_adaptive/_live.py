"""One round against a live network, whose result is a set of meter rates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import fmean, median_high

import numpy as np

from fairmeter import Allocation, Observation, Problem
from fairmeter.plugins.maxmin_adaptive._evidence import UNSETTLED, Convergence, find_bottlenecks
from fairmeter.plugins.maxmin_adaptive._solver import Crossings

_WINDOW = 16  # readings that are averaged
_ALIKE = 0.2  # a reading further than this part from the recent median is a hiccup, or from before a change
_OVERRUN = 1.25  # a sender that offers this multiple of its limit takes no notice of the limit
_PRESSING = 0.96  # a sender that offers this part of its limit, over three readings, is using all of it
_STEADY_ROOM = 1.005  # covers the error of the average
_YIELDING_ROOM = 1.25  # well beyond the noise, so that a sender that takes it is noticed


@dataclass(frozen=True)
class SenderHistory:
    """The last `readings` of what one flow offered its meter, and what follows from them.

    An `insistent` sender has been seen to ignore its limit, so what it offers is what it wants, and it needs
    next to no room to show a rise. Any other, such as TCP, may want more whenever its last `uses` of its limit
    are nearly whole.
    """

    readings: tuple[float, ...] = ()
    insistent: bool = False
    uses: tuple[float, ...] = ()

    def after(self, offered: float | None, limit: float, protocol: str) -> SenderHistory:
        """This sender after one more interval under `limit`. A missing or impossible reading changes nothing."""
        if offered is None or not 0 <= offered < math.inf:
            return self
        insistent = protocol == "udp" and (self.insistent or offered > _OVERRUN * limit)
        return SenderHistory(
            (*self.readings[1 - _WINDOW :], offered), insistent, (*self.uses[-2:], min(offered / limit, _OVERRUN))
        )

    def estimate(self) -> tuple[float, float]:
        """The most that it would send under its present limit, and the highest limit that is of use to it."""
        if not self.readings or (not self.insistent and fmean(self.uses) >= _PRESSING):
            return math.inf, math.inf
        centre = median_high(self.readings[-3:])
        usual = fmean(reading for reading in self.readings if abs(reading - centre) <= _ALIKE * centre)
        if self.insistent:
            return usual * _STEADY_ROOM, usual * _STEADY_ROOM
        return max(usual, self.readings[-1]), max(usual, self.readings[-1]) * _YIELDING_ROOM


_LABEL = "largest change of a rate in the round (Mbit/s)"
_SMALLEST_METER = 0.001  # Mbit/s
_POINTS = 500  # a controller may run for days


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
    not, so room is paid for by the fastest flows, and a flow gets no more of it than it can use.
    """
    routing = problem.routing
    flows = [problem.flows[owner] for owner in routing.owners]
    known, earlier, rates_before = {}, None, {}
    if previous is not None and previous.metered:
        rates_before = dict(zip(previous.problem.index, previous.rates.tolist(), strict=True))
        if isinstance(previous.evidence, Convergence) and previous.state is not None:
            known, earlier = previous.state, previous.evidence
    offered = observed.offered if observed else {}
    senders = {flow.name: known.get(flow.name, SenderHistory()) for flow in flows}
    for flow in flows:
        if limit := rates_before.get(flow.name):  # a flow that was shut out may have had no meter to count it
            senders[flow.name] = senders[flow.name].after(offered.get(flow.name), limit, flow.protocol)
    limits = np.array([rates_before.get(flow.name, 0.0) for flow in flows])
    sending, useful = np.array([sender.estimate() for sender in senders.values()]).reshape(-1, 2).T

    links = Crossings.of(routing)
    deciding = Crossings.of(routing, ends_only=True) if ends_only else links
    demands = problem.demands[routing.owners]  # none if they are hidden; a known one must not be exceeded
    equal_shares = links.least(links.capacities * links.weights / links.total(links.weights), demands + np.inf)
    least = alpha * beta * equal_shares  # an idle flow can still be heard
    ceilings = np.minimum(np.maximum(useful, least), demands)
    sent = np.minimum(np.minimum(limits, sending), demands)
    rates = deciding.least(deciding.expected(sent[deciding.paths], alpha, beta), ceilings)
    # A UDP flow starts low until it has been counted, so that a sender that ignores its limit shows it.
    unheard = [
        flow.protocol == "udp"
        and not senders[flow.name].readings
        and (flow.name not in rates_before or (observed is not None and flow.name in known))
        for flow in flows
    ]
    rates = np.where(unheard, np.minimum(rates, np.maximum(least, _SMALLEST_METER)), rates)
    rates = links.least(links.capacities / links.parts, rates)
    rates = links.least(links.trimmed(rates[links.paths]), rates)

    learnt = np.where(sending < np.minimum(limits, rates), rates, ceilings)
    arcs = find_bottlenecks(links, rates, learnt)
    number = earlier.rounds + 1 if earlier else 1
    change = float(np.max(np.abs(rates - limits), initial=0.0))
    points = (*(earlier.points[1 - _POINTS :] if earlier else ()), (number, change))
    return Allocation(
        routing, rates, Convergence(arcs, number, UNSETTLED not in arcs, _LABEL, points, learnt), state=senders
    )
