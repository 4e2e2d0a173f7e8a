"""Plain iperf3 from one server to some of six clients, over a 10 Mbit/s link under a live policy. Needs root.

Each client has a flow of all IP, with no demand. `measure` runs this file in a private lab.
"""

import json
import time
from itertools import pairwise
from pathlib import Path

from user_traffic import _job, run_in_lab, send_through

CAPACITY = 10
CLIENTS = [f"h{number}" for number in range(2, 8)]
STEP = 0.5  # seconds
IDLE_SECONDS = 2  # before the first sender starts


def measure(way, senders, seconds, enforce="queue", round_trip=0, policy="maxmin-adaptive"):
    """Return the Mbit/s that each sender's client received in each `STEP`, by its interface's counter.

    Args:
        way: `mn`, `attach` or `standalone`.
        senders: for each, the second at which it starts, and its options for iperf3.
        round_trip: the delay of the path, in milliseconds.
    """
    times = {"seconds": seconds, "delay": round_trip / 2}
    job = {"way": way, "enforce": enforce, "policy": policy, "senders": senders, **times}
    return run_in_lab(__file__, job, f"policy={policy}", "live=true")


def _topology():
    from mininet.topo import Topo

    job = _job()
    topo = Topo()
    west, east = topo.addSwitch("s1"), topo.addSwitch("s2")
    shaping = {"bw": CAPACITY, "delay": f"{job['delay']}ms"} if job["delay"] else {"bw": CAPACITY}
    topo.addLink(west, east, **({} if job["way"] == "standalone" else shaping))  # which shapes its links itself
    topo.addLink(topo.addHost("h1"), west)
    for client in CLIENTS:
        topo.addLink(topo.addHost(client), east)
    return topo


def _flows():
    from fairmeter import Flow

    return [Flow(f"to-{client}", "h1", client) for client in CLIENTS]


def _received_bytes(host):
    counters = Path(f"/proc/{host.pid}/net/dev").read_text().partition(f"{host.intf()}:")[2]
    return int(counters.split()[0])


def _send(net):
    job = _job()
    clients = [net[name] for name in CLIENTS[: len(job["senders"])]]
    processes = [client.popen("iperf3 -s -1") for client in clients]
    time.sleep(IDLE_SECONDS)
    for client, (start, options) in zip(clients, job["senders"], strict=True):
        line = f"sleep {start}; exec iperf3 -c {client.IP()} -t {job['seconds']} {options}"
        processes.append(net["h1"].popen(["sh", "-c", line]))
    began = time.monotonic()
    readings = []
    for step in range(round(job["seconds"] / STEP) + 1):
        time.sleep(max(0, began + step * STEP - time.monotonic()))
        readings.append([_received_bytes(client) for client in clients])
    for process in processes:
        process.kill()
    by_client = zip(*readings, strict=True)
    print(json.dumps([[(new - old) * 8e-6 / STEP for old, new in pairwise(counts)] for counts in by_client]))


def _in_mn(net):
    from fairmeter.lab.mn._plugin._net import enforcer_of

    enforcer_of(net).set_flows(_flows())
    _send(net)


def main():
    send_through(_topology(), _flows(), _send, CAPACITY, _job()["policy"], live=True)


topos = {"own": _topology}
tests = {"own": _in_mn}
