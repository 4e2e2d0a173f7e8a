"""Judges whether a flow got its minimum or its floor: in one steady window, and over a whole run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fairmeter._allocation import TOLERANCE
from fairmeter._model import Flow
from fairmeter._result import FlowResult
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._measurement._figures import RunRecord
from fairmeter.lab._measurement._recording import Curve, Window, length, total_growth
from fairmeter.lab._measurement._whole_run import MeasuredPeriod, WholeRun
from fairmeter.lab._traffic._flow_plans import warm_up

_GUARANTEE_SHARE = 0.98  # of a guarantee, which must arrive for it to be met
_EXACT_SHARE = 0.995  # the same for steady UDP in virtual time, where neither the machine nor the sender adds noise
# Outside steady windows, arrivals are judged in slices of at most so many seconds, so that a surplus cannot make up
# for an outage. A slice that gets less than this share is an outage, however long the run.
_SLICE_SECONDS, _OUTAGE_SHARE = 1.0, 0.5
_MIN_JUDGED_SECONDS = 0.5  # the receivers' reports are too coarse for less


def guaranteed_rate(flow: Flow, floor: float | None) -> float | None:
    """Return the higher of a flow's minimum and its floor, as far as it wants that. None if it has neither."""
    promises = [rate for rate in (flow.minimum or None, floor) if rate is not None]
    if not promises:
        return None
    offer = flow.offer if flow.protocol == "udp" else None
    return min(rate for rate in (max(promises), flow.demand, offer) if rate is not None)


def _is_allocated(guaranteed: float, allocated: float | None) -> bool:
    """Tell whether a guarantee was allocated in full. Any cut breaks it, whatever the flow then borrowed."""
    return (allocated or 0.0) >= guaranteed * (1 - TOLERANCE)


def with_guarantee(figures: FlowResult, flow: Flow, *, virtual: bool = False) -> FlowResult:
    """Add `guarantee_met` to a flow's figures in one window, if it has a minimum or a floor and was measured.

    `virtual` says that the run was in virtual time.
    """
    guaranteed = guaranteed_rate(flow, figures.floor_mbps)
    if guaranteed is None or figures.measured_mbps is None or figures.window is None:
        return figures
    share = _GUARANTEE_SHARE
    if virtual and flow.protocol == "udp":
        lost_on_links = figures.loss_by.link if figures.loss_by else 0.0
        share = max(share, _EXACT_SHARE - lost_on_links)
    cut_off_bytes = (figures.frame_bytes or 0) * max(1, len(figures.paths))  # by the window's edges
    has_arrived = figures.measured_mbps + cut_off_bytes / BYTES_PER_MBIT / length(figures.window) >= share * guaranteed
    is_met = _is_allocated(guaranteed, figures.allocated_mbps) and has_arrived
    return figures.model_copy(update={"minimum_mbps": flow.minimum or None, "guarantee_met": is_met})


class _Promise(NamedTuple):
    """What a flow was guaranteed in one phase, in Mbit/s."""

    period: MeasuredPeriod
    minimum: float | None
    rate: float
    was_cut: bool


def with_run_guarantees(
    record: RunRecord, run: WholeRun, flows: Sequence[FlowResult], steady: Sequence[FlowResult]
) -> list[FlowResult]:
    """Make each flow's `guarantee_met` cover the whole run. `steady` has the figures of every steady window.

    It is met if it was allocated in every phase however short, arrived in every steady window, and arrived over all
    the time for which the flow sent, after its own warm-up.
    """
    verdicts: defaultdict[str, set[bool | None]] = defaultdict(set)
    for flow in steady:
        verdicts[flow.name].add(flow.guarantee_met)
    promises = _promises(record, run)
    judged = []
    for flow in flows:
        own = promises.get(flow.name)
        if not own or flow.window is None:
            judged.append(flow)
            continue
        is_met = _has_arrived(record, run, flow, own)
        if False in verdicts[flow.name] or any(promise.was_cut for promise in own):
            is_met = False
        minimum = next((promise.minimum for promise in reversed(own) if promise.minimum), None)
        judged.append(flow.model_copy(update={"guarantee_met": is_met, "minimum_mbps": minimum}))
    return judged


def _promises(record: RunRecord, run: WholeRun) -> dict[str, list[_Promise]]:
    promises = defaultdict(list)
    for period in run.periods:
        phase = period.phase
        installed = math.inf if phase.installed is None else phase.installed
        # The controller may act on the next event just before its phase begins, so the second half is left out.
        in_force = (installed, (installed + period.end) / 2) if installed < period.end else None
        for flow in phase.scenario.flows:
            borrows = record.plans[flow.name].borrows
            if not (flow.minimum or borrows):
                continue
            allocated = record.history.mean_allocation(
                flow.name, period.steady or in_force or (phase.start, period.end)
            )
            rate = guaranteed_rate(flow, allocated if borrows else None)
            if rate is not None:
                was_cut = in_force is not None and not _is_allocated(rate, allocated)
                promises[flow.name].append(_Promise(period, flow.minimum, rate, was_cut))
    return promises


def _has_arrived(record: RunRecord, run: WholeRun, flow: FlowResult, promises: Sequence[_Promise]) -> bool | None:
    """Tell whether a flow's receivers got what it was guaranteed. None if they did not report, or too briefly."""
    if flow.mean_mbps is None:
        return None
    plan, receptions = record.plans[flow.name], record.receptions[flow.name]
    last_byte = flow.window[1] if flow.size_bytes and flow.window else record.end
    seconds = due_bytes = missing_bytes = 0.0
    for stretch in _consecutive(promises):
        began, end = stretch[0].period.phase.start, min(stretch[-1].period.end, last_byte)
        start = max(began + warm_up([plan.flow], end - began), run.window[0])
        due = _due_bytes(stretch)
        for window in _slices((start, end), [promise.period.steady for promise in stretch]):
            wanted = due.growth(window)
            arrived = total_growth((reception.wire_bytes for reception in receptions), window)
            arrived += plan.frame * len(receptions)  # which the window's edges may cut off
            if length(window) >= _MIN_JUDGED_SECONDS and arrived < _OUTAGE_SHARE * wanted:
                return False
            seconds += length(window)
            due_bytes += wanted
            missing_bytes += max(0.0, wanted - arrived)
    if seconds < _MIN_JUDGED_SECONDS:
        return None
    return missing_bytes <= (1 - _GUARANTEE_SHARE) * due_bytes


def _consecutive(promises: Sequence[_Promise]) -> list[list[_Promise]]:
    """Split a flow's promises wherever it paused, or had no guarantee."""
    stretches = [[promises[0]]]
    for earlier, promise in pairwise(promises):
        if earlier.period.end < promise.period.phase.start:
            stretches.append([])
        stretches[-1].append(promise)
    return stretches


def _due_bytes(stretch: Sequence[_Promise]) -> Curve:
    due = Curve()
    due.add(stretch[0].period.phase.start, 0.0)
    for promise in stretch:
        seconds = promise.period.end - promise.period.phase.start
        due.add(promise.period.end, due.values[-1] + promise.rate * BYTES_PER_MBIT * seconds)
    return due


def _slices(window: Window, steady_windows: Sequence[Window | None]) -> Iterator[Window]:
    """Cut a window into the steady windows that it overlaps, and short slices between them."""
    covered, end = window
    for steady_start, steady_end in [*filter(None, steady_windows), (end, end)]:
        gap_end = min(steady_start, end)
        if covered < gap_end:
            count = math.ceil((gap_end - covered) / _SLICE_SECONDS)
            yield from pairwise(np.linspace(covered, gap_end, count + 1).tolist())
            covered = gap_end
        if covered < min(steady_end, end):
            yield covered, min(steady_end, end)
            covered = min(steady_end, end)
