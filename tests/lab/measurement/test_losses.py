from types import SimpleNamespace

import pytest
from pytest import approx

from fairmeter import Flow
from fairmeter.lab._measurement._delay_and_loss import loss_causes
from fairmeter.lab._measurement._recording import Recording


@pytest.mark.parametrize(("protocol", "lost", "unexplained"), [("tcp", 16, 0), ("tcp", 30, 18), ("udp", 16, 4)])
def test_a_burst_of_tcps_drops_at_a_windows_edge_is_the_queues(protocol, lost, unexplained):
    """The queue dropped 8 in the window for certain, and 8 more between the readings around its edges."""
    recording = Recording()
    for when, dropped in (0, 0), (1, 50), (2, 54), (3, 62), (4, 66), (5, 90):
        recording.flow_queue_drops["x"].add(when, dropped)
    subflows = [SimpleNamespace(path=SimpleNamespace(arcs=(0,), rate=2))]
    flow = Flow("x", "a", "b", protocol=protocol)
    causes = loss_causes(flow, subflows, recording, (1.5, 3.5), sent=1000, loss=lost / 1000, whole=False)
    assert (1000 * causes.queue, 1000 * causes.other) == approx((lost - unexplained, unexplained))
