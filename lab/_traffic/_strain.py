"""How much traffic this machine can emulate, judged before a run.

The limit is Open vSwitch's one forwarding thread. Its *work* is the packets that it handles each second, each
counted at every switch that it reaches. docs/benchmarks.md has the runs that these figures come from.
"""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter.lab._traffic._flow_plans import LARGEST_UDP_FRAME, FlowPlan

_WITH_ACKS = 1.5
_MOST_WORK = 70_000  # with two CPUs or more; it saturates near 100,000
# For each CPU: iperf3 copes with this few streams at any rate that fits, and with more only at so many packets.
_FEW_STREAMS, _IPERF_STREAMS, _IPERF_PACKETS = 24, 70, 12_500


def strain(plans: Sequence[FlowPlan], allocations: Sequence[Allocation], *, full_frames: bool = False) -> float:
    """The work of a run's busiest allocation, as a share of the most that the machine can safely do."""
    by_name = {plan.flow.name: plan for plan in plans}
    most = 0.0
    for allocation in allocations:
        routing, own = allocation.routing, [by_name[flow.name] for flow in allocation.problem.flows]
        offers = np.array([plan.peak for plan in own])
        packets = 125_000 / np.array([LARGEST_UDP_FRAME if full_frames else plan.frame for plan in own])  # in a Mbit
        packets *= [_WITH_ACKS if plan.flow.protocol == "tcp" else 1 for plan in own]
        carried = allocation.path_rates
        if not allocation.metered or any(plan.borrows for plan in own):
            # Each queue passes about its capacity's share of what is offered to it.
            asked = routing.incidence.T @ offers[routing.owners]
            share = np.minimum(allocation.problem.network.capacities / np.maximum(asked, 1e-9), 1)
            carried = offers[routing.owners] * np.minimum(1, 2 * routing.least(share))
        onward = np.minimum(carried, offers[routing.owners]) * np.diff(routing.offsets)
        most = max(most, float(offers @ packets + onward @ packets[routing.owners]))
    return most / _MOST_WORK / min(1.0, _cpus() / 2)


def iperf_can_cope(plans: Sequence[FlowPlan], live: bool) -> bool:
    """Whether the streams are few enough for an iperf3 pair each. A live policy may double them."""
    streams = sum(plan.lanes for plan in plans) * (2 if live else 1) / _cpus()
    packets = sum(plan.peak * 125_000 / plan.frame for plan in plans) / _cpus()
    return streams <= _FEW_STREAMS or (streams <= _IPERF_STREAMS and packets <= _IPERF_PACKETS)


def overload_warning(plans: Sequence[FlowPlan], allocations: Sequence[Allocation], source: str) -> list[str]:
    """A warning, if the run is likely to be more than the machine can measure."""
    pairs = sum(plan.lanes for plan in plans if source == "iperf3")
    if strain(plans, allocations, full_frames=True) > 1:
        cause, cure = "these rates are", "try a lower --scale"
    elif strain(plans, allocations) > 1:
        cause, cure = "so many flows are", "try fewer"
    elif pairs > 2 * _IPERF_STREAMS * _cpus():
        cause, cure = f"{pairs} iperf3 pairs are", "try fewer flows, or --source builtin"
    else:
        return []
    return [f"{cause} probably more than this machine can emulate, so the run may not be valid; {cure}"]


def _cpus() -> int:
    return len(os.sched_getaffinity(0))
