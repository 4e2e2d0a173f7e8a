import pytest

from fairmeter import Flow, FlowResult
from fairmeter.lab._measurement._guarantees import with_guarantee


@pytest.mark.parametrize(
    ("stated", "allocated", "measured", "met"),
    [
        ({}, 5, 1, None),
        ({"minimum": 4}, 5, 3.95, True),
        ({"minimum": 4}, 5, 3.9, False),
        ({"minimum": 4}, 5, None, None),
        ({"minimum": 4}, 3.99, 3.99, False),
        ({"minimum": 4, "demand": 2}, 2, 2, True),
        ({"minimum": 4, "offer": 1}, 5, 1, True),
        ({"minimum": 4, "offer": 1, "protocol": "tcp"}, 5, 1, False),
    ],
)
def test_a_minimum_is_judged_at_the_receiver(stated, allocated, measured, met):
    rates = {"allocated_mbps": allocated, "measured_mbps": measured, "offered_mbps": None, "goodput_mbps": None}
    figures = FlowResult(name="x", src="a", dst="b", protocol="udp", window=(1, 4), **rates)
    assert with_guarantee(figures, Flow("x", "a", "b", **stated)).guarantee_met is met


@pytest.mark.parametrize(
    ("protocol", "measured", "met"), [("udp", 5.9, False), ("udp", 5.98, True), ("tcp", 5.9, True)]
)
def test_virtual_time_allows_udp_no_shortfall_for_noise(protocol, measured, met):
    rates = {"allocated_mbps": 6, "measured_mbps": measured, "offered_mbps": 6, "goodput_mbps": None}
    figures = FlowResult(name="x", src="a", dst="b", protocol=protocol, window=(1, 4), **rates)
    flow = Flow("x", "a", "b", protocol=protocol, minimum=6)
    assert with_guarantee(figures, flow, virtual=True).guarantee_met is met
