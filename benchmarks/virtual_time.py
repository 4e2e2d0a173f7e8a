"""Virtual time: how long its runs take, each beside a baseline, and how near the flows come to their allocations.

Times are those of whole `fairmeter run` commands. The targets are for wall time, so keep the machine idle; the CPU time
of all a command's processes stands beside it. Every run must be valid.

- gigabit: two TCP flows on 1 Gbit/s with a round trip of 30 ms, for 10 s, against ns-3 (`ns3_dumbbell.cc`, which is
  compiled with g++ and Debian's libns3-dev, unless --ns3 names its program).
- overhead: all but the traffic of a short run on two switches, against the same in real time on the host's kernel.
- transfers: 1,000 transfers that arrive within 2 s, against the gigabit run.
- growth: ten times the duration, and ten times the flows, against the smaller run. It also gives the peak memory.
- rates: TCP at 10 Gbit/s over 2 ms, and UDP at 1 Gbit/s.
- abilene: TCP between all pairs of Abilene's switches, on 100 Mbit/s links with their real delays.
- fattree: 1,000 TCP flows on a fat tree of k = 8 with 100 Mbit/s links.

Usage: python benchmarks/virtual_time.py [PART...] [--ns3 PROGRAM]
"""

from __future__ import annotations

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from functools import cache
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import topohub

from fairmeter import Result
from fairmeter.lab._guest._cache import require_image
from fairmeter.topos import scenario_from_dict

FAIRMETER = str(Path(sys.executable).with_name("fairmeter"))
NS3_SOURCE = Path(__file__).with_name("ns3_dumbbell.cc")
NS3_LIBRARIES = "core", "network", "internet", "applications", "point-to-point", "traffic-control"
KM_PER_MS = 200  # of light in fibre


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float  # the largest process's peak

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU)"


class Run(NamedTuple):
    cost: Cost
    result: Result


def timed(command: list[str]) -> tuple[Cost, bytes]:
    """Run a command, and return its cost and output. If it has none, end with its errors."""
    with tempfile.TemporaryFile("w+") as errors:
        began = time.monotonic()
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors)
        output = process.stdout.read()
        _, _, usage = os.wait4(process.pid, 0)
        if not output:
            errors.seek(0)
            sys.exit(errors.read())
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024), output


def run(scenario: dict[str, Any], *options: object, clock: str = "virtual") -> Run:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "scenario.yaml")
        file.write_text(json.dumps(scenario))
        command = [FAIRMETER, "run", file, "--json", "--scale", 1, "--clock", clock, *options]
        cost, output = timed(list(map(str, command)))
    result = Result.model_validate_json(output)
    if not result.valid:
        print("not valid:", *result.problems, sep="\n  ")
    return Run(cost, result)


def one_link(capacity: float, delay_ms: float, protocol: str = "tcp", weights: tuple[int, ...] = (3, 1)) -> dict:
    flows = [
        {"name": f"f{number}", "src": "a", "dst": "b", "protocol": protocol, "weight": weight}
        for number, weight in enumerate(weights)
    ]
    link = {"from": "a", "to": "b", "capacity": capacity, "delay": f"{delay_ms}ms"}
    return {"topology": {"links": [link]}, "flows": flows}


def compare(name: str, cost: Cost, baseline: str, baseline_cost: Cost, target: float) -> bool:
    ratio = cost.seconds / baseline_cost.seconds
    print(f"{name}: {cost}; {baseline}: {baseline_cost}; {ratio:.2f} times (at most {target})")
    return ratio <= target


def check_rates(name: str, done: Run, tolerance: float) -> bool:
    worst = max(abs(flow.error) for flow in done.result.flows)
    flows = len(done.result.flows)
    print(f"{name}: {flows} flows, worst error {worst:.3%} (at most {tolerance:.1%}), in {done.cost}")
    return done.result.valid and worst <= tolerance


@cache
def gigabit_run() -> Run:
    return run(one_link(1000, 15), "--duration", 10)


def gigabit(ns3: str | None) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        if ns3 is None:
            ns3 = f"{folder}/ns3_dumbbell"
            libraries = [f"-lns3-{name}" for name in NS3_LIBRARIES]
            subprocess.run(["g++", "-O2", "-std=c++17", NS3_SOURCE, "-o", ns3, *libraries], check=True)
        ns3_cost, _ = timed([ns3, "1000", "10"])
    is_quick = compare("gigabit", gigabit_run().cost, "ns-3", ns3_cost, 0.5)
    return check_rates("TCP at 1 Gbit/s", gigabit_run(), 0.01) and is_quick


def overhead() -> bool:
    """The second of traffic is taken off the real-time run only. In virtual time it costs next to nothing."""
    scenario = one_link(10, 0, "udp")
    options = "--duration", 1, "--source", "builtin"
    run(scenario, *options, "--kernel", "host", clock="real")  # the first one also measures the machine
    real, virtual = run(scenario, *options, "--kernel", "host", clock="real"), run(scenario, *options)
    baseline = real.cost._replace(seconds=real.cost.seconds - 1)
    return compare("start and end", virtual.cost, "in real time", baseline, 3) and virtual.result.valid


def transfers() -> bool:
    workload = {"arrivals": 550, "count": 1000, "sizes": "exponential,mean=50kB"}
    done = run({"topology": one_link(1000, 1)["topology"], "workloads": [workload]})
    ended = [flow for flow in done.result.flows if flow.finished]
    print(f"transfers: {len(ended)} ended, and the last arrived at {max(flow.start_s for flow in ended):.2f} s")
    is_quick = compare("transfers", done.cost, "the gigabit run", gigabit_run().cost, 2)
    return is_quick and done.result.valid and len(ended) == workload["count"]


def growth() -> bool:
    """Each flow has 5 Mbit/s, so ten times the flows is also ten times the packets."""
    small = run(one_link(100, 5, weights=tuple(1 for _ in range(20))), "--duration", 10)
    larger = {
        "duration": run(one_link(100, 5, weights=tuple(1 for _ in range(20))), "--duration", 100),
        "flows": run(one_link(1000, 5, weights=tuple(1 for _ in range(200))), "--duration", 10),
    }
    met = [small.result.valid]
    for name, done in larger.items():
        met += [done.result.valid, compare(f"ten times the {name}", done.cost, "once", small.cost, 12)]
        print(f"  peak memory: {done.cost.megabytes:.0f} MB; once: {small.cost.megabytes:.0f} MB")
    return all(met)


def rates() -> bool:
    tcp = check_rates("TCP at 10 Gbit/s", run(one_link(10_000, 1), "--duration", 2), 0.01)
    return check_rates("UDP at 1 Gbit/s", run(one_link(1000, 15, "udp"), "--duration", 3), 0.005) and tcp


def abilene() -> bool:
    links = [
        {"from": f"n{edge['source']}", "to": f"n{edge['target']}", "delay": f"{edge['dist'] / KM_PER_MS:.2f}ms"}
        for edge in topohub.get("sndlib/abilene")["edges"]
    ]
    flows = [{"src": f"n{src}", "dst": f"n{dst}", "protocol": "tcp"} for src, dst in permutations(range(12), 2)]
    scenario = {"topology": {"capacity": 100, "links": links}, "flows": flows}
    return check_rates("Abilene", run(scenario, "--duration", 10), 0.02)


def fattree() -> bool:
    topology = {"source": "fattree,8", "capacity": 100}
    hosts = [host.name for host in scenario_from_dict({"topology": topology}).network.hosts]
    pairs = random.Random(0).sample(list(permutations(hosts, 2)), 1000)
    flows = [{"src": src, "dst": dst, "protocol": "tcp"} for src, dst in pairs]
    return check_rates("fat tree", run({"topology": topology, "flows": flows}, "--duration", 3), 0.02)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--ns3")
    given = parser.parse_args()
    parts = {"gigabit": lambda: gigabit(given.ns3)}
    parts |= {part.__name__: part for part in (overhead, transfers, growth, rates, abilene, fattree)}
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    require_image()  # so that no run is timed while it builds the guest kernel
    passed = [parts[name]() for name in given.parts or parts]
    raise SystemExit(not all(passed))
