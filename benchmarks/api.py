"""How the HTTP API keeps up with 5,000 flows, on Abilene's twelve switches. Needs root.

Loading is one request to a controller that has no flows, against what install.py takes for the same flows from a
finished allocation. A single write adds, changes or removes one flow, among 50 and among 5,000. With demands that
the links can meet it changes one meter; among flows that take all they can get, it also moves its neighbours' rates.
Times are wall times at the client, and medians. Every write must be confirmed by the switches. Last, the OpenFlow
process is stopped.

Usage: python benchmarks/api.py
"""

from __future__ import annotations

import http.client
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from itertools import cycle, islice, permutations
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from fairmeter import Flow, Network
from fairmeter.lab._machine._sandbox import SCRATCH, sandbox_command, set_up_namespaces
from fairmeter.system.rpc import Child, serve
from fairmeter.topos import load_scenario

EXAMPLES = Path(__file__).parent.parent / "examples"
FEW, MANY, LOADS, WRITES = 50, 5000, 3, 10
LOAD_TARGET, WRITE_TARGET = 3, 5
NOTICE_TARGET, HEAL_TARGET = 5, 15  # seconds


def ask(method: str, path: str, body: object = None) -> float:
    """The seconds that a request takes. It must succeed."""
    text = None if body is None else json.dumps(body)
    with closing(http.client.HTTPConnection("127.0.0.1", 8080, timeout=120)) as connection:
        start = time.monotonic()
        connection.request(method, path, text, {"Content-Type": "application/json"})
        reply = connection.getresponse()
        answer = reply.read()
        if reply.status not in (200, 201):
            raise ConnectionError(f"{method} {path}: {reply.status} {answer[:300]!r}")
        return time.monotonic() - start


def meters() -> set[tuple[str, int]]:
    """Each flow's rate in whole kbit/s."""
    with closing(http.client.HTTPConnection("127.0.0.1", 8080, timeout=120)) as connection:
        connection.request("GET", "/flows")
        return {(f["name"], round(1000 * f["rate_mbps"])) for f in json.load(connection.getresponse())["flows"]}


class Bench:
    """Lives in the sandbox, beside the switches and a `fairmeter controller`."""

    def open(self, network: Network, state: str) -> None:
        from fairmeter.controller._queues import Shaper
        from fairmeter.lab._testbed import build_testbed

        self.testbed = build_testbed(network, network.switches, "auto", Shaper(0.01))
        fabric, ports = self.testbed.fabric, [port for _, port in self.testbed.fabric.ports]
        links = zip(network.links, ports[::2], ports[1::2], strict=True)
        config = {
            "switches": [{"name": name, "dpid": dpid} for name, dpid in fabric.dpids.items()],
            "links": [
                {"from": link.src, "from_port": one, "to": link.dst, "to_port": other, "capacity": link.capacity}
                for link, one, other in links
            ],
            "hosts": [
                {"name": f"at-{name}", "switch": name, "port": host.port, "addresses": list(map(str, host.addresses))}
                for name, host in fabric.attachments.items()
            ],
            "state": state,
        }
        (SCRATCH / "net.json").write_text(json.dumps(config))
        command = [sys.executable, "-m", "fairmeter.cli", "controller", SCRATCH / "net.json"]
        self.controller = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        self.await_health()

    def await_health(self) -> None:
        for _ in range(600):
            assert self.controller.poll() is None, "the controller ended"
            with suppress(OSError):
                ask("GET", "/health")
                return
            time.sleep(0.1)
        raise TimeoutError("the switches did not connect")

    def load(self, flows: list[dict]) -> float:
        ask("PUT", "/flows", {"flows": []})
        time.sleep(2.5)  # until the old labels have gone
        return ask("PUT", "/flows", {"flows": flows})

    def reads_during_a_load(self, flows: list[dict]) -> float:
        ask("PUT", "/flows", {"flows": []})
        with ThreadPoolExecutor() as pool:
            write, waits = pool.submit(ask, "PUT", "/flows", {"flows": flows}), []
            while not write.done():
                waits.append(ask("GET", "/health"))
                time.sleep(0.05)
            write.result()
        return max(waits)

    def hang(self) -> tuple[float, float, float]:
        """What /metrics takes; then, from stopping the OpenFlow process, until /health fails and until it is well."""
        metrics, pid = ask("GET", "/metrics"), self.controller.pid
        (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        os.kill(int(child), signal.SIGSTOP)
        start = time.monotonic()
        with suppress(ConnectionError):
            while time.monotonic() < start + 60:
                time.sleep(0.05 + ask("GET", "/health"))
        failed = time.monotonic() - start
        self.await_health()
        return metrics, failed, time.monotonic() - start

    def write(self, flows: list[dict]) -> tuple[float, float]:
        """The time of one write, and how many meters it changes."""
        ask("PUT", "/flows", {"flows": flows})
        time.sleep(2.5)
        times, moved, before = [], [], meters()
        for number, model in enumerate(flows[:WRITES]):
            flow = {**model, "name": "new", "match": {"protocol": "tcp", "dst_port": 1000 + number}}
            change = {"demand": 0.2} if "demand" in flow else {"weight": 2}
            times.append(ask("POST", "/flows", flow))
            moved += [len(meters() - before)] if number < 3 else []
            times += [ask("PATCH", "/flows/new", change), ask("DELETE", "/flows/new")]
        return median(times), median(moved)


def main() -> None:
    set_up_namespaces()
    serve(Bench())


def installing(scenario) -> float:
    with closing(Child("the baseline", "install", sandbox_command())) as bench:
        bench.call("open", scenario)
        return median(bench.call("ours")[0] for _ in range(LOADS))


def report() -> bool:
    scenario = load_scenario(EXAMPLES / "abilene.yaml")
    network, pairs = scenario.network.scaled(100), islice(cycle(permutations(scenario.network.switches, 2)), MANY)
    flows = tuple(Flow(f"f{number}", src, dst) for number, (src, dst) in enumerate(pairs))
    elastic = [
        {"name": f.name, "src": f"at-{f.src}", "dst": f"at-{f.dst}", "match": {"protocol": "udp", "dst_port": port}}
        for port, f in enumerate(flows, 10_000)
    ]
    kinds = {"with demands": [{**flow, "demand": 0.1} for flow in elastic], "without demands": elastic}
    baseline = installing(replace(scenario, network=network, flows=flows))
    with TemporaryDirectory(dir="/var/tmp") as state, closing(Child("the API", "api", sandbox_command())) as bench:
        bench.call("open", network, state)  # the store is on a real disk
        load = median(bench.call("load", elastic) for _ in range(LOADS))
        ratios = [load / baseline / LOAD_TARGET]
        print(
            f"loading {MANY} flows: {load:.2f} s; install.py {baseline:.2f} s; {load / baseline:.2f} times "
            f"(target: at most {LOAD_TARGET}). Meanwhile /health took up to "
            f"{bench.call('reads_during_a_load', elastic):.2f} s"
        )
        for kind, specs in kinds.items():
            (few, few_meters), (many, many_meters) = bench.call("write", specs[:FEW]), bench.call("write", specs)
            ratios.append(many / few / WRITE_TARGET)
            print(
                f"one write, {kind}: {1000 * few:.1f} ms among {FEW}, {1000 * many:.1f} ms among {MANY}; "
                f"{many / few:.1f} times (target: at most {WRITE_TARGET}); "
                f"it changes {few_meters} and {many_meters} meters"
            )
        metrics, failed, well = bench.call("hang")
        ratios += [failed / NOTICE_TARGET, well / HEAL_TARGET]
        print(
            f"/metrics takes {metrics:.2f} s. A hang fails /health after {failed:.1f} s (target: {NOTICE_TARGET}), and "
            f"all {MANY} flows are confirmed again after {well:.1f} s (target: {HEAL_TARGET})"
        )
    return max(ratios) <= 1


if __name__ == "__main__":
    raise SystemExit(not report())
