"""What each stream should send, given the allocation in force."""

from __future__ import annotations

from collections.abc import Iterable

from fairmeter.controller._compile import kbps
from fairmeter.controller._status import Status
from fairmeter.lab._plan import FlowPlan
from fairmeter.lab._settings import Settings
from fairmeter.lab._shaping import UNLIMITED
from fairmeter.lab._traffic import Pace, StreamKey

_UNDER_METER = 0.998  # a paced TCP sender's share of its meter's rate


def paces(plans: Iterable[FlowPlan], status: Status, settings: Settings) -> dict[StreamKey, Pace]:
    """The pace of each stream of the flows that the controller knows.

    A UDP flow's offer is split between its lanes as its allocation is. A host's own link lies before the
    meters, so the host shares it by the allocation too.
    """
    found = {}
    for plan in plans:
        flow = plan.flow
        if flow.name not in status.rates:
            continue
        total = status.rates[flow.name]
        rates = {lane.number: lane.path.rate for lane in status.lanes[flow.name] if lane.number < plan.lanes}
        for lane, rate in (rates or {0: 0.0}).items():
            if flow.protocol == "udp":
                limit = plan.offer * (rate / sum(rates.values()) if rate else 1)
            elif total is None:
                limit = UNLIMITED if flow.demand is None else flow.demand
            elif not rate:
                limit = 0.0
            else:
                limit = kbps(rate) / 1000 * _UNDER_METER if settings.tcp == "paced" else UNLIMITED
            found[flow.name, lane] = Pace(limit, rate)
    return found
