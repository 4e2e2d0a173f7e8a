"""The checks of a run as a whole: its streams, its controller and its transfers."""

from __future__ import annotations

import math
from collections.abc import Iterator

from fairmeter._errors import name_some
from fairmeter._result import FlowResult
from fairmeter.lab._measurement._recording import total_growth
from fairmeter.lab._measurement._transfers import MAX_WAIT, MAX_WAIT_SHARE
from fairmeter.lab._verdict._machine_checks import check_cpus, check_guest_clock
from fairmeter.lab._verdict._outcome import PASSED, Outcome, failed, not_made
from fairmeter.lab._verdict._period import Period
from fairmeter.lab._verdict._recorded_run import RecordedPeriod, RecordedRun
from fairmeter.lab._verdict._traffic_checks import LINK_FAILED, MAX_UNCOUNTED_DROPS, uncounted_drops

_MAX_LATE_SHARE = 0.1  # of the transfers, that may be kept waiting in a valid run
_MAX_SLOWNESS = 0.05  # the share by which a transfer may exceed its prediction for no reason
_FREE_UNCOUNTED_DROPS = 10  # packets, beyond `MAX_UNCOUNTED_DROPS`


def check_streams(run: RecordedRun) -> Iterator[Outcome]:
    """Every sender and receiver must connect, and last to the end."""
    yield PASSED
    for name, problem in run.stream_failures.items():
        yield failed(f"flow {name}: {problem}", may_be_machine=False)


def check_controller(run: RecordedRun) -> Iterator[Outcome]:
    """The controller must enforce every change."""
    yield PASSED
    for text, when in run.controller_errors.items():
        yield failed(f"at {when:.1f} s: {text}", may_be_machine=False)


def check_interference(run: RecordedRun) -> Iterator[Outcome]:
    """No one else may change our rules, meters and queues, or take the flows' packets past them."""
    yield PASSED
    for text, when in run.interference.items():
        yield failed(f"at {when:.1f} s: {text}", may_be_machine=False)


def check_best_effort(run: RecordedRun) -> Iterator[Outcome]:
    """No packet of a flow may miss its rules, and so its meter, and wait among the other flows' ACKs."""
    if not run.has_labels:
        return
    if run.best_effort_packets is None:
        yield not_made("the packets came too fast to be seen")
    elif run.best_effort_packets:
        first = min(min(times) for times in run.best_effort_packets.values())
        count = sum(map(len, run.best_effort_packets.values()))
        yield failed(
            f"from {first:.1f} s: {name_some(list(run.best_effort_packets), 'flow')}: "
            f"{count:,} or more packets missed their rules, and went as best effort",
            may_be_machine=False,
        )
    else:
        yield PASSED


def check_scale(run: RecordedRun) -> Iterator[Outcome]:
    """A scaled run must have only rates that can be scaled back up."""
    if run.settings.scale != 1:
        yield PASSED
    for problem in run.scaling_problems:
        yield failed(problem, may_be_machine=False)


def check_transfer_waits(run: RecordedRun) -> Iterator[Outcome]:
    """Few transfers may wait long for their rules."""
    waits = [flow.waited_s for flow in run.transfers if flow.waited_s is not None]
    if not waits:
        return
    late = _kept_waiting(run)
    if not late:
        yield PASSED
        return
    problem = (
        f"{name_some(late, 'transfer')}: waited up to {max(waits):.2f} s for the controller, "
        "which could not follow the arrivals"
    )
    if run.controller_outages:
        yield failed(f"{problem}, since it was killed", may_be_machine=False)
    else:
        yield failed(f"{problem}; try fewer and larger transfers, or a quieter machine")


def check_accounting_with_transfers(run: RecordedRun) -> Iterator[Outcome]:
    """Each timed packet that was lost in a run with transfers must have been dropped by a meter, a queue or a link."""
    if not run.transfers:
        return
    if run.link_outages or run.timed_packets is None:
        yield not_made(LINK_FAILED if run.link_outages else "the transfers' packets came too fast to be timed")
        return
    counters, ever = run.counters, (0.0, math.inf)
    counted = sum(meter.dropped_packets.total() for meter in counters.meters.values())
    counted += total_growth((port.flows.dropped_packets for port in counters.ports), ever)
    counted += total_growth((port.random_loss.dropped_packets for port in counters.ports), ever)
    entered, lost = run.timed_packets
    if lost - counted > MAX_UNCOUNTED_DROPS * entered + _FREE_UNCOUNTED_DROPS:
        yield uncounted_drops(run, (lost - counted) / entered)
    else:
        yield PASSED


def check_cpus_with_transfers(run: RecordedRun) -> Iterator[Outcome]:
    """The CPUs must not be full while transfers are slow."""
    if run.transfers:
        yield from check_cpus(_whole_run(run), slow_transfers=_were_slow(run))


def check_guest_clock_with_transfers(run: RecordedRun) -> Iterator[Outcome]:
    """A guest must not stand still while transfers are slow."""
    if run.transfers:
        yield from check_guest_clock(_whole_run(run), slow_transfers=_were_slow(run))


def _whole_run(run: RecordedRun) -> Period:
    """Return all of a run as one period with no flows. A transfer's time counts even during the warm-up."""
    whole = RecordedPeriod(
        window=(0.0, run.end), is_steady=False, shares={}, capacities=(), host_capacities={}, acks={}
    )
    return Period(run, whole)


def _kept_waiting(run: RecordedRun) -> list[str]:
    """Name the transfers that waited long, unless they are few. An arrival may wait for two control delays."""
    waits = [(flow, flow.waited_s) for flow in run.transfers if flow.waited_s is not None]
    allowed = 2 * (run.settings.control_delay or 0.0)
    late = [
        flow.name for flow, wait in waits if wait - allowed > max(MAX_WAIT, MAX_WAIT_SHARE * _lifetime(flow, run.end))
    ]
    return late if len(late) > _MAX_LATE_SHARE * len(waits) else []


def _were_slow(run: RecordedRun) -> bool:
    """Tell whether the transfers together took longer than can be explained. Without meters they may have.

    Beyond its prediction, each may take its wait, as long again for the shares that others left, and two round trips.
    """
    if run.interference or run.controller_outages:
        return False
    if _kept_waiting(run):
        return True
    lag = 0.0
    for flow in run.transfers:
        if not flow.window:
            continue
        if flow.allocated_mbps is None:
            return True
        predicted = _time_to_end(flow, run.end)
        if flow.predicted_completion_s:
            predicted = min(predicted, flow.predicted_completion_s)
        allowed = (1 + _MAX_SLOWNESS) * predicted
        if flow.waited_s:
            allowed += 2 * flow.waited_s
        if flow.rtt_ms:
            allowed += 2 * flow.rtt_ms / 1000
        lag += _lifetime(flow, run.end) - allowed
    return lag > 0


def _time_to_end(transfer: FlowResult, run_end: float) -> float:
    """Return the seconds from a transfer's arrival to the end of the run."""
    return run_end if transfer.start_s is None else run_end - transfer.start_s


def _lifetime(transfer: FlowResult, run_end: float) -> float:
    """Return the seconds from a transfer's arrival to its completion, or else to the end of the run."""
    return transfer.completion_s if transfer.completion_s else _time_to_end(transfer, run_end)
