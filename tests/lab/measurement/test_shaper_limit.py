"""Flows that the fastest port held back make a run not valid. A real run at such rates would take minutes."""

import pytest

from fairmeter import Flow, FlowResult, Link, Network, Scenario
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._status import Status
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._measurement._recording import Recording
from fairmeter.lab._measurement._verdict import WindowCheck
from fairmeter.lab._settings import ResolvedSettings


@pytest.mark.parametrize("metered", [True, False])
@pytest.mark.parametrize(
    ("capacity", "sources", "measured", "is_held"),
    [(1e5, "a", 99_900, False), (4e5, "a", 99_900, True), (8e4, "ac", 49_900, True), (49_000, "ac", 49_000, False)],
)
def test_flows_that_want_more_than_a_port_passes(capacity, sources, measured, is_held, metered):
    network = Network([Link(src, "b", capacity) for src in sources])
    allocation = Scenario(network, [Flow(src, src, "b", protocol="tcp") for src in sources]).allocate()
    rates = {"offered_mbps": measured, "measured_mbps": measured, "goodput_mbps": measured}
    flows = [
        FlowResult(name=src, src=src, dst="b", protocol="tcp", allocated_mbps=capacity if metered else None, **rates)
        for src in sources
    ]
    check = WindowCheck(
        window=(1.0, 2.0),
        flows=flows,
        network=network,
        status=Status(subflows={src: (Subflow(0, allocation[src].paths[0], None),) for src in sources}),
        send_rates={},
        recording=Recording(),
        settings=ResolvedSettings(),
        machine=Machine(),
    )
    assert any("held to 100000 Mbit/s" in problem for problem in check.problems()) == is_held
