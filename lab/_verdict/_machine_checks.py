"""The checks of the machine in one period. Its load is a problem only while the traffic may have suffered from it."""

from __future__ import annotations

from collections.abc import Iterator

from fairmeter._errors import name_some
from fairmeter.lab._machine_model import FlowLoad, packet_load
from fairmeter.lab._measurement._recording import overlap
from fairmeter.lab._verdict._outcome import PASSED, Outcome, failed, not_made
from fairmeter.lab._verdict._period import PRECISION, Period, PeriodFlow
from fairmeter.lab._verdict._traffic_checks import INTERFERED

# Shares of the time above which CPUs count as saturated. TCP backs off before a CPU is quite full.
_SATURATED = 0.95
_SATURATED_FOR_TCP_ON_ONE_CPU = 0.85
_SATURATED_FOR_TCP_FAR_SHORT = 0.75
_MIN_BATCHED_PACKET_RATE = 15_000  # a second; with fewer, a switch can look busy only because it wakes for each one

# Shares of the time for which a guest kernel stood still.
_MAX_STALL_IF_OFF = 0.01  # while a flow is off its rate
_MAX_STALL = 0.2

_SHORT_ROUND_TRIP = 0.1  # seconds; up to this, TCP on lossless links keeps its queue busy once it has warmed up


def check_cpus(period: Period, *, slow_transfers: bool = False) -> Iterator[Outcome]:
    """Neither all the CPUs, nor any one of them, nor the thread that forwards, may be full while flows are slow."""
    if not period.profile.can_fall_behind:
        return
    counters = period.counters
    if not counters.cpu_total_ticks.growth(period.window):
        yield not_made("the CPUs' counters were not read throughout")
        return
    off_rate = _off_rate(period)
    tcp = [flow for flow in off_rate if flow.is_tcp and period.is_steady]
    threshold = _saturation_threshold(period, tcp)
    busy = counters.cpu_busy(period.window)
    busiest = period.share_of_time(counters.busiest_cpu_seconds)
    switch_busy = period.share_of_time(counters.switch_cpu_seconds)
    # Some CPU of many may well be full of other work. That counts only if nothing in the network held a flow back.
    is_unexplained = any(not flow.is_tcp or flow.lacks_network_limit for flow in off_rate if period.is_steady)
    if (off_rate or slow_transfers) and busy > threshold:
        yield failed(f"the CPUs were saturated ({busy:.0%} busy)" if busy > _SATURATED else _too_busy(busy))
    elif (is_unexplained or slow_transfers) and busiest > _SATURATED:
        yield failed(f"one of the {period.run.machine.cpus} CPUs was saturated ({min(busiest, 1):.0%} busy)")
    elif tcp and _forwards_in_batches(period) and switch_busy > threshold:
        yield failed(f"Open vSwitch's forwarding thread was saturated ({switch_busy:.0%} busy)")
    elif reason := _why_rates_say_nothing(period) or period.unread("the CPUs' counters", [counters.cpu_total_ticks]):
        yield not_made(reason)
    else:
        yield PASSED


def check_packet_limit(period: Period) -> Iterator[Outcome]:
    """TCP that nothing in the network held back must not have asked for more than the machine carries.

    A sender and its receiver wait for each other, so a CPU that holds them back need not look busy.
    """
    if not (period.profile.can_fall_behind and period.is_steady and period.tcp):
        return
    unexplained = dict.fromkeys(flow.name for flow in _off_rate(period) if flow.is_tcp and flow.lacks_network_limit)
    loads = []
    for flow in period.flows:
        wanted_more = flow.name in unexplained and flow.share.allocated
        rate = flow.expected if wanted_more else flow.measured
        switches = max((len(subflow.path.nodes) for subflow in flow.share.subflows), default=0)
        loads.append(FlowLoad((rate or 0.0) * switches, flow.whole.frame, flow.whole.protocol, flow.share.allocated))
    machine = period.run.machine
    if unexplained and packet_load(loads, machine) > machine.packet_limit:
        names = name_some(list(unexplained))
        yield failed(f"{names}: TCP was not held by the network, at rates beyond what this machine carries")
    elif reason := _why_rates_say_nothing(period):
        yield not_made(reason)
    else:
        yield PASSED


def check_guest_clock(period: Period, *, slow_transfers: bool = False) -> Iterator[Outcome]:
    """A guest in real time must keep time, which a busy host prevents.

    Timers that are only a little late leave no trace but a queue that sends too slowly. So TCP which the network gave
    no reason to fall short is held to `PRECISION`.
    """
    if not period.profile.can_stand_still:
        return
    stalls = period.counters.stalled_seconds
    stalled = period.share_of_time(stalls)
    short = [flow for flow in period.tcp if _lags_its_queue(flow)]
    is_suspect = slow_transfers or short or _off_rate(period)
    if stalled > (_MAX_STALL_IF_OFF if is_suspect else _MAX_STALL):
        yield failed(
            f"the guest kernel stood still for {stalled:.0%} of the time; the host is busy, or the rates too high"
        )
    elif late := [flow for flow in short if 2 * flow.whole.delay <= _SHORT_ROUND_TRIP]:
        worst = max(1 - (flow.measured or 0.0) / flow.expected for flow in late)
        yield failed(
            f"{name_some([flow.name for flow in late])}: TCP was up to {worst:.1%} short on lossless links, "
            "as it is when a guest's timers are late"
        )
    elif reason := _why_rates_say_nothing(period) or period.unread("the guest's stalls", [stalls]):
        yield not_made(reason)
    else:
        yield PASSED


def _off_rate(period: Period) -> list[PeriodFlow]:
    """Return the flows that may have got too little, unless a failed link or the user's own change explains that."""
    if _why_rates_say_nothing(period):
        return []
    return [flow for flow in period.flows if flow.is_off_rate]


def _why_rates_say_nothing(period: Period) -> str | None:
    """Say what else than the machine may have put flows off their rates in a period, or return None."""
    run = period.run
    if run.interference:
        return INTERFERED
    if period.met_failed_link:
        return "a link was down, so the flows' rates say nothing of the machine"
    if not period.is_steady and any(overlap(outage, period.window) for outage in run.controller_outages):
        return "no controller ran, so the flows' rates say nothing of the machine"
    return None


def _saturation_threshold(period: Period, tcp_off_rate: list[PeriodFlow]) -> float:
    thresholds = [_SATURATED]
    if tcp_off_rate and period.run.machine.cpus == 1:
        thresholds.append(_SATURATED_FOR_TCP_ON_ONE_CPU)
    metered = [flow for flow in tcp_off_rate if flow.share.allocated is not None]
    if period.run.settings.enforce != "meter" and any(flow.lacks_network_limit for flow in metered):
        thresholds.append(_SATURATED_FOR_TCP_FAR_SHORT)
    has_contest = len(period.flows) > 1 and any(flow.share.allocated is None or flow.ceiling for flow in tcp_off_rate)
    if has_contest:
        thresholds.append(period.profile.max_busy_in_contest)
    return min(thresholds)


def _too_busy(busy: float) -> str:
    return f"the CPUs were saturated ({busy:.0%} busy, which is enough to disturb TCP)"


def _forwards_in_batches(period: Period) -> bool:
    """Tell whether a thread forwards the packets, and had so many that its load says how near it is to its limit."""
    switched = period.growth(port.flows.sent_packets for port in period.counters.ports)
    return period.profile.has_forwarding_thread and switched > _MIN_BATCHED_PACKET_RATE * period.seconds


def _lags_its_queue(flow: PeriodFlow) -> bool:
    """Tell whether TCP fell short of its own queue's rate, with no loss elsewhere to explain it."""
    period = flow.period
    if not period.is_steady or period.run.settings.enforce == "meter" or not flow.share.allocated:
        return False
    has_random_loss = period.growth(port.random_loss.dropped_packets for port in period.counters.ports) > 0
    if has_random_loss or flow.uplink_loss or flow.crossed_full_queue or period.lost_acks:
        return False
    if period.run.interference or period.met_failed_link or period.run.settings.forwarding == "existing":
        return False
    return flow.falls_short(flow.measured, flow.expected, PRECISION)
