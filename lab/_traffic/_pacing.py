"""What each stream should send, given the allocation in force."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from fairmeter._model import Flow
from fairmeter.controller._interface import Status, kbps
from fairmeter.controller._queues import UNLIMITED
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._flow_plans import OVERDRIVE, PROBE, FlowPlan, free_offer
from fairmeter.lab._traffic._stream import SendRate, StreamKey

_UNDER_METER = 0.998  # a paced TCP sender's share of its meter's rate


def paces(
    flows: Iterable[Flow], plans: Mapping[str, FlowPlan], status: Status, settings: ResolvedSettings
) -> dict[StreamKey, SendRate]:
    """The pace of each stream of those flows that the controller has installed.

    A flow's offer is split between its subflows as its allocation is. A host's own link lies before the
    meters, so the host shares it by the allocation too.
    """
    found = {}
    for flow in flows:
        plan = plans[flow.name]
        if flow.name not in status.rates or not plan.reachable:
            continue
        total = status.rates[flow.name]
        offer = _offer(flow, plan, total, settings.live or plan.borrows)
        rates = {
            subflow.number: subflow.path.rate
            for subflow in status.subflows[flow.name]
            if subflow.number < plan.max_subflows
        }
        for subflow, rate in (rates or {0: 0.0}).items():
            limit = offer * (rate / sum(rates.values()) if rate else 1)
            if flow.protocol == "tcp" and total is not None and (settings.tcp == "paced" or not rates):
                limit = min(limit, kbps(rate) / 1000 * _UNDER_METER)
            found[flow.name, subflow] = SendRate(min(limit, UNLIMITED), rate)
    return found


def expected_rates(flows: Iterable[Flow], paces: Mapping[StreamKey, SendRate], status: Status) -> dict[str, float]:
    """What should arrive of each metered flow: its allocation, unless its sender is set to send less."""
    offers: dict[str, float] = defaultdict(float)
    for (name, _), pace in paces.items():
        offers[name] += pace.limit
    return {
        flow.name: min(rate, offers[flow.name] if flow.protocol == "udp" else _wanted(flow))
        for flow in flows
        if (rate := status.rates.get(flow.name)) is not None
    }


def _wanted(flow: Flow) -> float:
    return math.inf if flow.demand is None else flow.demand


def _offer(flow: Flow, plan: FlowPlan, allocated: float | None, free: bool) -> float:
    if flow.protocol == "tcp":
        return _wanted(flow) if free or allocated is None else math.inf
    if flow.offer is not None:
        return flow.offer
    if free or allocated is None:
        return free_offer(flow, plan.narrowest)
    highest = allocated if flow.size else max(plan.highest, allocated)
    return OVERDRIVE * highest if kbps(highest) else PROBE
