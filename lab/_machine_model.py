"""How much traffic this machine can emulate, judged before a run.

A run's *work* is the packets that the switches handle each second, each counted at every switch that it reaches.
The most that they can do is measured on the machine. docs/benchmarks.md has the runs behind the other figures.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairmeter._problems import Allocation
from fairmeter.lab._machine import Machine
from fairmeter.lab._traffic._flow_plans import LARGEST_UDP_FRAME, OVERDRIVE, FlowPlan

_WITH_ACKS = 1.5  # packets for each of TCP's segments
# A slow flow acknowledges every segment, and its queue lets each go alone, so the switches cannot take them in batches.
_SLOW_SEGMENT = 3.5
# For each CPU: iperf3 copes with this few streams at any rate that fits, and with more only at so many packets.
_FEW_STREAMS, _IPERF_STREAMS, _IPERF_PACKETS = 24, 70, 12_500
_FEW_TCP = 12
_SLOW_TCP = 2.0  # Mbit/s; iperf3 cannot read past a lost segment, which below this costs over 1% of a window


def utilization(
    plans: Sequence[FlowPlan], allocations: Sequence[Allocation], machine: Machine, *, full_frames: bool = False
) -> float:
    """The work of a run's busiest allocation, as a share of the most that the machine can safely do."""
    by_name = {plan.flow.name: plan for plan in plans}
    most = 0.0
    for allocation in allocations:
        routing, own = allocation.routing, [by_name[flow.name] for flow in allocation.problem.flows]
        offers = np.array([plan.peak for plan in own])
        if allocation.metered:  # a transfer's sender follows its allocation
            follows = [bool(plan.flow.size) and plan.flow.offer is None and not plan.borrows for plan in own]
            offers = np.where(follows, OVERDRIVE * allocation.rates, offers)
        packets = 125_000 / np.array([LARGEST_UDP_FRAME if full_frames else plan.frame for plan in own])  # in a Mbit
        tcp = np.array([plan.flow.protocol == "tcp" for plan in own], dtype=bool)
        packets[tcp] *= [segment_work(rate if allocation.metered else None, machine) for rate in allocation.rates[tcp]]
        carried = allocation.path_rates
        if not allocation.metered or any(plan.borrows for plan in own):
            # Each queue passes about its capacity's share of what is offered to it.
            asked = routing.incidence.T @ offers[routing.owners]
            share = np.minimum(allocation.problem.network.capacities / np.maximum(asked, 1e-9), 1)
            carried = offers[routing.owners] * np.minimum(1, np.where(tcp, 1, 2)[routing.owners] * routing.least(share))
        onward = np.minimum(carried, offers[routing.owners]) * np.diff(routing.offsets)
        sent = np.where(tcp, np.bincount(routing.owners, carried, len(own)), offers)  # TCP sends what gets through
        most = max(most, float(sent @ packets + onward @ packets[routing.owners]))
    return most / machine.packet_limit


def segment_work(allocated: float | None, machine: Machine) -> float:
    """The packets that each segment counts as, in a TCP flow that is `allocated` so many Mbit/s or has no limit."""
    return _WITH_ACKS if machine.guest or allocated is None or allocated >= _SLOW_TCP else _SLOW_SEGMENT


def iperf_can_cope(plans: Sequence[FlowPlan], live: bool, machine: Machine) -> bool:
    """Whether the streams are few enough for an iperf3 pair each. A live policy may double them."""
    if machine.guest or _spinning(plans, machine):  # a guest is slow at iperf3's many system calls
        return False
    tcp = [plan for plan in plans if plan.flow.protocol == "tcp"]
    if sum(plan.subflows for plan in tcp) > _FEW_TCP * machine.cpus:  # each starts a process as the traffic begins
        return False
    if any(0 < plan.highest < _SLOW_TCP * plan.subflows for plan in tcp):
        return False
    streams = sum(plan.subflows for plan in plans) * (2 if live else 1) / machine.cpus
    packets = sum(plan.peak * 125_000 / plan.frame for plan in plans) / machine.cpus
    return streams <= _FEW_STREAMS or (streams <= _IPERF_STREAMS and packets <= _IPERF_PACKETS)


def overload_warning(
    plans: Sequence[FlowPlan], allocations: Sequence[Allocation], source: str, machine: Machine
) -> list[str]:
    """A warning, if the run is likely to be more than the machine can measure."""
    pairs = sum(plan.subflows for plan in plans if source == "iperf3" and not plan.flow.size)
    if source == "iperf3" and _spinning(plans, machine):
        cause, cure = "senders that take a CPU each, as iperf3's do from 3.16 to 3.17.1, are", "try --source builtin"
    elif utilization(plans, allocations, machine, full_frames=True) > 1:
        cause, cure = "these rates are", "try a lower --scale"
    elif utilization(plans, allocations, machine) > 1:
        cause, cure = "so many flows are", "try fewer"
    elif pairs > 2 * _IPERF_STREAMS * machine.cpus:
        cause, cure = f"{pairs} iperf3 pairs are", "try fewer flows, or --source builtin"
    else:
        return []
    return [f"{cause} probably more than this machine can emulate, so the run may not be valid; {cure}"]


def _spinning(plans: Sequence[FlowPlan], machine: Machine) -> bool:
    """Only UDP's senders pace themselves."""
    return machine.iperf_spins and any(plan.flow.protocol == "udp" for plan in plans)
