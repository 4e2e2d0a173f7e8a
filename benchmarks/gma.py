"""GMA for all pairs of a 2,048-switch network, beside plain Python that evaluates path by path.

Usage: python benchmarks/gma.py [ATTACHMENT]
Exits with 1 unless `all_pairs` agrees, is 30 times faster and stays under 2 GiB.
"""

from __future__ import annotations

import resource
import sys
import time

import numpy as np

from fairmeter import Network
from fairmeter.plugins.gma import AllocationGraph, all_pairs
from fairmeter.topos import barabasi_albert

SWITCHES = 2048
SPEEDUP = 30
GIBIBYTES = 2


def path_by_path(network: Network) -> np.ndarray:
    """One search for each source, sums computed once, and the linear-time formula on every path."""
    graph = AllocationGraph(network)
    pairs = {switch: graph.matrix(switch) for switch in network.switches}
    divergents = {s: {way: sum(row.values()) for way, row in own.items()} for s, own in pairs.items()}
    convergents = {s: {way: sum(row[way] for row in own.values()) for way in own} for s, own in pairs.items()}
    neighbours = {switch: sorted(own.keys() - {"local"}) for switch, own in pairs.items()}
    table = np.zeros((SWITCHES, SWITCHES))
    for source, row in zip(network.switches, table, strict=True):
        paths, queue = {source: [source]}, [source]
        for switch in queue:
            for neighbour in neighbours[switch]:
                if neighbour not in paths:
                    paths[neighbour] = [*paths[switch], neighbour]
                    queue.append(neighbour)
        for target in queue[1:]:
            path = paths[target]
            allocation, arriving = pairs[source]["local"][path[1]], convergents[source][path[1]]
            for before, switch, after in zip(path, path[1:], [*path[2:], "local"], strict=False):
                divergent = divergents[switch][before]
                allocation *= pairs[switch][before][after] / max(arriving, divergent)
                arriving = convergents[switch][after] * min(1.0, arriving / divergent)
            row[network.index[target]] = allocation
    return table


def main(attachment: int = 2) -> int:
    network = barabasi_albert(SWITCHES, attachment)
    times = []
    for _ in range(3):
        start = time.process_time()
        table = all_pairs(AllocationGraph(network))
        times.append(time.process_time() - start)
    ours = float(np.median(times))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    start = time.process_time()
    expected = path_by_path(network)
    baseline = time.process_time() - start
    agrees = np.allclose(table, expected, rtol=1e-9, atol=0)
    print(
        f"{SWITCHES * (SWITCHES - 1):,} pairs, attachment {attachment}: all_pairs {ours:.2f} s of CPU, path by path "
        f"{baseline:.1f} s, {baseline / ours:.1f} times faster (target {SPEEDUP}); peak {peak:.2f} GiB "
        f"(target {GIBIBYTES}); the results {'agree' if agrees else 'DIFFER'}"
    )
    return int(not (agrees and baseline >= SPEEDUP * ours and peak < GIBIBYTES))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
