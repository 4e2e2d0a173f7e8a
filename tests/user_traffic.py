"""A user's own plain iperf3 through two flows of weights 3 and 1 on a 20 Mbit/s link. Needs root.

`measure` runs this file in a private lab, where it prints what the receivers got in each second.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

FAIRMETER = Path(sys.executable).with_name("fairmeter")
SHARES = {"h1": 14.85, "h2": 4.95}
PORTS = 5201, 5202
UDP_LOADS = {"flood": 5, "udp": 1.1}  # times the sender's share
PAYLOAD, TCP_FRAME, UDP_FRAME = 1448, 1514, 1490  # bytes
WAYS = "mn", "attach", "standalone", "tclink"


def measure(way, enforce="queue", senders="cubic,bbr", round_trip=0, seconds=5, late=0, step=1, switches=2):
    """Return each sender's `shares`, its wire rate over the allocation in each step, and TCP's `added_ms`.

    Args:
        way: one of `WAYS`. `tclink` has no fairmeter at all.
        senders: two of a congestion control, `flood` (UDP at five times its share) and `udp` (a little over it).
        round_trip: the delay of the path, in milliseconds.
        late: the seconds by which the first sender starts after the second.
        step: the seconds between iperf3's reports.
        switches: the length of the chain. With more than two, the second sender joins half-way.
    """
    times = {"delay": round_trip / 2, "seconds": seconds, "late": late, "step": step}
    return run_in_lab(__file__, {"way": way, "enforce": enforce, "senders": senders, "switches": switches, **times})


def run_in_lab(script, job, *options):
    """Run a script like this one, and return the JSON that it prints last. `options` are for `mn`'s controller."""
    from fairmeter.lab._machine._sandbox import sandbox_command
    from fairmeter.system.rpc import python_command

    if job["way"] == "mn":
        network = ["--custom", script, "--topo", "own", "--link", "tc"]
        controller = ["--controller", ",".join(["fairmeter", f"enforce={job['enforce']}", *options])]
        command = [FAIRMETER, "mn", "--kernel", "host", *network, *controller, "--test", "own"]
    else:
        command = [*sandbox_command(), *python_command(Path(script).stem)]
    environment = {**os.environ, "OWN_TRAFFIC": json.dumps(job), "PYTHONPATH": str(Path(__file__).parent)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def time_to_floor(shares, step):
    """Return the end of the first step that has 90% of the allocation, and from which a second has 98%."""
    count = round(1 / step)
    for number in range(len(shares) - count + 1):
        if shares[number] >= 0.9 and sum(shares[number : number + count]) >= 0.98 * count:
            return (number + 1) * step
    return math.inf


def _job():
    return json.loads(os.environ["OWN_TRAFFIC"])


def _topology():
    from mininet.topo import Topo

    job = _job()
    topo = Topo()
    chain = [topo.addSwitch(f"s{number}") for number in range(1, job["switches"] + 1)]
    shaping = {"bw": 20, "delay": f"{job['delay']}ms"} if job["delay"] else {"bw": 20}
    for pair in pairwise(chain):
        topo.addLink(*pair, **({} if job["way"] == "standalone" else shaping))  # which shapes its links itself
    for host, switch in (("h1", chain[0]), ("h2", chain[len(chain) // 2 - 1]), ("h3", chain[-1])):
        topo.addLink(topo.addHost(host), switch)
    return topo


def _flows():
    from fairmeter import Flow

    return [Flow("one", "h1", "h3", weight=3), Flow("other", "h2", "h3")]


def _start_client(net, version, host, port, sender):
    job = _job()
    if sender in UDP_LOADS:
        kind = f"-u -b {UDP_LOADS[sender] * SHARES[host]}M"
    else:
        kind = f"-C {sender}"
        if version >= (3, 16):  # these count only whole blocks, by default of 128 KiB
            kind += f" -l {2 * PAYLOAD}"
    late = job["late"] if host == "h1" else 0
    seconds = job["seconds"] + job["late"] - late
    line = f"sleep {late}; exec iperf3 -c {net['h3'].IP()} -p {port} -t {seconds} -J {kind}"
    return net[host].popen(["sh", "-c", line])


def _read_reports(client, server, allocation, idle_rtt):
    job = _job()
    sent, received = (json.loads(process.communicate(timeout=job["seconds"] + 60)[0]) for process in (client, server))
    streams = [interval["streams"][0] for interval in sent["intervals"]]
    rtts = [stream["rtt"] / 1000 for stream in streams if "rtt" in stream]
    frame = TCP_FRAME if rtts else UDP_FRAME
    intervals = received["intervals"][: round(job["seconds"] / job["step"])]
    rates = [interval["sum"]["bits_per_second"] / 1e6 * frame / PAYLOAD for interval in intervals]
    return {"shares": [rate / allocation for rate in rates], "added_ms": [rtt - idle_rtt for rtt in rtts]}


def _send(net):
    job = _job()
    pings = net["h1"].cmd(f"ping -c 3 -i 0.1 {net['h3'].IP()}")
    idle_rtt = min(map(float, re.findall(r"time=([\d.]+)", pings)))
    servers = [net["h3"].popen(f"iperf3 -s -1 -J -p {port} -i {job['step']}") for port in PORTS]
    while net["h3"].cmd("ss -Hltn").count(":520") < 2:
        assert all(server.poll() is None for server in servers), "an iperf3 server ended before it listened"
        time.sleep(0.05)
    version = tuple(map(int, re.search(r"iperf (\d+)\.(\d+)", net["h3"].cmd("iperf3 --version")).groups()))
    senders = job["senders"].split(",")
    clients = [_start_client(net, version, *sender) for sender in zip(SHARES, PORTS, senders, strict=True)]
    flows = [
        _read_reports(client, server, allocation, idle_rtt)
        for client, server, allocation in zip(clients, servers, SHARES.values(), strict=True)
    ]
    for flow, host in zip(flows, SHARES, strict=True):
        flow["segmentation_offload"] = "tcp-segmentation-offload: on" in net[host].cmd(f"ethtool -k {host}-eth0")
    print(json.dumps(flows))


def _in_mn(net):
    from fairmeter.lab.mn._plugin._net import enforcer_of

    enforcer_of(net).set_flows(_flows())
    _send(net)


@contextmanager
def _standalone(net, flows, capacity, settings):
    hosts = []
    for host in net.hosts:
        port = host.intf().link.intf2
        place = {"switch": port.node.name, "port": port.node.ports[port]}
        hosts.append({"name": host.name, **place, "addresses": [host.IP()]})
    config = {
        "switches": [{"name": "s1", "dpid": 1}, {"name": "s2", "dpid": 2}],
        "links": [{"from": "s1", "from_port": 1, "to": "s2", "to_port": 1, "capacity": capacity}],
        "hosts": hosts,
        "flows": [{"name": f.name, "src": f.src, "dst": f.dst, "weight": f.weight} for f in flows],
        **settings,
    }
    if delay := _job()["delay"]:
        for name in {flow.dst for flow in flows}:
            net[name].cmd(f"tc qdisc replace dev {name}-eth0 root netem delay {2 * delay}ms")
    path = Path(tempfile.mkdtemp(), "net.json")
    path.write_text(json.dumps(config))
    with subprocess.Popen([FAIRMETER, "controller", path]) as controller:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + 90
        while True:
            assert controller.poll() is None and time.monotonic() < deadline, "the controller never became healthy"
            with suppress(OSError):
                direct.open("http://127.0.0.1:8080/health").close()
                break
            time.sleep(0.1)
        yield
        controller.terminate()


def main():
    send_through(_topology(), _flows(), _send, capacity=20)


def send_through(topology, flows, send, capacity, policy="maxmin", **settings):
    """Start a network in the job's way, enforce `flows` on its link of `capacity`, and call `send` with it."""
    from fairmeter.lab._machine._ovs import choose_datapath, start_daemons, wait_for_upcall_handlers
    from fairmeter.lab._machine._sandbox import set_up_namespaces

    set_up_namespaces()
    datapath = choose_datapath("auto")
    job = _job()
    start_daemons()

    from functools import partial

    from mininet.link import Link, TCLink
    from mininet.net import Mininet
    from mininet.node import OVSSwitch

    from fairmeter.lab import Settings, attach

    way = job["way"]
    settings["enforce"] = job["enforce"]
    Mininet.inited = True  # or it would change the machine's limits
    mode = "standalone" if way == "tclink" else "secure"
    switch = partial(OVSSwitch, datapath=datapath, failMode=mode, protocols="OpenFlow13")
    net = Mininet(topology, switch=switch, link=Link if way == "standalone" else TCLink, controller=None)
    net.start()
    wait_for_upcall_handlers()
    if way == "attach":
        with attach(net, policy, flows=flows, settings=Settings(**settings)):
            return send(net)
    if datapath == "user":
        for host in net.hosts:
            host.cmd(f"ethtool -K {host.intf()} tx off")  # that datapath does not fill in checksums
            if way == "standalone":
                host.cmd(f"ip link set {host.intf()} gso_max_segs 1")  # as docs/deployment.md advises
    if way == "tclink":
        return send(net)
    for bridge in net.switches:
        record = "--id=@c create controller 'target=\"tcp:127.0.0.1:6653\"' max_backoff=1000"
        bridge.vsctl(f"-- {record} -- set bridge {bridge} controller=@c")
    with _standalone(net, flows, capacity, {"policy": policy, **settings}):
        return send(net)


topos = {"own": _topology}
tests = {"own": _in_mn}
