"""How the HTTP API keeps up with 5,000 flows, on Abilene's twelve switches. Needs root.

For each mode of `enforce` it times:
- loading all flows in one request, and the slowest reply of /health meanwhile;
- one write that adds, changes or removes a flow, among 50 and among 5,000. With demands that the links can meet it
  changes one meter; among flows that take all they can get, it also moves its neighbours' rates;
- /metrics, and the recovery after the OpenFlow process is stopped.

Times are wall times at the client; those of loads and writes are medians. The switches must confirm every write, and
the store is on disk.

Usage: python benchmarks/api.py [meter] [queue] [lend]
"""

from __future__ import annotations

import http.client
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import cycle, islice, permutations
from pathlib import Path
from statistics import median, median_low
from tempfile import TemporaryDirectory

from fairmeter import Network
from fairmeter.controller.service._access import find_controller
from fairmeter.lab._machine._ovs import start_daemons
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.system.programs import execute
from fairmeter.system.rpc import Child, serve
from fairmeter.topos import load_scenario

EXAMPLES = Path(__file__).parent.parent / "examples"
FEW_FLOWS = 50
MANY_FLOWS = 5000
LOADS = 3
WRITTEN_FLOWS = 10  # each is added, changed and removed
SETTLING_TIME = 2.5  # seconds, until unused labels have been removed
TIMEOUT = 120  # seconds
HEADERS = {"Content-Type": "application/json"}  # and the token, once the controller has made it


def request(method: str, path: str, body: object = None) -> tuple[float, bytes]:
    """Send a request, which must succeed. Return the seconds that it took, and the body of the reply."""
    text = None if body is None else json.dumps(body)
    with closing(http.client.HTTPConnection("127.0.0.1", 8080, timeout=TIMEOUT)) as connection:
        start = time.monotonic()
        connection.request(method, path, text, HEADERS)
        reply = connection.getresponse()
        content = reply.read()
        if reply.status not in (200, 201):
            raise ConnectionError(f"{method} {path}: {reply.status} {content[:300]!r}")
        return time.monotonic() - start, content


def timed(method: str, path: str, body: object = None) -> float:
    """Return the seconds that a request takes."""
    return request(method, path, body)[0]


def meter_rates() -> set[tuple[str, int]]:
    """Return each flow's name with its rate in whole kbit/s."""
    flows = json.loads(request("GET", "/flows")[1])["flows"]
    return {(flow["name"], round(1000 * flow["rate_mbps"])) for flow in flows}


def build_bridges(network: Network) -> dict:
    """Make a bridge with one host's port for each switch, and return the configuration that describes them."""
    dpids = {name: dpid for dpid, name in enumerate(network.switches, 1)}
    last_port: Counter[str] = Counter()

    def run(line: str) -> None:
        execute(*line.split())

    def add_port(switch: str, device: str) -> int:
        last_port[switch] += 1
        port = last_port[switch]
        run(f"ip link set {device} up")
        run(f"ovs-vsctl add-port s{dpids[switch]} {device} -- set interface {device} ofport_request={port}")
        return port

    hosts = []
    for name, dpid in dpids.items():
        settings = f"datapath_type=netdev fail_mode=secure protocols=OpenFlow13 other-config:datapath-id={dpid:016x}"
        run(f"ovs-vsctl add-br s{dpid} -- set bridge s{dpid} {settings}")
        run(f"ovs-vsctl set-controller s{dpid} tcp:127.0.0.1:6653")
        run(f"ovs-vsctl set controller s{dpid} connection_mode=out-of-band")
        run(f"ip link add host{dpid} up type veth peer name edge{dpid}")
        port = add_port(name, f"edge{dpid}")
        hosts.append({"name": f"at-{name}", "switch": name, "port": port, "addresses": f"10.0.0.{dpid}"})
    links = []
    for index, link in enumerate(network.links):
        run(f"ip link add link{index}a type veth peer name link{index}b")
        ports = {"from_port": add_port(link.src, f"link{index}a"), "to_port": add_port(link.dst, f"link{index}b")}
        links.append({"from": link.src, "to": link.dst, "capacity": link.capacity, **ports})
    return {"switches": [{"name": name, "dpid": dpid} for name, dpid in dpids.items()], "links": links, "hosts": hosts}


class ApiBenchmark:
    """Runs in private namespaces, beside the switches and a `fairmeter controller`."""

    def start(self, network: Network, enforce: str, folder: Path) -> None:
        start_daemons()
        config = folder / "net.json"
        config.write_text(json.dumps({**build_bridges(network), "enforce": enforce}))
        command = [sys.executable, "-m", "fairmeter.cli", "controller", config]
        self.controller = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        self.wait_until_healthy()
        HEADERS.update(find_controller(config).headers)

    def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + TIMEOUT
        while time.monotonic() < deadline:
            assert self.controller.poll() is None, "the controller ended"
            with suppress(OSError):
                request("GET", "/health")
                return
            time.sleep(0.1)
        raise TimeoutError("the switches did not connect")

    def replace_flows(self, flows: list[dict]) -> None:
        request("PUT", "/flows", {"flows": flows})
        time.sleep(SETTLING_TIME)

    def time_load(self, flows: list[dict]) -> float:
        self.replace_flows([])
        return timed("PUT", "/flows", {"flows": flows})

    def time_health_during_load(self, flows: list[dict]) -> float:
        self.replace_flows([])
        waits = []
        with ThreadPoolExecutor() as pool:
            load = pool.submit(request, "PUT", "/flows", {"flows": flows})
            while not load.done():
                waits.append(timed("GET", "/health"))
                time.sleep(0.05)
            load.result()
        return max(waits)

    def time_write(self, flows: list[dict]) -> tuple[float, int]:
        """Return the time of one write among some flows, and how many meters the addition of a flow changes."""
        self.replace_flows(flows)
        before = meter_rates()
        times = []
        changed_meters = []
        for index, model in enumerate(flows[:WRITTEN_FLOWS]):
            flow = {**model, "name": "new", "match": {"protocol": "tcp", "dst_port": 1000 + index}}
            times.append(timed("POST", "/flows", flow))
            changed_meters.append(len(meter_rates() - before))
            times.append(timed("PATCH", "/flows/new", {"demand": 0.2} if "demand" in flow else {"weight": 2}))
            times.append(timed("DELETE", "/flows/new"))
        return median(times), median_low(changed_meters)

    def time_metrics(self) -> float:
        return timed("GET", "/metrics")

    def time_hang(self) -> tuple[float, float]:
        """Stop the OpenFlow process. Return the seconds until /health fails, and until it passes again."""
        pid = self.controller.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        (child,) = [child for child in children if "_engine_process" in Path(f"/proc/{child}/cmdline").read_text()]
        os.kill(int(child), signal.SIGSTOP)
        start = time.monotonic()
        with suppress(ConnectionError):
            while time.monotonic() < start + TIMEOUT:
                request("GET", "/health")
                time.sleep(0.05)
        failed = time.monotonic() - start
        self.wait_until_healthy()
        return failed, time.monotonic() - start


def main() -> None:
    set_up_namespaces()
    serve(ApiBenchmark())


def report(enforce: str) -> None:
    network = load_scenario(EXAMPLES / "abilene.yaml").network.scaled(100)
    pairs = islice(cycle(permutations(network.switches, 2)), MANY_FLOWS)
    elastic = [
        {"name": f"f{port}", "src": f"at-{src}", "dst": f"at-{dst}", "match": {"protocol": "udp", "dst_port": port}}
        for port, (src, dst) in enumerate(pairs, 10_000)
    ]
    workloads = {"with demands": [{**flow, "demand": 0.1} for flow in elastic], "without demands": elastic}

    print(f"enforce: {enforce}")
    with TemporaryDirectory(dir="/var/tmp") as folder, closing(Child("the API", "api", sandbox_command())) as child:
        child.call("start", network, enforce, Path(folder))
        load = median(child.call("time_load", elastic) for _ in range(LOADS))
        health = child.call("time_health_during_load", elastic)
        print(f"  loading {MANY_FLOWS} flows: {load:.2f} s; meanwhile /health took up to {health:.2f} s")
        for workload, flows in workloads.items():
            for count in (FEW_FLOWS, MANY_FLOWS):
                seconds, meters = child.call("time_write", flows[:count])
                print(f"  one write among {count} flows {workload}: {1000 * seconds:.0f} ms; meters changed: {meters}")
        print(f"  /metrics: {child.call('time_metrics'):.2f} s")
        failed, recovered = child.call("time_hang")
        print(f"  a hang fails /health after {failed:.1f} s; all flows are confirmed again after {recovered:.1f} s")


if __name__ == "__main__":
    for mode in sys.argv[1:] or ("meter", "queue", "lend"):
        report(mode)
