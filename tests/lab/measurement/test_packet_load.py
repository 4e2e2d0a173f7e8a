"""The one model of what packets cost, by which runs are both planned and judged."""

import pytest

from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._machine_model import FlowLoad, packet_load


@pytest.mark.parametrize(
    ("protocol", "allocated", "guest", "packets"),
    [
        ("udp", 1, False, 300),
        ("tcp", 2, False, 450),
        ("tcp", None, False, 450),
        ("tcp", 1, False, 1050),
        ("tcp", 1, True, 450),
    ],
)
def test_a_segment_counts_with_its_acks_and_a_slow_one_for_more(protocol, allocated, guest, packets):
    flow = FlowLoad(switched_mbps=3, frame_bytes=1250, protocol=protocol, allocated_mbps=allocated)
    assert packet_load([flow, flow], Machine(guest=guest)) == pytest.approx(2 * packets)
