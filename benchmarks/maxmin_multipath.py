"""`maxmin-multipath` on GEANT beside the textbook method, its memory on germany50, and its targets.

The policy's time is that of the whole public call: rates, routing and both checks.
The textbook method solves a fresh linear program for each level, and another for each flow that is still free,
to see whether it can rise. It gets the same solver and the compact program, with flows grouped by source, and
only its time in `linprog` counts. By default it solves every level's program and a sample of each level's
candidates, with the policy's rates to say which flows are fixed, so its total is an estimate. `--whole` solves
them all. The exit status is 1 if the two methods disagree.

`--targets` instead times all pairs of fat trees and random regular graphs, without demands, beside one linear program;
policies.py has the inputs and that program. `--backbone` times a large one, such as the Topology Zoo's Kdl, with
gravity demands, beside `reroute`. The exit status is then 1 if a target is missed.

Usage: python benchmarks/maxmin_multipath.py [--whole | --targets | --backbone TOPOLOGY]
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
from policies import KIB_PER_MIB, load_network, time_program, workload
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye, hstack, kron

from fairmeter import allocate
from fairmeter.topos import load_scenario

POLICY = "maxmin-multipath"
REPEATS = 3
SAMPLE = 12  # flows tried at each level
TIE = 1e-6

MAX_PROGRAMS = {"fattree,8": 0.5, "fattree,12": 0.5, "jellyfish,80,4": 4, "jellyfish,150,4": 4}  # by network
MAX_MEBIBYTES = 4096
MAX_REROUTES = 2  # times as long as `reroute`


class Textbook:
    """Variables: each source's load on each arc, each flow's rate, and one more that is maximised."""

    def __init__(self, problem):
        network = problem.network
        flows = len(problem.flows)
        nodes, arcs = len(network.switches), network.switch_arcs
        sources, sinks = problem.terminals
        leaving = np.eye(nodes)[:, network.tails[:arcs]] - np.eye(nodes)[:, network.heads[:arcs]]
        supplies = np.zeros((nodes * nodes, flows + 1))
        supplies[sources * nodes + sources, np.arange(flows)] = 1
        supplies[sources * nodes + sinks, np.arange(flows)] = -1
        self.conserve = hstack([kron(eye(nodes), csr_array(leaving)), csr_array(-supplies)], format="csr")
        self.load = hstack([kron(np.ones((1, nodes)), eye(arcs)), csr_array((arcs, flows + 1))]).toarray()
        self.problem = problem
        self.first_rate = nodes * arcs
        self.capacities = network.capacities[:arcs]
        self.seconds = 0.0

    def highest(self, rising, floors):
        """Return how high the flows `rising` can go together, while every flow keeps its floor."""
        width = self.load.shape[1]
        above = np.zeros((len(rising), width))
        above[np.arange(len(rising)), self.first_rate + rising] = -1
        above[:, -1] = 1
        bounds = np.tile([0, np.inf], (width, 1))
        bounds[self.first_rate : -1] = np.c_[floors * (1 - 1e-11), self.problem.demands]
        rows = csr_array(np.vstack([self.load, above]))
        limits = np.append(self.capacities, np.zeros(len(rising)))
        costs = np.append(np.zeros(width - 1), -1)
        zeros = np.zeros(self.conserve.shape[0])
        start = time.process_time()
        result = linprog(costs, rows, limits, self.conserve, zeros, bounds)
        self.seconds += time.process_time() - start
        assert result.success, result.message
        return -result.fun


@dataclass
class TextbookRun:
    """What the textbook method cost, and how it agrees with the policy."""

    seconds: float = 0.0  # estimated from the sample, unless all programs were solved
    programs_needed: int = 0
    programs_solved: int = 0
    level_error: float = 0.0  # the largest, relative
    disputed_flows: int = 0  # that one method finds stuck at a level and the other does not


def run_textbook(allocation, whole):
    """Solve each level's program, and that of every free flow or, without `whole`, of a sample."""
    program = Textbook(allocation.problem)
    rates = allocation.rates
    rng = np.random.default_rng(0)
    run = TextbookRun()
    floors = np.zeros(len(rates))
    free = np.arange(len(rates))
    while len(free):
        start = program.seconds
        level = program.highest(free, floors)
        floors[free] = level
        run.seconds += program.seconds - start
        run.level_error = max(run.level_error, abs(level / rates[free].min() - 1))

        is_stuck = rates <= rates[free].min() * (1 + TIE)
        tried = free if whole else rng.permutation(free)[:SAMPLE]
        start = program.seconds
        for flow in tried:
            cannot_rise = program.highest(np.array([flow]), floors) <= level * (1 + TIE)
            if cannot_rise != is_stuck[flow]:
                run.disputed_flows += 1
        run.seconds += (program.seconds - start) * len(free) / len(tried)
        run.programs_needed += 1 + len(free)
        run.programs_solved += 1 + len(tried)
        free = free[~is_stuck[free]]
    return run


def measure_geant(whole):
    """Print both methods' times, and return whether their answers agree."""
    scenario = load_scenario("sndlib/geant")
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        allocation = scenario.allocate(POLICY)
        times.append(time.process_time() - start)
    seconds = np.median(times)
    textbook = run_textbook(allocation, whole)
    print(
        f"GEANT, {len(scenario.flows)} flows on {len(allocation.routing)} paths, the thinnest "
        f"{allocation.path_rates.min():.3g} Mbit/s: {seconds:.2f} s of CPU. Textbook: {textbook.seconds:.1f} s for "
        f"{textbook.programs_needed} programs, of which {textbook.programs_solved} were timed. "
        f"{textbook.seconds / seconds:.1f} times faster. "
        f"Levels agree within {textbook.level_error:.1e}; flows judged otherwise: {textbook.disputed_flows}."
    )
    return textbook.level_error < TIE and not textbook.disputed_flows


def measure_germany50():
    """Print the CPU time and the peak memory of the whole command."""
    command = [sys.executable, "-m", "fairmeter.cli", "allocate", "sndlib/germany50", "--policy", POLICY, "--explain"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    mebibytes = usage.ru_maxrss / KIB_PER_MIB
    print(f"germany50, the whole command: {usage.ru_utime + usage.ru_stime:.1f} s of CPU, {mebibytes:.0f} MiB at most.")


def all_pairs(source, traffic):
    """Return a scenario of policies.py with a flow for every pair."""
    network, ends = load_network(source)
    return workload(network, ends, traffic, len(ends) * (len(ends) - 1))


def time_policy(scenario, policy, **options):
    """Return the CPU time of the public call."""
    start = time.process_time()
    allocate(scenario.network, scenario.flows, policy, **options)
    return time.process_time() - start


def meets_target(name, seconds, baseline_seconds, max_ratio):
    """Print a time beside its baseline's, and return whether it is short enough."""
    ratio = seconds / baseline_seconds
    print(f"{name}: {seconds:.2f} s, {ratio:.2f} times {baseline_seconds:.2f} s; at most {max_ratio}.", flush=True)
    return ratio <= max_ratio


def measure_targets():
    are_met = []
    for source, max_ratio in MAX_PROGRAMS.items():
        scenario = all_pairs(source, "open")
        program_seconds = time_program(scenario).seconds
        are_met.append(meets_target(source, time_policy(scenario, POLICY), program_seconds, max_ratio))
    return all(are_met)


def measure_backbone(source):
    scenario = all_pairs(source, "gravity")
    seconds = time_policy(scenario, POLICY)
    mebibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / KIB_PER_MIB
    print(f"{mebibytes:.0f} MiB; at most {MAX_MEBIBYTES}.", flush=True)
    return meets_target(source, seconds, time_policy(scenario, "reroute"), MAX_REROUTES) and mebibytes <= MAX_MEBIBYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--whole", action="store_true")
    parser.add_argument("--targets", action="store_true")
    parser.add_argument("--backbone", metavar="TOPOLOGY")
    arguments = parser.parse_args()
    if arguments.targets:
        return measure_targets()
    if arguments.backbone:
        return measure_backbone(arguments.backbone)
    measure_germany50()
    return measure_geant(arguments.whole)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
