"""One period of a recorded run: its flows' rates, and what may explain a shortfall. Rates are Mbit/s."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._rules._fabric import kbps
from fairmeter.lab._machine_model import profile_of
from fairmeter.lab._measurement._delay_and_loss import link_loss, ports_on_path
from fairmeter.lab._measurement._recording import Curve, Window, length, overlap, total_growth
from fairmeter.lab._verdict._recorded_run import RecordedFlow, RecordedPeriod, RecordedRun, Share

# Shares of a flow's rate.
TOLERANCE = 0.02  # that it may fall short by
PRECISION = 0.01  # that a measurement should reach
_FAR_SHORT = 0.1  # a shortfall that TCP behind a queue does not have by itself

# What the edges of a window can gain or lose.
EDGE_FRAMES = 3  # for each subflow
EDGE_SECONDS = 0.01  # how well receivers' clocks and readings of counters are placed in time
_CHANGE_SECONDS = 0.15  # by which senders may follow a change of their rate
_SIGMAS = 4  # standard deviations allowed for a random loss

_MAX_ACK_DROPS = 0.02  # of the best-effort packets; with more, lost ACKs are taken to explain TCP's shortfall


@dataclass(frozen=True)
class PeriodFlow:
    """One flow in one period."""

    whole: RecordedFlow
    share: Share
    period: Period

    @property
    def name(self) -> str:
        """The flow's name."""
        return self.whole.name

    @property
    def is_tcp(self) -> bool:
        """Whether it is TCP, and not UDP."""
        return self.whole.protocol == "tcp"

    @property
    def one_frame(self) -> float:
        """The rate that one of its frames makes in the period."""
        return self.whole.frame / BYTES_PER_MBIT / self.period.seconds

    @cached_property
    def enforced(self) -> float:
        """The rate that it is really held to. Meters take whole kbit/s, and queues are finer."""
        rates = [subflow.path.rate for subflow in self.share.subflows]
        return sum(map(kbps, rates)) / 1000 if self.period.run.settings.enforce == "meter" else sum(rates)

    @property
    def ceiling(self) -> float:
        """The most that it may borrow up to, or zero if it does not borrow."""
        if not self.whole.borrows or self.share.allocated is None:
            return 0.0
        return sum(subflow.ceiling for subflow in self.share.subflows)

    @cached_property
    def offer(self) -> float:
        """The rate that should reach its first switch."""
        return sum(self.share.limits.values()) * (1 - self.uplink_loss)

    @cached_property
    def senders(self) -> list[Curve]:
        """The counters of the bytes that its streams sent. One that was never read is empty."""
        senders = self.period.counters.senders
        keys = [(self.name, number) for number in self.share.limits]
        return [senders[key].sent_bytes if key in senders else Curve() for key in keys]

    @cached_property
    def sent(self) -> float:
        """The rate that left its host."""
        return sum(sender.mbps(self.period.window) for sender in self.senders)

    @cached_property
    def expected(self) -> float:
        """The rate that should arrive. UDP, unlike TCP, does not resend what links lose."""
        allowed = min(self.enforced, self.offer)
        if self.share.allocated is None:
            return allowed
        due = self.whole.due_bytes.mbps(self.period.window)
        if self.is_tcp:
            return min(allowed, due)
        return min(allowed, min(due, self.offer) * (1 - self.link_loss))

    @cached_property
    def measured(self) -> float | None:
        """The rate that arrived, or None if its receivers did not report it all."""
        if self.whole.known_until < self.period.window[1]:
            return None
        return self.whole.arrived_bytes.mbps(self.period.window)

    @cached_property
    def link_loss(self) -> float:
        """The share of its packets that its links lost at random."""
        return link_loss(self.period.counters, self.share.subflows, self.whole.dst, self.period.window)

    @cached_property
    def uplink_loss(self) -> float:
        """The share of its packets that its host's own link lost at random."""
        uplink = self.period.counters.uplink_losses.get(self.whole.src)
        return uplink.dropped_share(self.period.window) if uplink else 0.0

    @cached_property
    def crossed_full_queue(self) -> bool:
        """Whether a queue that it shares with other flows dropped any packet."""
        counters = self.period.counters
        ports = [counters.host_ports[self.whole.dst]]
        for subflow in self.share.subflows:
            ports += ports_on_path(counters, subflow, self.whole.dst)
        return self.period.growth(port.shared_queue.dropped_packets for port in ports) > 0

    @cached_property
    def is_off_rate(self) -> bool:
        """Whether it may have got less than the network would give it.

        UDP that is unmetered or borrows has no rate to be held to, but all its packets are accounted for.
        """
        if self.is_tcp and (self.share.allocated is None or self._could_borrow_more()):
            return True
        return self.falls_short(self.measured, self.expected)

    @cached_property
    def lacks_network_limit(self) -> bool:
        """Whether, as TCP on lossless links, it got far less than its rate or, if it has none, filled no queue."""
        if self.link_loss or self.uplink_loss:
            return False
        if self.share.allocated is None:
            return not self.crossed_full_queue
        return self.falls_short(self.measured, (1 - _FAR_SHORT) * self.expected)

    def falls_short(self, rate: float | None, expected: float, tolerance: float = TOLERANCE) -> bool:
        """Tell whether a rate is below what is expected by more than the `tolerance`, the edges and chance allow."""
        if rate is None:
            return False
        period = self.period
        allowance = EDGE_FRAMES * max(1, len(self.share.subflows)) * self.one_frame + self.bad_luck(expected)
        if not period.is_steady:
            lag = _CHANGE_SECONDS * max(1, period.recorded.changes)
            allowance += self.share.peak_limit * lag / period.seconds
        return rate < expected * (1 - tolerance - EDGE_SECONDS / period.seconds) - allowance

    def bad_luck(self, rate: float) -> float:
        """Return what it may lose of some rate on lossy links, beyond the mean loss."""
        loss = self.link_loss + self.uplink_loss
        return _SIGMAS * math.sqrt(loss * rate * self.one_frame) if loss else 0.0

    def _could_borrow_more(self) -> bool:
        """Tell whether it is below its ceiling, with no full queue of its own to show what held it there."""
        drops = self.period.counters.flow_queue_drops.get(self.name, Curve())
        return self.falls_short(self.measured, self.ceiling) and not drops.growth(self.period.window)


class Period:
    """One period of a run, as the checks see it."""

    def __init__(self, run: RecordedRun, recorded: RecordedPeriod) -> None:
        self.run = run
        self.recorded = recorded
        self.counters = run.counters
        self.profile = profile_of(run.machine)
        self.window: Window = recorded.window
        self.seconds = length(recorded.window)
        self.is_steady = recorded.is_steady
        self.flows = [PeriodFlow(run.flows[name], share, self) for name, share in recorded.shares.items()]
        self.tcp = [flow for flow in self.flows if flow.is_tcp]
        self.udp = [flow for flow in self.flows if not flow.is_tcp]

    def growth(self, counters: Iterable[Curve]) -> float:
        """Return how much some counters together grew in the period."""
        return total_growth(counters, self.window)

    def share_of_time(self, seconds: Curve) -> float:
        """Return the share of the period that a counter of seconds counted."""
        return seconds.growth(self.window) / self.seconds

    def unread(self, what: str, counters: Iterable[Curve]) -> str | None:
        """Say that some counters, which are `what`, were not read all through the period. None if they were."""
        if all(counter.covers(self.window) for counter in counters):
            return None
        return f"{what} were not read throughout"

    @cached_property
    def delivered_packets(self) -> float:
        """The flows' packets that left the switches for their hosts."""
        return self.growth(port.flows.sent_packets for port in self.counters.host_ports.values())

    @cached_property
    def lost_acks(self) -> bool:
        """Whether full links dropped enough best-effort packets to slow TCP."""
        queues = self.counters.best_effort_queues.values()
        dropped = self.growth(queue.dropped_packets for queue in queues)
        return dropped > _MAX_ACK_DROPS * self.growth(queue.sent_packets for queue in queues)

    @cached_property
    def met_failed_link(self) -> bool:
        """Whether packets went into a link that was down: it failed in the period, or a flow was left on it."""
        start, end = self.window
        used_links = {arc // 2 for flow in self.flows for subflow in flow.share.subflows for arc in subflow.path.arcs}
        outages = [outage for outage in self.run.link_outages if overlap(outage.window, self.window)]
        lasting = [outage.link for outage in outages if outage.window[1] >= end]
        return any(outage.window[0] >= start for outage in outages) or not used_links.isdisjoint(lasting)
