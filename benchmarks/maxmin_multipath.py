"""`maxmin-multipath` on GEANT beside the textbook method, and its memory on germany50.

The targets are 10 times faster, and under 2 GiB. Ours is the whole public call: rates, routing and both checks.
The textbook method solves a fresh linear program for each level, and another for each flow that is still free,
to see whether it can rise. It gets the same solver and the compact program, with flows grouped by source, and
only its time in `linprog` counts. By default it solves every level's program and a sample of each level's
candidates, with our rates to say which flows are fixed, so its total is an estimate. `--whole` solves them all.

Usage: python benchmarks/maxmin_multipath.py [--whole]
"""

from __future__ import annotations

import resource
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye, hstack, kron

from fairmeter.topos import load_scenario

POLICY = "maxmin-multipath"
SAMPLE = 12
TIE = 1e-6


class Textbook:
    """Variables: each source's load on each arc, each flow's rate, and one more that is maximised."""

    def __init__(self, problem):
        network, flows = problem.network, len(problem.flows)
        nodes, arcs = len(network.switches), network.switch_arcs
        firsts, lasts = problem.terminals
        leaving = np.eye(nodes)[:, network.tails[:arcs]] - np.eye(nodes)[:, network.heads[:arcs]]
        supplies = np.zeros((nodes * nodes, flows + 1))
        supplies[firsts * nodes + firsts, np.arange(flows)] = 1
        supplies[firsts * nodes + lasts, np.arange(flows)] = -1
        self.conserve = hstack([kron(eye(nodes), csr_array(leaving)), csr_array(-supplies)], format="csr")
        self.load = hstack([kron(np.ones((1, nodes)), eye(arcs)), csr_array((arcs, flows + 1))]).toarray()
        self.problem, self.first_rate, self.capacities = problem, nodes * arcs, network.capacities[:arcs]
        self.seconds = 0.0

    def highest(self, rising, floors):
        """How high the flows `rising` can go together, while every flow keeps its floor."""
        width = self.load.shape[1]
        above = np.zeros((len(rising), width))
        above[np.arange(len(rising)), self.first_rate + rising], above[:, -1] = -1, 1
        bounds = np.tile([0, np.inf], (width, 1))
        bounds[self.first_rate : -1] = np.c_[floors * (1 - 1e-11), self.problem.demands]
        rows, limits = csr_array(np.vstack([self.load, above])), np.append(self.capacities, np.zeros(len(rising)))
        costs, zeros = np.append(np.zeros(width - 1), -1), np.zeros(self.conserve.shape[0])
        start = time.process_time()
        result = linprog(costs, rows, limits, self.conserve, zeros, bounds)
        self.seconds += time.process_time() - start
        assert result.success, result.message
        return -result.fun


def textbook(allocation, whole):
    """Its time, programs needed and solved, the worst level's distance from ours, and flows it judges otherwise."""
    method, rates, rng = Textbook(allocation.problem), allocation.rates, np.random.default_rng(0)
    floors, free = np.zeros(len(rates)), np.arange(len(rates))
    total, needed, solved, error, disputed = 0.0, 0, 0, 0.0, 0
    while len(free):
        before = method.seconds
        floors[free] = level = method.highest(free, floors)
        middle = method.seconds
        error = max(error, abs(level / rates[free].min() - 1))
        stuck = rates <= rates[free].min() * (1 + TIE)
        tried = free if whole else rng.permutation(free)[:SAMPLE]
        disputed += sum((method.highest(np.array([f]), floors) <= level * (1 + TIE)) != stuck[f] for f in tried)
        total += middle - before + (method.seconds - middle) * len(free) / len(tried)
        needed, solved, free = needed + 1 + len(free), solved + 1 + len(tried), free[~stuck[free]]
    return total, needed, solved, error, disputed


def geant(whole):
    scenario, times = load_scenario("sndlib/geant"), []
    for _ in range(3):
        start = time.process_time()
        allocation = scenario.allocate(POLICY)
        times.append(time.process_time() - start)
    ours = np.median(times)
    theirs, needed, solved, error, disputed = textbook(allocation, whole)
    print(
        f"GEANT, {len(scenario.flows)} flows on {len(allocation.routing)} paths, the thinnest "
        f"{allocation.path_rates.min():.3g} Mbit/s: {ours:.2f} s of CPU. Textbook: {theirs:.1f} s for {needed} "
        f"programs, of which {solved} were timed. {theirs / ours:.1f} times faster. "
        f"Levels agree within {error:.1e}; candidates judged otherwise: {disputed}."
    )
    return theirs / ours >= 10 and error < TIE and not disputed


def germany50():
    command = [sys.executable, "-m", "fairmeter.cli", "allocate", "sndlib/germany50", "--policy", POLICY, "--explain"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    mebibytes = usage.ru_maxrss / 1024
    print(f"germany50, the whole command: {usage.ru_utime + usage.ru_stime:.1f} s of CPU, {mebibytes:.0f} MiB at most.")
    return mebibytes < 2048


if __name__ == "__main__":
    sys.exit(0 if all([germany50(), geant("--whole" in sys.argv)]) else 1)
