"""Flow completion times, and the checks that the controller and the switches kept up with the transfers."""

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
from fairmeter.lab._measurement._recording import total_growth

# A transfer was kept waiting if it could not send within so many seconds of its arrival, nor within this share of its
# completion time.
MAX_WAIT = 0.1
_MAX_WAIT_SHARE = 0.05
_MAX_LATE_SHARE = 0.1  # of the transfers, that may be kept waiting in a valid run
_MAX_SLOWNESS = 0.05  # the share by which a transfer may exceed its prediction for no reason
# The packets that may be lost with no counter to show where: a share of those sent, and so many more.
_MAX_UNCOUNTED_SHARE, _MAX_UNCOUNTED_PACKETS = 0.01, 10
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
    figures = observations.measure_flow(name, history.mean_status([name], window), window, whole=True)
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


def transfer_problems(transfers: Sequence[FlowResult], observations: RunRecord, control_delay: float) -> Iterator[str]:
    """Yield the reasons to distrust the transfers' times.

    `control_delay` is the seconds that each reconcile is made to take. An arrival may wait for two.
    """
    waits = []
    late = []
    for flow in transfers:
        if flow.waited_s is None:
            continue
        waits.append(flow.waited_s)
        if flow.waited_s - 2 * control_delay > max(MAX_WAIT, _MAX_WAIT_SHARE * _lifetime(flow, observations.end)):
            late.append(flow.name)
    if len(late) > _MAX_LATE_SHARE * len(waits):
        yield (
            f"{name_some(late, 'transfer')}: waited up to {max(waits):.2f} s for the controller, "
            "which could not follow the arrivals; try fewer and larger transfers, or a quieter machine"
        )
    if observations.packets and not any(phase.links_down for phase in observations.history.phases):
        yield from _uncounted_drops(transfers, observations)


def were_slow(transfers: Sequence[FlowResult], run_end: float) -> bool:
    """Tell whether the transfers together took longer than can be explained. Without meters they may have.

    Beyond its prediction, each may take its wait, as long again for the shares that others left, and two round trips.
    """
    lag = 0.0
    for flow in transfers:
        if not flow.window:
            continue
        if flow.allocated_mbps is None:
            return True
        predicted = _time_to_end(flow, run_end)
        if flow.predicted_completion_s:
            predicted = min(predicted, flow.predicted_completion_s)
        allowed = (1 + _MAX_SLOWNESS) * predicted
        if flow.waited_s:
            allowed += 2 * flow.waited_s
        if flow.rtt_ms:
            allowed += 2 * flow.rtt_ms / 1000
        lag += _lifetime(flow, run_end) - allowed
    return lag > 0


def transfer_notes(transfers: Sequence[FlowResult]) -> Iterator[str]:
    """Yield what a reader of the transfers' times should know."""
    if unfinished := [flow.name for flow in transfers if not flow.finished]:
        yield f"{name_some(unfinished, 'transfer')}: unfinished, so there is no completion time"
    shares = [
        flow.waited_s / flow.completion_s for flow in transfers if flow.completion_s and flow.waited_s is not None
    ]
    if shares and median(shares) > _MAX_WAIT_SHARE:
        yield f"the wait for rules and a meter is {median(shares):.0%} of the median transfer's time"


def _time_to_end(transfer: FlowResult, run_end: float) -> float:
    """Return the seconds from a transfer's arrival to the end of the run."""
    return run_end if transfer.start_s is None else run_end - transfer.start_s


def _lifetime(transfer: FlowResult, run_end: float) -> float:
    """Return the seconds from a transfer's arrival to its completion, or else to the end of the run."""
    return transfer.completion_s if transfer.completion_s else _time_to_end(transfer, run_end)


def _uncounted_drops(transfers: Sequence[FlowResult], observations: RunRecord) -> Iterator[str]:
    """Check that each packet lost in the whole run was dropped by a meter, a queue or a lossy link."""
    windows = dict.fromkeys(observations.plans, (0.0, observations.end))
    windows |= {flow.name: flow.window or (0.0, 0.0) for flow in transfers}
    sent = lost = 0.0
    for name, window in windows.items():
        if not observations.history.was_dropped_by_rule(name):  # a drop rule keeps no count
            packets = observations.packets[name].during(window)
            sent += packets.entered
            lost += packets.lost
    recording = observations.recording
    counted = sum(meter.dropped_packets.total() for meter in recording.meters.values())
    counted += total_growth((port.flows.dropped_packets for port in recording.ports), (0.0, math.inf))
    counted += total_growth((port.random_loss.dropped_packets for port in recording.ports), (0.0, math.inf))
    uncounted = lost - counted
    if uncounted > _MAX_UNCOUNTED_SHARE * sent + _MAX_UNCOUNTED_PACKETS:
        yield f"{uncounted / sent:.1%} of the packets were dropped outside meters and link queues"
