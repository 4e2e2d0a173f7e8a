"""The checks of one period's traffic: that it was sent, that it arrived, and that counters explain what did not."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fairmeter._errors import name_some
from fairmeter.controller._rules._fabric import MAX_SHAPED_MBPS
from fairmeter.lab._measurement._recording import Curve, overlap
from fairmeter.lab._verdict._outcome import PASSED, Outcome, failed, not_made
from fairmeter.lab._verdict._period import EDGE_FRAMES, EDGE_SECONDS, PRECISION, TOLERANCE, Period, PeriodFlow
from fairmeter.lab._verdict._recorded_run import RecordedFlow, RecordedRun

_MIN_OVERRUN = 1.1  # a flood that offers this multiple of its meter's rate tests the meter, even if it fell short
_MAX_HOST_LIMITED = 0.05  # the share of the time for which its own ends may hold back TCP that is off its rate
_AT_SHAPER_LIMIT = 0.95 * MAX_SHAPED_MBPS

# Among so many UDP flows or more, one in so many may be further than `PRECISION` from its rate.
_SCATTER_FLOWS = 20
_SCATTER_SECONDS = 0.05  # of its rate, which a flow may also be off by: the wider bound in a short window

# Shares of the packets delivered.
MAX_UNCOUNTED_DROPS = 0.01  # that no meter, queue or lossy link accounts for
_MAX_RECEIVER_DROPS = 0.001  # that receivers' sockets drop, beyond `_FREE_RECEIVER_DROPS` packets
_FREE_RECEIVER_DROPS = 2
_CHANGE_EDGE_SECONDS = 0.03  # in place of `EDGE_SECONDS`, where rates change between two readings
_REPORT_LAG_SECONDS = 0.15  # by which a receiver on a busy machine may read a datagram late

LINK_FAILED = "a link was down, and keeps no count of what it loses"
INTERFERED = "someone else changed the switches"


def check_senders(period: Period) -> Iterator[Outcome]:
    """Each UDP sender must send its offer, unless its host's link is full or it is a flood that overran its meter."""
    flows = [flow for flow in period.udp if flow.measured is not None]
    if not flows:
        return
    if reason := period.unread("the hosts' counters", [period.counters.polls]):
        yield not_made(reason)
        return
    full_hosts = _full_hosts(period)
    short = [
        flow
        for flow in flows
        if flow.whole.src not in full_hosts and flow.falls_short(flow.sent, flow.offer) and not _sent_enough(flow)
    ]
    if short:
        worst = min(flow.sent / flow.offer for flow in short)
        yield failed(f"{_names(short)}: the sender fell short, to {worst:.0%} of its offer at worst")
    else:
        yield PASSED


def check_tcp_buffers(period: Period) -> Iterator[Outcome]:
    """Only the network may hold TCP back: not its receiver's window, its sender's buffer or a late write."""
    if not period.is_steady or not period.tcp:
        return
    limited = period.counters.host_limited
    shares = {}
    unread = []
    for flow in period.tcp:
        keys = [(flow.name, subflow.number) for subflow in flow.share.subflows]
        curves = [limited[key] for key in keys if key in limited]
        if keys and not curves:
            unread.append(flow)
        share = max(map(period.share_of_time, curves), default=0.0)
        if share > _MAX_HOST_LIMITED and flow.is_off_rate:
            shares[flow.name] = min(share, 1.0)
    if shares:
        yield failed(
            f"{name_some(list(shares))}: TCP was held back by its own window or buffers, and not by the network, "
            f"for {max(shares.values()):.0%} of the time at worst"
        )
    elif unread:
        yield not_made(f"{_names(unread)}: the sender's socket could not be read")
    else:
        yield PASSED


def check_shaper_limit(period: Period) -> Iterator[Outcome]:
    """No port passes more than `MAX_SHAPED_MBPS`, so that must not hold back flows whose links would carry more."""
    groups: dict[tuple[str, str | int], list[PeriodFlow]] = defaultdict(list)  # by the port that they share
    for flow in period.flows:
        groups["from", flow.whole.src].append(flow)
        groups["to", flow.whole.dst].append(flow)
        for arc in {arc for subflow in flow.share.subflows for arc in subflow.path.arcs}:
            groups["arc", arc].append(flow)
    limited: dict[str, None] = {}
    for flows in groups.values():
        is_full = sum(flow.measured or 0.0 for flow in flows) > _AT_SHAPER_LIMIT
        if is_full and _could_exceed_shapers(flows, period.recorded.capacities):
            limited |= dict.fromkeys(flow.name for flow in flows)
    if limited:
        problem = f"{name_some(list(limited))}: held to {MAX_SHAPED_MBPS:g} Mbit/s, the most that a port here can pass"
        yield failed(problem, may_be_machine=False)
    elif groups:
        yield PASSED


def check_delivery(period: Period) -> Iterator[Outcome]:
    """Metered UDP must arrive at its rate, unless TCP's bursts overflowed a queue on its way.

    Among many such flows, an overworked machine shows first as small errors in either direction.
    """
    if not period.is_steady:
        yield from _check_arrivals(period)
    flows = [flow for flow in period.udp if flow.share.allocated and flow.share.subflows]
    if not flows:
        return
    if not period.is_steady:  # the accounting of packets covers the way up to the last switch
        if not any(other.is_steady for other in period.run.periods):
            yield not_made("the run has no steady window")
        return
    if period.run.interference or period.met_failed_link:
        yield not_made(INTERFERED if period.run.interference else LINK_FAILED)
        return
    short = [flow for flow in flows if _arrived_short(flow) and not (period.tcp and flow.crossed_full_queue)]
    scattered = [flow for flow in flows if _is_scattered(flow)]
    has_many = len(period.flows) >= _SCATTER_FLOWS and not period.tcp
    if short:
        worst = min((flow.measured or 0.0) / flow.expected for flow in short)
        problem = f"{_names(short)}: less arrived than was sent and allowed, {worst:.0%} at worst"
        yield lost_in_switches(period.run, problem, "the switches or the receiver did not keep up")
    elif has_many and len(scattered) > len(period.flows) / _SCATTER_FLOWS:
        problem = f"{_names(scattered)}: over {PRECISION:.0%} from the meter's rate"
        yield lost_in_switches(period.run, problem, "the switches did not keep time")
    else:
        yield PASSED


def _check_arrivals(period: Period) -> Iterator[Outcome]:
    """While rates change, receivers must report the datagrams that the switches sent to their host."""
    run = period.run
    transfers = {transfer.name for transfer in run.transfers}
    for host in dict.fromkeys(flow.whole.dst for flow in period.udp):
        flows = [flow for flow in run.flows.values() if flow.dst == host]
        if any(flow.protocol == "tcp" or flow.name in transfers for flow in flows):
            yield not_made(f"the port of host {host} counts TCP or transfers with the datagrams")
        elif any(flow.known_until < period.window[1] for flow in flows):
            yield not_made(f"the receivers of host {host} did not report throughout")
        elif reason := period.unread("the counters", [period.counters.host_ports[host].flows.sent_packets]):
            yield not_made(reason)
        elif missing := _unreported_datagrams(period, host, flows):
            yield failed(
                f"at least {missing} datagrams were sent to host {host}, and its receivers did not report them"
            )
        else:
            yield PASSED


def _unreported_datagrams(period: Period, host: str, flows: Sequence[RecordedFlow]) -> int:
    """Return how many more datagrams a host's port sent than its `flows` received, beyond all allowances."""
    port = period.counters.host_ports[host]
    sent = port.flows.sent_packets
    # The rate may have changed anywhere between two readings, so neither counter is interpolated.
    readings = [when for when in sent.times if period.window[0] <= when <= period.window[1]]
    if not readings:
        return 0
    counted = readings[0], readings[-1]
    delay = max(flow.delay for flow in flows)
    reported = counted[0] - _CHANGE_EDGE_SECONDS, counted[1] + _REPORT_LAG_SECONDS + delay
    arrived = sum(
        (flow.arrived_bytes.growth(reported) + flow.arrived_bytes.growth_uncertainty(reported)) / flow.frame
        for flow in flows
    )
    dropped = period.growth([port.random_loss.dropped_packets, period.counters.receiver_drops.get(host, Curve())])
    allowance = EDGE_FRAMES * len(flows) + TOLERANCE * sent.growth(counted) + _stranded_packets(period)
    return max(0, math.floor(sent.growth(counted) - arrived - dropped - allowance))


def check_receivers(period: Period) -> Iterator[Outcome]:
    """Receivers must read their datagrams before their sockets overflow."""
    if not period.udp:
        return
    drops = period.counters.receiver_drops
    dropped = period.growth(drops.values())
    if dropped > _MAX_RECEIVER_DROPS * period.delivered_packets + _FREE_RECEIVER_DROPS:
        yield failed(f"receivers were too slow to read {dropped:.0f} datagrams")
    elif reason := period.unread("their counters", (drops.get(flow.whole.dst, Curve()) for flow in period.udp)):
        yield not_made(reason)
    else:
        yield PASSED


def check_packet_accounting(period: Period) -> Iterator[Outcome]:
    """Every packet sent must be delivered, be waiting, or have been dropped by a meter, a queue or a lossy link."""
    if period.run.transfers and not period.is_steady:  # they come and go between readings; see `_run_checks`
        return
    if reason := _why_unaccountable(period):
        yield not_made(reason)
        return
    counters = period.counters
    # A rule that drops a flow keeps no count.
    flows = [flow for flow in period.flows if not flow.share.was_dropped_by_rule]
    streams = [(flow.name, number) for flow in flows for number in flow.share.limits]
    senders = [counters.senders[key].sent_packets for key in streams if key in counters.senders]
    sent = period.growth(senders)
    accounted = (
        period.delivered_packets
        + period.growth(port.flows.waiting_packets for port in counters.ports)
        + period.growth(port.flows.dropped_packets for port in counters.ports)
        + period.growth(port.random_loss.dropped_packets for port in counters.ports)
        + sum(meter.dropped_packets.growth_from_zero(period.window) for meter in counters.meters.values())
    )
    # The streams' errors at the two edges are independent, so they add up as a square root.
    allowance = EDGE_FRAMES * math.sqrt(len(streams)) + MAX_UNCOUNTED_DROPS * period.delivered_packets
    allowance += _stranded_packets(period)
    if period.is_steady:
        allowance += sent * 2 * EDGE_SECONDS / period.seconds
    else:  # more may be on the wires at its end than at its start
        in_flight = max((flow.whole.delay for flow in flows), default=0.0)
        allowance += sum(sender.peak_rate(period.window) for sender in senders) * (2 * _CHANGE_EDGE_SECONDS + in_flight)
    if sent - accounted > allowance:
        yield uncounted_drops(period.run, (sent - accounted) / sent)
    else:
        yield PASSED


def uncounted_drops(run: RecordedRun, share: float) -> Outcome:
    """Return the failure for a `share` of the packets that no counter explains."""
    return lost_in_switches(run, f"{share:.1%} of the packets were dropped outside meters and link queues")


def lost_in_switches(run: RecordedRun, problem: str, machine_cause: str = "") -> Outcome:
    """Return the failure for traffic that the switches lost. Where the user has rules, those are the likely cause."""
    if run.settings.forwarding == "existing":
        return failed(f"{problem}; look for a rule, meter or queue of your own that drops them", may_be_machine=False)
    return failed(f"{problem}; {machine_cause}" if machine_cause else problem)


def _why_unaccountable(period: Period) -> str | None:
    """Say why the packets of a period cannot be accounted for, or return None if they can."""
    counters, run = period.counters, period.run
    if period.met_failed_link:
        return LINK_FAILED
    if any(overlap(outage, period.window) for outage in run.controller_outages):
        return "no controller ran, so the meters were not read"
    if reason := period.unread("the counters", [counters.polls]):
        return reason
    if any(port.flows.sent_packets.was_reset(period.window) for port in counters.ports):
        return "a port's counters were reset"
    metered = [flow for flow in period.flows if flow.share.allocated is not None and not flow.share.was_dropped_by_rule]
    meters = [counters.meters[flow.name].offered_bytes if flow.name in counters.meters else Curve() for flow in metered]
    if not period.is_steady:  # a meter is read only while it exists
        meters = [meter for meter in meters if meter.has_gap(period.window)]
    return period.unread("the meters", meters)


def _stranded_packets(period: Period) -> float:
    """Return how many packets may have left a queue in a period, and found that their path's rules had gone.

    A flow that is stopped, moved or cut off leaves its backlog behind. On a full link that can take long to drain.
    """
    if all(other.is_steady for other in period.run.periods):
        return 0.0
    backlogs = (port.flows.waiting_packets for port in period.counters.ports)
    return sum(max(0.0, -backlog.growth(period.window)) for backlog in backlogs)


def _full_hosts(period: Period) -> set[str]:
    """Name the hosts whose own link is full, and which have so sent all that they can. ACKs count too."""
    full = set()
    for host, capacity in period.recorded.host_capacities.items():
        sent = period.counters.uplink_bytes.get(host, Curve()).mbps(period.window)
        if sent > capacity * (1 - TOLERANCE):
            full.add(host)
        elif not period.is_steady and sum(f.share.peak_limit for f in period.flows if f.whole.src == host) > capacity:
            full.add(host)  # for a part of the time
    return full


def _sent_enough(flow: PeriodFlow) -> bool:
    """Tell whether sending more would change no figure. A flow's loss depends on it, unless the flow is a flood."""
    if flow.share.allocated is None:
        return False
    if flow.share.allocated and not flow.whole.flood:  # with no allocation it loses all, whatever it sends
        return False
    return flow.sent >= _MIN_OVERRUN * (flow.ceiling or flow.share.allocated)


def _arrived_short(flow: PeriodFlow) -> bool:
    surviving = flow.sent * (1 - flow.link_loss)
    return flow.falls_short(flow.measured, min(flow.expected, surviving))


def _is_scattered(flow: PeriodFlow) -> bool:
    if flow.measured is None:
        return False
    deviation = flow.expected - flow.measured
    if not flow.whole.borrows:  # one that may borrow is right to be above its rate
        deviation = max(deviation, flow.measured - flow.enforced)
    allowance = max(PRECISION, _SCATTER_SECONDS / flow.period.seconds) * flow.expected
    allowance += len(flow.share.subflows) * flow.one_frame  # for counting whole frames on each path
    return deviation > allowance + flow.bad_luck(flow.expected)


def _could_exceed_shapers(flows: Sequence[PeriodFlow], capacities: Sequence[float]) -> bool:
    """Tell whether some flows' allocations, or else their narrowest links, add up to more than a port can pass."""
    if all(flow.share.allocated is not None for flow in flows):
        return sum(flow.share.allocated or 0.0 for flow in flows) > MAX_SHAPED_MBPS
    paths = [subflow.path.arcs for flow in flows for subflow in flow.share.subflows]
    if not all(paths):  # one crosses no link
        return True
    bottlenecks = {min(arcs, key=capacities.__getitem__) for arcs in paths}
    return sum(capacities[arc] for arc in bottlenecks) > MAX_SHAPED_MBPS


def _names(flows: Sequence[PeriodFlow]) -> str:
    return name_some([flow.name for flow in flows])
