"""Times every policy over kinds of network, kinds of traffic and numbers of flows, and names the cliffs.

A family is one policy on one network with one kind of traffic. Its inputs have 100, 400, 1,600... random pairs, and
then all pairs: of the switches that have hosts, or of all switches if none has. Parallel links are merged, and each
gets 1,000 Mbit/s. A cliff is an input that takes over twice as long as one of its family with more flows.

- open: no flow has a demand.
- gravity: a demand is the product of two exponential masses, scaled so that fewest-hop routing fills the mean link.
- minimums, groups: as open, but a tenth of the flows have a minimum, or all are in groups of ten on average.
- mixed: demands, minimums, groups and three priorities, as far as the policy honours them.
- uneven: as gravity, with capacities from 155 to 10,000 Mbit/s, weights from 1 to 3.5, and one flow in twenty pinned.

`python` is the call `fairmeter.allocate` with its `details`, and `command` the whole of `fairmeter allocate --json`.
The policy `program` is a baseline: the least congestion of the demands, which are equal if there are none, by HiGHS's
interior-point method with flows aggregated by destination. Each input runs in a process of its own. A cell has its CPU
seconds, and a row ends with the peak memory. The exit status is 1 after a cliff, a timeout or evidence that fails.

Usage: python benchmarks/policies.py [--policy reroute,moves=in-turn] [--network FILE] [--traffic open] [--flows all]
"""

from __future__ import annotations

import argparse
import json
import math
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # idle threads spin, which would count as CPU time

import numpy as np
from reroute import optimal_congestion

from fairmeter import Flow, Group, Link, Network, Problem, Scenario, make_allocator, policies
from fairmeter._solve import refused_fields
from fairmeter.topos import scenario_from_dict

NETWORKS = ["sndlib/ta2", "fattree,12", "leafspine,64,8", "jellyfish,100,4"]
TRAFFIC = ["open", "gravity", "minimums", "groups", "mixed", "uneven"]
INTERFACES = ["python", "command"]
BASELINE = "program"

CAPACITY = 1000.0  # Mbit/s
UNEVEN_CAPACITIES = [155, 622, 1000, 2500, 10000]
UNEVEN_WEIGHTS = [1, 2, 3.5]
PIN_EVERY = 20
MINIMUM_EVERY = 10
GROUP_SIZE = 10
PRIORITIES = 3
UNSET = {"minimum": None, "priority": 0, "group": None}

FEWEST_FLOWS = 100
GROWTH = 4
CLIFF = 2  # times as long as an input with more flows
NOISE = 0.1  # seconds; nothing quicker counts as a cliff
KIB_PER_MIB = 1024


class Timing(NamedTuple):
    seconds: float  # infinite after a timeout
    mebibytes: float = 0.0
    fault: str | None = None


def load_network(source: str) -> tuple[Network, list[str]]:
    """Return a topology's switches and links, and the switches at which flows start and end."""
    network = scenario_from_dict({"topology": {"source": source, "capacity": CAPACITY}, "flows": "all-pairs"}).network
    pairs = sorted({tuple(sorted((link.src, link.dst))) for link in network.links})
    merged = Network([Link(src, dst, CAPACITY) for src, dst in pairs])
    return merged, sorted({host.switch for host in network.hosts}) or list(merged.switches)


def flow_counts(pairs: int, asked: list[str] | None) -> list[int]:
    """Return the numbers of flows of a family, in rising order."""
    if asked:
        return sorted({pairs if count == "all" else min(int(count), pairs) for count in asked})
    steps = math.ceil(math.log(pairs / FEWEST_FLOWS, GROWTH))
    return [FEWEST_FLOWS * GROWTH**step for step in range(steps)] + [pairs]


def workload(network: Network, ends: list[str], traffic: str, count: int) -> Scenario:
    """Draw `count` flows. The same arguments give the same scenario."""
    rng = np.random.default_rng(0)
    masses = dict(zip(ends, rng.exponential(size=len(ends)).tolist(), strict=True))
    pairs = list(permutations(ends, 2))
    chosen = [pairs[number] for number in np.sort(rng.permutation(len(pairs))[:count])]
    if traffic == "uneven":
        network = Network([replace(link, capacity=float(rng.choice(UNEVEN_CAPACITIES))) for link in network.links])
    flows = [Flow(f"{src}>{dst}", src, dst) for src, dst in chosen]
    if traffic == "open":
        return Scenario(network, flows)

    routing = Problem(network, flows).routing
    columns = {}  # by field of `Flow`, a value for each flow
    groups = {}
    if traffic in ("gravity", "mixed", "uneven"):
        demands = np.array([masses[src] * masses[dst] for src, dst in chosen])
        columns["demand"] = (demands * network.capacities.sum() / (routing.incidence.T @ demands).sum()).tolist()
    if traffic in ("minimums", "mixed"):
        has_minimum = np.arange(count) % MINIMUM_EVERY == 0
        equal_shares = routing.least(network.capacities / np.maximum(routing.incidence.T @ has_minimum, 1))
        columns["minimum"] = np.where(has_minimum, equal_shares * rng.uniform(0, 0.5, count), None).tolist()
    if traffic in ("groups", "mixed"):
        group_count = math.ceil(count / GROUP_SIZE)
        numbers = rng.integers(group_count, size=count)
        reserved = np.bincount(numbers, [minimum or 0 for minimum in columns.get("minimum", [0] * count)], group_count)
        mean_rate = network.capacities.sum() / routing.incidence.sum()
        limits = reserved + GROUP_SIZE * mean_rate * rng.uniform(0.1, 1, group_count)
        groups = {f"g{n}": Group(rng.uniform(1, 3), limits[n] if n % 2 else None) for n in range(group_count)}
        columns["group"] = [f"g{number}" for number in numbers]
    if traffic == "mixed":
        columns["priority"] = rng.integers(PRIORITIES, size=count).tolist()
    if traffic == "uneven":
        columns["weight"] = rng.choice(UNEVEN_WEIGHTS, count).tolist()
        columns["path"] = [routing.nodes_of(flow) if flow % PIN_EVERY == 0 else None for flow in range(count)]
    rows = zip(flows, *columns.values(), strict=True)
    flows = [replace(flow, **dict(zip(columns, values, strict=True))) for flow, *values in rows]
    return Scenario(network, flows, groups=groups)


def with_policy(scenario: Scenario, policy: str, traffic: str) -> Scenario | None:
    """Set a policy, written `NAME,KEY=VALUE`. Return None if it refuses what this kind of traffic is about."""
    if policy == BASELINE:
        return scenario if traffic in ("open", "gravity", "uneven") else None
    name, *settings = policy.split(",")
    options = dict(setting.split("=") for setting in settings)
    uses = scenario.problem().uses
    refused = refused_fields(make_allocator(name, options), uses)
    if uses and len(refused) == len(uses):
        return None
    if refused:
        defaults = {field: UNSET[field] for field in refused}
        scenario = replace(scenario, flows=[replace(flow, **defaults) for flow in scenario.flows], groups={})
    return replace(scenario, policy=name, options={name: options})


def time_call(scenario: Scenario) -> Timing:
    start = time.process_time()
    allocation = scenario.allocate()
    _ = allocation.details
    timing = Timing(time.process_time() - start, _peak_mebibytes())
    _limit_cpu(None)  # the checker's time is not the policy's
    return timing._replace(fault=next(iter(allocation.evidence.check(allocation)), None))


def time_program(scenario: Scenario) -> Timing:
    flows = [replace(flow, demand=flow.demand or 1.0) for flow in scenario.flows]
    start = time.process_time()
    optimal_congestion(Problem(scenario.network, flows), "highs-ipm")
    return Timing(time.process_time() - start, _peak_mebibytes())


def time_command(scenario: Scenario) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "scenario.json")
        file.write_text(json.dumps(scenario.to_dict()))
        command = [sys.executable, "-m", "fairmeter.cli", "allocate", str(file), "--json"]
        silence = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ, file_actions=silence), 0)
    code = os.waitstatus_to_exitcode(status)
    if code == -signal.SIGXCPU:
        return Timing(math.inf, fault="timed out")
    fault = f"exit status {code}" if code else None
    return Timing(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / KIB_PER_MIB, fault)


def _peak_mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / KIB_PER_MIB


def _limit_cpu(seconds: int | None) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds or resource.RLIM_INFINITY, resource.RLIM_INFINITY))


def in_child(timer: Callable[[], Timing], timeout: int) -> Timing:
    """Call `timer` in a process that the kernel ends after `timeout` seconds of CPU time."""

    def child(pipe: Connection) -> None:
        _limit_cpu(timeout)
        pipe.send(timer())

    reader, writer = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child, args=(writer,))
    process.start()
    process.join()
    if reader.poll():
        return reader.recv()
    return Timing(math.inf, fault="timed out" if process.exitcode == -signal.SIGXCPU else "failed")


def findings(timings: dict[int, Timing]) -> list[str]:
    """Name a family's faults and cliffs. `timings` is by the number of flows."""
    found = []
    for count, timing in timings.items():
        larger = [other for other in timings if other > count]
        quickest = min(larger, key=lambda other: timings[other].seconds, default=count)
        if timing.fault:
            found.append(f"{count:,} flows: {timing.fault}")
        elif timing.seconds > max(NOISE, CLIFF * timings[quickest].seconds):
            ratio = timing.seconds / timings[quickest].seconds
            found.append(f"{count:,} flows take {ratio:.1f} times as long as {quickest:,}")
    return found


def measure_network(source: str, arguments: argparse.Namespace) -> list[str]:
    """Print a row for each family on one network, and return the findings."""
    network, ends = load_network(source)
    counts = flow_counts(len(ends) * (len(ends) - 1), arguments.flows)
    title = f"{Path(source).name}: {len(network.switches)} switches, {len(network.links)} links"
    print(f"\n{title:48}", *(f"{count:8,}" for count in counts), "    MiB")
    found = []
    for traffic in arguments.traffic or TRAFFIC:
        workloads = {count: workload(network, ends, traffic, count) for count in counts}
        for policy, interface in product(arguments.policy or [BASELINE, *policies()], arguments.through or INTERFACES):
            scenarios = {count: with_policy(scenario, policy, traffic) for count, scenario in workloads.items()}
            if None in scenarios.values() or (policy, interface) == (BASELINE, "command"):
                continue
            timer = time_call if interface == "python" else time_command
            if policy == BASELINE:
                timer = time_program
            timings = {count: in_child(partial(timer, scenarios[count]), arguments.timeout) for count in counts}
            cells = [f"{timing.seconds:8.2f}" for timing in timings.values()]
            peak = max(timing.mebibytes for timing in timings.values())
            print(f"{traffic:10}{policy:30}{interface:8}", *cells, f"{peak:7.0f}", flush=True)
            found += [f"{policy}, {source}, {traffic}, {interface}: {text}" for text in findings(timings)]
    return found


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--policy", action="append", help="NAME[,KEY=VALUE]...; by default all, and the baseline")
    parser.add_argument("--network", action="append", help=f"a file, a name or a generator; by default {NETWORKS}")
    parser.add_argument("--traffic", action="append", choices=TRAFFIC)
    parser.add_argument("--through", action="append", choices=INTERFACES)
    parser.add_argument("--flows", action="append", help="a number, or `all`")
    parser.add_argument("--timeout", type=int, default=30, help="seconds of CPU time for each input")
    arguments = parser.parse_args()
    found = [text for source in arguments.network or NETWORKS for text in measure_network(source, arguments)]
    print("", *found or ["No cliffs."], sep="\n")
    return not found


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
