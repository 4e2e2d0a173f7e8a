"""One round against a live network, whose result is a set of meter rates."""

from __future__ import annotations

import numpy as np

from fairmeter import Allocation, Observation, Problem
from fairmeter.plugins.maxmin_adaptive._evidence import UNSETTLED, Rounds, find_bottlenecks
from fairmeter.plugins.maxmin_adaptive._rule import Crossings
from fairmeter.plugins.maxmin_adaptive._senders import Sender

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
        if isinstance(previous.evidence, Rounds) and previous.state is not None:
            known, earlier = previous.state, previous.evidence
    offered = observed.offered if observed else {}
    senders = {flow.name: known.get(flow.name, Sender()) for flow in flows}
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
        routing, rates, Rounds(arcs, number, UNSETTLED not in arcs, _LABEL, points, learnt), state=senders
    )
