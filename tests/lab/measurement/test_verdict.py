"""A run that the emulator limited is never called valid."""

import pytest
from support import one_link

from fairmeter.lab import Experiment, Settings

pytestmark = pytest.mark.lab


def sabotaged(scenario, host, *command):
    with Experiment(scenario, Settings(duration=3)) as experiment:
        experiment.start()
        experiment.execute(host, *command)
        result = experiment.finish()
    assert not result.valid
    return " ".join(result.problems)


@pytest.mark.parametrize("policy", ["maxmin", "none"])
def test_drops_outside_meters_and_queues(policy):
    scenario = one_link({"demand": 2}, policy=policy)
    problems = sabotaged(
        scenario, None, "ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s2", "priority=9999,udp,actions=drop"
    )
    assert "dropped outside meters and link queues" in problems


def test_a_sender_that_falls_short():
    throttle = [
        "tc",
        "class",
        "change",
        "dev",
        "h1-eth0",
        "parent",
        "1:1",
        "classid",
        "1:100",
        "htb",
        "rate",
        "1mbit",
    ]
    assert "flow f1: the sender fell short" in sabotaged(one_link({"demand": 2}), "a", *throttle)
