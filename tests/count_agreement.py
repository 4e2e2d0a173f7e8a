"""Compares a result with an independent count of its packets, by the definitions in docs/measurement.md.

The lab reads its receivers once in each interval of the series, and takes the rate between two readings as even. So at
each edge of a window, bytes may differ by as much as the counted arrivals stray from such a line.
"""

import math
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import numpy as np
from packet_count import arrivals, time_of_byte

_BYTES_PER_MBIT = 125_000
_SHARE = 0.005  # by which bytes may differ, apart from a window's edges
_LINES = 21  # that are tried at an edge, since the count does not know when the lab read
_CLOCK_SLACK = 0.001  # seconds by which the count's clock may differ from the run's
_DELAY_SLACK = 0.1  # ms
_COMPLETION_SLACK = {"tcp": 0.003, "udp": 0.016}  # seconds; the UDP receivers are read at most 16 ms apart
_SIGMAS = 5  # standard deviations allowed for a random loss
_STRAY_PACKETS = 5  # that may be put down to the wrong cause, since counters are read at other times than edges

# A guarantee is surely broken below the first share over the run, or the second in any one second. It surely holds
# above the third in every interval, half second and the whole. Between these, the count takes either answer.
_BROKEN_SHARE, _OUTAGE_SHARE, _KEPT_SHARE = 0.96, 0.25, 0.995
_WARM_UP = {"udp": 1.0, "tcp": 2.0}  # seconds, and at most a third of a flow's time


class Figure(NamedTuple):
    """A figure of a flow, as the result gives it and as it was counted. They may differ by `slack`."""

    flow: str
    name: str
    reported: float | None
    counted: float | None
    slack: float = 0.0

    @property
    def agrees(self):
        if self.reported is None or self.counted is None:
            return self.reported is self.counted
        return abs(self.reported - self.counted) <= self.slack

    def __str__(self):
        reported, counted = (f"{value:.6g}" if isinstance(value, float) else value for value in self[2:4])
        return f"{self.flow}: {self.name} is {reported}, and the count has {counted} ± {self.slack:.2g}"


def compare(scenario, result, packets):
    """Return every figure that can be set beside the count."""
    figures = []
    for flow in scenario.flows:
        reported, count = result[flow.name], _Count(packets[flow.name], result)
        if flow.size:
            figures += _transfer_figures(flow, reported, count, result.duration_s)
        else:
            figures += _run_figures(flow, reported, count, result)
        steady = [each for phase in result.phases for each in phase.flows if each.name == flow.name]
        for each in steady or [reported]:
            if each.window and not flow.size:
                figures += _rate_figures(each, count)
        for each in steady:
            figures += _packet_figures(each, count, each.window)
        figures += _cause_figures(scenario, reported, count)
        figures += _guarantee_figures(scenario, flow, result, count)
    return [figure for figure in figures if not _is_beyond_the_count(scenario, result[figure.flow], figure)]


def _is_beyond_the_count(scenario, reported, figure):
    """Tell whether a figure rightly differs from the count, since it is about packets that were never sent."""
    if reported.protocol == "tcp":
        may_lack_a_path = any(event.link_down for event in scenario.events) or any(
            rate == 0 for _, rate in reported.allocated_series
        )
        return may_lack_a_path and figure.name == "loss" and figure.reported is None
    is_limited = any(host.name == reported.src and host.capacity for host in scenario.network.hosts)
    if not is_limited or reported.size_bytes or reported.delay_ms:
        return False
    if figure.name.startswith("delay"):
        return figure.reported is None
    return (
        figure.name.startswith("loss")
        and figure.name != "loss on links"
        and (figure.reported or 0) > (figure.counted or 0)
    )


class _Count:
    """One flow's packets, in the run that gave a `result`."""

    def __init__(self, packets, result):
        self.packets = packets
        self._resolution = result.settings["resolution"]
        self._end = result.duration_s
        arrived = arrivals(packets)
        self._times = np.array([packet.arrived for packet in arrived])
        self._totals = np.cumsum([0, *(packet.frame for packet in arrived)])
        self.frame = max((packet.frame for packet in packets), default=0)

    def bytes_by(self, when):
        return self._totals[np.searchsorted(self._times, when)]

    def bytes_in(self, start, end):
        return float(self.bytes_by(end) - self.bytes_by(start))

    def edge_bytes(self, when):
        """Return by how much a line between two readings around a time can miss the total at that time."""
        if not self.sent_in(0, when - _CLOCK_SLACK):
            return 0.0
        when = min(when, self._end - self._resolution)  # after the end, the senders stop at the lab's next reading
        starts = when - np.linspace(0, self._resolution, _LINES)
        before, after = self.bytes_by(starts), self.bytes_by(starts + self._resolution)
        lines = before + (after - before) * (when - starts) / self._resolution
        return float(np.abs(lines - self.bytes_by(when)).max()) + self.frame

    def slack_bytes(self, start, end):
        return _SHARE * self.bytes_in(start, end) + self.edge_bytes(start) + self.edge_bytes(end)

    def sent_in(self, start, end):
        return [packet for packet in self.packets if start <= packet.sent < end]

    def sent_near(self, *times):
        """Count the packets that the other clock may put on the other side of some times."""
        return sum(len(self.sent_in(when - _CLOCK_SLACK, when + _CLOCK_SLACK)) for when in times)


def _lost(packets):
    return sum(packet.arrived is None for packet in packets)


def _rate_figures(reported, count):
    start, end = reported.window
    per_mbps = _BYTES_PER_MBIT * (end - start)
    counted, slack = count.bytes_in(start, end) / per_mbps, count.slack_bytes(start, end) / per_mbps
    return [Figure(reported.name, f"rate in {start:.2f}-{end:.2f} s", reported.measured_mbps, counted, slack)]


def _packet_figures(reported, count, window):
    """Compare the loss and the median delay of the packets that were sent in a window."""
    sent = count.sent_in(*window)
    place = "in {:.2f}-{:.2f} s".format(*window)
    if not sent:
        return [Figure(reported.name, f"loss {place}", reported.loss, None)]
    unsure = count.sent_near(*window)
    figures = [
        Figure(reported.name, f"loss {place}", reported.loss, _lost(sent) / len(sent), unsure / len(sent) + 1e-9)
    ]
    if delays := sorted(1000 * (packet.arrived - packet.sent) for packet in sent if packet.arrived is not None):
        middle = (len(delays) - 1) // 2
        near = delays[max(0, middle - unsure) : middle + unsure + 1]
        slack = near[-1] - near[0] + _DELAY_SLACK
        delay = reported.delay_ms and reported.delay_ms.median
        figures.append(Figure(reported.name, f"delay {place}", delay, median_low(delays), slack))
    return figures


def _run_figures(flow, reported, count, result):
    """Compare an endless flow's figures over the whole run, in which the first phase's rest stands for the warm-up."""
    warm_up, end = result.window
    first_end = min((event.at for event in result.events), default=end)
    parts = [(warm_up, first_end, first_end / (first_end - warm_up)), (first_end, end, 1)]
    if flow.start:
        parts = [(0, end, 1)]
    parts = [part for part in parts if part[0] < part[1]]
    counted = sum(weight * count.bytes_in(start, stop) for start, stop, weight in parts)
    edges = Counter()  # how much the total at each time weighs in that sum
    for start, stop, weight in parts:
        edges.update({start: -weight, stop: weight})
    slack = _SHARE * counted + sum(abs(weight) * count.edge_bytes(when) for when, weight in edges.items())
    arrived = None if reported.mean_mbps is None else reported.mean_mbps * reported.sending_s * _BYTES_PER_MBIT
    seconds = min(flow.stop or end, end) - flow.start

    sent = sum(weight * len(count.sent_in(start, stop)) for start, stop, weight in parts)
    lost = sum(weight * _lost(count.sent_in(start, stop)) for start, stop, weight in parts)
    unsure = sum(weight * count.sent_near(start, stop) for start, stop, weight in parts)
    loss = (lost / sent, unsure / sent + 1e-9) if sent else (None,)
    figures = [
        Figure(flow.name, "bytes", arrived, counted, slack),
        Figure(flow.name, "seconds of sending", reported.sending_s, seconds, _COMPLETION_SLACK["udp"]),
        Figure(flow.name, "loss", reported.loss, *loss),
    ]
    if reported.lost_packets is not None:
        figures.append(Figure(flow.name, "lost packets", reported.lost_packets, _lost(count.packets)))
    return figures


def _transfer_figures(flow, reported, count, run_end):
    ended = time_of_byte(count.packets, flow.size)
    completion = None if ended is None or ended > run_end else ended - flow.start
    figures = [Figure(flow.name, "completion", reported.completion_s, completion, _COMPLETION_SLACK[flow.protocol])]
    payload = sum(packet.payload for packet in arrivals(count.packets) if packet.arrived <= run_end)
    slack = 0 if reported.finished else count.slack_bytes(0, run_end)
    figures.append(Figure(flow.name, "bytes", reported.arrived_bytes, min(payload, flow.size), slack))
    if reported.window:
        figures += _rate_figures(reported, count) + _packet_figures(reported, count, reported.window)
    return figures


def _cause_figures(scenario, reported, count):
    """Bound the loss that is put down to lossy links, and in a run where none fails, that which has no cause."""
    if not reported.loss_by or not count.packets:
        return []
    sent = len(count.packets)
    chance = sum(link.loss for link in scenario.network.links)
    most = chance + _SIGMAS * math.sqrt(chance / sent) + _STRAY_PACKETS / sent
    figures = [Figure(reported.name, "loss on links", reported.loss_by.link, 0.0, most)]
    if not any(event.link_down for event in scenario.events):
        figures.append(Figure(reported.name, "other loss", reported.loss_by.other, 0.0, _STRAY_PACKETS / sent))
    return figures


def _guarantee_figures(scenario, flow, result, count):
    """Compare `guarantee_met`, if the count leaves no doubt of it. A floor is the allocation that the result gives."""
    reported, lends = result[flow.name], result.settings["enforce"] == "lend" and scenario.policy != "none"
    if not (flow.minimum or lends):
        return [Figure(flow.name, "guarantee", reported.guarantee_met, None)]
    step = result.settings["resolution"]
    last = min(flow.stop or math.inf, result.duration_s, flow.start + (reported.completion_s or math.inf))
    warm = max(result.window[0], flow.start + min(_WARM_UP[flow.protocol], (last - flow.start) / 3))
    changes = [event for event in scenario.events if event.flow == flow.name]

    minimum = flow.minimum or 0.0
    ends, due, was_cut = [], [], False
    for end, allocated in reported.allocated_series:
        if end - step < flow.start or end > last:
            continue
        demands = [flow.demand, *(event.demand for event in changes if event.at < end)]
        demand = math.inf if demands[-1] is None else demands[-1]
        was_cut |= (allocated or 0) < min(minimum, demand) * (1 - 1e-6)
        if end - step >= warm:
            ends.append(end)
            due.append(min(max(minimum, (allocated or 0) if lends else 0), demand) * step * _BYTES_PER_MBIT)
    half_second = round(0.5 / step)
    if len(ends) < 2 * half_second:
        return []
    got = [count.bytes_in(end - step, end) for end in ends]

    def least_margin(intervals, share):
        """Return the least by which the bytes of so many consecutive intervals exceed a share of what was due."""
        return np.convolve(np.subtract(got, share * np.array(due)), np.ones(intervals), "valid").min()

    edges = count.frame * max(1, len({packet.port for packet in count.packets}))
    if min(least_margin(len(ends), _BROKEN_SHARE), least_margin(2 * half_second, _OUTAGE_SHARE)) < -2 * edges:
        return [Figure(flow.name, "guarantee", reported.guarantee_met, False)]
    if (
        min(least_margin(intervals, _KEPT_SHARE) for intervals in (1, half_second, len(ends))) >= -edges
        and all(due)
        and not was_cut
    ):
        return [Figure(flow.name, "guarantee", reported.guarantee_met, True)]
    return []
