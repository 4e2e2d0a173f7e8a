"""One round against a live network: from noisy meter counters to the next meter rates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median_high

import numpy as np

from fairmeter import Allocation, Flow, Observation, Problem
from fairmeter.plugins.maxmin._check import UNSETTLED
from fairmeter.plugins.maxmin_adaptive._evidence import Convergence
from fairmeter.plugins.maxmin_adaptive._solver import Crossings

_MAX_SAMPLES = 16  # that are averaged
_RECENT_SAMPLES = 3
_OUTLIER = 0.2  # a sample further than this fraction from the recent median is noise, or from before a change
_OVERRUN = 1.25  # a sender that offers this multiple of its limit takes no notice of the limit
_SATURATED = 0.96  # a sender whose recent samples average this fraction of its limit is using all of it
_UNRESPONSIVE_MARGIN = 1.005  # covers the error of the average
_RESPONSIVE_MARGIN = 1.25  # well beyond the noise, so that a sender that takes it is noticed

_CURVE_LABEL = "largest change of a rate in the round (Mbit/s)"
_MAX_CURVE_POINTS = 500  # a controller may run for days
_MIN_METER_RATE = 0.001  # Mbit/s


@dataclass(frozen=True)
class SenderHistory:
    """The last `samples` of what one flow offered its meter, in Mbit/s, and the recent ones as fractions of its limit.

    An `unresponsive` sender has been seen to ignore its limit, so what it offers is what it wants, and it needs
    next to no margin to show a rise. Any other, such as TCP, may want more whenever it nearly fills its limit.
    """

    samples: tuple[float, ...] = ()
    unresponsive: bool = False
    utilizations: tuple[float, ...] = ()

    def with_sample(self, offered: float | None, limit: float, protocol: str) -> SenderHistory:
        """Return the history after one more interval under `limit`. A missing or impossible sample changes nothing."""
        if offered is None or not 0 <= offered < math.inf:
            return self
        return SenderHistory(
            samples=(*self.samples, offered)[-_MAX_SAMPLES:],
            unresponsive=protocol == "udp" and (self.unresponsive or offered > _OVERRUN * limit),
            utilizations=(*self.utilizations, min(offered / limit, _OVERRUN))[-_RECENT_SAMPLES:],
        )

    def estimate(self) -> tuple[float, float]:
        """Return the most that it would send under its present limit, and the highest limit that is of use to it."""
        if not self.samples:
            return math.inf, math.inf
        if not self.unresponsive and fmean(self.utilizations) >= _SATURATED:
            return math.inf, math.inf
        median = median_high(self.samples[-_RECENT_SAMPLES:])
        mean = fmean(sample for sample in self.samples if abs(sample - median) <= _OUTLIER * median)
        if self.unresponsive:
            return mean * _UNRESPONSIVE_MARGIN, mean * _UNRESPONSIVE_MARGIN
        sending = max(mean, self.samples[-1])
        return sending, sending * _RESPONSIVE_MARGIN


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
            if observed and limit:  # a flow that got nothing may have had no meter to count it
                history = history.with_sample(observed.offered.get(flow.name), limit, flow.protocol)
            histories[flow.name] = history
        return histories

    def starts_low(self, flow: Flow, history: SenderHistory, observed: Observation | None) -> bool:
        """Say whether a flow is held low until it has been counted, so that a sender that ignores its limit shows."""
        if flow.protocol != "udp" or history.samples:
            return False
        is_new = flow.name not in self.limits
        was_missed = observed is not None and flow.name in self.histories
        return is_new or was_missed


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
    flows = [problem.flows[number] for number in routing.owners]
    last = _LastRound(previous)
    histories = last.updated_histories(flows, observed)
    limits = np.array([last.limits.get(flow.name, 0.0) for flow in flows])
    sending, useful = np.array([history.estimate() for history in histories.values()]).reshape(-1, 2).T
    demands = problem.demands[routing.owners]  # infinite if they are hidden; a known one must not be exceeded

    crossings = Crossings.of(routing)
    deciders = Crossings.of(routing, ends_only=True) if ends_only else crossings
    arc_shares = crossings.capacities * crossings.weights / crossings.sum_per_arc(crossings.weights)
    equal_shares = crossings.min_per_path(arc_shares, np.full(len(flows), np.inf))
    idle_rates = alpha * beta * equal_shares  # so that an idle flow is noticed when it resumes
    ceilings = np.minimum(np.maximum(useful, idle_rates), demands)
    sent = np.minimum(np.minimum(limits, sending), demands)
    rates = deciders.min_per_path(deciders.expected(sent[deciders.paths], alpha, beta), ceilings)

    starts_low = [last.starts_low(flow, histories[flow.name], observed) for flow in flows]
    rates = np.where(starts_low, np.minimum(rates, np.maximum(idle_rates, _MIN_METER_RATE)), rates)
    rates = crossings.min_per_path(crossings.capacities / crossings.fractions, rates)  # makes every rate finite
    rates = crossings.fit(rates)

    estimated_demands = np.where(sending < np.minimum(limits, rates), rates, ceilings)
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
