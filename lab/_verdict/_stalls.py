"""Finds the times at which nothing arrived of a flow that was due, and tells whether the network explains them."""

from __future__ import annotations

from collections.abc import Iterator

from fairmeter._errors import name_some
from fairmeter.lab._measurement._recording import Curve, Window, length, overlap, total_growth
from fairmeter.lab._verdict._outcome import PASSED, Outcome, not_made
from fairmeter.lab._verdict._recorded_run import RecordedFlow, RecordedRun
from fairmeter.lab._verdict._traffic_checks import INTERFERED, lost_in_switches

# A stall is at least so many seconds, beyond `_ROUND_TRIPS` for TCP, in which at least so many frames were due.
_MIN_SECONDS = {"udp": 0.45, "tcp": 0.95}
_MIN_FRAMES = {"udp": 20, "tcp": 50}
_ROUND_TRIPS = 4  # that a retransmission's timeout may take
_START_SECONDS = 0.2  # that a flow may take to get going, beyond its path's delay
_HEAVY_LOSS = 0.3  # the share of random loss at which UDP may lose `_MIN_FRAMES` in a row, in a long run


def check_stalls(run: RecordedRun) -> Iterator[Outcome]:
    """A metered flow must not stand still, unless a failed link or lost packets stopped it."""
    metered = {name for period in run.periods for name, share in period.shares.items() if share.allocated is not None}
    if unmetered := [name for name, flow in run.flows.items() if name not in metered and not flow.due_bytes.total()]:
        yield not_made(f"{name_some(unmetered)}: with no allocation, nothing says what was due")
    flows = [flow for flow in run.flows.values() if flow.due_bytes.total()]
    if not flows:
        return
    if run.interference:
        yield not_made(INTERFERED)
        return
    longest = {}
    for flow in flows:
        if stalls := [stall for silence in _silences(run, flow) for stall in _unexplained(run, flow, silence)]:
            longest[flow.name] = max(stalls, key=length)
    if longest:
        start, end = max(longest.values(), key=length)
        problem = f"{name_some(list(longest))}: stood still, at worst from {start:.1f} to {end:.1f} s"
        yield lost_in_switches(run, problem, "no failed link or full queue explains it")
    else:
        yield PASSED


def cut_off_notes(run: RecordedRun) -> Iterator[str]:
    """Yield a note for each flow with a minimum that a failed link cut off."""
    for flow in run.flows.values():
        if not flow.has_minimum:
            continue
        for start, end in _silences(run, flow):
            was_due = flow.due_bytes.growth((start - 2 * run.settings.resolution, start)) > 0
            if was_due and _follows_failure(run, flow, start):
                yield f"flow {flow.name}: a failed link cut off its minimum from {start:.1f} to {end:.1f} s"


def _silences(run: RecordedRun, flow: RecordedFlow) -> Iterator[Window]:
    """Yield the long times for which a flow's receivers reported nothing new."""
    for start, end in flow.arrived_bytes.spans(growing=False):
        silence = start, min(end, flow.known_until, run.end)
        if length(silence) >= _MIN_SECONDS[flow.protocol]:
            yield silence


def _unexplained(run: RecordedRun, flow: RecordedFlow, silence: Window) -> Iterator[Window]:
    """Yield the parts of a silence that are stalls."""
    if _follows_failure(run, flow, silence[0]):
        return
    is_tcp = flow.protocol == "tcp"
    min_seconds = _MIN_SECONDS[flow.protocol]
    if is_tcp:
        min_seconds += _ROUND_TRIPS * 2 * flow.delay
    for number, (due_from, due_until) in enumerate(flow.due_bytes.spans(growing=True)):
        if is_tcp and number and silence[0] < due_from + run.settings.resolution:
            continue  # it backed off while it was allocated nothing
        stall = max(silence[0], due_from + _START_SECONDS + flow.delay), min(silence[1], due_until)
        if length(stall) < min_seconds or flow.due_bytes.growth(stall) < _MIN_FRAMES[flow.protocol] * flow.frame:
            continue
        if not _lost_packets(run, flow, silence, stall):
            yield stall


def _follows_failure(run: RecordedRun, flow: RecordedFlow, when: float) -> bool:
    """Tell whether a link that a flow needs was down at about some time. TCP's ACKs may cross any link."""
    margin = run.settings.resolution + flow.delay
    links = {arc // 2 for arc in flow.arcs}
    return any(
        overlap(outage.window, (when - margin, when + margin)) and (flow.protocol == "tcp" or outage.link in links)
        for outage in run.link_outages
    )


def _lost_packets(run: RecordedRun, flow: RecordedFlow, silence: Window, stall: Window) -> bool:
    """Tell whether the network dropped packets in a way that can silence a flow. TCP waits after any loss."""
    counters = run.counters
    margin = run.settings.poll_interval + flow.delay
    ports = [counters.host_ports[flow.dst], *(counters.arc_ports[arc] for arc in flow.arcs)]
    drops: list[Curve] = [port.shared_queue.dropped_packets for port in ports]
    if flow.protocol == "udp":
        window = silence[0] - margin, silence[1]
        lossy = [port.random_loss for port in ports]
        if flow.src in counters.uplink_losses:
            lossy.append(counters.uplink_losses[flow.src])
        return total_growth(drops, window) > 0 or sum(link.dropped_share(window) for link in lossy) > _HEAVY_LOSS
    ends = flow.src, flow.dst
    drops += [port.random_loss.dropped_packets for host, port in counters.host_ports.items() if host in ends]
    drops += [queue.dropped_packets for host, queue in counters.uplink_losses.items() if host in ends]
    # Its ACKs are best effort, and may cross any link between switches.
    drops += [port.random_loss.dropped_packets for port in counters.arc_ports.values()]
    drops += [queue.dropped_packets for queue in counters.best_effort_queues.values()]
    if flow.name in counters.meters:
        drops.append(counters.meters[flow.name].dropped_packets)
    # Only a loss up to about the stall's start can have caused it. Receivers may show the silence one report late.
    return total_growth(drops, (silence[0] - run.settings.resolution - margin, stall[0] + margin)) > 0
