"""Flow completion times."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import Any

from fairmeter._errors import name_some
from fairmeter._fluid import first_starts, ideal_completions
from fairmeter._result import FlowResult
from fairmeter._scenario import Scenario
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._measurement._figures import RunRecord, unstarted_flow

# A transfer was kept waiting if it could not send within so many seconds of its arrival, nor within this share of its
# completion time.
MAX_WAIT = 0.1
MAX_WAIT_SHARE = 0.05
_MIN_WINDOW = 1e-6  # seconds, so that a rate can be computed


def measure_transfers(
    scenario: Scenario, observations: RunRecord, steady: Mapping[str, FlowResult]
) -> list[FlowResult]:
    """Return each transfer's figures, over all the time for which it sent.

    `steady` has the figures of the flows that lasted through a steady window, which alone can show a guarantee.
    """
    ideal_times = ideal_completions(scenario)
    starts = first_starts(scenario)
    transfers = []
    for name, plan in observations.plans.items():
        if not plan.flow.size:
            continue
        fields = {
            "size_bytes": plan.flow.size,
            "start_s": starts[name],
            "predicted_completion_s": plan.predicted,
            "ideal_completion_s": ideal_times.get(name),
        }
        if name in steady:
            fields |= steady[name].model_dump(include={"reason", "minimum_mbps", "guarantee_met"})
        figures = _measure_transfer(name, observations, size=plan.flow.size, start=starts[name])
        transfers.append(figures.model_copy(update=fields))
    return transfers


def _measure_transfer(name: str, observations: RunRecord, *, size: int, start: float) -> FlowResult:
    plan, receptions, history = observations.plans[name], observations.receptions[name], observations.history
    run_end = observations.end
    began = min(_end_of_wait(name, observations), run_end)
    waited = max(0.0, began - start) if start < run_end else None
    if began >= run_end:
        return unstarted_flow(plan).model_copy(update={"finished": False, "arrived_bytes": 0, "waited_s": waited})

    completed = min((reception.completed for reception in receptions), default=math.inf)
    ended = max(min(completed, history.removed_at(name), run_end), began + _MIN_WINDOW)
    window = began, ended
    figures = observations.measure_flow(name, history.mean_status([name], window), window, span="life")
    fields: dict[str, Any] = {"finished": completed <= run_end, "waited_s": waited, "meter": None}
    if completed <= run_end:
        totals = observations.recording.transfer_totals
        keys = [(name, reception.subflow) for reception in receptions]
        sent_bytes = sum(totals[key].sent_bytes for key in keys if key in totals)
        fields["arrived_bytes"] = size
        fields["completion_s"] = completed - start
        fields["offered_mbps"] = sent_bytes / BYTES_PER_MBIT / (ended - began)
    else:
        wire_bytes = sum(reception.wire_bytes.at([run_end])[0] for reception in receptions)
        fields["arrived_bytes"] = min(round(wire_bytes * plan.payload / plan.frame), size - 1)
    return figures.model_copy(update=fields)


def _end_of_wait(name: str, observations: RunRecord) -> float:
    """Return when a transfer stopped waiting for the controller, or infinity if it never did."""
    installed_at, allocated_nothing = observations.history.first_installed(name) or (math.inf, False)
    if allocated_nothing or not observations.plans[name].reachable:  # from then on, it is not the controller's fault
        return installed_at
    return min((reception.started for reception in observations.receptions[name]), default=math.inf)


def transfer_notes(transfers: Sequence[FlowResult]) -> Iterator[str]:
    """Yield what a reader of the transfers' times should know."""
    if unfinished := [flow.name for flow in transfers if not flow.finished]:
        yield f"{name_some(unfinished, 'transfer')}: unfinished, so there is no completion time"
    shares = [
        flow.waited_s / flow.completion_s for flow in transfers if flow.completion_s and flow.waited_s is not None
    ]
    if shares and median(shares) > MAX_WAIT_SHARE:
        yield f"the wait for rules and a meter is {median(shares):.0%} of the median transfer's time"
