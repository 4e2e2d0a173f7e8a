"""A flow's packet in the best-effort queue is a problem."""

import re

import pytest
from support import one_link

from fairmeter.lab import Experiment, Settings


@pytest.mark.virtual
def test_packets_that_go_as_best_effort_make_the_run_not_valid():
    scenario = one_link({"demand": 1, "start": 1}, {"demand": 1, "stop": 0.5})
    with Experiment(scenario, Settings(duration=2), clock="virtual") as experiment:
        experiment.wait_until(0.9)
        experiment.execute(None, "ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s1", "priority=9999,udp,actions=normal")
        experiment.wait_until(1.1)
        experiment.execute(None, "ovs-ofctl", "-O", "OpenFlow13", "--strict", "del-flows", "s1", "priority=9999,udp")
        result = experiment.finish()
    (check,) = (check for check in result.checks if check.name == "best effort")
    assert not result.valid and check.status == "failed"
    assert re.fullmatch(r"from 1.0 s: flow f1: \d+ or more packets missed their rules, .*", check.reasons[0])
