"""Times every packet of the flows, from when it leaves its host until it reaches the other.

A packet is known at both ends by a *key*: its source address, source port and IPv4 id. The first two are its *stream*.
A fast stream uses an id again while the earlier packet is still on its way, so their *marks* must match too: TCP's
sequence number, or the first word of UDP's payload.
"""

from __future__ import annotations

import socket
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from ipaddress import IPv4Address
from typing import NamedTuple

import numpy as np

from fairmeter.controller._rules._tables import LABEL_PREFIX
from fairmeter.lab._taps._ring import (
    ETHERNET_HEADER,
    IPV4_HEADER,
    JUMP_IF_AT_LEAST,
    JUMP_IF_EQUAL,
    LOAD_HALF_WORD,
    READ_INTERVAL,
    RETURN,
    BpfInstruction,
    Frames,
    PacketRing,
    device_filter,
    header_lengths,
    slot_bytes,
)

_SNAP_LENGTH = 48  # bytes, up to TCP's data offset
_ETHERTYPE_OFFSET, _ETHERTYPE_IPV4 = 12, 0x0800
_UDP_HANDSHAKE_BYTES = 4  # the payload with which iperf3 opens a stream
_ID_BITS = _PORT_BITS = 16

_RING_SECONDS = 3  # of packets that the ring holds, within these bounds in bytes
_MIN_RING, _MAX_RING = 2 << 20, 32 << 20
_PACKETS_PER_READ = 1 << (_ID_BITS - 1)  # at most, so that the ring has room and no key occurs twice in one read
_MIN_READ_INTERVAL = 0.004  # seconds; it suits the fastest port
_LOSS_TIMEOUT = 30.0  # seconds after which a packet is lost
_MAX_PENDING = 16_000_000  # packets; one that so many others have followed is lost too
_CLOCK_ERROR = 1e-4  # seconds by which a packet may seem to arrive before it was sent
_MAX_PACKETS = 2_000_000  # beyond that, the busiest streams keep a random sample
_MAX_UNLABELLED = 1000  # of a stream's packets that arrived without a label, whose times are kept
# The wait for packets in flight at the end: a multiple of the longest delay so far, plus seconds, up to a timeout.
_DRAIN_FACTOR, _DRAIN_SECONDS, _DRAIN_TIMEOUT = 1.25, 0.02, 5

_ROW = np.dtype(
    [
        ("key", "u8"),
        ("sent", "f8"),  # on the monotonic clock
        ("delay", "f4"),  # seconds; NaN if it never arrived
        ("delay_change", "f4"),  # from the delay of its stream's packet before
        ("draw", "f4"),  # uniform in [0, 1); the packet is in a sample whose share is above this
    ]
)


def _streams_of(rows: Frames) -> Frames:
    streams: Frames = rows["key"] >> _ID_BITS
    return streams


def _streams_from(address: str, ports: range) -> range:
    host = int(IPv4Address(address)) << _PORT_BITS
    return range(host | ports.start, host | ports.stop)


def _by_stream_and_time(rows: Frames) -> Frames:
    return rows[np.lexsort((rows["sent"], _streams_of(rows)))]


class TimedPackets:
    """What became of the packets: a `_ROW` for each, or for a sample. `sampled_shares` is by stream, where not 1.

    `counts` has a row for each read of the ring: the time, and how many packets had been sent and had arrived by then.
    `unlabelled` has, by stream, the times at which packets arrived without a label: the first `_MAX_UNLABELLED`.
    """

    def __init__(
        self,
        rows: Frames,
        counts: Frames,
        sampled_shares: Mapping[int, float],
        unlabelled: Mapping[int, Sequence[float]],
    ) -> None:
        self.counts = counts
        self._unlabelled = unlabelled
        self._sampled_shares = sampled_shares
        self._rows = _by_stream_and_time(rows)
        self._streams = _streams_of(self._rows)

    def sent_from(self, address: str, ports: range) -> tuple[Frames, float]:
        """Return an even sample of the packets from some ports of a host, in the order of sending, and its share."""
        streams = _streams_from(address, ports)
        share = min(self._sampled_shares.get(stream, 1.0) for stream in streams)
        first, last = np.searchsorted(self._streams, np.array([streams.start, streams.stop], np.uint64))
        rows = self._rows[first:last]
        rows = rows[rows["draw"] < share]
        return rows[np.argsort(rows["sent"], kind="stable")], share

    def unlabelled_from(self, address: str, ports: range) -> list[float]:
        """Return the times, in order, at which packets from some ports of a host arrived without a label."""
        return sorted(when for stream in _streams_from(address, ports) for when in self._unlabelled.get(stream, ()))


class _Batch(NamedTuple):
    """The packets that entered the network in one read of the ring, sorted by key."""

    time: float
    keys: Frames  # a contiguous copy, which is faster to search
    marks: Frames
    rows: Frames


class TransitTap:
    """Watches the `devices` that face hosts for packets from `ports`, about `packet_rate` a second at most."""

    def __init__(self, devices: Iterable[str], ports: range, packet_rate: float) -> None:
        self._pending: deque[_Batch] = deque()  # whose packets may still arrive
        self._pending_count = 0
        self._archive: list[Frames] = []
        self._archived_count = 0
        self._sampled_shares: dict[int, float] = {}  # by stream, where not all packets are kept
        self._last_delays: dict[int, float] = {}  # by stream
        self._unlabelled: dict[int, list[float]] = defaultdict(list)  # as in `TimedPackets`
        self._counts = [(time.monotonic(), 0, 0)]
        self._longest_delay = 0.0
        self._rng = np.random.default_rng(0)
        self._to_monotonic = time.monotonic() - time.time()
        program = [
            BpfInstruction(LOAD_HALF_WORD, _ETHERTYPE_OFFSET),
            BpfInstruction(JUMP_IF_EQUAL, _ETHERTYPE_IPV4, skip_if_false=3),
            BpfInstruction(LOAD_HALF_WORD, ETHERNET_HEADER + IPV4_HEADER),  # the source port
            BpfInstruction(JUMP_IF_AT_LEAST, ports.start, skip_if_false=1),
            BpfInstruction(JUMP_IF_AT_LEAST, ports.stop, skip_if_false=1),
            BpfInstruction(RETURN, 0),
            *device_filter(devices, _SNAP_LENGTH),
        ]
        slots = 2 * packet_rate * _RING_SECONDS  # each packet is seen at both ends
        ring_bytes = min(max(round(slots * slot_bytes(_SNAP_LENGTH)), _MIN_RING), _MAX_RING)
        interval = min(max(_PACKETS_PER_READ / max(packet_rate, 1), _MIN_READ_INTERVAL), READ_INTERVAL)
        self._ring = PacketRing(program, _SNAP_LENGTH, ring_bytes, self._add_frames, interval)

    def close(self) -> None:
        """Stop at once."""
        self._ring.close()

    def finish(self, end: float) -> TimedPackets | None:
        """Wait for the packets that were in flight at `end`, on the monotonic clock. None if the tap missed any."""
        drained = end + min(_DRAIN_FACTOR * self._longest_delay + _DRAIN_SECONDS, _DRAIN_TIMEOUT)
        time.sleep(max(0.0, drained - time.monotonic()))
        self.close()
        if self._ring.missed:
            return None
        while self._pending:
            self._archive_rows(self._pending.popleft().rows)
        rows = np.concatenate([np.empty(0, _ROW), *self._archive])
        return TimedPackets(rows, np.array(self._counts), self._sampled_shares, self._unlabelled)

    def _add_frames(self, frames: Frames) -> None:
        # Handshakes and bare ACKs are not the flow's data, and may go best effort.
        handshake_bytes = np.where(frames["protocol"] == socket.IPPROTO_UDP, _UDP_HANDSHAKE_BYTES, 0)
        frames = frames[frames["ip_length"] + ETHERNET_HEADER > header_lengths(frames) + handshake_bytes]
        address, port, ip_id = (frames[name].astype(np.uint64) for name in ("src", "src_port", "ip_id"))
        keys = (address << _PORT_BITS | port) << _ID_BITS | ip_id
        marks = np.where(frames["protocol"] == socket.IPPROTO_TCP, frames["tcp_sequence"], frames["udp_payload"])
        times = frames["seconds"] + self._to_monotonic + frames["nanoseconds"] * 1e-9
        leaving = frames["direction"] == socket.PACKET_OUTGOING
        now = time.monotonic()
        unlabelled = leaving & (frames["src_mac_prefix"] != LABEL_PREFIX)
        self._add_unlabelled(keys[unlabelled] >> _ID_BITS, times[unlabelled])

        entering = np.flatnonzero(~leaving)
        entering = entering[np.argsort(keys[entering], kind="stable")]
        if len(entering):
            rows = np.empty(len(entering), _ROW)
            rows["key"] = keys[entering]
            rows["sent"] = times[entering]
            rows["delay"] = rows["delay_change"] = np.nan
            self._pending.append(_Batch(now, keys[entering], marks[entering], rows))
            self._pending_count += len(rows)
        arrived = self._match(keys[leaving], marks[leaving], times[leaving])
        _, sent_so_far, arrived_so_far = self._counts[-1]
        self._counts.append((now, sent_so_far + len(entering), arrived_so_far + arrived))
        while self._pending and (self._pending[0].time < now - _LOSS_TIMEOUT or self._pending_count > _MAX_PENDING):
            self._pending_count -= len(self._pending[0].rows)
            self._archive_rows(self._pending.popleft().rows)

    def _add_unlabelled(self, streams: Frames, times: Frames) -> None:
        for stream in np.unique(streams).tolist():
            kept = self._unlabelled[stream]
            if len(kept) < _MAX_UNLABELLED:
                kept += times[streams == stream][: _MAX_UNLABELLED - len(kept)].tolist()

    def _match(self, keys: Frames, marks: Frames, times: Frames) -> int:
        """Match each packet that left the network with the latest with its key and mark. Return how many."""
        count = len(keys)
        for batch in reversed(self._pending):
            if not len(keys):
                break
            places = np.minimum(np.searchsorted(batch.keys, keys), len(batch.keys) - 1)
            delays = times - batch.rows["sent"][places]
            matched = (batch.keys[places] == keys) & (batch.marks[places] == marks) & (delays > -_CLOCK_ERROR)
            batch.rows["delay"][places[matched]] = np.maximum(delays[matched], 0)
            self._longest_delay = max(self._longest_delay, float(delays[matched].max(initial=0)))
            keys, marks, times = keys[~matched], marks[~matched], times[~matched]
        return count - len(keys)

    def _archive_rows(self, rows: Frames) -> None:
        """Keep packets whose fate is known. If there are too many, halve the sample of the busier streams."""
        rows = _by_stream_and_time(rows)
        rows["draw"] = self._rng.random(len(rows), np.float32)
        self._fill_delay_changes(rows)
        self._archive.append(self._sample(rows))
        self._archived_count += len(self._archive[-1])
        if self._archived_count > _MAX_PACKETS:
            archived = np.concatenate(self._archive)
            streams, counts = np.unique(_streams_of(archived), return_counts=True)
            for stream in streams[counts >= counts.mean()].tolist():
                self._sampled_shares[stream] = self._sampled_shares.get(stream, 1.0) / 2
            self._archive = [self._sample(archived)]
            self._archived_count = len(self._archive[0])

    def _fill_delay_changes(self, rows: Frames) -> None:
        """Set `delay_change` in rows that are sorted by stream and time, going on from each stream's last batch."""
        arrived = np.flatnonzero(~np.isnan(rows["delay"]))
        streams = _streams_of(rows)[arrived]
        delays = rows["delay"][arrived].astype(np.float64)
        firsts = np.flatnonzero(np.diff(streams.astype(np.int64), prepend=-1))  # where each stream begins
        lasts = np.roll(firsts, -1) - 1
        stream_ids = streams[firsts].tolist()
        previous = np.roll(delays, 1)
        previous[firsts] = [self._last_delays.get(stream, np.nan) for stream in stream_ids]
        self._last_delays.update(zip(stream_ids, delays[lasts].tolist(), strict=True))
        rows["delay_change"][arrived] = np.abs(delays - previous)

    def _sample(self, rows: Frames) -> Frames:
        if not self._sampled_shares:
            return rows
        streams, places = np.unique(_streams_of(rows), return_inverse=True)
        shares = np.array([self._sampled_shares.get(stream, 1.0) for stream in streams.tolist()])
        return rows[rows["draw"] < shares[places]]
