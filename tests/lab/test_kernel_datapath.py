"""The lab on Open vSwitch's kernel datapath, with netem."""

import json
import re
from contextlib import contextmanager

import pytest
from pytest import approx
from support import command, measured, one_link, triangle

from fairmeter import Event, Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings

pytestmark = pytest.mark.guest

TCP = {"protocol": "tcp"}


@contextmanager
def kernel_lab(scenario, **settings):
    """An experiment that chose the kernel's datapath by itself, and whose switches say that they are on it."""
    with Experiment(scenario, Settings(**settings)) as experiment:
        assert re.findall(r"^(\S+)@", experiment.execute(None, "ovs-appctl", "dpif/show"), re.M) == ["system"]
        yield experiment


def finish(experiment):
    result = experiment.finish()
    for flow in result.flows:
        print(f"{flow.name}: allocated {flow.allocated_mbps}, offered {flow.offered_mbps}, got {flow.measured_mbps}")
    print("dropped by links:", [link.dropped_packets for link in result.links])
    assert result.valid, result.problems
    assert result.environment["datapath"] == "kernel"
    return result


def kernel_run(scenario, **settings):
    with kernel_lab(scenario, **settings) as experiment:
        return finish(experiment)


@pytest.mark.parametrize("source", ["iperf3", "builtin"])
def test_udp_is_held_to_its_allocation(source):
    with kernel_lab(one_link({}, {"weight": 2}, capacity=0.9), duration=6, source=source) as experiment:
        experiment.wait_until(1)
        assert experiment.execute(None, "ovs-dpctl", "dump-flows").count("meter(") >= 2  # as the kernel holds them
        result = finish(experiment)
    assert result.environment["source"] == source
    assert measured(result) == approx([0.297, 0.594], rel=0.01)
    for flow in result.flows:
        assert flow.offered_mbps == approx(1.5 * flow.allocated_mbps, rel=0.02)
        assert flow.meter.offered_mbps == approx(flow.offered_mbps, rel=0.02)
        assert flow.meter.passed_mbps == approx(flow.measured_mbps, rel=0.02)
    assert not any(link.dropped_packets for link in result.links)  # the meters held it, and no full link


def test_paced_tcp_reaches_its_allocation_with_and_without_delay():
    network = Network([Link("a", "b", 2), Link("a", "c", 2, delay=0.02)])
    flows = [Flow(ends, *ends, protocol="tcp") for ends in ("ab", "ba", "ac")]
    with kernel_lab(Scenario(network, flows), duration=8) as experiment:
        offloads = experiment.execute("a", "ethtool", "-k", "h1-eth0")
        assert "tx-checksumming: off" in offloads
        assert "tcp-segmentation-offload: off" in offloads
        result = finish(experiment)
    for flow in result.flows:
        assert -0.03 <= flow.error <= 0.01


def test_meter_only_tcp_is_within_a_tenth():
    roomy = one_link({**TCP, "demand": 1}, {**TCP, "demand": 2}, capacity=5)  # so that only the meters can hold them
    result = kernel_run(roomy, duration=10, tcp="meter-only")
    for flow in result.flows:
        assert abs(flow.error) <= 0.1
        assert flow.meter.offered_mbps > flow.meter.passed_mbps


def test_links_delay_and_drop_and_hold_no_sender_back():
    """Unless told otherwise, the kernel charges a packet to its sender's socket while it waits at a switch."""
    network = Network([Link("a", "b", 30), Link("a", "c", 2), Link("a", "d", 0.6, delay=0.04)])
    flows = Flow("fast", "a", "b", offer=45), Flow("stream", "a", "c", **TCP), Flow("far", "a", "d", offer=1.2)
    with kernel_lab(Scenario(network, flows, "none"), duration=4, scale=1, source="builtin") as experiment:
        pings = [experiment.execute("a", "ping", "-c", "5", "-i", "0.1", experiment.address(end)) for end in "bd"]
        near, far = (float(re.search(r"= ([\d.]+)/", report)[1]) for report in pings)
        print(f"least round trips: {near} and {far} ms")
        result = finish(experiment)
    assert (near, far) == approx((0, 80), abs=2)
    assert not any("netem" in note for note in result.notes)
    assert result["fast"].offered_mbps == approx(45, rel=0.02)
    assert measured(result)[::2] == approx([30, 0.6], rel=0.01)
    assert [link.dropped_packets > 0 for link in result.links if link.src == "a"] == [True] * 3


def test_a_flow_is_split_over_two_paths(tmp_path):
    network = Network([Link("a", "b", 0.3), Link("a", "c", 0.6), Link("c", "b", 0.6)])
    scenario = Scenario(network, [Flow("bulk", "a", "b")], "maxmin-multipath")
    (tmp_path / "split.json").write_text(json.dumps(scenario.to_dict()))
    done = command("run", tmp_path / "split.json", "--duration", 6, "--datapath", "kernel", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["environment"]["datapath"] == "kernel"
    received = {path["nodes"][-2]: path["measured_mbps"] for path in result["flows"][0]["paths"]}
    carried = {link["from"]: link["measured_mbps"] for link in result["links"] if link["to"] == "b"}
    print(f"received {received}, carried {carried}")
    assert received == approx({"a": 0.297, "c": 0.594}, rel=0.01)
    assert carried == approx(received, rel=0.01)


def test_a_flow_moves_off_a_failed_link_and_back():
    events = Event(4, link_down=("a", "b")), Event(8, link_up=("a", "b"))
    result = kernel_run(triangle({}, {"path": "ab"}, capacity=0.8, events=events), duration=12)
    before, failed, mended = result.phases
    assert measured(before) == approx([0.396, 0.396], rel=0.02)
    assert measured(failed) == approx([0.792, 0], rel=0.02)
    assert failed["f1"].paths[0].nodes == tuple("acb")
    assert measured(mended) == approx([0.396, 0.396], rel=0.02)


def test_a_flood_keeps_to_its_allocation_while_its_meter_is_modified():
    events = [Event(step / 5, flow="f1", demand=(0.4, 0.8, 0.6)[step % 3]) for step in range(1, 40)]
    flow = kernel_run(one_link({"demand": 0.6, "offer": 2}, capacity=3, events=events), duration=8)["f1"]
    assert flow.allocated_mbps == approx(0.6, rel=0.03)
    assert flow.measured_mbps == approx(flow.allocated_mbps, rel=0.02)
    assert flow.meter.offered_mbps == approx(flow.offered_mbps, rel=0.02)
    assert flow.meter.passed_mbps == approx(flow.measured_mbps, rel=0.02)


def test_mn_reaches_every_host_and_enforces(tmp_path):
    (tmp_path / "post").write_text("sh ovs-appctl dpif/show\n")
    network = "--topo", "linear,2", "--link", "tc,bw=0.6,delay=5ms", "--post", tmp_path / "post"
    tests = "--test", "pingall", "--test", f"fairmeter,6,out={tmp_path / 'out'}"
    done = command("mn", *network, "--controller", "fairmeter,headroom=0.2", *tests)  # meters well below the links
    print(report := done.stdout + done.stderr)
    assert done.returncode == 0
    assert "0% dropped (2/2 received)" in report
    assert "system@ovs-system" in report
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["environment"]["datapath"] == "kernel"
    assert [flow["measured_mbps"] for flow in result["flows"]] == approx([0.48, 0.48], rel=0.02)
