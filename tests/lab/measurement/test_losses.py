from types import SimpleNamespace

import pytest
from pytest import approx

from fairmeter import Flow
from fairmeter.lab._measurement._delay_and_loss import loss_causes
from fairmeter.lab._measurement._recording import Recording

ONE_PATH = [SimpleNamespace(path=SimpleNamespace(arcs=(0,), rate=2))]


@pytest.mark.parametrize(("protocol", "lost", "unexplained"), [("tcp", 16, 0), ("tcp", 30, 18), ("udp", 16, 4)])
def test_a_burst_of_tcps_drops_at_a_windows_edge_is_the_queues(protocol, lost, unexplained):
    """The queue dropped 8 in the window for certain, and 8 more between the readings around its edges."""
    recording = Recording()
    for when, dropped in (0, 0), (1, 50), (2, 54), (3, 62), (4, 66), (5, 90):
        recording.flow_queue_drops["x"].add(when, dropped)
    flow = Flow("x", "a", "b", protocol=protocol)
    causes = loss_causes(flow, ONE_PATH, recording, (1.5, 3.5), sent=1000, loss=lost / 1000, span="steady")
    assert (1000 * causes.queue, 1000 * causes.other) == approx((lost - unexplained, unexplained))


def test_a_meter_that_came_late_has_its_first_drops_counted():
    recording = Recording()
    for when, dropped in (2, 100), (3, 300):
        recording.meters["x"].dropped_packets.add(when, dropped)
    causes = loss_causes(Flow("x", "a", "b"), ONE_PATH, recording, (0, 3), sent=1000, loss=0.3, span="steady")
    assert (causes.meter, causes.other) == approx((0.3, 0))


def test_a_lossy_link_is_not_blamed_for_more_than_chance_explains():
    recording = Recording()
    for when, sent, dropped in (0, 0, 0), (3, 9900, 100):
        recording.arc_ports[0].random_loss.sent_packets.add(when, sent)
        recording.arc_ports[0].random_loss.dropped_packets.add(when, dropped)
    causes = loss_causes(Flow("x", "a", "b"), ONE_PATH, recording, (0, 3), sent=10_000, loss=0.3, span="steady")
    assert 0.01 <= causes.link < 0.02 and causes.link + causes.other == approx(0.3)
