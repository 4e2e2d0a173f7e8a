"""What the receivers saw between an event and the next steady window."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fairmeter.lab._measurement._figures import Reception
from fairmeter.lab._measurement._losses import METER_DROPPED_BYTES
from fairmeter.lab._measurement._verdict import Audit

_BAND = 0.05  # of a flow's steady rate
_SMOOTHING = 0.5  # seconds
_STEP = 0.05
_STAY = 20  # steps


def settling_time(at: float, phase: Audit, received: Mapping[str, Sequence[Reception]]) -> float | None:
    """Seconds from `at` until each flow's rate over half a second is near its rate in the steady window, and
    stays so for a second more. None if that does not happen.
    """
    starts = np.arange(at, phase.window[1] - _SMOOTHING + 1e-9, _STEP)
    astray = np.zeros(len(starts), dtype=bool)
    for flow in phase.flows:
        if flow.measured_mbps is None:
            return None
        curves = [each.curve for each in received[flow.name]]
        arrived = sum(np.subtract(curve.at(starts + _SMOOTHING), curve.at(starts)) for curve in curves)
        steady = flow.measured_mbps * 125_000 * _SMOOTHING
        astray |= np.abs(arrived - steady) > _BAND * steady + len(curves) * (flow.frame_bytes or 0)
    calm = (number for number in range(len(starts) - _STAY) if not astray[number : number + _STAY + 1].any())
    return next((round(number * _STEP, 3) for number in calm), None)


def outage(before: Audit, after: Audit, received: Mapping[str, Sequence[Reception]]) -> float | None:
    """The most that a link's failure cost a UDP flow that was moved off it, in seconds of that flow's rate.

    The cost is what its meters and queues let through, between the two steady windows, and never arrived.
    """
    gap = before.window[1], after.window[0]
    outages = []
    for flow in before.flows:
        arcs = [arc for subflow in before.status.subflows[flow.name] for arc in subflow.path.arcs]
        moved = after.status.rates.get(flow.name) and not after.network.capacities[arcs].all()
        if moved and flow.protocol == "udp" and flow.measured_mbps and flow.meter:
            meter = before.recording("meter", flow.name)
            passed = meter.growth(gap) - meter.growth(gap, METER_DROPPED_BYTES)
            passed -= before.recording("own queues", flow.name).growth(gap) * (flow.frame_bytes or 0)
            lost = passed - sum(each.curve.growth(gap) for each in received[flow.name])
            outages.append(max(0.0, lost) / 125_000 / flow.measured_mbps)
    return max(outages, default=None)
