"""When transfers ended, and whether the controller and the switches kept up with them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

import numpy as np

from fairmeter._errors import name_some
from fairmeter._results import FlowResult
from fairmeter._scenarios import Scenario, first_starts, ideal_completions
from fairmeter.lab._measurement._delay_and_loss import DROPPED_PACKETS, METER_DROPPED_PACKETS
from fairmeter.lab._measurement._figures import Observations, unstarted

LONGEST_WAIT = 0.1  # seconds from a transfer's arrival until it may send, unless that is a small part of its time
_SMALL_PART = 0.05
_FEW = 0.1  # of the transfers
_STRAY_SHARE, _STRAY_PACKETS = 0.01, 10


def measure_transfers(scenario: Scenario, observed: Observations, steady: Mapping[str, FlowResult]) -> list[FlowResult]:
    """Each transfer's figures, over all the time for which it sent. `steady` has those of some in a phase."""
    ideal, starts = ideal_completions(scenario), first_starts(scenario)
    found = []
    for name, plan in observed.plans.items():
        if plan.flow.size:
            stated = {
                "size_bytes": plan.flow.size,
                "start_s": starts[name],
                "predicted_completion_s": plan.predicted,
                "ideal_completion_s": ideal.get(name),
            }
            if phase := steady.get(name):
                stated |= phase.model_dump(include={"reason", "minimum_mbps", "guarantee_met"})
            found.append(_transfer(name, starts[name], observed).model_copy(update=stated))
    return found


def _transfer(name: str, start: float, observed: Observations) -> FlowResult:
    plan, received, end, size = (
        observed.plans[name],
        observed.received[name],
        observed.end,
        observed.plans[name].flow.size,
    )
    installed, rate = observed.history.admission(name) or (end, None)
    opened = min((each.opened for each in received), default=end)
    # One that is allocated nothing at first is held by its policy, and does not wait for the controller.
    began = min(installed if rate == 0 or not plan.reachable else opened, end)
    waited = max(0.0, began - start) if start < end else None
    if began >= end:
        return unstarted(plan).model_copy(update={"finished": False, "arrived_bytes": 0, "waited_s": waited})
    completed = min((each.completed for each in received), default=np.inf)
    window = began, min(completed, observed.history.stopped(name), end)
    window = began, max(window[1], began + 1e-6)
    flow = observed.measure(name, observed.history.status([name], window), window, "", whole=True)
    arrived = round(sum(each.curve.at([end])[0] for each in received) * plan.payload / plan.frame)
    more = {"finished": False, "arrived_bytes": min(arrived, (size or 1) - 1), "waited_s": waited, "meter": None}
    if completed <= end:
        sent = sum(observed.recording("sent in all", (name, each.subflow)).total() for each in received)
        more |= {"finished": True, "arrived_bytes": size, "completion_s": completed - start}
        more |= {"offered_mbps": sent / 125_000 / (window[1] - window[0])}
    return flow.model_copy(update=more)


def transfer_problems(transfers: Sequence[FlowResult], observed: Observations) -> Iterator[str]:
    """Reasons to distrust the transfers' times."""
    waits = {flow.name: flow.waited_s for flow in transfers if flow.waited_s is not None}
    lives = {flow.name: flow.completion_s or observed.end - (flow.start_s or 0) for flow in transfers}
    late = [name for name, wait in waits.items() if wait > max(LONGEST_WAIT, _SMALL_PART * lives[name])]
    if len(late) > _FEW * len(waits):
        yield (
            f"{name_some(late, 'transfer')}: waited up to {max(waits.values()):.2f} s for the controller, "
            "which could not follow the arrivals; try fewer and larger transfers, or a quieter machine"
        )
    if observed.transits and not any(turn.down for turn in observed.history.turns):
        yield from _strays(transfers, observed)


def were_slow(transfers: Sequence[FlowResult], end: float) -> bool:
    """Whether the transfers together took longer than can be explained, or there is no telling.

    Beyond its prediction, each may take its wait, as long again for shares that others left, and two round trips.
    """
    lag = 0.0
    for flow in (flow for flow in transfers if flow.window):
        if flow.allocated_mbps is None:
            return True
        until_end = end - (flow.start_s or 0)
        due = (1 + _SMALL_PART) * min(flow.predicted_completion_s or until_end, until_end)
        lag += (flow.completion_s or until_end) - due - 2 * (flow.waited_s or 0) - 2 * (flow.rtt_ms or 0) / 1000
    return lag > 0


def transfer_notes(transfers: Sequence[FlowResult]) -> Iterator[str]:
    """What a reader of the transfers' times should know."""
    if unfinished := [flow.name for flow in transfers if not flow.finished]:
        yield f"{name_some(unfinished, 'transfer')}: unfinished, so there is no completion time"
    shares = [(flow.waited_s or 0) / flow.completion_s for flow in transfers if flow.completion_s]
    if shares and median(shares) > _SMALL_PART:
        yield f"the wait for rules and a meter is {median(shares):.0%} of the median transfer's time"


def _strays(transfers: Sequence[FlowResult], observed: Observations) -> Iterator[str]:
    """Every packet that was lost must have been dropped by a meter, a queue or a lossy link."""
    recording, run = observed.recording, (0.0, observed.end)
    windows = dict.fromkeys(observed.plans, run) | {flow.name: flow.window or (0.0, 0.0) for flow in transfers}
    sent = lost = 0.0
    for name, window in windows.items():
        if not observed.history.was_shut_out(name):  # a rule dropped those, and keeps no count
            own = observed.transits[name].during(window)
            sent += len(own.delay) / own.share_kept
            lost += np.isnan(own.delay).sum() / own.share_kept
    dropped = sum(curve.total(METER_DROPPED_PACKETS) for curve in recording.all("meter"))
    for curve in (curve for kind in ("link", "delivered", "link loss", "host loss") for curve in recording.all(kind)):
        dropped += curve.growth((0.0, np.inf), DROPPED_PACKETS)
    if lost - dropped > _STRAY_SHARE * sent + _STRAY_PACKETS:
        yield f"{(lost - dropped) / sent:.1%} of the packets were dropped outside meters and link queues"
