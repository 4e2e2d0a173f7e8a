"""A blocking request-and-reply interface to the connected switches."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fairmeter.controller._openflow._messages import error_name, packet_outs, port_states
from fairmeter.controller._openflow._runtime import parser, threading
from fairmeter.controller._rules._fabric import Port, PortState

_REPLY_TIMEOUT = 10.0  # seconds
_TIMEOUT_PER_MESSAGE = 0.001  # seconds more
_MESSAGES_PER_WRITE = 256  # so that a switch works on some while the rest are encoded


@dataclass
class Reply:
    """What a switch replied to a batch of messages, by each message's position in the batch."""

    bodies: dict[int, list[Any]] = field(default_factory=lambda: defaultdict(list))
    times: dict[int, float] = field(default_factory=dict)  # at which each body came, on the monotonic clock
    errors: dict[int, str] = field(default_factory=dict)
    confirmed: bool = False  # by the barrier; if not, the rest may be incomplete


@dataclass
class _Request:
    """A batch that is waiting for its barrier reply."""

    datapath: Any
    positions: dict[int, int] = field(default_factory=dict)  # by transaction id
    unparsed: list[int] = field(default_factory=list)  # the transactions whose replies stay bytes
    reply: Reply = field(default_factory=Reply)
    done: threading.Event = field(default_factory=threading.Event)


class Channel:
    """The connections to the switches. The OpenFlow app feeds it events, and any other thread may `exchange`."""

    def __init__(self) -> None:
        self._datapaths: dict[int, Any] = {}
        self._requests: dict[int, list[_Request]] = defaultdict(list)
        self._lock = threading.Lock()

    @property
    def connected(self) -> frozenset[int]:
        """The datapath ids of the switches that are connected now."""
        with self._lock:
            return frozenset(self._datapaths)

    def devices(self) -> dict[Port, tuple[str, str]]:
        """Return the interface name and the MAC address of every port of the connected switches that has one."""
        with self._lock:
            return {
                (dpid, port.port_no): (port.name.decode(errors="replace"), port.hw_addr)
                for dpid, datapath in self._datapaths.items()
                for port in list(datapath.ports.values())
                if port.name
            }

    def port_states(self) -> dict[Port, PortState]:
        """Return the state of every port of the connected switches."""
        with self._lock:
            return {
                (dpid, number): state
                for dpid, datapath in self._datapaths.items()
                for number, state in port_states(datapath).items()
            }

    def attach(self, datapath: Any) -> None:
        """Use a new connection to a switch. If we had dialled that switch, hang up; it can be dialled again."""
        with self._lock:
            replaced = self._datapaths.get(datapath.id)
            self._datapaths[datapath.id] = datapath
        if replaced and replaced.is_dialled:
            replaced.close()

    def detach(self, datapath: Any) -> None:
        """Forget a connection that has ended, and release whoever waits on it."""
        with self._lock:
            self._datapaths = {dpid: other for dpid, other in self._datapaths.items() if other is not datapath}
            for request in self._requests.get(datapath.id, ()):
                if request.datapath is datapath:
                    request.done.set()

    def receive(self, message: Any) -> None:
        """File a reply, an error or a barrier reply under the request that caused it."""
        with self._lock:
            for request in self._requests.get(message.datapath.id, ()):
                position = request.positions.get(message.xid)
                if position is None or request.datapath is not message.datapath:
                    continue
                if isinstance(message, parser.OFPBarrierReply):
                    request.reply.confirmed = True
                    request.done.set()
                elif isinstance(message, parser.OFPErrorMsg):
                    request.reply.errors[position] = error_name(message)
                else:
                    request.reply.bodies[position] += message.body
                    request.reply.times.setdefault(position, time.monotonic())

    def exchange(self, batches: Mapping[int, Callable[[Any], Sequence[Any]]]) -> dict[int, Reply]:
        """Send some switches a batch of messages and a barrier, and wait for all of them.

        `batches` maps a datapath id to a function that builds the messages for a datapath. Each gets a `Reply`, which
        is not confirmed if the switch is disconnected or times out.
        """
        requests: dict[int, _Request] = {}
        try:
            for dpid, build in batches.items():
                request = self._open_request(dpid)
                if request:
                    requests[dpid] = request
                    self._send(request, [*build(request.datapath), parser.OFPBarrierRequest(request.datapath)])
            sent = sum(len(request.positions) for request in requests.values())
            deadline = time.monotonic() + _REPLY_TIMEOUT + sent * _TIMEOUT_PER_MESSAGE
            for request in requests.values():
                if not request.done.wait(max(0.0, deadline - time.monotonic())):
                    request.datapath.close()  # its state is unknown now, and is read again when it reconnects
        finally:
            for dpid, request in requests.items():
                self._close_request(dpid, request)
        return {dpid: requests[dpid].reply if dpid in requests else Reply() for dpid in batches}

    def send_frames(self, frames: Sequence[tuple[Port, bytes]]) -> None:
        """Send each frame out of its port."""
        by_switch: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        for (dpid, number), frame in frames:
            by_switch[dpid].append((number, frame))
        self.exchange({dpid: partial(packet_outs, frames=by_switch[dpid]) for dpid in by_switch})

    def _open_request(self, dpid: int) -> _Request | None:
        with self._lock:
            if dpid not in self._datapaths:
                return None
            request = _Request(self._datapaths[dpid])
            self._requests[dpid].append(request)
            return request

    def _close_request(self, dpid: int, request: _Request) -> None:
        with self._lock:
            self._requests[dpid] = [other for other in self._requests[dpid] if other is not request]
            for xid in request.unparsed:
                del request.datapath.unparsed[xid]

    def _send(self, request: _Request, messages: list[Any]) -> None:
        datapath = request.datapath
        with self._lock:
            for position, message in enumerate(messages):
                xid = datapath.set_xid(message)
                request.positions[xid] = position
                if getattr(message, "unparsed", False):
                    request.unparsed.append(xid)
                    datapath.unparsed[xid] = request.reply.bodies[position].append
        for start in range(0, len(messages), _MESSAGES_PER_WRITE):
            chunk = messages[start : start + _MESSAGES_PER_WRITE]
            for message in chunk:
                message.serialize()
            if not datapath.send(b"".join(message.buf for message in chunk)):
                request.done.set()
                return
