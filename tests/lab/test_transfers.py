"""Transfers on real switches: when they end, what they leave behind, and when their times are not to be trusted."""

import time
from dataclasses import replace

import pytest
from pytest import approx
from support import one_link, tables_of, tolerance, triangle, wait_for

from fairmeter import Flow, InputError, Link, Network
from fairmeter.lab import Experiment, Settings, run
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._planning import plan_run
from fairmeter.topos import scenario_from_dict

TCP = {"protocol": "tcp"}


def workload(arrivals, count, size, **more):
    stated = {"arrivals": arrivals, "count": count, "sizes": size, **more}
    return scenario_from_dict({"topology": {"source": "ring,3,capacity=4"}, "workloads": [stated]})


def inventory(experiment):
    """List the rules and meters, the queues of switches and hosts, and the sockets of all the lab's processes."""
    queues = [experiment.execute(host, "tc", "qdisc", "show").count("\n") for host in (None, "h1", "h2", "h3")]
    sockets = experiment.execute(None, "sh", "-c", "ls -l /proc/[0-9]*/fd 2>&1 | grep -c socket:")
    return tables_of(experiment, "s1", "s2", "s3"), queues, sockets


@pytest.mark.both_clocks
def test_transfers_end_as_predicted_and_hand_on_their_shares(clock):
    # 500 full segments take 1.03 s of the 5.88 Mbit/s that the headroom leaves.
    count, start = 500, 3
    flows = TCP | {"size": 4 * count * 1448}, TCP | {"size": count * 1448}, {"size": count * 1448, "start": start}
    delay = 0.013 if clock == "virtual" else 0.0  # the host may lack netem. The third holds half the link for it
    scenario = replace(one_link(*flows), network=Network([Link("a", "b", 6, delay=delay)]))
    result = run(scenario, Settings(overdrive=1.5), clock=clock)
    print([(flow.waited_s, flow.completion_s, flow.predicted_completion_s) for flow in result.flows])
    assert result.valid and not result.partial, result.problems
    tcp, udp = count * 1514 * 8 / 5.88e6, count * 1490 * 8 / 5.88e6
    expected = [5 * tcp + udp + 3.5 * delay, 2 * tcp + 3 * delay, 2 * udp + delay]
    assert [flow.predicted_completion_s for flow in result.flows] == approx(expected)
    for flow in result.flows:
        assert flow.finished and flow.arrived_bytes == flow.size_bytes
        assert flow.completion_s == approx(flow.predicted_completion_s, rel=tolerance(clock, real=0.05, virtual=0.01))
        assert flow.start_s + flow.completion_s == approx(flow.window[1]) and flow.delay_ms
    assert result["f3"].waited_s > 0 and result["f3"].loss_by.meter == approx(1 / 3, abs=0.04)
    assert [event.text for event in result.events] == ["f2 ends", "f3 starts", "f3 ends", "f1 ends"]
    assert result.window[1] == approx(result["f1"].completion_s, abs=0.2) and result.settings["duration"] > 15


@pytest.mark.virtual
def test_a_transfer_that_starts_against_another_does_not_stall_it():
    """The running one's ACKs have left an entry in the datapath's cache, which would take the new one's packets too."""
    links = [{"from": src, "to": dst} for src, dst in ("ab", "cd", "ef")]
    flows = [TCP | {"src": link["from"], "dst": link["to"], "size": "1.5MB"} for link in links]
    for link, start in zip(links, (0.5, 1.0, 1.5), strict=True):
        flows.append(TCP | {"src": link["to"], "dst": link["from"], "size": "800kB", "start": start})
    result = run(scenario_from_dict({"topology": {"capacity": 5, "links": links}, "flows": flows}), clock="virtual")
    assert result.valid, result.problems
    for flow in result.flows:
        assert flow.completion_s == approx(flow.predicted_completion_s, rel=0.01)
        assert flow.delay_ms.p99 < 20
    assert [flow.waited_s for flow in result.flows[3:]] == approx([0.01] * 3, abs=0.002)  # the control delay


@pytest.mark.lab
def test_split_unfinished_and_added_transfers_beside_iperf3():
    flows = TCP | {"size": 1_000_000}, {"src": "b", "dst": "a", "demand": 0.5}, TCP | {"size": 10**8, "start": 3}
    scenario = triangle(*flows, capacity=2, policy="maxmin-multipath")
    with Experiment(scenario, Settings(duration=6, source="iperf3", overdrive=1.5)) as experiment:
        assert any("f3: not expected to end" in text for text in experiment.warnings)
        wait_for(lambda: experiment.ended_transfers() == ["f1"])
        with pytest.raises(InputError, match="f1 has ended"):
            experiment.start_flow("f1")
        experiment.add_flow(Flow("late", "b", "a", size=600_000, demand=2))
        result = experiment.finish()
    assert result.valid and not result.partial, result.problems
    assert len(result["f1"].paths) == 2
    for flow in result["f1"], result["late"]:
        assert flow.completion_s == approx(flow.predicted_completion_s, rel=0.05)
    assert (result["f3"].finished, result["f3"].completion_s) == (False, None)
    assert result["f3"].arrived_bytes == approx(3 * 3.9e6 / 8 * 1448 / 1514, rel=0.1)
    assert (result["f2"].finished, result["f2"].predicted_completion_s) == (None, None)


@pytest.mark.lab
def test_a_workload_leaves_nothing_behind():
    with Experiment(workload(10, 40, "exponential,mean=30kB", start=2.5)) as experiment:
        experiment.start()
        before = inventory(experiment)
        wait_for(lambda: len(experiment.ended_transfers()) == 40)
        experiment.wait_until(experiment.duration)

        def is_as_before():
            time.sleep(0.3)  # an inventory starts many processes
            return inventory(experiment) == before

        wait_for(is_as_before, 10)
        assert "actions:drop" not in experiment.execute(None, "ovs-appctl", "dpctl/dump-flows")  # for the next SYN
        result = experiment.stop()
    assert all("for the controller" in text or "CPUs" in text for text in result.problems)  # speed is a benchmark's
    assert all(flow.finished and flow.completion_s > flow.waited_s > 0 for flow in result.flows)
    arrived = sum(rate for flow in result.flows for _, rate in flow.series) * 125_000 * result.settings["resolution"]
    assert arrived * 1448 / 1514 == approx(sum(flow.size_bytes for flow in result.flows), rel=0.01)


@pytest.mark.lab
def test_a_transfer_gets_nothing_until_its_meter_and_a_long_wait_is_not_valid():
    with Experiment(one_link(TCP | {"size": 100_000, "start": 1})) as experiment:
        experiment.stop_controller()
        experiment.wait_until(1.5)
        experiment.start_controller()
        result = experiment.finish()
    flow = result["f1"]
    assert flow.waited_s > 0.5 and flow.completion_s > flow.waited_s + 0.1
    assert "could not follow the arrivals" in result.problems[0]


@pytest.mark.lab
def test_packets_that_vanish_make_the_run_not_valid():
    with Experiment(one_link({"size": 10**6, "start": 0.2}), Settings(duration=1)) as experiment:
        experiment.wait_until(0.4)
        experiment.execute(None, "ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s2", "priority=9999,udp,actions=drop")
        result = experiment.finish()
    assert any("dropped outside meters" in problem for problem in result.problems)
    assert result["f1"].loss_by.other > 0.1


def test_warnings_before_the_run():
    def warnings(scenario, **settings):
        return " ".join(plan_run(scenario, Settings(**settings), Machine()).scenario.warnings)

    fast = workload(2000, 100, 100)
    assert "transfers in one second are probably more than this machine" in warnings(fast)
    assert not warnings(replace(fast, flows=[replace(flow, start=1) for flow in fast.flows[:20]]))
    assert "completion times do not scale" in warnings(one_link({"size": 10**6}, capacity=10**4), scale=0.001)


def test_scaling_and_the_default_duration():
    backbone = one_link(TCP | {"size": 10**11}, {}, capacity=10**5)
    scenario, settings, plans, *_ = plan_run(backbone, Settings(scale=0.001), Machine())
    assert scenario.flows[0].size == 10**8
    assert plans[0].predicted == approx(8e11 * 1514 / 1448 / 49e9, rel=1e-4)
    assert plans[0].predicted < settings.duration < plans[0].predicted + 6
    unmetered = plan_run(one_link(TCP | {"size": 10**7}, policy="none"), Settings(), Machine())
    assert unmetered.flow_plans[0].predicted is None and unmetered.settings.duration > 28
