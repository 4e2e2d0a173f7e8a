"""How much traffic this machine can emulate, judged before a run."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter.lab._plan import FlowPlan

# Work is Mbit/s summed over every switch that handles it. Two cores saturate near 2,800.
_MOST_WORK, _EASY_WORK = 1200.0, 600.0
_STREAMS_PER_CPU = 125


def fitting_scale(plans: Sequence[FlowPlan], allocations: Sequence[Allocation]) -> float:
    """1 if the machine can carry the traffic; else a round factor, such as 0.05, at which it easily can."""
    work = _work(plans, allocations) / min(1.0, _cpus() / 2)
    if work <= _MOST_WORK:
        return 1.0
    exponent = math.floor(math.log10(_EASY_WORK / work))
    return max(factor for digit in (1, 2, 5) if (factor := float(f"{digit}e{exponent}")) <= _EASY_WORK / work * 1.001)


def overload_warning(plans: Sequence[FlowPlan], allocations: Sequence[Allocation]) -> list[str]:
    """A warning, if the run is likely to be more than the machine can measure."""
    if (factor := fitting_scale(plans, allocations)) < 1:
        return [f"these rates are probably more than this machine can emulate; try {factor:g} times the scale"]
    if (streams := sum(plan.lanes for plan in plans)) > _STREAMS_PER_CPU * _cpus():
        return [f"{streams} streams are probably more than {_cpus()} CPUs can keep up with; the run may not be valid"]
    return []


def _cpus() -> int:
    return len(os.sched_getaffinity(0))


def _work(plans: Sequence[FlowPlan], allocations: Sequence[Allocation]) -> float:
    peaks = {plan.flow.name: plan.peak for plan in plans}
    most = 0.0
    for allocation in allocations:
        routing, network = allocation.routing, allocation.problem.network
        offers = np.array([peaks[flow.name] for flow in allocation.problem.flows])
        loads = allocation.loads if allocation.metered else routing.incidence.T @ offers[routing.owners]
        carried = np.minimum(loads, network.capacities)[: network.switch_arcs].sum()
        most = max(most, 2 * float(offers.sum()) + float(carried))  # a sender's work is about a switch's
    return most
