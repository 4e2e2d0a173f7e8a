"""Times every packet of the flows, from when it leaves its host until it reaches the other.

A packet is known at both ends by its source address and port and its IPv4 id, so any sender will do.
"""

from __future__ import annotations

import socket
import time
from collections import deque
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address

import numpy as np

from fairmeter.lab._taps._ring import (
    IF_AT_LEAST,
    IF_EQUAL,
    LOAD_HALF,
    RETURN,
    Frames,
    PacketRing,
    at_devices,
    header_lengths,
)

_KEEP = 48  # bytes of a packet
_PATIENCE = 30.0  # seconds after which a packet is lost
_MAX_PACKETS = 2_000_000  # packets; beyond that, the busiest streams keep a random sample
_ROW = np.dtype([("key", "u8"), ("sent", "f8"), ("delay", "f4"), ("step", "f4"), ("lot", "f4")])


class Packets:
    """What became of the packets. Each row has the time when it was `sent`, on the monotonic clock; its `delay`,
    which is NaN if it never arrived; and the `step` from the delay of its stream's packet before.

    `counts` has a row for each reading: the time, and how many packets had been sent and had arrived by then.
    """

    def __init__(self, rows: Frames, counts: Frames, shares: Mapping[int, float]) -> None:
        self.counts, self._shares = counts, shares
        self._rows = rows[np.lexsort((rows["sent"], rows["key"] >> 16))]
        self._streams = self._rows["key"] >> 16

    def of(self, address: str, ports: range) -> tuple[Frames, float]:
        """The rows of the packets from some ports of a host, in the order of sending, and their share of all."""
        bounds = [int(IPv4Address(address)) << 16 | port for port in (ports.start, ports.stop)]
        first, last = np.searchsorted(self._streams, np.array(bounds, np.uint64))
        share = min(self._shares.get(stream, 1.0) for stream in range(*bounds))
        own = self._rows[first:last]
        own = own[own["lot"] < share]
        return own[np.argsort(own["sent"], kind="stable")], share


class TransitTap:
    """Watches the `devices` that face hosts for packets from `ports`, about `packet_rate` a second at most."""

    def __init__(self, devices: Iterable[str], ports: range, packet_rate: float) -> None:
        self._recent: deque[tuple[float, Frames, Frames]] = deque()  # each reading's time, sorted keys and rows
        self._kept: list[Frames] = []
        self._held = 0
        self._shares: dict[int, float] = {}  # of a stream's packets that are kept, if not all
        self._last_delays: dict[int, float] = {}  # by stream
        self._counts = [(time.monotonic(), 0, 0)]
        self._longest = 0.0
        self._dice = np.random.default_rng(0)
        self._to_monotonic = time.monotonic() - time.time()
        program = [
            (LOAD_HALF, 0, 0, 12),
            (IF_EQUAL, 0, 3, 0x0800),
            (LOAD_HALF, 0, 0, 34),
            (IF_AT_LEAST, 0, 1, ports.start),
            (IF_AT_LEAST, 0, 1, ports.stop),
            (RETURN, 0, 0, 0),
            *at_devices(devices, _KEEP),
        ]
        room = min(max(round(packet_rate * 2 * 128 * 3), 2 << 20), 32 << 20)  # three seconds, at both ends
        self._ring = PacketRing(program, _KEEP, room, self._take)

    def close(self) -> None:
        """Stop at once."""
        self._ring.close()

    def finish(self, end: float) -> Packets | None:
        """Wait for the packets that were on their way at the `end`. None if the tap missed any."""
        time.sleep(max(0.0, end + min(1.25 * self._longest + 0.02, 5) - time.monotonic()))
        self.close()
        while self._recent:
            self._archive(self._recent.popleft()[2])
        rows = np.concatenate([np.empty(0, _ROW), *self._kept])
        return None if self._ring.missed else Packets(rows, np.array(self._counts), self._shares)

    def _take(self, frames: Frames) -> None:
        # Handshakes and bare ACKs are not the flow's data, and may go best effort.
        frames = frames[frames["ip_length"] + 14 > header_lengths(frames) + 4 * (frames["protocol"] == 17)]
        src, port, number = (frames[name].astype(np.uint64) for name in ("src", "src_port", "ip_id"))
        keys = src << 32 | port << 16 | number
        times = frames["seconds"] + self._to_monotonic + frames["nanoseconds"] * 1e-9
        leaving, now = frames["direction"] == socket.PACKET_OUTGOING, time.monotonic()
        order = np.flatnonzero(~leaving)[np.argsort(keys[~leaving], kind="stable")]
        if len(order):
            rows = np.empty(len(order), _ROW)
            rows["key"], rows["sent"], rows["delay"], rows["step"] = keys[order], times[order], np.nan, np.nan
            self._recent.append((now, keys[order], rows))
        arrived = self._match(keys[leaving], times[leaving])
        self._counts.append((now, self._counts[-1][1] + len(order), self._counts[-1][2] + arrived))
        while self._recent and self._recent[0][0] < now - _PATIENCE:
            self._archive(self._recent.popleft()[2])

    def _match(self, keys: Frames, times: Frames) -> int:
        """Give each packet that left the network to the latest that entered under its key. Returns how many."""
        count = len(keys)
        for _, known, rows in reversed(self._recent):
            if not len(keys):
                break
            places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
            delays = times - rows["sent"][places]
            found = (known[places] == keys) & (delays > -1e-4)
            rows["delay"][places[found]] = np.maximum(delays[found], 0)
            self._longest = max(self._longest, float(delays[found].max(initial=0)))
            keys, times = keys[~found], times[~found]
        return count - len(keys)

    def _archive(self, rows: Frames) -> None:
        rows = rows[np.lexsort((rows["sent"], rows["key"] >> 16))]
        rows["lot"] = self._dice.random(len(rows), np.float32)
        self._note_steps(rows)
        self._kept.append(self._sample(rows))
        self._held += len(self._kept[-1])
        if self._held > _MAX_PACKETS:
            kept = np.concatenate(self._kept)
            streams, counts = np.unique(kept["key"] >> 16, return_counts=True)
            for stream in streams[counts >= counts.mean()].tolist():
                self._shares[stream] = self._shares.get(stream, 1.0) / 2
            self._kept = [self._sample(kept)]
            self._held = len(self._kept[0])

    def _note_steps(self, rows: Frames) -> None:
        arrived = np.flatnonzero(~np.isnan(rows["delay"]))
        streams, delays = rows["key"][arrived] >> 16, rows["delay"][arrived].astype(np.float64)
        firsts = np.flatnonzero(np.diff(streams.astype(np.int64), prepend=-1))
        before = np.roll(delays, 1)
        names = streams[firsts].tolist()
        before[firsts] = [self._last_delays.get(stream, np.nan) for stream in names]
        self._last_delays.update(zip(names, delays[np.roll(firsts, -1) - 1].tolist(), strict=True))
        rows["step"][arrived] = np.abs(delays - before)

    def _sample(self, rows: Frames) -> Frames:
        if not self._shares:
            return rows
        streams, places = np.unique(rows["key"] >> 16, return_inverse=True)
        shares = np.array([self._shares.get(stream, 1.0) for stream in streams.tolist()])
        return rows[rows["lot"] < shares[places]]
