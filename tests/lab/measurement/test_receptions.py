from types import SimpleNamespace

from pytest import approx

from fairmeter.lab._measurement._figures import reception_of
from fairmeter.lab._traffic._stream import Interval


def test_all_of_the_report_that_spans_a_streams_start_came_after_it():
    stream = SimpleNamespace(
        plan=SimpleNamespace(frame=1100, payload=1000, flow=SimpleNamespace(size=None)),
        subflow=0,
        clock_origin=100.0,
        started=100.75,
        intervals=[Interval(0, 0.5, 0), Interval(0.5, 1, 5000), Interval(1, 1.5, 10_000)],
        tcp_readings=[],
        failure=None,
        completed=None,
        has_sender=True,
        tool="built-in",
    )
    assert reception_of(stream, origin=100.75).wire_bytes.growth((0, 0.75)) == approx(16_500)
