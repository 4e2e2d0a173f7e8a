"""A run that the emulator limited is never called valid."""

import pytest
from support import one_link

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings, run

pytestmark = pytest.mark.lab


def sabotaged(scenario, host, *command):
    """Run a command that disturbs the traffic, and return the result's problems."""
    with Experiment(scenario, Settings(duration=3)) as experiment:
        experiment.start()
        experiment.execute(host, *command)
        result = experiment.finish()
    assert not result.valid
    problems = " ".join(result.problems)
    assert ("--clock virtual" in problems) == (result.environment["clock"] == "real")
    return problems


@pytest.mark.parametrize("policy", ["maxmin", "none"])
def test_drops_outside_meters_and_queues(policy):
    scenario = one_link({"demand": 2}, policy=policy)
    problems = sabotaged(
        scenario, None, "ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s2", "priority=9999,udp,actions=drop"
    )
    assert "dropped outside meters and link queues" in problems


@pytest.mark.needs_guest
def test_tcp_that_a_guest_cannot_carry_backs_off_and_is_not_valid():
    network = Network([Link(*ends, 1000, delay=0.015) for ends in ("ab", "bc")])
    flows = [Flow(f"f{n}", *ends, protocol="tcp") for n, ends in enumerate(["ac", "ca"] * 4)]
    result = run(Scenario(network, flows), Settings(duration=4, scale=1), kernel="guest", clock="real")
    assert max(flow.error for flow in result.flows) < -0.1
    assert not result.valid


def test_a_sender_that_falls_short():
    throttle = "tc class change dev h1-eth0 parent 1:1 classid 1:100 htb rate 1mbit"
    assert "flow f1: the sender fell short" in sabotaged(one_link({"demand": 2}), "a", *throttle.split())
