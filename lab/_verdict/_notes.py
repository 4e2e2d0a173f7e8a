"""What limits the precision of a period's figures, without making them wrong."""

from __future__ import annotations

from collections.abc import Iterator

from fairmeter._errors import name_some
from fairmeter.lab._verdict._period import PRECISION, TOLERANCE, Period

_NOTED_STALL = 0.005  # the share of the time for which a guest stood still that is worth a note if there is TCP
_MIN_SENDER_MBPS = 0.00099  # just under the 1 kbit/s that a host's shaper can be set to


def period_notes(period: Period) -> Iterator[str]:
    """Yield the notes on a period's figures."""
    allocated = [(flow, flow.share.allocated) for flow in period.flows if flow.share.allocated]
    metered = [(flow, rate) for flow, rate in allocated if flow.share.subflows]
    if dropped := [flow.name for flow, _ in allocated if not flow.share.subflows]:
        yield f"{name_some(dropped)}: allocated under 0.5 kbit/s, which no meter can pass, so nothing arrives"
    if coarse := [flow.name for flow, rate in metered if flow.one_frame > PRECISION * rate]:
        yield f"{name_some(coarse)}: too slow to measure within {PRECISION:.0%} in this time; run for longer"
    if rounded := [flow.name for flow, rate in metered if abs(flow.enforced / rate - 1) > PRECISION]:
        yield f"{name_some(rounded)}: meters take whole kbit/s, which moves the rate by more than {PRECISION:.0%}"
    if too_slow := [flow.name for flow in period.flows if 0 < flow.offer < _MIN_SENDER_MBPS]:
        yield f"{name_some(too_slow)}: a sender cannot send less than 1 kbit/s, so it offered more than was asked"
    stalled = period.share_of_time(period.counters.stalled_seconds)
    if stalled > _NOTED_STALL and period.tcp:
        yield f"the guest kernel stood still for {stalled:.1%} of the time, which a TCP flow may lack"
    yield from _ack_room_notes(period)


def _ack_room_notes(period: Period) -> Iterator[str]:
    used_arcs = {arc for flow in period.flows for subflow in flow.share.subflows for arc in subflow.path.arcs}
    capacities = period.recorded.capacities
    shares = [
        mbps / capacities[arc] for arc, mbps in period.recorded.acks.items() if arc in used_arcs and capacities[arc]
    ]
    largest = max(shares, default=0)
    if largest > period.run.settings.headroom / 2:
        yield f"besides half the headroom, up to {largest:.1%} of a link's capacity is kept for TCP's ACKs"


def tcp_shortfall_notes(period: Period) -> Iterator[str]:
    """Yield why TCP fell short in a period, given that the emulator is not the cause."""
    tcp = [flow for flow in period.tcp if flow.share.allocated]
    short = [flow.name for flow in tcp if flow.falls_short(flow.measured, flow.expected)]
    if short and period.lost_acks:
        yield "TCP fell short while full links dropped its ACKs; a larger --headroom leaves them more room"
    elif short and period.run.settings.enforce != "meter":
        yield f"{name_some(short)}: TCP itself sent over {TOLERANCE:.0%} less than its queue would have passed"
