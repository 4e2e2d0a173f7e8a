"""`gma` on all pairs of a backbone, such as the Topology Zoo's Kdl, beside another version of fairmeter.

Parallel links are merged, each gets 1,000 Mbit/s, and flows have no demand. Each version runs in a process of its own.
The time is CPU time for the public call, and the memory is that process's peak. The targets are a tenth of the time
of commit cb497b4, 1.5 GiB, and the same rates.

Usage: python benchmarks/gma_backbone.py TOPOLOGY OTHER_PYTHON
"""

from __future__ import annotations

import json
import pickle
import resource
import subprocess
import sys
import time
from itertools import permutations

import numpy as np

from fairmeter import Flow, Link, Network, allocate

SPEEDUP, GIBIBYTES = 10, 1.5


def run_here() -> None:
    network = Network([Link(*pair, 1000.0) for pair in json.load(sys.stdin)])
    flows = [Flow(f"{a}>{b}", a, b) for a, b in permutations(network.switches, 2)]
    start = time.process_time()
    rates = allocate(network, flows, "gma").rates
    seconds = time.process_time() - start
    pickle.dump(
        (seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, rates.tolist()), sys.stdout.buffer
    )


def main(topology: str, other: str) -> bool:
    from fairmeter.topos._scenarios import load_network

    ends = sorted({tuple(sorted((link.src, link.dst))) for link in load_network(topology).network.links})
    runs = (
        subprocess.run([python, __file__], input=json.dumps(ends).encode(), stdout=subprocess.PIPE, check=True)
        for python in (sys.executable, other)
    )
    (ours, peak, rates), (theirs, their_peak, their_rates) = (pickle.loads(run.stdout) for run in runs)
    agrees = np.allclose(rates, their_rates, rtol=1e-12, atol=0)
    print(
        f"{len(rates):,} flows: {ours:.1f} s and {peak:.2f} GiB (target {GIBIBYTES}), against {theirs:.1f} s and "
        f"{their_peak:.2f} GiB: {theirs / ours:.0f} times faster (target {SPEEDUP}); "
        f"the rates {'agree' if agrees else 'DIFFER'}"
    )
    return agrees and theirs >= SPEEDUP * ours and peak <= GIBIBYTES


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(0 if main(*sys.argv[1:]) else 1)
    if sys.stdin.isatty():
        sys.exit(__doc__)
    run_here()
