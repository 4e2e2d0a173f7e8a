"""Queues hold senders that nobody shapes, on real switches."""

import re
from itertools import accumulate
from statistics import fmean, linear_regression, median

import pytest
import user_traffic
from pytest import approx
from support import measured, one_link, tolerance, triangle, valid_run, wait_for

from fairmeter import Event
from fairmeter.lab import Experiment, Settings

pytestmark = pytest.mark.lab
TCP = {"protocol": "tcp"}


def queues_of(experiment, device):
    """Return the rate of each flow's queue on a device, as tc prints it."""
    printed = experiment.execute(None, "tc", "class", "show", "dev", device)
    return sorted(re.findall(r"class htb fa1e:\w{3,} .* rate (\S+)", printed))


@pytest.mark.parametrize("way", ["mn", "attach", "standalone"])
def test_a_users_own_cubic_and_bbr_are_held_on_the_hosts_datapath(way):
    """In real time iperf3 may read late, and count one second's bytes in the next."""
    for flow in user_traffic.measure(way, seconds=6, step=0.5):
        assert median(flow["shares"][2:]) == approx(1, rel=0.02)
        assert median(flow["added_ms"][1:]) <= 30


@pytest.mark.guest
@pytest.mark.parametrize(("way", "senders"), [("mn", "cubic,bbr"), ("attach", "cubic,flood")])
def test_a_users_own_senders_are_held_in_every_second(way, senders):
    for flow in user_traffic.measure(way, senders=senders, seconds=4):
        assert flow["shares"][1:] == approx([1] * 3, rel=0.02)
        assert fmean(flow["shares"][1:]) == approx(1, rel=0.005)
        assert max(flow["added_ms"][1:], default=0) <= 30


@pytest.mark.guest
def test_the_standalone_controller_holds_senders_that_leave_segmentation_to_the_kernel():
    for flow in user_traffic.measure("standalone", round_trip=10, seconds=5):
        assert flow["segmentation_offload"]
        assert flow["shares"][2:] == approx([1] * 3, rel=0.05)


@pytest.mark.guest
def test_a_users_own_tcp_over_a_40_ms_round_trip():
    """After a loss iperf3's reader waits, so it may be up to a tenth of a second behind at any one report.

    The rate after the fifth second is therefore taken from all its reports, and not from the first and the last.
    """
    for flow in user_traffic.measure("attach", round_trip=40, seconds=9, step=0.2):
        read = [0, *accumulate(flow["shares"][25:])]
        seconds = [(later - earlier) / 5 for earlier, later in zip(read, read[5:], strict=False)]
        assert [linear_regression(range(len(read)), read).slope, median(seconds)] == approx([1, 1], rel=0.02)
        assert median(flow["added_ms"][5:]) <= 30


@pytest.mark.both_clocks
def test_free_tcp_fills_a_link_both_ways_and_its_acks_have_room(clock):
    flows = [{**TCP, "src": src, "dst": dst} for src, dst in ("ab", "ba") for _ in range(10)]
    result = valid_run(one_link(*flows, capacity=10), duration=7, clock=clock, source="builtin")
    assert (result.settings["enforce"], result.settings["tcp"]) == ("queue", "free")
    bound = tolerance(clock, real=0.01, virtual=0.004)
    assert [flow.error for flow in result.flows] == approx([0] * 20, abs=bound), result.notes
    for link in result.links:
        assert link.ack_mbps == approx(0.45, rel=0.02)
        assert link.allocated_mbps + link.ack_mbps == approx(9.9, rel=0.003)
    assert any("ACKs" in note for note in result.notes)


def test_queues_follow_a_failure_a_new_rate_and_a_new_controller():
    scenario = triangle(TCP, {"demand": 1.0004})
    with Experiment(scenario, Settings(duration=60, source="builtin", overdrive=1.5)) as experiment:
        assert queues_of(experiment, "s1-eth1") == ["1Mbit", "4879Kbit"]
        experiment.link_down("a", "b")
        assert queues_of(experiment, "s1-eth2") == ["1Mbit", "4879Kbit"]
        wait_for(lambda: not queues_of(experiment, "s1-eth1"))
        filters = experiment.execute(None, "tc", "filter", "show", "dev", "s1-eth2", "parent", "fa1e:")
        experiment.stop_controller()
        experiment.set_demand("f2", 3)
        experiment.start_controller()
        assert queues_of(experiment, "s1-eth2") == ["2940Kbit", "2940Kbit"]
        assert experiment.execute(None, "tc", "filter", "show", "dev", "s1-eth2", "parent", "fa1e:") == filters
        wait_for(lambda: [rate.measured for rate in experiment.rates().values()] == approx([2.94] * 2, rel=0.02))
        assert not experiment.errors()


def test_a_link_narrows_while_the_controller_is_killed_and_a_new_one_keeps_its_counters():
    def link_class():
        printed = experiment.execute(None, "tc", "-s", "class", "show", "dev", "s1-eth1", "classid", "1:1")
        rate, packets = re.search(r"rate (\S+) .*\n Sent \d+ bytes (\d+)", printed).groups()
        return rate, int(packets)

    with Experiment(one_link({"demand": 1}), Settings(duration=60)) as experiment:
        experiment.wait_until(1)
        experiment.stop_controller()
        experiment.set_capacity("a", "b", 3)
        experiment.stop_flow("f1")
        rate, packets = link_class()
        assert rate == "3Mbit"
        experiment.start_controller()
        assert link_class()[0] == "3Mbit"
        assert link_class()[1] >= packets > 0


def test_a_change_of_rate_loses_no_queued_packet():
    """The flow's queue is made to hold packets by a rate that is lowered while no controller runs."""
    scenario = one_link({"demand": 28, "offer": 0}, capacity=30)

    def counters():
        """Return the packets that the flow's queue has sent, has dropped and holds."""
        printed = experiment.execute(None, "tc", "-s", "qdisc", "show", "dev", "s1-eth1")
        leaf = printed[printed.index("pfifo_head_drop 100:") :]
        return tuple(map(int, re.search(r"(\d+) pkt \(dropped (\d+).*\n backlog \S+ (\d+)p", leaf).groups()))

    with Experiment(scenario, Settings(duration=60)) as experiment:
        experiment.stop_controller()
        throttle = "tc class change dev s1-eth1 classid fa1e:100 htb rate 20kbit burst 1 quantum 1514"
        experiment.execute(None, *throttle.split())
        send = (
            "import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(('', 16385))\n"
            f"for _ in range(30): s.sendto(bytes(1400), ('{experiment.address('b')}', 9))"
        )
        experiment.execute("a", "python3", "-Sc", send)
        assert wait_for(lambda: counters()[2]) > 8
        experiment.set_demand("f1", 0.5)  # whose queue holds 8 packets
        experiment.start_controller()
        assert wait_for(lambda: counters()[0] == 30 and counters()) == (30, 0, 0)
        wait_for(
            lambda: "100: parent fa1e:100 limit 8p" in experiment.execute(None, "tc", "qdisc", "show", "dev", "s1-eth1")
        )


def test_a_queue_is_finer_than_a_meter():
    scenario = one_link({"demand": 0.0204}, {"demand": 0.0306}, events=[Event(0, policy="maxmin")])
    assert measured(valid_run(scenario, duration=8, overdrive=1.5)) == approx([0.0204, 0.0306], rel=0.007)
