"""One flow over several paths on real switches, through `fairmeter run`."""

import json

import pytest
from pytest import approx
from support import EXAMPLES, command, tolerance

from fairmeter.topos import load_scenario

pytestmark = pytest.mark.lab

SCENARIO = EXAMPLES / "three-paths.yaml"
CAPACITIES = {"narrow": 2, "middle": 5, "wide": 11}


def run(folder, scenario, *options, duration=4):
    """Return the result of a run that overdrives its meters, which must be valid, and its only flow."""
    done = command("run", scenario, "--duration", duration, "--overdrive", 1.5, "--out", folder / "out", *options)
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads((folder / "out" / "result.json").read_text())
    assert (result["valid"], result["problems"]) == (True, [])
    (flow,) = result["flows"]
    return result, flow


def by_path(flow, field):
    """Return a figure for each path, by the switch in its middle."""
    return {path["nodes"][1]: path[field] for path in flow["paths"]}


def carried(result):
    """Return what each path's last link carried by its own counters, which shows where the packets really went."""
    return {link["from"]: link["measured_mbps"] for link in result["links"] if link["to"] == "east"}


@pytest.mark.both_clocks
def test_udp_gets_each_paths_allocation(tmp_path, clock):
    result, flow = run(tmp_path, SCENARIO, "--clock", clock)
    bound = tolerance(clock, real=0.01, virtual=0.004)
    allocated = {name: 0.99 * capacity for name, capacity in CAPACITIES.items()}
    assert by_path(flow, "allocated_mbps") == approx(allocated)
    assert flow["offered_mbps"] > 1.4 * flow["allocated_mbps"]
    assert by_path(flow, "measured_mbps") == approx(allocated, rel=bound)
    assert flow["measured_mbps"] == approx(sum(allocated.values()), rel=bound)
    assert carried(result) == approx(allocated, rel=bound)
    assert not any(link["dropped_packets"] for link in result["links"])  # the meters held it, and no full link


def test_tcp_gets_the_total(tmp_path):
    document = load_scenario(SCENARIO).to_dict()
    document["flows"][0]["protocol"] = "tcp"
    (tmp_path / "tcp.json").write_text(json.dumps(document))
    result, flow = run(tmp_path, tmp_path / "tcp.json", duration=6)
    assert (flow["protocol"], result["settings"]["tcp"]) == ("tcp", "free")
    assert flow["allocated_mbps"] == approx(0.98 * 18)
    assert 0.95 * 18 <= flow["measured_mbps"] <= 1.01 * flow["allocated_mbps"]
    assert carried(result) == approx(by_path(flow, "allocated_mbps"), rel=0.05)


def test_gma_holds_each_of_its_paths_to_its_guarantee(tmp_path):
    result, flow = run(tmp_path, SCENARIO, "--policy", "gma")
    allocated = by_path(flow, "allocated_mbps")
    guarantees = load_scenario(SCENARIO).allocate("gma")["bulk"].paths
    assert allocated == approx({path.nodes[1]: 0.99 * path.rate for path in guarantees})
    assert all(0 < allocated[name] < 0.9 * capacity for name, capacity in CAPACITIES.items())
    assert flow["offered_mbps"] > 1.4 * flow["allocated_mbps"]
    assert by_path(flow, "measured_mbps") == approx(allocated, rel=0.01)
    assert carried(result) == approx(allocated, rel=0.01)


def test_ecmp_splits_a_flow_at_each_switch(tmp_path):
    document = load_scenario(EXAMPLES / "ecmp.yaml").to_dict()
    del document["flows"][1]
    (tmp_path / "ecmp.json").write_text(json.dumps(document))
    result, flow = run(tmp_path, tmp_path / "ecmp.json")
    assert flow["offered_mbps"] > 1.4 * flow["allocated_mbps"]
    assert flow["measured_mbps"] == approx(0.99 * 8, rel=0.01)
    assert carried(result) == approx({"upper": 0.99 * 2, "middle": 0.99 * 2, "lower": 0.99 * 4}, rel=0.01)
