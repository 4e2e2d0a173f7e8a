"""Times GMA for all pairs of a 2,048-switch network, beside plain Python that evaluates path by path.

Usage: python benchmarks/gma.py [ATTACHMENT]
It exits with 1 if the two differ.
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


def path_by_path(network: Network) -> np.ndarray:
    """Search once for each source, and apply the linear-time formula to every path."""
    graph = AllocationGraph(network)
    pairs = {switch: graph.matrix(switch) for switch in network.switches}
    divergents = {s: {interface: sum(row.values()) for interface, row in matrix.items()} for s, matrix in pairs.items()}
    convergents = {
        s: {interface: sum(row[interface] for row in matrix.values()) for interface in matrix}
        for s, matrix in pairs.items()
    }
    neighbours = {switch: sorted(matrix.keys() - {"local"}) for switch, matrix in pairs.items()}
    table = np.zeros((SWITCHES, SWITCHES))
    for source, row in zip(network.switches, table, strict=True):
        paths = {source: [source]}
        queue = [source]
        for switch in queue:
            for neighbour in neighbours[switch]:
                if neighbour not in paths:
                    paths[neighbour] = [*paths[switch], neighbour]
                    queue.append(neighbour)
        for target in queue[1:]:
            path = paths[target]
            allocation = pairs[source]["local"][path[1]]
            scaled_convergent = convergents[source][path[1]]
            for before, switch, after in zip(path, path[1:], [*path[2:], "local"], strict=False):
                divergent = divergents[switch][before]
                allocation *= pairs[switch][before][after] / max(scaled_convergent, divergent)
                scaled_convergent = convergents[switch][after] * min(1.0, scaled_convergent / divergent)
            row[network.index[target]] = allocation
    return table


def main(attachment: int = 2) -> int:
    network = barabasi_albert(SWITCHES, attachment)
    times = []
    for _ in range(3):
        start = time.process_time()
        table = all_pairs(AllocationGraph(network))
        times.append(time.process_time() - start)
    seconds = float(np.median(times))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    start = time.process_time()
    expected = path_by_path(network)
    baseline = time.process_time() - start
    agrees = np.allclose(table, expected, rtol=1e-9, atol=0)
    print(
        f"{SWITCHES * (SWITCHES - 1):,} pairs, attachment {attachment}: all_pairs {seconds:.2f} s of CPU, path by path "
        f"{baseline:.1f} s, {baseline / seconds:.1f} times faster; peak {peak:.2f} GiB; "
        f"the results {'agree' if agrees else 'DIFFER'}"
    )
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
