"""Where packets were lost, by the counters of meters, queues and links."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from math import prod

from fairmeter._model import Flow
from fairmeter._results import LossCauses
from fairmeter.controller._interface import MeterCount, Subflow
from fairmeter.lab._measurement._recording import Recording, Window
from fairmeter.system.tc import QueueCount

SENT_PACKETS, DROPPED_PACKETS, WAITING_PACKETS = map(
    QueueCount._fields.index, ("sent_packets", "dropped_packets", "waiting_packets")
)
METER_DROPPED_BYTES, METER_DROPPED_PACKETS = map(MeterCount._fields.index, ("dropped_bytes", "dropped_packets"))
_EDGES = 0.02  # seconds' worth of a flow's packets that counters, read at other times, may gain or lose


def dropped_share(recording: Recording, kind: str, key: Hashable, window: Window) -> float:
    """The share of the packets that came to a queue, or to a link's own loss, and were dropped there."""
    curve = recording(kind, key)
    dropped = max(0.0, curve.growth(window, DROPPED_PACKETS))
    return dropped and dropped / (dropped + max(0.0, curve.growth(window, SENT_PACKETS)))


def link_loss(recording: Recording, subflows: Sequence[Subflow], dst: str, window: Window) -> float:
    """The share of a flow's packets that its links should lose of themselves, by what they lost of all packets."""
    return _along(recording, ("link loss", "host loss"), subflows, dst, window)


def loss_causes(
    flow: Flow, subflows: Sequence[Subflow], recording: Recording, window: Window, sent: float, loss: float, whole: bool
) -> LossCauses:
    """Split the `loss` of a flow that `sent` so many packets in a window, which may be its `whole` life.

    Its meters and its own queues count for it alone. What is left was lost on the links or in their shared queues,
    in proportion to what those dropped of all flows.
    """
    if loss <= 0 or not subflows:  # a flow that is allocated nothing has a rule in place of a meter
        return LossCauses(meter=max(loss, 0.0))
    name, dst = flow.name, flow.dst
    counters = (recording("meter", name), METER_DROPPED_PACKETS), (recording("own queues", name), 0)
    meter, queue = ((curve.total(at) if whole else curve.growth(window, at)) / sent for curve, at in counters)
    by_links = link_loss(recording, subflows, dst, window)
    by_queues = _along(recording, ("link queue", "host queue"), subflows, dst, window) * (1 - by_links)
    rest, link, other = max(0.0, loss - meter - queue), 0.0, 0.0
    slack = 2 / sent + loss * _EDGES / (window[1] - window[0])
    if flow.protocol == "tcp" and not whole:  # it loses in bursts, which two readings cannot place
        slack += sum(curve.doubt(window, at) for curve, at in counters) / sent
    if by_links or by_queues:
        link = rest * by_links / (by_links + by_queues)
        queue += rest - link
    elif not (meter or queue) or rest > slack:
        other = rest
    fit = loss / (meter + queue + link + other)
    return LossCauses(meter=meter * fit, queue=queue * fit, link=link * fit, other=other * fit)


def _along(
    recording: Recording, kinds: tuple[str, str], subflows: Sequence[Subflow], dst: str, window: Window
) -> float:
    """The share dropped by some `kinds` of counter, one for arcs and one for hosts, over all a flow's subflows."""

    def shares(subflow: Subflow) -> Iterator[float]:
        yield from (dropped_share(recording, kinds[0], arc, window) for arc in subflow.path.arcs)
        yield dropped_share(recording, kinds[1], dst, window)

    weights = [subflow.path.rate or 1e-12 for subflow in subflows]
    lost = [1 - prod(1 - share for share in shares(subflow)) for subflow in subflows]
    return sum(weight * share for weight, share in zip(weights, lost, strict=True)) / (sum(weights) or 1)
