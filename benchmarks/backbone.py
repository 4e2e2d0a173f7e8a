"""Times a policy on all pairs of a large network, such as the Topology Zoo's Kdl.

Parallel links are merged, each gets 1,000 Mbit/s, and no flow has a demand. It times the call `fairmeter.allocate`,
and with `--json` also the whole command `fairmeter allocate --json`, into a file. Times are CPU times, and memory is
the peak of the process.

Usage: python benchmarks/backbone.py TOPOLOGY [--policy NAME] [--json]
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path
from statistics import median

from fairmeter import Flow, Link, Network, allocate
from fairmeter.topos import scenario_from_dict

CAPACITY = 1000.0  # Mbit/s
REPEATS = 3
KIB_PER_GIB = 2**20


def linked_pairs(topology: str) -> list[tuple[str, str]]:
    """Return the pairs of switches that have a link, each once."""
    scenario = scenario_from_dict({"topology": {"source": topology, "capacity": CAPACITY}, "flows": "all-pairs"})
    return sorted({tuple(sorted((link.src, link.dst))) for link in scenario.network.links})


def time_call(pairs: list[tuple[str, str]], policy: str) -> None:
    network = Network([Link(src, dst, CAPACITY) for src, dst in pairs])
    flows = [Flow(f"{src}>{dst}", src, dst) for src, dst in permutations(network.switches, 2)]
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        allocate(network, flows, policy)
        seconds.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / KIB_PER_GIB
    print(f"{policy}, {len(flows):,} flows on {len(pairs)} links: {median(seconds):.2f} s, {peak:.2f} GiB")


def time_command(pairs: list[tuple[str, str]], policy: str) -> None:
    links = [{"from": src, "to": dst, "capacity": CAPACITY} for src, dst in pairs]
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.json")
        scenario.write_text(json.dumps({"topology": {"links": links}, "flows": "all-pairs"}))
        output = Path(folder, "allocation.json")
        command = [sys.executable, "-m", "fairmeter.cli", "allocate", scenario, "--policy", policy, "--json"]
        with output.open("w") as file:
            subprocess.run(command, stdout=file, check=True)
        mebibytes = output.stat().st_size / 2**20
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"allocate --json: {usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / KIB_PER_GIB:.2f} GiB, "
        f"{mebibytes:.0f} MiB of text"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("--policy", default="maxmin")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    pairs = linked_pairs(arguments.topology)
    if arguments.json:  # first, since a child's peak counts what this process holds when it is started
        time_command(pairs, arguments.policy)
    time_call(pairs, arguments.policy)


if __name__ == "__main__":
    main()
