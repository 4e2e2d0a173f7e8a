"""`maxmin` on all pairs of a large network, such as the Topology Zoo's Kdl, beside another version of fairmeter.

Usage: python benchmarks/backbone.py TOPOLOGY --against PYTHON [--only call|json]

PYTHON is the interpreter of an environment that has the other version. Parallel links are merged, each gets
1,000 Mbit/s, and no flow has a demand. `call` times `fairmeter.allocate` against the other version's filling alone, on
arrays that are ready made. `json` times the whole command `allocate --json`, into a file. All times are CPU times.
"""

from __future__ import annotations

import argparse
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path
from statistics import median

from fairmeter import Flow, Link, Network, allocate
from fairmeter.plugins.maxmin._filling import fill
from fairmeter.topos import scenario_from_dict

KERNELS, JSON_SHARE, JSON_GIB = 2, 0.25, 1.5  # the targets
TURNS = 3


def merged(source: str) -> Network:
    read = scenario_from_dict({"topology": {"source": source, "capacity": 1000}, "flows": "all-pairs"}).network
    return Network([Link(*pair, 1000) for pair in sorted({tuple(sorted((k.src, k.dst))) for k in read.links})])


def time_calls(scenario: str) -> None:
    """Print the seconds of the public call and of the filling, in whichever version this interpreter has."""
    links = json.loads(Path(scenario).read_text())["topology"]["links"]
    network = Network([Link(link["from"], link["to"], link["capacity"]) for link in links])
    flows = [Flow(f"{src}→{dst}", src, dst) for src, dst in permutations(network.switches, 2)]
    allocate(network, flows)  # imports what it needs
    start = time.process_time()
    problem = allocate(network, flows).problem
    middle = time.process_time()
    fill(problem.routing.incidence, network.capacities, problem.demands, problem.weights)
    print(json.dumps([middle - start, time.process_time() - middle]))


def compare_calls(scenario: Path, other: str) -> bool:
    def ask(python: str) -> list[float]:
        return json.loads(subprocess.check_output([python, __file__, str(scenario), "--child"]))

    turns = [(*ask(sys.executable), *ask(other)) for _ in range(TURNS)]
    call, _, other_call, other_kernel = map(median, zip(*turns, strict=True))
    print(
        f"the public call: {call:.2f} s, {call / other_kernel:.2f} times the other version's filling of "
        f"{other_kernel:.2f} s (at most {KERNELS}); the other's public call takes {other_call:.2f} s"
    )
    return call <= KERNELS * other_kernel


def command(python: str, scenario: Path, output: Path) -> tuple[float, float]:
    """The seconds and the GiB of `allocate --json`."""
    with output.open("w") as file:
        process = subprocess.Popen([Path(python).with_name("fairmeter"), "allocate", scenario, "--json"], stdout=file)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert not process.returncode
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def compare_commands(scenario: Path, other: str) -> bool:
    ours, theirs = scenario.with_name("ours"), scenario.with_name("theirs")
    seconds, gib = command(sys.executable, scenario, ours)
    other_seconds, other_gib = command(other, scenario, theirs)
    same = filecmp.cmp(ours, theirs, shallow=False)
    print(
        f"allocate --json: {seconds:.1f} s, {seconds / other_seconds:.2f} of the other version's {other_seconds:.1f} s "
        f"(at most {JSON_SHARE}); {gib:.2f} GiB (at most {JSON_GIB}) against {other_gib:.2f}; "
        f"{ours.stat().st_size / 2**20:.0f} MiB of text, which {'is the same' if same else 'DIFFERS'}"
    )
    return same and seconds <= JSON_SHARE * other_seconds and gib <= JSON_GIB


def main() -> bool:
    comparisons = {"call": compare_calls, "json": compare_commands}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("--against", metavar="PYTHON", required=True)
    parser.add_argument("--only", action="append", choices=comparisons)
    arguments = parser.parse_args()
    network = merged(arguments.topology)
    print(f"{len(network.switches) * (len(network.switches) - 1):,} flows on {len(network.links)} links")
    links = [{"from": link.src, "to": link.dst, "capacity": link.capacity} for link in network.links]
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.json")
        scenario.write_text(json.dumps({"topology": {"links": links}, "flows": "all-pairs"}))
        met = [comparisons[name](scenario, arguments.against) for name in arguments.only or comparisons]
    return all(met)


if __name__ == "__main__":
    if sys.argv[-1] == "--child":
        time_calls(sys.argv[1])
    else:
        sys.exit(0 if main() else 1)
