"""The `none` policy: the baseline with no meters."""

import numpy as np

from fairmeter import Allocation, Allocator, Evidence, Problem

__all__ = ["NoMeters"]


class _Unmetered(Evidence):
    """Explains a flow, and proves nothing: no rate is promised."""

    def explain(self, allocation: Allocation, flow: int) -> str:
        return "No meter limits it: it gets whatever the links' queues let through."


class NoMeters(Allocator):
    """No meters at all: flows take their default paths and compete."""

    shares_leftovers = False

    def allocate(self, problem: Problem) -> Allocation:
        return Allocation(problem.routing, np.zeros(len(problem.routing)), _Unmetered(), metered=False)
