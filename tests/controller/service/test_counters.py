"""`/counters` against what receivers got, on real bridges."""

import sys
from contextlib import closing
from pathlib import Path

import pytest
from deployment import CONFIG, Deployment
from support import wait_for

pytestmark = pytest.mark.lab
PACED_UDP = [sys.executable, "-S", str(Path(__file__).parents[2] / "paced_udp.py")]
PORTS = {"h1": "5201", "h2": "5202"}
SECONDS = 5  # of traffic; an interval has one


@pytest.fixture
def net():
    with closing(Deployment()) as deployment:
        yield deployment


def start(net, folder, enforce, flows):
    config = folder / "net.yaml"
    wiring = CONFIG.partition("flows:")[0]
    config.write_text(f"{wiring}enforce: {enforce}\nflows: {flows}\n")
    net.start(config)
    wait_for(lambda: net.ask("GET", "/health")[0] == 200)
    assert net.pings("h1", "10.0.0.3") and net.pings("h2", "10.0.0.3")


def next_counters(net):
    """Wait for the end of an interval, and return its counters."""

    def read():
        return net.ask("GET", "/counters")[1]

    last = read()["interval_seconds"]
    return wait_for(lambda: (counters := read())["interval_seconds"] != last and counters)


def send(net, rates, seconds):
    """Have hosts send to h3 at some Mbit/s. Returns the counters of every interval until all is idle again."""
    for host, rate in rates.items():
        net.spawn([*PACED_UDP, "send", "10.0.0.3", PORTS[host], str(rate), str(seconds)], host)
    intervals = []
    while not any(map(is_busy, intervals)) or is_busy(intervals[-1]):
        intervals.append(next_counters(net))
    return intervals


def is_busy(counters):
    return (counters["links"][0]["load_mbps"] or 0) > 0.01


def measure(net, rates):
    """Send for `SECONDS`. Returns the counters, and the Mbit/s that arrived from each host.

    Both cover all of the traffic, from idle to idle, so they can be compared however the machine stalls.
    """
    logs = {host: net.spawn([*PACED_UDP, "receive", PORTS[host]], "h3") for host in rates}
    pids = [wait_for(lambda log=log: net.read(log)).strip() for log in logs.values()]
    wait_for(lambda: next_counters(net)["flows"][0]["delivered_mbps"] is not None)
    intervals = send(net, rates, SECONDS)
    net.spawn(["sh", "-c", 'kill -USR1 "$@"', "sh", *pids])
    received = {}
    for host, log in logs.items():
        wait_for(lambda log=log: net.read(log).count("\n") == 2)
        received[host] = int(net.read(log).split()[-1]) * 8 / 1e6 / SECONDS
    return intervals, received


def average(intervals, kind, index, key):
    return sum(counters[kind][index][key] * counters["interval_seconds"] for counters in intervals) / SECONDS


def add_foreign_queue(net, mbps):
    net.run(f"tc qdisc add dev s1-s2 root handle 1: tbf rate {mbps}mbit burst 15k limit 60k")
    net.run("tc qdisc add dev s1-s2 parent 1: handle 5: pfifo_head_drop limit 50")


def lose_packets(net, rates):
    """Send until the flows have lost packets, and so have their counters at the last switch."""
    send(net, rates, 2)
    wait_for(lambda: "meter:" in " ".join(net.tables("s2")))
    next_counters(net)


def test_under_lend_two_flows_that_offer_9_each_show_what_was_delivered_and_dropped(net, tmp_path):
    flows = "[{name: a, src: h1, dst: h3, weight: 2, minimum: 6, group: red}, {name: b, src: h2, dst: h3, group: red}]"
    start(net, tmp_path, "lend", flows)
    intervals, received = measure(net, {"h1": 9, "h2": 9})
    assert sum(received.values()) < 10.5
    for index, host in enumerate(PORTS):
        assert average(intervals, "flows", index, "offered_mbps") == pytest.approx(9, rel=0.02)
        assert average(intervals, "flows", index, "delivered_mbps") == pytest.approx(received[host], rel=0.02)
        assert average(intervals, "flows", index, "dropped_mbps") == pytest.approx(9 - received[host], abs=0.02 * 9)
    assert average(intervals, "groups", 0, "delivered_mbps") == pytest.approx(sum(received.values()), rel=0.02)
    assert average(intervals, "links", 0, "load_mbps") == pytest.approx(sum(received.values()), rel=0.02)
    assert average(intervals, "links", 0, "best_effort_mbps") < 0.05
    assert any(counters["flows"][0]["minimum_met"] for counters in filter(is_busy, intervals))
    assert intervals[-1]["flows"][1]["dropped_packets"] > 1000


@pytest.mark.parametrize("forwarding", ["fairmeter", "existing"])
def test_two_flows_that_both_lose_packets_in_one_queue_are_told_apart(net, tmp_path, forwarding):
    add_foreign_queue(net, 5)
    if forwarding == "existing":
        for bridge in ("s1", "s2"):
            net.run(f"ovs-vsctl del-controller {bridge}")
            net.run(f"ovs-ofctl -O OpenFlow13 add-flow {bridge} priority=0,actions=normal")
    flows = "[{name: a, src: h1, dst: h3, weight: 2}, {name: b, src: h2, dst: h3}]"
    start(net, tmp_path, "meter", f"{flows}\nforwarding: {forwarding}")
    rates = {"h1": 6, "h2": 3}
    lose_packets(net, rates)
    intervals, received = measure(net, rates)
    assert all(received[host] < 0.8 * rate for host, rate in rates.items())
    for index, host in enumerate(PORTS):
        assert average(intervals, "flows", index, "delivered_mbps") == pytest.approx(received[host], rel=0.02)
    assert net.ask("GET", "/health")[1]["drifts"] == 0


@pytest.mark.parametrize("enforce", ["queue", "meter"])
def test_a_minimum_beside_a_flood_of_best_effort_is_met_only_if_it_arrives(net, tmp_path, enforce):
    if enforce == "meter":  # which leaves the link's queue to its owner
        add_foreign_queue(net, 10)
    start(net, tmp_path, enforce, "[{name: a, src: h1, dst: h3, minimum: 7}]")
    rates = {"h1": 7, "h2": 20}
    if enforce == "meter":
        lose_packets(net, rates)
    intervals, received = measure(net, rates)
    assert (received["h1"] > 6.8) == (enforce == "queue")
    assert average(intervals, "flows", 0, "delivered_mbps") == pytest.approx(received["h1"], rel=0.02)
    assert average(intervals, "links", 0, "best_effort_mbps") == pytest.approx(received["h2"], rel=0.02)
    whole_intervals = list(filter(is_busy, intervals))[1:-1]
    assert {counters["flows"][0]["minimum_met"] for counters in whole_intervals} == {enforce == "queue"}
    for host, rate in rates.items():
        net.spawn([*PACED_UDP, "send", "10.0.0.3", PORTS[host], str(rate), "20"], host)
    wait_for(lambda: is_busy(next_counters(net)))
    next_counters(net)
    assert f'fairmeter_flow_minimum_met{{flow="a"}} {float(enforce == "queue")}' in net.ask("GET", "/metrics")[1]
