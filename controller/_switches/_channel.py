"""Requests to the connected switches, and their replies, for threads that want to wait for them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fairmeter.controller._switches._messages import error_name, frame_out
from fairmeter.controller._switches._runtime import parser, threading

_PATIENCE = 10.0  # seconds that a switch may take to answer, plus a millisecond for each message
_CHUNK = 256  # messages to a write, so that a switch works on some while the rest are encoded


@dataclass
class Reply:
    """What a switch said to a list of messages, by their position. Unless `confirmed`, it may be incomplete."""

    bodies: dict[int, list[Any]] = field(default_factory=lambda: defaultdict(list))
    times: dict[int, float] = field(default_factory=dict)  # at which each body came, on the monotonic clock
    errors: dict[int, str] = field(default_factory=dict)
    confirmed: bool = False


@dataclass
class _Request:
    datapath: Any
    positions: dict[int, int] = field(default_factory=dict)  # by transaction id
    unparsed: list[int] = field(default_factory=list)  # the transactions whose replies stay bytes
    answer: Reply = field(default_factory=Reply)
    done: threading.Event = field(default_factory=threading.Event)


class Channel:
    """The connections to the switches. The app feeds it events; any other thread may `exchange`."""

    def __init__(self) -> None:
        self._datapaths: dict[int, Any] = {}
        self._requests: dict[int, list[_Request]] = defaultdict(list)
        self._lock = threading.Lock()

    @property
    def connected(self) -> frozenset[int]:
        """The datapath ids of the switches that are connected now."""
        with self._lock:
            return frozenset(self._datapaths)

    def devices(self) -> dict[tuple[int, int], tuple[str, str]]:
        """The name and the MAC address of each connected switch's ports."""
        with self._lock:
            return {
                (dpid, port.port_no): (port.name.decode(errors="replace"), port.hw_addr)
                for dpid, datapath in self._datapaths.items()
                for port in list(datapath.ports.values())
            }

    def attach(self, datapath: Any) -> None:
        """A switch has connected. A connection that we made to it is no longer needed, and can be made again."""
        with self._lock:
            before, self._datapaths[datapath.id] = self._datapaths.get(datapath.id), datapath
        if before and before.is_dialled:
            before.close()

    def detach(self, datapath: Any) -> None:
        """A connection has ended. Whoever waits on it is released."""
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
                    request.answer.confirmed = True
                    request.done.set()
                elif isinstance(message, parser.OFPErrorMsg):
                    request.answer.errors[position] = error_name(message)
                else:
                    request.answer.bodies[position] += message.body
                    request.answer.times.setdefault(position, time.monotonic())

    def exchange(self, batches: Mapping[int, Callable[[Any], Sequence[Any]]]) -> dict[int, Reply]:
        """Send each switch the messages that its function builds, then a barrier, and wait for them all."""
        requests, sent = {}, 0
        try:
            for dpid, build in batches.items():
                with self._lock:
                    if dpid not in self._datapaths:
                        continue
                    request = requests[dpid] = _Request(self._datapaths[dpid])
                    self._requests[dpid].append(request)
                self._send(request, [*build(request.datapath), parser.OFPBarrierRequest(request.datapath)])
                sent += len(request.positions)
            deadline = time.monotonic() + _PATIENCE + sent / 1000
            for request in requests.values():
                if not request.done.wait(max(0.0, deadline - time.monotonic())):
                    request.datapath.close()  # its state is unknown now, and is read again when it reconnects
        finally:
            with self._lock:
                for dpid, request in requests.items():
                    self._requests[dpid] = [other for other in self._requests[dpid] if other is not request]
                    for xid in request.unparsed:
                        del request.datapath.unparsed[xid]
        return {dpid: requests[dpid].answer if dpid in requests else Reply() for dpid in batches}

    def send_frames(self, frames: Sequence[tuple[tuple[int, int], bytes]]) -> None:
        """Send each frame out of its port."""

        def build(datapath: Any) -> list[Any]:
            return [frame_out(datapath, port, frame) for (dpid, port), frame in frames if dpid == datapath.id]

        self.exchange({dpid: build for (dpid, _), _ in frames})

    def _send(self, request: _Request, messages: list[Any]) -> None:
        with self._lock:
            for position, message in enumerate(messages):
                request.positions[request.datapath.set_xid(message)] = position
                if getattr(message, "unparsed", False):
                    request.unparsed.append(message.xid)
                    request.datapath.unparsed[message.xid] = request.answer.bodies[position].append
        for start in range(0, len(messages), _CHUNK):
            for message in messages[start : start + _CHUNK]:
                message.serialize()
            if not request.datapath.send(b"".join(message.buf for message in messages[start : start + _CHUNK])):
                request.done.set()
                return
