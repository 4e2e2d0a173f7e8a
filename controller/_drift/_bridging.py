"""Looks after the bridges' own switching, which our forwarding leaves best effort to."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from ipaddress import IPv4Address

from fairmeter._errors import RunError
from fairmeter._model import Network
from fairmeter.controller._drift._bridges import control
from fairmeter.controller._intent import Intent
from fairmeter.controller._rules import Fabric, Port, spanning_tree
from fairmeter.controller._switches import Channel

_REFRESH = 120.0  # seconds; a bridge forgets an address after 300
_PROBER = bytes.fromhex("02fa1e000001")


class MacLearning:
    """Keeps what the bridges have learnt true. It asks hosts for their addresses, and their answers are flooded."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._tree: frozenset[Port] | None = None
        self._away: tuple[str, ...] | None = None
        self._next_refresh = math.inf

    def follow(self, network: Network, fabric: Fabric, local: Mapping[int, str], away: tuple[str, ...]) -> None:
        """After a pass: if the spanning tree has changed, what was learnt leads the old way."""
        tree = frozenset(fabric.ports[2 * link] for link in spanning_tree(network))
        before, self._tree = self._tree, tree
        if away != self._away:
            self._away, self._next_refresh = away, time.monotonic()
        if before is not None and tree != before:
            with suppress(RunError):
                for dpid in fabric.names.keys() & local.keys():
                    control("fdb/flush", local[dpid])
            self._probe(fabric, fabric.attachments)

    def refresh(self, intent: Intent) -> None:
        """A flow's packets teach the bridges nothing. They would forget a host that sends no others, and then flood
        all that is sent to it.
        """
        if time.monotonic() >= self._next_refresh:
            self._next_refresh = time.monotonic() + _REFRESH
            self._probe(intent.fabric, {flow.src for flow in intent.scenario.flows})

    def _probe(self, fabric: Fabric, hosts: Iterable[str]) -> None:
        frames = [
            (fabric.port_of(name), _arp_probe(prefix.network_address))
            for name in set(hosts).difference(fabric.shortcuts)
            for prefix in fabric.attachments[name].addresses
            if isinstance(prefix.network_address, IPv4Address) and prefix.num_addresses == 1
        ]
        self._channel.send_frames(frames)


def _arp_probe(address: IPv4Address) -> bytes:
    """A request from no address (RFC 5227), which a host answers without remembering the asker."""
    request = bytes.fromhex("0806 0001 0800 06 04 0001")
    return (b"\xff" * 6 + _PROBER + request + _PROBER + bytes(10) + address.packed).ljust(60, b"\0")
