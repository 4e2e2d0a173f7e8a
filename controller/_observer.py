"""Turns the switches' counters into what a live policy observes."""

from __future__ import annotations

import numpy as np

from fairmeter._allocator import Observation
from fairmeter._network import Network
from fairmeter.controller._rules._fabric import Fabric, Port
from fairmeter.controller._status import PortCount, Reading
from fairmeter.controller._switches import _openflow as openflow
from fairmeter.controller._switches._channel import Channel
from fairmeter.controller._switches._installer import Installer


def take_reading(channel: Channel, installer: Installer) -> Reading:
    """Read the counters of every switch that is connected."""
    ports = {
        (dpid, stats.port_no): PortCount(answer.times[0], stats.rx_bytes, stats.tx_bytes)
        for dpid, answer in channel.exchange(dict.fromkeys(channel.connected, openflow.port_requests)).items()
        for stats in answer.bodies[0]
    }
    return Reading(*installer.counters(), ports)


def observe(before: Reading, after: Reading, network: Network, fabric: Fabric) -> Observation:
    """The rates between two readings. A port that is missing from either counts as idle."""

    def carried(port: Port | None, column: int) -> float:
        if port is None or port not in before.ports or port not in after.ports:
            return 0.0
        old, new = before.ports[port], after.ports[port]
        return max(0, new[column] - old[column]) / 125_000 / (new.time - old.time)

    received, sent = map(PortCount._fields.index, ("received", "sent"))
    loads = [carried(port, sent) for port in fabric.ports]
    for host in network.hosts:
        port = fabric.port_of(host.name) if host.name in fabric.attachments else None
        loads += [carried(port, received), carried(port, sent)]
    span = 125_000 * (after.time - before.time)
    counts = {name: count.minus(before.meters[name]) for name, count in after.meters.items() if name in before.meters}
    return Observation(
        offered={name: count.offered_bytes / span for name, count in counts.items() if count.offered_bytes >= 0},
        passed={name: count.passed_bytes / span for name, count in counts.items() if count.offered_bytes >= 0},
        loads=np.array(loads),
    )
