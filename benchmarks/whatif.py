"""Times `whatif --fail each-link` under `maxmin`, on all pairs of a backbone such as the Topology Zoo's GtsCe.

The baseline takes each link down in turn and calls `fairmeter.allocate`. Parallel links are merged, each gets
1,000 Mbit/s, and no flow has a demand. Times are CPU times, without loading and output. It exits with 1 if any
failure's total differs from the baseline's.

Usage: python benchmarks/whatif.py TOPOLOGY
"""

from __future__ import annotations

import math
import sys
import time
from dataclasses import replace
from itertools import permutations

from policies import load_network

from fairmeter import Flow, Network, Scenario, allocate
from fairmeter._whatif import fail_each_link


def measure(topology: str) -> bool:
    network, ends = load_network(topology)
    flows = [Flow(f"{src}>{dst}", src, dst) for src, dst in permutations(ends, 2)]
    allocate(network, flows)  # so that neither side pays for imports

    start = time.process_time()
    totals = []
    for failed in network.links:
        links = [replace(link, up=False) if link is failed else link for link in network.links]
        totals.append(allocate(Network(links), flows).rates.sum())
    baseline_seconds = time.process_time() - start

    start = time.process_time()
    changes = fail_each_link(Scenario(network, flows)).changes
    seconds = time.process_time() - start
    print(
        f"{len(flows):,} flows, {len(changes)} failures: {seconds:.2f} s, "
        f"{seconds / baseline_seconds:.2f} of the baseline's {baseline_seconds:.2f} s"
    )
    return all(math.isclose(change.figures.total_mbps, totals[change.wire.number]) for change in changes)


if __name__ == "__main__":
    sys.exit(0 if measure(sys.argv[1]) else 1)
