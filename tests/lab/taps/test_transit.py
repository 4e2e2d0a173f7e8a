"""Matching packets at the two ends, without a network."""

import socket

import numpy as np
import pytest
from pytest import approx

from fairmeter.lab._taps import _transit

FIELDS = "seconds nanoseconds direction ip_length ip_id protocol src src_port tcp_offset tcp_sequence udp_payload"
FIELDS += " src_mac_prefix"


def frames(times, ids, port, leaving):
    """Make UDP frames from 10.0.0.1, as the tap sees them enter the network or leave it."""
    made = np.zeros(len(times), [(name, "u4") for name in FIELDS.split()])
    made["seconds"], made["nanoseconds"] = np.divmod((np.asarray(times) * 1e9).round(), 1e9)
    made["ip_id"] = np.asarray(ids) % 65536
    made["src_port"] = port
    made["direction"] = socket.PACKET_OUTGOING if leaving else socket.PACKET_HOST
    made["src"] = 0x0A000001
    made["protocol"] = socket.IPPROTO_UDP
    made["ip_length"] = 1000
    return made


class FakeRing:
    missed = 0

    def __init__(self, *_):
        pass

    def close(self):
        pass


def test_ids_wrap_and_a_long_run_keeps_a_fair_sample_of_its_busiest_stream(monkeypatch):
    monkeypatch.setattr(_transit, "PacketRing", FakeRing)
    monkeypatch.setattr(_transit, "_MAX_PACKETS", 30_000)
    tap = _transit.TransitTap([], range(100, 200), 0)
    late = frames([], [], 100, True)
    for second in range(40):
        ids = np.arange(5000) + 5000 * second
        times = 1000 + ids / 5000
        kept = ids % 10 != 0
        slow = frames([1000 + second], [second], 102, False), frames([1000.5 + second], [second], 102, True)
        tap._add_frames(np.concatenate([late, frames(times, ids, 100, False), *slow]))
        late = frames(times[kept] + 0.02 + 0.001 * (ids[kept] % 2), ids[kept], 100, True)  # in the next reading
    tap._add_frames(late)
    packets = tap.finish(0)
    assert packets.counts[-1, 1:].tolist() == [200_040, 180_040]
    fast, share = packets.sent_from("10.0.0.1", range(100, 102))
    assert len(fast) <= 30_000 and len(fast) / share == approx(200_000, rel=0.03)
    assert np.isnan(fast["delay"]).mean() == approx(0.1, abs=0.01)
    assert (np.nanmin(fast["delay"]), np.nanmax(fast["delay"])) == approx((0.02, 0.021), rel=1e-3)
    assert np.nanmean(fast["delay_change"]) == approx(0.001 * 8 / 9, rel=0.02)
    slow, share = packets.sent_from("10.0.0.1", range(102, 104))
    assert (slow["delay"].tolist(), share) == (approx([0.5] * 40), 1)


@pytest.mark.parametrize(
    ("protocol", "mark"), [(socket.IPPROTO_TCP, "tcp_sequence"), (socket.IPPROTO_UDP, "udp_payload")]
)
def test_a_packet_is_not_taken_for_a_later_one_with_its_id(monkeypatch, protocol, mark):
    monkeypatch.setattr(_transit, "PacketRing", FakeRing)
    tap = _transit.TransitTap([], range(100, 200), 0)
    for time, number, leaving in (1000, 1, False), (1000.008, 2, False), (1000.02, 1, True), (1000.028, 2, True):
        seen = frames([time], [7], 100, leaving)
        seen["protocol"], seen[mark] = protocol, number
        tap._add_frames(seen)
    rows, _ = tap.finish(0).sent_from("10.0.0.1", range(100, 101))
    assert rows["delay"].tolist() == approx([0.02, 0.02], rel=1e-3)
