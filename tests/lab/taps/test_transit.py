"""Matching packets at the two ends, without a network."""

import socket

import numpy as np
from pytest import approx

from fairmeter.lab._taps import _transit

FIELDS = "seconds nanoseconds direction ip_length ip_id protocol src src_port tcp_offset"


def frames(times, ids, port, leaving):
    made = np.zeros(len(times), [(name, "u4") for name in FIELDS.split()])
    made["seconds"], made["nanoseconds"] = np.divmod((np.asarray(times) * 1e9).round(), 1e9)
    made["ip_id"], made["src_port"], made["direction"] = np.asarray(ids) % 65536, port, socket.PACKET_OUTGOING * leaving
    made["src"], made["protocol"], made["ip_length"] = 0x0A000001, 17, 1000
    return made


class NoRing:
    missed = 0

    def __init__(self, *_):
        pass

    def close(self):
        pass


def test_ids_wrap_and_a_long_run_keeps_a_fair_sample_of_its_busiest_stream(monkeypatch):
    monkeypatch.setattr(_transit, "PacketRing", NoRing)
    monkeypatch.setattr(_transit, "_MAX_PACKETS", 30_000)
    tap, late = _transit.TransitTap([], range(100, 200), 0), frames([], [], 100, True)
    for second in range(40):
        ids = np.arange(5000) + 5000 * second
        times, kept = 1000 + ids / 5000, ids % 10 != 0
        slow = frames([1000 + second], [second], 102, False), frames([1000.5 + second], [second], 102, True)
        tap._take(np.concatenate([late, frames(times, ids, 100, False), *slow]))
        late = frames(times[kept] + 0.02 + 0.001 * (ids[kept] % 2), ids[kept], 100, True)  # in the next reading
    tap._take(late)
    packets = tap.finish(0)
    assert packets.counts[-1, 1:].tolist() == [200_040, 180_040]
    fast, share = packets.of("10.0.0.1", range(100, 102))
    assert len(fast) <= 30_000 and len(fast) / share == approx(200_000, rel=0.03)
    assert np.isnan(fast["delay"]).mean() == approx(0.1, abs=0.01)
    assert (np.nanmin(fast["delay"]), np.nanmax(fast["delay"])) == approx((0.02, 0.021), rel=1e-3)
    assert np.nanmean(fast["step"]) == approx(0.001 * 8 / 9, rel=0.02)
    slow, share = packets.of("10.0.0.1", range(102, 104))
    assert (slow["delay"].tolist(), share) == (approx([0.5] * 40), 1)
